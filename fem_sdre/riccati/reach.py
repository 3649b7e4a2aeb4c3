"""The Hautus test: can the actuators move every unstable mode?"""

import numpy as np
from scipy.linalg import schur

from fem_sdre.core.errors import NotStabilisableError
from fem_sdre.core.ranks import Array

UNREACHABLE = 1e-6
"""A mode with less reach than this would need a gain a million times the usual size."""


def require_reach(A: Array, B: Array, least: float = UNREACHABLE) -> None:
    """Raise if an unstable mode of x' = A x + B u has less reach than `least`.

    The reach is the smallest singular value of [A - lambda I, B] on the unstable part, with the
    first block scaled to size one. Scale B's columns to size one before the call.
    """
    size = abs(A).max(initial=0.0)
    if not A.size:
        return
    T, U, count = schur(A.T, sort=lambda real, imag: real >= -1e-13 * size)
    if not count:
        return
    unstable, seen = T[:count, :count].T, U[:, :count].T @ B
    scale = max(np.linalg.norm(unstable, 2), 1e-7 * size) or 1.0
    reaches = []
    for value in np.linalg.eigvals(unstable):
        if value.imag >= 0:
            pencil = np.hstack([(unstable - value * np.eye(count)) / scale, seen])
            reaches.append((float(np.linalg.svd(pencil, compute_uv=False)[-1]), complex(value)))
    reach, value = min(reaches, key=lambda pair: pair[0])
    if reach < least:
        eigenvalue = f"{value:.4g}" if abs(value.imag) > 1e-8 * abs(value) else f"{value.real:.4g}"
        raise NotStabilisableError(
            f"The system cannot be stabilised: the unstable mode with eigenvalue {eigenvalue} is "
            f"out of the actuators' reach (relative reach {reach:.1e}). Add an actuator or move "
            "one: actuators placed symmetrically cannot move an antisymmetric mode."
        )


def unit_columns(B: Array) -> Array:
    lengths = np.linalg.norm(B, axis=0)
    return B / np.where(lengths > 0, lengths, 1.0)
