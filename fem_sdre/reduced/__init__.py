"""The reduced model, its dense Riccati solvers and its file. NumPy and SciPy only."""
