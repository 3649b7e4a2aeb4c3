"""The laws, and the `Controller` that joins one to an estimator. NumPy and SciPy only."""
