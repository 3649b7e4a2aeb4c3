"""Laub's Schur method (1979) for A^T X + X A - X B B^T X + Q = 0."""

import numpy as np
from scipy.linalg import schur

from fem_sdre.support import Array, length


def schur_method(A: Array, B: Array, Q: Array) -> Array:
    """X, from the stable invariant subspace of the Hamiltonian matrix."""
    n, G = len(A), B @ B.T
    weight = (length(Q) / length(G)) ** 0.5 if Q.any() and G.any() else 1.0
    _, U, stable = schur(np.block([[A, -weight * G], [-Q / weight, -A.T]]), sort="lhp")
    if stable != n:
        raise np.linalg.LinAlgError("its Hamiltonian has eigenvalues on the imaginary axis")
    X = weight * np.linalg.solve(U[:n, :n].T, U[n:, :n].T)
    return (X + X.T) / 2
