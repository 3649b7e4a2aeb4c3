"""Sparse matrices and solvers, multigrid, projection, pivoted QR and the compiled kernels."""
