"""Solves a dense Riccati equation in modal coordinates, for beams, waves and other vibrations.

Their frequencies span many decades, and feedback damps most modes by a tiny share of the highest.
The Schur method loses that damping in round-off. In the basis of A's eigenvectors, each mode has
rows of its own, and a scalar Riccati equation for each (independent modal space control) gives
Newton-Kleinman a stabilising start.

A mode on the imaginary axis that the inputs or the cost miss gets a damping as small as round-off
allows. So the gain is the limit for ever less damping.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import block_diag, eig, matrix_balance, null_space, qr, schur

from fem_sdre.riccati.dense.conserved import Conserved
from fem_sdre.riccati.dense.lyapunov import factorise
from fem_sdre.riccati.dense.newton_kleinman import residual
from fem_sdre.riccati.dense.schur_method import schur_method
from fem_sdre.riccati.hautus import ROUND_OFF, UNREACHABLE, unit_columns
from fem_sdre.support import Array, RiccatiError, length

_DEPENDENT = 1e-5
"""An eigenvector at less than about this angle to the others is no use in a basis."""
_CLEAR = 10.0  # feedback must move a mode this many times the round-off, or it counts as missed
_NOISE = 1e-15  # the error of a simple eigenvalue, as a share of the largest
_MISSED = 1e-12  # the least pull of feedback that is assumed, as a share of a mode's decay rate
_STEPS, _SLOW = 80, 0.3
"""The most Newton steps, and the rate of convergence that calls for a new factorisation."""
_LIGHT = 0.1  # the damping ratio below which a mode is lightly damped
_SPLIT = 1e-7
"""Round-off parts a double zero with one eigenvector, as a rigid motion has, by up to this share of
the largest eigenvalue."""


def lightly_damped(values: Array) -> Array:
    return abs(values.real) < _LIGHT * abs(values.imag)


class ModalForm:
    """A real basis `V` with the inverse `W`, in which `A` is block diagonal, up to round-off.

    Each coordinate has an eigenvalue in `values`, and a number in `blocks`. A complex pair shares
    a block. So do all modes that are nearly defective, which come after the first `simple`
    coordinates. A real part within `zero` of zero cannot be told from it. The `rigid` eigenvalues,
    of rigid motions, are given as zero, and `split` is how far round-off had moved them.
    """

    def __init__(self, A: Array) -> None:
        A, (units, _) = matrix_balance(A, permute=False, separate=True)
        values, left, right = eig(A, left=True)
        columns, rows, sizes = [np.empty((len(A), 0))], [np.empty((len(A), 0))], []
        largest = float(abs(values).max())
        rigid = (abs(values) <= _SPLIT * largest) & (abs(np.vecdot(left.T, right.T)) < _DEPENDENT)
        for k in np.flatnonzero((values.imag >= 0) & ~rigid).tolist():
            v, w = (_real_span(vectors[:, k], bool(values[k].imag)) for vectors in (right, left))
            v_unit, w_unit = (x / np.maximum(np.linalg.norm(x, axis=0), 1e-300) for x in (v, w))
            if np.linalg.svd(w_unit.T @ v_unit, compute_uv=False)[-1] > _DEPENDENT:
                columns.append(v)
                rows.append(w_unit)
                sizes.append(v.shape[1])
        self.simple = k = sum(sizes)
        if k < len(A):  # the other modes span what these left eigenvectors annihilate
            columns.append(qr(np.hstack(rows))[0][:, k:])
        V = np.hstack(columns)
        W = np.linalg.inv(V)
        self.A = W @ (A @ V)
        self.V, self.W = units[:, None] * V, W / units
        self.blocks = np.repeat(np.arange(len(sizes) + 1), [*sizes, len(A) - k])
        own = [self.blocks == block for block in np.unique(self.blocks)]
        self.values = np.concatenate([np.linalg.eigvals(self.A[np.ix_(at, at)]) for at in own]) + 0j
        self.zero, self.split = ROUND_OFF * largest, 0.0
        self.rigid = int(np.count_nonzero(rigid))
        if self.rigid:
            at = k + np.argsort(abs(self.values[k:]))[: self.rigid]
            self.split = float(abs(np.r_[self.values[at], values[rigid]]).max())
            self.values[at] = 0

    def mean(self, entries: Array) -> Array:
        """Each entry replaced by the mean of its block."""
        return (
            np.bincount(self.blocks, entries)[self.blocks] / np.bincount(self.blocks)[self.blocks]
        )


def _real_span(vector: Array, pair: bool) -> Array:
    """A real eigenvector, or the two parts of a complex one, at the phase that makes them
    orthogonal."""
    if not pair:
        return vector.real[:, None]
    vector = vector * np.exp(-0.5j * np.angle(vector @ vector))
    return np.column_stack([vector.real, vector.imag])


def solve_modal(
    form: ModalForm, B: Array, Q: Array, tolerance: float, near: Array | None = None
) -> Array:
    """X with A^T X + X A - X B B^T X + Q = 0, for the A of `form`, to a relative `tolerance` of
    X B. `near` may be the solution of a neighbouring equation."""
    B, Q = form.W @ B, form.V.T @ Q @ form.V
    reach, sight = form.mean((B**2).sum(axis=1)), form.mean(abs(Q.diagonal()))
    damping = _damping(form, np.sqrt(reach * sight))
    units, alone = _independent_modes(form.values.real - damping, reach, sight)
    units[form.simple :], alone[form.simple :] = units[-1], 0.0
    drifting, V, W = _drifting(form, B), form.V * units, form.W / units[:, None]
    A = (form.A - np.diag(damping)) / units[:, None] * units
    B, Q = B / units[:, None], (Q + Q.T) / 2 * np.outer(units, units)
    equation = drifting.reduce(A, B, Q)

    def starts() -> Iterator[Array]:
        if near is not None:
            yield drifting.restrict(V.T @ near @ V)
        yield drifting.restrict(np.diag(alone))
        with suppress(np.linalg.LinAlgError):
            yield schur_method(*equation)

    why = ""
    for start in starts():
        try:
            X = W.T @ drifting.expand(A, B, Q, _newton(*equation, start, tolerance)) @ W
            return (X + X.T) / 2
        except np.linalg.LinAlgError as failure:
            why = str(failure)
    raise RiccatiError(
        f"No stabilising solution of the Riccati equation was found in double precision: {why}. "
        "It may help to add an actuator or an output."
    )


def _independent_modes(rates: Array, reach: Array, sight: Array) -> tuple[Array, Array]:
    """Solves 2 rate x - reach x^2 + sight = 0 for each mode. Returns the units in which its reach
    and its sight are equal, and x in those units."""
    poles = np.maximum(np.sqrt(rates**2 + reach * sight), 1e-100)
    missed = (_MISSED * poles) ** 2
    reach, sight = (
        np.maximum(own, missed / (other.max() or 1.0))
        for own, other in ((reach, sight), (sight, reach))
    )
    ratios = np.sqrt(reach) * np.sqrt(sight) / (poles + abs(rates))
    return (reach / sight) ** 0.25, np.where(rates > 0, 1 / ratios, ratios)


def _drifting(form: ModalForm, B: Array) -> Conserved:
    """The rigid motions that the modal inputs B do not change, by Kalman's rank test. No small
    damping can stand in for them, since their cost grows as its inverse cube."""
    k, hidden = form.simple, np.empty((len(B) - form.simple, 0))
    if form.rigid:
        edge = max(form.zero, 2 * form.split)
        T, U, count = schur(form.A[k:, k:].T, sort=lambda real, imag: np.hypot(real, imag) <= edge)
        N, blocks = T[:count, :count].T, [U[:, :count].T @ unit_columns(B)[k:]]
        for _ in range(count - 1):
            blocks.append(N @ blocks[-1] / max(length(N), edge / UNREACHABLE))
        left, sizes, _ = np.linalg.svd(np.hstack(blocks))
        hidden = U[:, :count] @ left[:, np.count_nonzero(sizes >= UNREACHABLE) :]
    drifting = Conserved(np.pad(hidden, ((k, 0), (0, 0))))
    if drifting.count:  # the other modes keep their own coordinates
        drifting.P = block_diag(np.eye(k), null_space(hidden.T))
    return drifting


def _damping(form: ModalForm, pull: Array) -> Array:
    """The decay rate that is added to each mode. `pull` is the one that optimal feedback would give
    it, if it were undamped and alone.

    Two modes a small gap apart have a combination that one input damps only at gap^2 / pull. If
    round-off makes that gap, it changes the gain by gap / damping, and the damping itself does by
    damping / pull. Their geometric mean keeps both small.
    """
    values, least = form.values, _CLEAR * form.zero
    distances = abs(values[:, None] - values)
    gaps = np.where(form.blocks[:, None] == form.blocks, np.inf, distances).min(axis=1)
    noise = _NOISE / ROUND_OFF * form.zero
    damping = np.where(gaps**2 < least * pull, np.sqrt(noise * pull), 0.0)
    damping = np.maximum(damping, 2 * form.zero * (pull < least))
    simple = np.arange(len(values)) < form.simple
    return np.where(simple & (abs(values.real) <= form.zero), damping, 0.0)


@np.errstate(all="ignore")
def _newton(A: Array, B: Array, Q: Array, X: Array, tolerance: float) -> Array:
    """Newton-Kleinman steps from X. A factorisation is kept while the steps shrink fast."""
    lyapunov, last = None, np.inf
    for _ in range(_STEPS):
        if not np.isfinite(X).all():
            raise np.linalg.LinAlgError("its solution overflows")
        if fresh := lyapunov is None:
            lyapunov = factorise(A - B @ (B.T @ X))
        assert lyapunov is not None
        if lyapunov.abscissa >= 0:
            raise np.linalg.LinAlgError("the closed loop is not stable")
        step = lyapunov.solve(residual(A, B, Q, X))
        step = (step + step.T) / 2
        change = length(step @ B) / max(length(X @ B), length((X + step) @ B), 1e-300)
        if fresh and change <= tolerance:  # so this closed loop was shown to be stable
            return X + step
        if fresh or change <= _SLOW * last:
            X = X + step
        if not fresh and not 0.1 * tolerance < change <= _SLOW * last:
            lyapunov = None
        last = change
    raise np.linalg.LinAlgError(f"round-off leaves the gain uncertain by {last:.1e}")
