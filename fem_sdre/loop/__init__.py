"""The closed loop: plant, estimators, feedback law and result. NumPy and SciPy only."""
