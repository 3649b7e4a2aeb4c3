"""Riccati and Lyapunov equations with dense matrices. NumPy and SciPy only."""
