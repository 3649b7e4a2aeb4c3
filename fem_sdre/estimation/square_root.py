"""Bayesian linear regression in square-root information form (Bierman's SRIF).

A Gaussian N(mean, (R^T R)^-1) is kept as the triangular factor R, which an orthogonal
transformation updates. That loses half as many digits as the normal equations. The updates work on
stacks: each array has a leading axis, with one entry for each Gaussian.
"""

from functools import cache

import numpy as np
from scipy.linalg import lapack

from fem_sdre.support import Array

STOP = 1e-5
"""The paper's stopping rule: learning ends once no estimate changes by more than this."""


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def inverses(triangles: Array, lower: bool = False) -> Array:
    """NumPy's own takes several times as long on a few small matrices."""
    if not triangles.size:
        return triangles
    found = [lapack.dtrtri(triangle, lower=lower) for triangle in triangles]
    if any(singular for _, singular in found):
        raise np.linalg.LinAlgError("a factor is singular")
    return np.array([inverse for inverse, _ in found])


def root_of(covariance: Array) -> Array:
    """A square L with L L^T = `covariance`, which may be singular."""
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0))


@cache
def _upper(size: int) -> Array:
    return np.tri(size).T


def updated(R: Array, X: Array, misfit: Array) -> tuple[Array, Array, Array]:
    """Takes in the data X (theta - mean) = misfit + noise of variance one.

    Returns the new R, the change of the mean, and the sum of squares that is left unexplained.
    """
    count, rows, p = X.shape
    stacked = np.zeros((count, p + rows + 1, p + 1))
    stacked[:, :p, :p], stacked[:, p:-1, :p], stacked[:, p:-1, p] = R, X, misfit
    T = np.array([lapack.dgeqrf(matrix)[0][: p + 1] for matrix in stacked])
    R = T[:, :p, :p] * _upper(p)
    return R, times(inverses(R), T[:, :p, p]), T[:, p, p] ** 2


def faded(R: Array, keep: float, prior: Array) -> Array:
    """Exponential forgetting towards the `prior`'s factor, so that no variance can pass that."""
    rest = np.broadcast_to((1 - keep) ** 0.5 * prior, R.shape)
    return updated(keep**0.5 * R, rest, np.zeros(R.shape[:2]))[0]


def within(mean: Array, root: Array, lower: Array | float, upper: Array | float) -> Array:
    """A likely point inside the bounds, given a `root` of the covariance. A parameter that is moved
    to its bound takes the correlated ones along, so that what the data did determine is kept."""
    for _ in range(len(mean)):
        inside = np.minimum(np.maximum(mean, lower), upper)
        if not (excess := mean - inside).any():
            break
        spread = np.sqrt(np.square(root).sum(axis=1))
        j = int(np.argmax(abs(excess) / np.maximum(spread, 1e-300)))
        direction = root[j] / spread[j]
        shared = root @ direction
        mean, root = mean - shared * (excess[j] / spread[j]), root - shared[:, None] * direction
        mean[j], root[j] = inside[j], 0
    return np.minimum(np.maximum(mean, lower), upper)
