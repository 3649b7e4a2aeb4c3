"""Dense solvers for A^T X + X A - X B B^T X + Q = 0. The weight R is folded into B."""

import math
from contextlib import suppress
from itertools import product

import numpy as np
from scipy.linalg import lapack, matrix_balance, schur

from fem_sdre.riccati.balance import balance
from fem_sdre.riccati.dense.conserved import Conserved
from fem_sdre.riccati.dense.extrapolation import BackwardDifferences
from fem_sdre.riccati.dense.lyapunov import Lyapunov, SchurLyapunov, factorise
from fem_sdre.riccati.dense.modal import ModalForm, lightly_damped, solve_modal
from fem_sdre.riccati.dense.newton_kleinman import Newton, newton_for, residual
from fem_sdre.riccati.dense.schur_method import schur_method
from fem_sdre.riccati.hautus import (
    ROUND_OFF,
    UNREACHABLE,
    conserved_quantities,
    require_reach,
    require_sight,
    unit_columns,
)
from fem_sdre.support import Array, RiccatiError, Stateful, length

_ACCURACY = 1e-6
"""The largest relative residual, and the largest error of X B, that a cold solve returns."""
_NEWTON_STEPS = 60
"""From a poor start, each step only halves the gain."""
_UNEVEN = 100.0
"""Units that make A only this much larger lose too few digits to repay scaling each equation."""
_PATIENCE = 40
"""Newton steps beyond the second, after which a new factorisation would have been cheaper."""
NO_REACH = 1e-10
"""Exact matrices give exact modes, so only a reach this small shows that there is none."""


def inverse_root(R: Array) -> Array:
    """L with L L^T = R^-1. With B L in place of B, the gain is L (X B L)^T."""
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(R)
        if np.isfinite(root).all():  # some LAPACKs pass a NaN as positive
            return lapack.dtrtri(root, lower=True)[0].T
    raise RiccatiError("The weight of the inputs is not finite and positive definite.")


def solve_cold(A: Array, B: Array, Q: Array) -> tuple[Array, Conserved]:
    """The stabilising solution on what is left without the conserved quantities, and those."""
    _require_finite(A, B, Q)
    zero, inputs, failure = ROUND_OFF * abs(A).max(), unit_columns(B), None
    tried = -1
    # A reduced model holds a conserved quantity only roughly, hence the second try.
    for least in (NO_REACH, UNREACHABLE):
        conserved = Conserved(conserved_quantities(A, inputs, least, zero))
        if conserved.count > tried:
            try:
                return _stabilising(*conserved.reduce(A, B, Q)), conserved
            except RiccatiError as error:
                failure, tried = error, conserved.count
    scale = _balancing(A, B, Q)
    require_reach(A / scale[:, None] * scale, unit_columns(B / scale[:, None]), NO_REACH)
    A, _, Q = conserved.reduce(A, B, Q)
    require_sight(A, _root(Q / (abs(Q).max(initial=0.0) or 1.0)), zero)
    assert failure is not None
    raise failure


def _root(Q: Array) -> Array:
    squares, U = np.linalg.eigh(Q)
    return (U * np.sqrt(abs(squares))).T


def _require_finite(*matrices: Array) -> None:
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise RiccatiError("The Riccati equation's matrices hold values that are not finite.")


def _stabilising(A: Array, B: Array, Q: Array) -> Array:
    """By Newton's method on a balanced equation, from the Schur method's answer if it has one."""
    if not A.size:
        return A
    why = ""
    scales = _balancing(A, B, Q), np.ones(len(A))
    for start, scale in product((schur_method, _mirroring), scales):
        balanced, outer = _in_units(A, B, Q, scale), np.outer(scale, scale)
        try:
            return _checked(*balanced, _refine(*balanced, start(*balanced))) / outer
        except np.linalg.LinAlgError as failure:
            why = why or str(failure)
    raise RiccatiError(
        f"No stabilising solution of the Riccati equation was found in double precision: {why}. "
        "It may help to add an actuator or an output."
    )


