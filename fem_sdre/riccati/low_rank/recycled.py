"""A rational Krylov subspace method that recycles its basis over a sequence of Riccati equations.

Each equation is first solved by Galerkin projection on the last basis. The "drift", the change of
the residual since the basis was last checked, then estimates the gain's error. Only if that is too
large is the basis enlarged, and compressed once it has grown enough.

The leading columns are the rightmost left eigenvectors of (A, E). With them in the basis, a
projected solution that stabilises cannot hide an unstable mode. Where the solution does not
have low rank, a small system is solved in the whole space. See docs/riccati.md.
"""

from collections import deque

import numpy as np

from fem_sdre.dynamics import Frozen
from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.low_rank.galerkin import Galerkin, Solution
from fem_sdre.riccati.low_rank.krylov import Krylov
from fem_sdre.riccati.low_rank.resolvent_norm import ResolventNorm
from fem_sdre.riccati.low_rank.whole_space import WholeSpace, bends, is_second_order
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.spectra.rightmost import Modes, rightmost_modes
from fem_sdre.riccati.spectra.survey import require_observability
from fem_sdre.riccati.spectra.whole import affordable
from fem_sdre.support import Array, NotStabilisableError, RiccatiError, length

_DRIFT, _SETTLED = 0.3, 0.5
"""The shares of the tolerance for the drift and for the last round's change. A gain has both
errors, so they sum to less than one."""
_MANY_ROUNDS = 4
"""A recycled basis that needs more rounds than this converges slowly: each mends only a part of the
error."""
_SETTLED_SLOWLY = 0.2  # the share for the last change after slow convergence, until A has settled
_SENSITIVITY = 5.0, 4.0, 100.0
"""The gain's change divided by the drift: its first guess, its lower and its upper limit."""
_TWO_SIDED_SENSITIVITY = 1e3, 20.0, 1e3
"""The same for a two-sided basis. The drift misses the states' error, so it counts more."""
_MOST_SLOWNESS = 20.0
"""The limit on the shift divided by the slowest decay rate. A slower pole gets its own shift."""
_REMEMBERED = 5
"""The past solutions that a compressed basis still holds. They show where the next will be."""
_TRIED, _UNTRIED = 0.3, 3.0
"""Weights of the estimated error, without and with a new shift, which may find far more."""
_SPARE, _FIRST_SPARE = 45, 15
"""The basis is compressed when it has grown by this many columns, or at first when it has this
many. Spare columns tell where the solution is heading."""
_LARGE_SPARE = 20  # the same growth for a large one-sided basis, whose columns cost memory
_IDLE, _IDLE_SPARE = 12, 8
"""After this many equations on one basis, A has settled, and the basis is compressed if it has more
than this many spare columns."""
_LARGE, _GOOD_ENOUGH = 200, 1e-3
"""With a sparse weight, a basis of more columns than this may loosen its tolerance up to about this
accuracy."""
_STALE = 10  # after this many rounds, the frozen operator has stopped helping and is renewed
_STALE_TWO_SIDED = 2  # the same for a two-sided basis, whose rounds cost more than factorising
_MOST_ROUNDS, _ROUNDS_BEFORE_DENSE = 200, 40
"""The most rounds for one equation: as the last resort, and if the whole space can take over."""
_SLOW = 100.0  # the real shifts do not serve modes this many times slower than the lowest


class _NoLowRankError(Exception):
    """The equation should be solved in the whole space."""


