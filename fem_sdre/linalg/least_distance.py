"""The least-distance problem: the shortest v with G v <= h.

Its dual is a non-negative least-squares problem (Lawson and Hanson, 1974, chapter 23), which an
active-set method solves in a bounded number of steps. Any strictly convex quadratic program takes
this form in the coordinates that make its Hessian the identity.
"""

from collections.abc import Callable

import numpy as np

from fem_sdre.support import Array, NumericalError, length

Cuts = tuple[Array, Array]
"""Rows of G, and their entries of h."""
_STEPS = 10
"""The most changes of the active set, for each row."""


def least_distance(G: Array, h: Array, size: float = 0.0) -> Array:
    """`size` is a guess at the answer's length, which keeps its digits where that is large."""
    from scipy.optimize import nnls  # it is slow to load

    v, used, lengths = np.zeros(G.shape[1]), G.any(axis=0), np.linalg.norm(G, axis=1)
    rows = lengths > 0
    G, h = G[np.ix_(rows, used)] / lengths[rows, None], h[rows] / lengths[rows]
    if not np.isfinite(length(G) + length(h)):
        raise NumericalError("the quadratic program is not finite")
    if not (h < 0).any():
        return v
    size = max(size, -h.min())
    for _ in range(3):
        E = -np.vstack([G.T, h / size])
        try:
            weights = nnls(E, np.eye(1, len(E), len(E) - 1)[0], maxiter=_STEPS * len(h) + 30)[0]
        except (RuntimeError, np.linalg.LinAlgError):
            break
        image = E @ weights
        if (rest := 1 - image[-1]) > 1e-4:  # it is 1 / (1 + |v / size|^2)
            v[used] = size * image[:-1] / rest
            return v
        size /= max(rest, 1e-12) ** 0.5
    raise NumericalError("the quadratic program has no solution")


def cutting_planes(first: Cuts, breached: Callable[[Array], Cuts], rounds: int) -> Array:
    """The same for many rows, of which few matter. It starts with the `first`, and each of at most
    so many `rounds` adds some that the last answer has `breached`."""
    G, h = first
    v = least_distance(G, h)
    for _ in range(rounds):
        more, bounds = breached(v)
        if not len(bounds):
            break
        G, h = np.vstack([G, more]), np.append(h, bounds)
        v = least_distance(G, h, length(v))
    return v