def _checked(A: Array, B: Array, Q: Array, X: Array) -> Array:
    """In a stiff equation, the round-off in X A alone can exceed the other terms."""
    XB, error = X @ B, length(residual(A, B, Q, X))
    size = length(Q) + length(XB.T @ XB)
    if not error <= _ACCURACY * size + 1e-14 * length(abs(X) @ abs(A)):
        raise np.linalg.LinAlgError(f"its relative residual stays at {error / (size or 1):.1e}")
    return X


def _balancing(A: Array, B: Array, Q: Array) -> Array:
    """Powers of two for the states that balance the Hamiltonian matrix and keep its structure."""
    H = abs(np.block([[A, B @ B.T], [Q, A.T]]))
    np.fill_diagonal(H, 0.0)
    with np.errstate(invalid="ignore"):
        scale = np.log2(matrix_balance(H, permute=False, separate=True)[1][0])
    return 2.0 ** np.round((scale[: len(A)] - scale[len(A) :]) / 2)


def _better_units(A: Array, B: Array, Q: Array) -> Array | None:
    """For the states, if LAPACK's quick balancing shrinks A much. Otherwise a state that only
    round-off couples to the others would be magnified, until it seemed within reach."""
    quick = _balancing(A, B, Q)
    if abs(A).max() <= _UNEVEN * abs(A / quick[:, None] * quick).max():
        return None
    return balance(A, np.eye(len(A)), B, np.sqrt(abs(Q.diagonal()))[None])[1]


def _in_units(A: Array, B: Array, Q: Array, units: Array | None) -> tuple[Array, Array, Array]:
    """The equation of x / units, whose solution is X times their outer product."""
    if units is None:
        return A, B, Q
    return A / units[:, None] * units, B / units[:, None], Q * np.outer(units, units)


def _mirroring(A: Array, B: Array, Q: Array) -> Array:
    """The X that stabilises at no cost on the state. It needs no B B^T, in which a large and
    fast input, such as a penalty's, drowns the slow modes."""
    T, U, count = schur(A.T, sort="rhp")
    if abs(T.diagonal()).min() <= ROUND_OFF * abs(A).max():
        raise np.linalg.LinAlgError("a mode lies on the imaginary axis")
    if not count:
        return 0 * Q
    U, seen = U[:, :count], U[:, :count].T @ B
    return U @ np.linalg.solve(SchurLyapunov(-T[:count, :count]).solve(seen @ seen.T), U.T)


def _refine(A: Array, B: Array, Q: Array, X: Array) -> Array:
    """Newton steps until round-off stops them. The last step bounds the error of the gain."""
    last = np.inf
    for _ in range(_NEWTON_STEPS):
        if not np.isfinite(X).all():
            raise np.linalg.LinAlgError("its solution overflows")
        lyapunov = SchurLyapunov(A - B @ (B.T @ X))
        if lyapunov.abscissa >= 0:
            raise np.linalg.LinAlgError("the closed loop is not stable")
        step = lyapunov.solve(residual(A, B, Q, X))
        X = X + (step + step.T) / 2
        change = length(step @ B) / max(length(X @ B), 1e-8 * length(X) * length(B), 1e-300)
        if change < 1e-11 or _ACCURACY > change > last / 2:
            return X
        last = change
    raise np.linalg.LinAlgError(f"round-off leaves the gain uncertain by {last:.1e}")


def _oscillating(A: Array, B: Array, Q: Array, tolerance: float) -> Array | None:
    """X by modal coordinates. None if A has no lightly damped mode, or if they fail too."""
    with suppress(RiccatiError, np.linalg.LinAlgError):
        if lightly_damped((form := ModalForm(A)).values).any():
            zero = max(form.zero, 2 * form.split)
            require_reach(A, unit_columns(B), NO_REACH, zero)
            return solve_modal(form, B, Q, tolerance)
    return None


