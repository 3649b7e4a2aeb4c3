"""The stationary Kalman filter, by the doubling algorithm (Anderson, 1978).

A solver that needs a stabilising solution fails where the sensors miss a mode that does not decay.
The real filter runs on there, and the loop's poles should show what comes of that.
"""

import numpy as np

from fem_sdre.support import Array

_DOUBLINGS = 40
_RUNAWAY = 1e14
"""A covariance of so many times the process noise belongs to a growing mode that is not seen."""
_EXACT = 1e-9
"""The least variance of a reading, as a share of what the process noise adds to it."""


def stationary_gain(Phi: Array, H: Array, Q: Array, R: Array) -> Array:
    """M in z+ = z + M (y - H z), for the transition Phi and the process noise Q. R is the readings'
    covariance, or its diagonal."""
    least = _EXACT * np.einsum("ij,ij->i", H @ (Q + Phi @ Q @ Phi.T), H) + 1e-300
    weighed = H / (R + least)[:, None] if R.ndim == 1 else np.linalg.solve(R + np.diag(least), H)
    information, identity = H.T @ weighed, np.eye(len(Q))
    A, G, P = Phi.T, information, Q
    for _ in range(_DOUBLINGS):
        WA, WG = np.hsplit(np.linalg.solve(identity + G @ P, np.hstack([A, G])), 2)
        more = A.T @ P @ WA
        if not more.trace() < _RUNAWAY * Q.trace():
            break
        A, G, P = A @ WA, G + A @ WG @ A.T, P + (more + more.T) / 2
        if (abs(more.diagonal()) <= 1e-10 * abs(P.diagonal())).all():
            break
    return np.linalg.solve(identity + P @ information, P) @ weighed.T
