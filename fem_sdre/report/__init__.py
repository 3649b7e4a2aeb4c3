"""What a run reports: its result, tables, plots and files."""