class RecycledRiccati:
    """Computes the gains for a sequence of A and B, with fixed E and cost. It owns `pencil`.

    `tolerance` is the relative accuracy of the gain, and `least_reach` is `least` in
    `require_reach`. The state's cost matrix is C^T C + weight. C may have no rows, and the caller
    closes `weight`. `start` may hold the rightmost modes of a nearby A.
    """

    def __init__(
        self,
        pencil: Pencil,
        C: Array,
        tolerance: float,
        least_reach: float,
        weight: Sparse | None = None,
        start: Array | None = None,
    ) -> None:
        self._start = start
        self._pencil, self._space = pencil, Galerkin(pencil, C, weight, tolerance)
        self._krylov, self._least_reach = Krylov(self._space), least_reach
        self._resolvent_norm = ResolventNorm(pencil)
        self._sensitivities: list[float] = []
        self._slowness, self._converges_slowly = 1.0, False
        self._recent: deque[Array] = deque(maxlen=_REMEMBERED)
        self._compact_size, self._idle, self._in_reach = 0, 0, True
        self._tested: tuple[Modes | None, Array] = None, np.empty(0)
        self.modes: Modes
        self._whole: WholeSpace | None = None
        self._may_fill = False
        """Whether the system oscillates, and is small enough to be solved in the whole space."""
        self._fresh = False
        """Whether the frozen operator is this equation's."""

    def close(self) -> None:
        self._space.close()
        self._pencil.close()

    @property
    def _limits(self) -> tuple[float, float, float]:
        return _TWO_SIDED_SENSITIVITY if self._space.two_sided else _SENSITIVITY

    @property
    def rebased(self) -> bool:
        """Whether the last gain may come from another basis than the one before it."""
        return self._idle <= 1

    def slowest_decay(self) -> float:
        """The slowest decay rate of the last gain's projected closed loop."""
        return float(-self._eigenvalues(self._solution.closed_loop).real.max())

    def _eigenvalues(self, matrix: Array) -> Array:
        return from_first(self._pencil.ranks, np.linalg.eigvals, matrix)

    def gain(self, A: Sparse, B: Array) -> Array:
        """K for u = -K x: B^T X E, unless an input enters the constraints."""
        space = self._space
        B, factor = space.pose(A, B)
        if self._whole is None:
            try:
                self._solution = self._low_rank_solution(A, B)
            except (_NoLowRankError, RiccatiError) as error:
                if isinstance(error, NotStabilisableError) or not self._may_fill:
                    raise
                self._whole, self._idle = WholeSpace(space, self._least_reach), 0
        if self._whole is not None:
            self._solution, self.modes = self._whole.solve(A, B)
        K, self._factor = space.gain(self._solution), factor
        return K if factor is None else factor @ K

    def _low_rank_solution(self, A: Sparse, B: Array) -> Solution:
        space, self._fresh = self._space, False
        projected = self._ensure_unstable_modes(A, B)
        solution = space.solve(projected, B)
        sensitivity = max(self._slowness, *[self._limits[0], *self._sensitivities][-3:])
        harmless = _DRIFT * space.tolerance / sensitivity
        drift = self._drift(A, solution, harmless)
        if solution is None or drift > harmless:
            spare = _LARGE_SPARE if self._pencil.large and not space.two_sided else _SPARE
            solution, self._idle = self._converge(A, B, solution, drift, spare), 0
        elif (
            self._idle == _IDLE
            and not space.two_sided
            and space.size > self._compact_size + _IDLE_SPARE
        ):
            solution, self._idle = self._converge(A, B, solution, 0.0, 0), 0
        self._idle += 1
        self._converges_slowly &= self._idle <= _IDLE
        if not space.two_sided:
            self._recent.append(solution.N @ space.E_inverse)
        return solution

    def frozen(self, units: Array) -> Frozen:
        """The projected system of the last gain, for the inputs `units` times those of its B."""
        units = units if self._factor is None else units @ self._factor
        frozen = self._space.frozen(self._solution, np.linalg.inv(units))
        return frozen._replace(new_coordinates=self.rebased and self._whole is None)

    def _ensure_unstable_modes(self, A: Sparse, B: Array) -> Array:
        """See that the basis holds A's unstable modes, and B reaches them. Returns V^T A U."""
        projected = self._space.project(A) if self._space.size else None
        if projected is not None and not self._has_moved(A, projected):
            try:
                self._test_reach(A, B)
                return projected
            except NotStabilisableError:
                if not self._has_moved(A, projected):  # now that any change counts
                    raise
        return self._refresh(A, B)

    def _test_reach(self, A: Sparse, B: Array) -> None:
        """Run the Hautus test, unless these modes and B have passed it, and update the conserved
        quantities."""
        space, (modes, inputs) = self._space, self._tested
        same = modes is self.modes and np.array_equal(inputs, B)
        if self._in_reach and not space.ranks.sum(float(not same)):
            return
        self._in_reach = False
        conserved = self.modes.require_reach(self._pencil, B, self._least_reach)
        self._in_reach, self._tested = True, (self.modes, B.copy())
        if conserved.shape[1] or space.conserved.shape[1]:
            outside = conserved - space.conserved @ self._pencil.ranks.dot(
                space.conserved, self._pencil.weights[:, None] * conserved
            )
            same = conserved.shape == space.conserved.shape
            if not same or self._pencil.lengths(outside).max(initial=0.0) > 1e-9:
                space.conserved, self._conserved_image = conserved, A.transposed_times(conserved)
                space.rebase(None)

    def _has_moved(self, A: Sparse, projected: Array) -> bool:
        """Whether A's rightmost eigenvalues have moved so far that others may have passed them."""
        space, modes = self._space, self.modes
        if from_first(space.ranks, self._guard_has_moved, projected):
            return True
        if space.conserved.shape[1]:
            change = A.transposed_times(space.conserved) - self._conserved_image
            if self._pencil.dual_lengths(change).max() > modes.zero:
                return True
        return modes.tracker is not None and modes.tracker.unstable(A) > modes.unstable

    def _guard_has_moved(self, projected: Array) -> bool:
        """The same, judged by the block of V^T A U that belongs to the rightmost modes."""
        space, modes = self._space, self.modes
        k, margin = len(modes.T), abs(modes.rates.min())
        both = np.linalg.solve(space.E[:k, :k], np.hstack([projected[:k, :k], self._frozen_block]))
        now, change = both[:, :k], both[:, :k] - both[:, k:]
        more = np.count_nonzero(np.linalg.eigvals(now).real > 1e-9 * margin) - modes.unstable
        allowed = 0.5 * margin if self._in_reach else modes.zero
        return bool(more > 0 or (length(change) > allowed and np.linalg.norm(change, 2) > allowed))

    def _refresh(self, A: Sparse, B: Array) -> Array:
        """Freeze A for the shifted solves, and put its rightmost modes first in the basis."""
        pencil, space = self._pencil, self._space
        first, self._fresh = not space.size, True
        start, self._start = self._start if first else self.modes.W, None
        self.modes = rightmost_modes(pencil, pencil.freeze(A), start, B.shape[1], self._least_reach)
        second_order = affordable(pencil) and is_second_order(pencil, A)
        oscillates = self.modes.vibrates or self.modes.tracker is not None
        self._may_fill = second_order or (oscillates and affordable(pencil))
        if self.modes.vibrates or (second_order and bends(pencil, self.modes)):
            raise _NoLowRankError
        modes, space.conserved = self.modes, self.modes.W[:, :0]
        self._krylov.restart(self._eigenvalues(modes.T[: modes.unstable, : modes.unstable]))
        if modes.tracker is not None and not space.two_sided:
            space.two_sided, self._sensitivities = True, []
        self._recent.clear()
        space.include(modes.W)
        space.include(modes.W)  # what the first pass dropped beside larger parts
        space.rotate(
            from_first(space.ranks, np.linalg.qr, space.coordinates(modes.W), "complete")[0]
        )
        if first:
            space.include(pencil.solve(pencil.shift, space.C.T))
        if space.two_sided:
            response = pencil.solve_adjoint(pencil.shift, B)
            costate = pencil.solve(pencil.shift, space.cost(response))
            space.include(np.hstack([response / pencil.metric, costate]))
        space.rebase(None)
        projected, k = space.project(A), len(modes.T)
        self._frozen_block = projected[:k, :k]
        self._test_reach(A, B)
        return projected

    def _drift(self, A: Sparse, solution: Solution | None, harmless: float) -> float:
        """The change of the residual since the basis was last checked, measured as a relative error
        of X B. A cheap bound is returned in its place if that is at most `harmless`."""
        if solution is None or self._space.checked is None:
            return np.inf
        (G, before), size = self._space.checked, length(solution.XB) or 1.0
        moved = self._space.residual(A, solution, G) - before
        if not self._space.two_sided:
            gap = self._pencil.shift - self.modes.rates.max()
            bound = self._resolvent_norm.bound(moved, gap) / size
            if bound <= harmless:
                return bound
        return self._resolvent_norm.solved(moved) / size

    def _shift_over_decay(self, solution: Solution) -> float:
        """The shift divided by the closed loop's slowest decay rate, within limits. The drift is
        measured at the shift, and underrates the error at a slower pole."""
        rates = -self._eigenvalues(solution.closed_loop).real / self._pencil.shift
        return min(1 / float(rates[rates > 1e-9].min(initial=1.0)), _MOST_SLOWNESS)

    def _bootstrap(self, A: Sparse, B: Array) -> Solution:
        if solution := self._krylov.bootstrap(A, B):
            return solution
        space = self._space
        require_observability(self._pencil, A, self.modes, space.conserved, space.C, space.weight)
        raise self._krylov.no_convergence()

    def _converge(
        self, A: Sparse, B: Array, solution: Solution | None, drift: float, spare: int
    ) -> Solution:
        """Enlarge the basis until the gain converges, compress it if it has grown by more than
        `spare` columns, and record the residual from which the drift is measured."""
        space, krylov, moved = self._space, self._krylov, 0.0
        slow = abs(self.modes.rates).max() < self._pencil.shift / _SLOW
        recycled = bool(self._compact_size) and not space.two_sided
        for round_ in range(_ROUNDS_BEFORE_DENSE if self._may_fill else _MOST_ROUNDS):
            self._converges_slowly |= recycled and round_ == _MANY_ROUNDS
            if self._converges_slowly:
                krylov.resume_all_shifts()
            if round_ == _STALE_TWO_SIDED and space.two_sided and not self._fresh:
                self._pencil.freeze(A)
            if round_ == _STALE and not self._fresh:
                solution = space.solve(self._refresh(A, B), B)
            before, shift_count = solution or self._bootstrap(A, B), len(krylov.real_shifts)
            if self._fresh and not space.two_sided:
                self._slowness = self._shift_over_decay(before)
            unserved = slow or self._slowness >= _MOST_SLOWNESS
            if self.modes.tracker is not None or unserved or round_ > _STALE:
                krylov.add_pole_shift(before)
            solution, expected = krylov.enlarge(A, B, before)
            if solution is not None:
                change = solution.distance(before.XB)
                moved += change or 0.5 * expected
                weight = _UNTRIED if len(krylov.real_shifts) > shift_count else _TRIED
                if space.weight is not None and space.size > _LARGE:
                    reached = max(change, weight * expected) / _SETTLED
                    if reached <= _GOOD_ENOUGH:
                        space.tolerance = max(space.tolerance, 1.01 * reached)
                settled = _SETTLED_SLOWLY if self._converges_slowly else _SETTLED
                if max(change, weight * expected) <= settled * space.tolerance:
                    break
        else:
            raise krylov.no_convergence()
        if 0 < drift < np.inf:
            found = float(np.clip(moved / drift, *self._limits[1:]))
            self._sensitivities = [*self._sensitivities[-2:], found]
        if space.two_sided and not self._compact_size:
            self._compact_size = space.size
        if space.size > (self._compact_size + spare if self._compact_size else _FIRST_SPARE):
            compressed = space.compress(B, solution, len(self.modes.T), self._recent)
            self._recent.clear()
            self._compact_size = space.size
            solution = compressed or self._bootstrap(A, B)
        if not space.two_sided:  # a two-sided basis has at least that sensitivity anyway
            self._slowness = self._shift_over_decay(solution)
        G = solution.resolvent(self._pencil.shift, solution.B)
        self._resolvent_norm.forget()
        space.checked = G, space.residual(A, solution, G)
        return solution
