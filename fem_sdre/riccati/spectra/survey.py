"""Modal analysis: the rightmost eigenvalues, and whether each is controllable and observable.

The Davidson method finds the eigenvalues. For an unsymmetric pencil, two-sided inverse iteration
refines them and gives the left and right eigenvectors. Kalman's rank test on each eigenspace then
tells what the inputs reach and what the cost sees.
"""

from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.hautus import UNREACHABLE, hidden_mode
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.spectra.davidson import Davidson
from fem_sdre.riccati.spectra.rightmost import (
    Modes,
    has_finished,
    input_sizes,
    modes_of,
    warn_of_round_off,
)
from fem_sdre.riccati.spectra.whole import vibrates, whole_spectrum
from fem_sdre.riccati.subspace import Subspace
from fem_sdre.support import Array, WarningLog
from fem_sdre.support.noise import normal

_SMALL = 300  # unknowns, up to which the dense Schur form is as fast as a search
_ACCURACY = 1e-8
"""The relative residual for a symmetric pencil. A vector's error stays well below `UNREACHABLE`."""
_BEFORE_REFINING = 5e-7
"""The same before inverse iteration. It tells eigenvalues apart, and is attainable in a cluster."""
_EQUAL = 1e-6  # relative: eigenvalues this close count as one multiple eigenvalue
_OFFSET = 1e-7  # relative: inverse iteration's shift is this far from the eigenvalue
_STEPS, _REFINEMENTS = 3, 4  # solves for each factorisation, and factorisations at most


class Mode(NamedTuple):
    """An eigenvalue, and whether it is controllable (`reached`) and observable (`seen`).

    A multiple eigenvalue has one `Mode` for each copy. As many copies are reached, or seen, as its
    eigenspace has controllable, or observable, directions.
    """

    value: complex
    reached: bool
    seen: bool


class Eigenspace(NamedTuple):
    """The `modes` of one eigenvalue and its conjugate. A X = E X T, and the singular values of
    T - eigenvalue that are below `radius` count as zero."""

    modes: list[Mode]
    X: Array
    T: Array
    radius: float

    def shapes(self, pencil: Pencil) -> Array:
        """The right eigenvectors, as columns. A defective eigenvalue has fewer than copies."""
        nilpotent = self.T - np.trace(self.T) / len(self.T) * np.eye(len(self.T))
        _, sizes, V = from_first(pencil.ranks, np.linalg.svd, nilpotent)
        return self.X @ V[sizes <= max(self.radius, sizes[-1])].conj().T


def rightmost_first(spaces: list[Eigenspace]) -> list[Mode]:
    found = [mode for space in spaces for mode in space.modes]
    return sorted(found, key=lambda mode: (-mode.value.real, -mode.value.imag))


def survey(
    pencil: Pencil,
    A: Sparse,
    B: Array,
    C: Array,
    weight: Sparse | None,
    count: int,
    log: WarningLog | None = None,
) -> list[Mode]:
    """The modes of the `eigenspaces`, rightmost first."""
    return rightmost_first(eigenspaces(pencil, A, B, C, weight, count, log))