class WarmRiccati(Stateful):
    """Solves a sequence of neighbouring equations, each to a relative accuracy of X B.

    Newton-Kleinman starts from an extrapolation of the earlier solutions, and keeps its Lyapunov
    factorisation until convergence slows. Each closed loop is proved stable by a Lyapunov
    function. Whenever that fails, the equation is solved cold.

    Quantities that are conserved whatever the input are left as they are. A caller that knows
    them passes them as the columns of `conserved`; otherwise a cold solve looks for them, and
    turns to modal coordinates if lightly damped oscillations defeat it.
    """

    STATE = ("_conserved", "_history", "_lyapunov", "_wasted", "_units")
    _last_cold: tuple[tuple[Array, ...], tuple[Array | None, Array, Conserved]] | None = None
    """The last cold solve and its answer. It only spares a linear plant the same work again."""

    def __init__(
        self, tolerance: float = 1e-6, start: Array | None = None, conserved: Array | None = None
    ) -> None:
        self._tolerance, self._known = tolerance, conserved is not None
        self._conserved = Conserved(np.empty((0, 0)) if conserved is None else conserved)
        self._history = (
            None if start is None else BackwardDifferences(self._conserved.restrict(start))
        )
        self._lyapunov: Lyapunov | None = None
        self._newton = Newton((0, 0))
        self._wasted = 0
        self._units: Array | None = None

    def solve(self, A: Array, B: Array, Q: Array) -> Array:
        equation = _in_units(A, B, Q, self._units)
        X = self._warm(*equation)
        if X is None:
            _require_finite(A, B, Q)
            self._lyapunov = self._history = None
            if self._known:
                X = _stabilising(*self._conserved.reduce(A, B, Q))
            else:
                self._units, X, self._conserved = self._cold(A, B, Q)
                X, equation = X.copy(), _in_units(A, B, Q, self._units)
            self._history = BackwardDifferences(X)
        X = self._conserved.expand(*equation, X)
        return X if self._units is None else X / np.outer(self._units, self._units)

    def _cold(self, A: Array, B: Array, Q: Array) -> tuple[Array | None, Array, Conserved]:
        """The units, and what `solve_cold` returns in them."""
        if self._last_cold and all(map(np.array_equal, (A, B, Q), self._last_cold[0])):
            return self._last_cold[1]
        units = _better_units(A, B, Q)
        equation = _in_units(A, B, Q, units)
        try:
            found = units, *solve_cold(*equation)
        except RiccatiError:
            if (X := _oscillating(*equation, self._tolerance)) is None:
                raise
            found = units, X, Conserved(np.empty((0, 0)))
        self._last_cold = (A.copy(), B.copy(), Q.copy()), found
        return found

    @np.errstate(all="ignore")
    def _warm(self, A: Array, B: Array, Q: Array) -> Array | None:
        conserved, history = self._conserved, self._history
        if history is None or conserved.count == len(A):
            return None
        if conserved.count and not self._known:
            _require_finite(A, B, Q)
            if not conserved.hold_for(A, B, UNREACHABLE):
                return None
        A, B, Q = conserved.reduce(A, B, Q)
        if self._newton.shape != B.shape:
            self._newton = newton_for(B.shape)
        self._newton.pose(A, B, Q, history.next)
        if not self._converges(self._newton, history.size):
            return None
        X = self._newton.X.copy()
        history.add(X)
        return X

    def _factorise(self, closed_loop: Array) -> bool:
        """Whether the closed loop is stable."""
        self._lyapunov, self._wasted = None, 0
        if not np.isfinite(closed_loop).all():
            return False
        lyapunov = factorise(closed_loop)
        if lyapunov.abscissa >= 0:
            return False
        self._lyapunov = lyapunov
        return True

    def _converges(self, newton: Newton, scale: float) -> bool:
        """To a solution that stabilises. `scale` is about its size."""
        last, stale, tolerance = math.inf, self._wasted > _PATIENCE, self._tolerance
        for iteration in range(25):
            if (stale or self._lyapunov is None) and not self._factorise(newton.closed_loop()):
                return False
            assert self._lyapunov is not None
            size, change, moved, whole = newton.step(self._lyapunov)
            if not math.isfinite(size):
                return False
            change = change / size if size else 0.0
            rate = change / last if change < 0.5 * last < math.inf else 0.5
            # The gain can stand still for one step while the rest of X moves.
            if 2 * change * max(rate, 0.05) <= tolerance and (
                moved <= 100 * tolerance * (whole if iteration else scale)
            ):
                self._wasted += max(iteration - 1, 0)
                return newton.is_certified(self._lyapunov) or self._factorise(newton.closed_loop())
            stale, last = not change <= 0.3 * last, change
        return False
