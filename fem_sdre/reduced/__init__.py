"""The reduced model and its file. NumPy and SciPy only."""