def eigenspaces(
    pencil: Pencil,
    A: Sparse,
    B: Array,
    C: Array,
    weight: Sparse | None,
    count: int,
    log: WarningLog | None = None,
) -> list[Eigenspace]:
    """Those of every unstable eigenvalue of (A, E), and of at least `count` in all.

    A real part that round-off cannot tell from zero is returned as zero. If that may hide
    a rate that matters, the `log` is told.
    """
    AT, ranks = pencil.freeze(A), pencil.ranks
    symmetric, slowest = pencil.is_self_adjoint(), pencil.shift
    values, modes = _rightmost(pencil, AT, max(count, 1), B.shape[1], symmetric)
    if log is not None:
        warn_of_round_off(values.real, modes.zero, slowest, log)
    rate = float(abs(modes.T).max())
    B = pencil.constraints.lift(B)[0] if pencil.constraints else B
    inputs, outputs = B / input_sizes(pencil, B, rate), _unit_outputs(pencil, C, rate)
    spaces, waiting = [], values.imag >= -_EQUAL * abs(values) - modes.zero
    while waiting.any():
        value = complex(values[waiting][0])
        radius = _EQUAL * abs(value) + modes.zero
        value = value if abs(value.imag) > radius else value.real
        members = waiting & (abs(values - value) <= 2 * radius)
        waiting &= ~members
        if symmetric:
            chosen = np.pad(members, (0, len(modes.T) - len(members)))
            reorder = partial(scipy.linalg.lapack.dtrsen, job="N")
            U = from_first(ranks, reorder, chosen, modes.T, np.eye(len(chosen)))[1]
            W = modes.W @ U[:, : members.sum()]
            X = pencil.as_states(W)
        else:
            W, X = _eigenvectors(pencil, A, value, int(members.sum()), modes.zero)
        mass, T = _projected(pencil, A, W, X)
        scale = max(abs(value), modes.zero / UNREACHABLE) or 1.0
        copies, left = from_first(ranks, np.linalg.eigvals, T), mass @ T @ np.linalg.inv(mass)
        reached = from_first(ranks, _rank, left / scale, _inner(pencil, W, inputs))
        sight = np.hstack([_inner(pencil, X, outputs), _weighted(pencil, weight, X)])
        seen = from_first(ranks, _rank, T.conj().T / scale, sight)
        found = []
        for k, copy in enumerate(copies):
            real = copy.real if abs(copy.real) > modes.zero else 0.0
            for imag in (abs(copy.imag), -abs(copy.imag)) if value.imag else (0.0,):
                found.append(Mode(complex(real, imag), k < reached, k < seen))
        spaces.append(Eigenspace(found, X, T, 10 * radius))
    return spaces


def _rightmost(
    pencil: Pencil, AT: Sparse, count: int, inputs: int, symmetric: bool
) -> tuple[Array, Modes]:
    """The wanted eigenvalues, and their modes. Only a symmetric pencil is sure to get vectors."""
    with closing(Subspace(pencil, multipliers=True)) as space:
        search = Davidson(space, AT, count, _ACCURACY if symmetric else _BEFORE_REFINING)
        if pencil.size > max(_SMALL, 4 * count):
            found = has_finished(search, pencil, None, inputs)
        else:
            search.solve_dense()
            found = symmetric or not vibrates(search.values)
        if found:
            return search.values[: search.wanted], modes_of(search, space, track=False)
    values, zero = whole_spectrum(pencil, AT)
    edge = min(0.0, values.real[:count].min()) - zero
    values = values[values.real >= edge]
    pencil.keep_shift_ahead(values.real.max())
    return values, Modes(np.empty((len(pencil.keys), 0)), np.diag(abs(values)), 0, zero)


def require_observability(
    pencil: Pencil, A: Sparse, modes: Modes, conserved: Array, C: Array, weight: Sparse | None
) -> None:
    """Raise if the cost misses a mode on the imaginary axis that the inputs could damp."""
    values = from_first(
        pencil.ranks, np.linalg.eigvals, modes.T[: modes.unstable, : modes.unstable]
    )
    values = values[abs(values.real) <= modes.zero]
    unseen = []
    for value in values:
        radius = _EQUAL * abs(value) + modes.zero
        count = np.count_nonzero(abs(values - value) <= radius)
        point = 1j * value.imag if abs(value.imag) > radius else 0.0
        X = _eigenvectors(pencil, A, point, int(count), modes.zero)[1]
        outputs = _unit_outputs(pencil, C, float(abs(modes.T).max()))
        sight = np.hstack([_inner(pencil, X, outputs), _weighted(pencil, weight, X)])
        if from_first(pencil.ranks, _rank, np.zeros((count, count)), sight) < count:
            unseen.append(abs(point))
    if len(unseen) > conserved.shape[1]:
        raise hidden_mode(max(unseen))


