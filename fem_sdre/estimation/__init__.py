"""Sensors, and the estimators of the state and the parameters. NumPy and SciPy only."""
