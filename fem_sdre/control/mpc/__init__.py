"""Model predictive control by the iterative linear-quadratic regulator (iLQR)."""
