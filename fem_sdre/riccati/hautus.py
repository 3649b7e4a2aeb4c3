"""The Popov-Belevitch-Hautus test, for small dense systems.

It checks that the inputs can move every unstable mode (stabilisability), and that the cost sees
every mode on the imaginary axis. A mode's "reach" measures its controllability.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack, null_space, orth, rsf2csf, schur

from fem_sdre.support import Array, NotStabilisableError, RiccatiError, length

UNREACHABLE = 1e-6
"""A mode with less reach than this would need a gain a million times the usual size."""
ROUND_OFF = 1e-13
"""A real part below this share of a matrix's largest entry cannot be told from zero."""
_SPREAD = 1e3  # a mode this many times faster does not make two slow ones count as one
_CLEAR = 10.0  # eigenvalues this many times their error apart are distinct
_PARALLEL = 1e-3  # eigenvectors at a smaller angle are a poor basis
_ITERATIONS = 5  # of inverse iteration: a reach near a threshold needs no more than a digit


def require_reach(
    A: Array, B: Array, least: float = UNREACHABLE, zero: float | None = None
) -> Array:
    """Raise if a growing mode of x' = A x + B u has less reach than `least`.

    The reach is the smallest singular value of [A - lambda I, B] on the growing part, with the
    first block scaled to size one. Scale B's columns to size one before the call.

    Modes whose real part is within `zero` of zero do not grow. Those out of reach are conserved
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
    T, U, count = schur(A.T, sort=lambda real, imag: real > zero)
    reaches = _reaches(T[:count, :count], U[:, :count].T @ B, zero) if count else []
    reach, value = min(reaches, key=lambda pair: pair[0], default=(np.inf, 0j))
    if reach < least:
        shown = f"{value:.4g}" if abs(value.imag) > 1e-8 * abs(value) else f"{value.real:.4g}"
        raise NotStabilisableError(
            f"The system cannot be stabilised: the unstable mode with eigenvalue {shown} is "
            f"out of the actuators' reach (relative reach {reach:.1e}). Add an actuator or move "
            "one: actuators placed symmetrically cannot move an antisymmetric mode."
        )
    return conserved


def _reaches(T: Array, B: Array, zero: float) -> list[tuple[float, complex]]:
    """The reach and the eigenvalue of each mode of z' = T^T z + B u, for a real Schur form T.

    The pencil is triangular but for the inputs. So a QR update and inverse iteration give its least
    singular value in O(n^2) operations, where an SVD would take O(n^3).
    """
    size, (T, Z) = length(T), rsf2csf(T, np.eye(len(T)))
    rows, found = B.T @ Z + 0j, []
    start = np.cos(np.arange(1, len(T) + 1) ** 2) + 0j
    for value in T.diagonal()[T.diagonal().imag >= 0]:
        scale = max(min(size, _SPREAD * abs(value)), zero / UNREACHABLE)
        shifted = np.divide(T, scale, order="F")
        np.fill_diagonal(shifted, (T.diagonal() - value) / scale)
        R = lapack.ztpqrt(0, min(len(T), 8), shifted, rows, overwrite_a=True)[0]
        reach, x = float(abs(R.diagonal()).min()), start
        for _ in range(_ITERATIONS if reach > ROUND_OFF else 0):
            x = lapack.ztrtrs(R, lapack.ztrtrs(R, x / np.linalg.norm(x), trans=2)[0])[0]
            reach = min(reach, float(np.linalg.norm(x)) ** -0.5)
            if reach <= ROUND_OFF:
                break
        found.append((reach, complex(value)))
    return found


def _eigenspaces(T: Array, radius: float, share: float) -> Iterator[tuple[complex, Array, Array]]:
    """For each eigenvalue in the upper half plane: itself, an orthonormal basis W that belongs to
    it and its close neighbours, and W^H T W. Those are within `radius`, or a `share` of its
    size."""
    values, vectors = np.linalg.eig(T)
    for value in values[values.imag >= 0]:
        gaps = abs(values - value)
        near = gaps <= max(radius, _CLEAR * share * abs(value))
        W, R = np.linalg.qr(vectors[:, near])
        if abs(R.diagonal()).min() < _PARALLEL:  # defective, so it lacks eigenvectors
            S, Z = rsf2csf(T, np.eye(len(T)))
            chosen = np.isin(np.arange(len(T)), np.argsort(abs(S.diagonal() - value))[: len(R)])
            W = lapack.ztrsen(chosen, S, Z, job="N")[1][:, : len(R)]
        yield value, W, W.conj().T @ (T @ W.real + 1j * (T @ W.imag))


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
    for value, W, own in _eigenspaces(T[:count, :count], _CLEAR * zero, least):
        scale = max(abs(value), _CLEAR * zero / least) or 1.0
        shifted = (own.T - value * np.eye(len(own))) / scale
        W = U[:, :count] @ W.real + 1j * (U[:, :count] @ W.imag)
        left, sizes, _ = np.linalg.svd(np.hstack([shifted, W.T @ B]))
        hidden = W @ left[:, sizes < least].conj()
        found += [hidden.real, hidden.imag]
    both = np.hstack(found)
    return orth(both, rcond=1e-4) if both.size else both


def unit_columns(B: Array) -> Array:
    """B with its nonzero columns scaled to length one."""
    lengths = np.linalg.norm(B, axis=0)
    return B / np.where(lengths > 0, lengths, 1.0)
