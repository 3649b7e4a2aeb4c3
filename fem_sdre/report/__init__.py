"""The output of a run: its result object, terminal tables, plots and files."""
