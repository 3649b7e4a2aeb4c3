"""The Popov-Belevitch-Hautus test, for small dense systems.

It checks that the inputs can move every unstable mode (stabilisability), and that the cost sees
every mode on the imaginary axis. A mode's "reach" measures its controllability.
"""

import numpy as np
from scipy.linalg import null_space, orth, schur

from fem_sdre.support import Array, NotStabilisableError, RiccatiError

UNREACHABLE = 1e-6
"""A mode with less reach than this would need a gain a million times the usual size."""
ROUND_OFF = 1e-13
"""A real part below this share of a matrix's largest entry cannot be told from zero."""


def require_reach(
    A: Array, B: Array, least: float = UNREACHABLE, zero: float | None = None
) -> Array:
    """Raise if a growing mode of x' = A x + B u has less reach than `least`.

    The reach is the smallest singular value of [A - lambda I, B] on the unstable part, with the
    first block scaled to size one. Scale B's columns to size one before the call.

    Modes out of reach whose real part is within `zero` of zero do not grow: they are conserved
    quantities w^T x. Returns orthonormal columns w for those.
    """
    size = abs(A).max(initial=0.0)
    zero = ROUND_OFF * size if zero is None else zero
    conserved = conserved_quantities(A, B, min(least, UNREACHABLE), zero)
    if conserved.size:
        rest = null_space(conserved.T)
        A, B = rest.T @ A @ rest, rest.T @ B
    if not A.size:
        return conserved
    T, U, count = schur(A.T, sort=lambda real, imag: real >= -zero)
    unstable, seen = T[:count, :count].T, U[:, :count].T @ B
    scale = max(np.linalg.norm(unstable), zero / UNREACHABLE) or 1.0
    reaches = []
    for value in np.linalg.eigvals(unstable):
        if value.imag >= 0:
            pencil = np.hstack([(unstable - value * np.eye(count)) / scale, seen])
            reaches.append((float(np.linalg.svd(pencil, compute_uv=False)[-1]), complex(value)))
    reach, value = min(reaches, key=lambda pair: pair[0], default=(np.inf, 0j))
    if reach < least:
        shown = f"{value:.4g}" if abs(value.imag) > 1e-8 * abs(value) else f"{value.real:.4g}"
        raise NotStabilisableError(
            f"The system cannot be stabilised: the unstable mode with eigenvalue {shown} is "
            f"out of the actuators' reach (relative reach {reach:.1e}). Add an actuator or move "
            "one: actuators placed symmetrically cannot move an antisymmetric mode."
        )
    return conserved


def require_sight(A: Array, C: Array, zero: float) -> None:
    """Raise if A has an unobservable mode on the imaginary axis. Scale C's rows to size one."""
    hidden = conserved_quantities(A.T, C.T, UNREACHABLE, zero)
    if hidden.size:
        frequency = float(abs(np.linalg.eigvals(hidden.T @ A @ hidden).imag).max())
        raise hidden_mode(frequency if frequency > zero else 0.0)


def hidden_mode(frequency: float) -> RiccatiError:
    """The error for an unobservable mode on the imaginary axis."""
    return RiccatiError(
        "No stabilising solution of the Riccati equation exists: the cost does not see a mode on "
        f"the imaginary axis, of frequency {frequency:.4g}, so it is cheapest never to damp it. "
        "Add an output that sees it."
    )


def conserved_quantities(A: Array, B: Array, least: float, zero: float) -> Array:
    """An orthonormal basis of the left eigenvectors on the imaginary axis that B does not reach."""
    found = [np.empty((len(A), 0))]
    if not A.size or abs(np.linalg.eigvals(A).real).min() > zero:
        return found[0]
    T, U, count = schur(A.T, sort=lambda real, imag: abs(real) <= zero)
    marginal, seen = T[:count, :count].T, U[:, :count].T @ B
    for value in np.linalg.eigvals(marginal):
        scale = max(abs(value), 10 * zero / least) or 1.0
        left, sizes, _ = np.linalg.svd(
            np.hstack([(marginal - value * np.eye(count)) / scale, seen])
        )
        hidden = U[:, :count] @ left[:, sizes < least]
        found += [hidden.real, hidden.imag]
    both = np.hstack(found)
    return orth(both, rcond=1e-4) if both.size else both


def unit_columns(B: Array) -> Array:
    """B with its nonzero columns scaled to length one."""
    lengths = np.linalg.norm(B, axis=0)
    return B / np.where(lengths > 0, lengths, 1.0)
