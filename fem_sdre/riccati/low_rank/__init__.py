"""Low-rank solvers for large sparse Riccati equations."""