def _unit_outputs(pencil: Pencil, C: Array, rate: float) -> Array:
    """C^T, with columns of size one as in `input_sizes`."""
    F = pencil.constraints.eliminate(C.T) if pencil.constraints else C.T
    response = max(rate, pencil.shift) * pencil.lengths(pencil.solve(pencil.shift, F))
    sizes = np.minimum(pencil.dual_lengths(F), response)
    return F / np.where(sizes > 0, sizes, 1.0)


def _inner(pencil: Pencil, W: Array, X: Array) -> Array:
    """W^H X, summed over the ranks. Unlike `Ranks.dot`, it takes complex columns."""
    return sum(pencil.ranks.everyones(W.conj().T @ X), np.zeros(1))


def _projected(pencil: Pencil, A: Sparse, W: Array, X: Array) -> tuple[Array, Array]:
    """W^H E X, and the T with A X = E X T."""
    mass = _inner(pencil, W, pencil.E @ X)
    return mass, from_first(pencil.ranks, np.linalg.solve, mass, _inner(pencil, W, A @ X))


def _orthonormal(pencil: Pencil, W: Array, weights: Array) -> Array:
    """Orthonormalise by tall-skinny QR, twice. A Gram matrix will not do, since the solves leave
    the columns for a defective eigenvalue nearly parallel."""
    for _ in range(2):
        local = np.linalg.qr(np.sqrt(weights)[:, None] * W, mode="r")
        R = from_first(pencil.ranks, np.linalg.qr, pencil.ranks.stack(local), "r")
        W = scipy.linalg.solve_triangular(R, W.T, trans="T").T
    return W


def _eigenvectors(
    pencil: Pencil, A: Sparse, value: complex, count: int, zero: float
) -> tuple[Array, Array]:
    """Bases of the left and right invariant subspaces near `value`, by inverse iteration. Together
    they give the eigenvalue accurately even where it is ill-conditioned."""
    noise = np.column_stack([normal(pencil.keys, k, 3) for k in range(count)])
    W, X = noise / pencil.scales[:, None], noise * pencil.scales[:, None]
    for _ in range(_REFINEMENTS):
        offset = _OFFSET * abs(value) + zero or _OFFSET * pencil.shift
        shift = (value + offset).conjugate()
        pencil.factorise_exactly(shift)
        for _ in range(_STEPS):
            W = pencil.solve(shift, pencil.E.transposed_times(W))
            X = pencil.solve_adjoint(shift, pencil.E @ X)
            W = _orthonormal(pencil, W, pencil.weights)
            X = _orthonormal(pencil, X, pencil.masses / pencil.scales**2)
        pencil.drop_solvers(keep=[pencil.shift])
        last, value = value, np.trace(_projected(pencil, A, W, X)[1]) / count
        if abs(value - last) <= 10 * offset:
            break
    return W, X


def _weighted(pencil: Pencil, weight: Sparse | None, X: Array) -> Array:
    """A root of X^H weight X, scaled to the share of X that lies where the weight is."""
    if weight is None:
        return np.empty((X.shape[1], 0))
    diagonal, squares = weight.diagonal(), (abs(X) ** 2).sum(axis=1)
    shares = np.where(pencil.masses > 0, pencil.masses / pencil.scales**2 * squares, 1.0)
    share, size = pencil.ranks.sum(np.array([shares @ (diagonal > 0), diagonal @ squares]))
    values, U = from_first(pencil.ranks, np.linalg.eigh, _inner(pencil, X, weight @ X))
    return U * np.sqrt(abs(values) * min(share, 1.0) / (size or 1.0))


def _rank(T: Array, B: Array) -> int:
    """The rank of the controllability matrix of z' = T z + B u, where T has one eigenvalue."""
    blocks = [B]
    nilpotent = T - np.trace(T) / len(T) * np.eye(len(T))
    for _ in range(len(T) - 1):
        blocks.append(nilpotent @ blocks[-1])
    return int(np.count_nonzero(np.linalg.svd(np.hstack(blocks), compute_uv=False) >= UNREACHABLE))
