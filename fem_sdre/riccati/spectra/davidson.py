"""A block Davidson method for the rightmost left eigenvectors of (A, E).

The basis grows by shift-and-invert solves with the residuals of the Ritz pairs, and restarts from
the leading Schur vectors.

The eigenvalues of a symmetric pencil are real, so those nearest to a shift on their right are the
rightmost. That needs only rough solves, and can start from the modes of a nearby A. For any other
pencil, a `CompletenessTest` tells where the basis must grow until it is very unlikely that an
eigenvalue is missing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import schur

from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.pencil import real_columns
from fem_sdre.riccati.spectra.cayley_filter import cayley_filter
from fem_sdre.riccati.spectra.completeness import SMALL, CompletenessTest, bounds
from fem_sdre.riccati.spectra.schur_form import EQUAL, descending, eigenvalues, gaps, moved_first
from fem_sdre.riccati.spectra.whole import vibrates
from fem_sdre.riccati.subspace import Subspace
from fem_sdre.support import Array, RiccatiError
from fem_sdre.support.noise import normal

_SPARE = 3  # modes beyond the wanted ones, which show how far off the next are
_ROUGH = 0.1  # a residual below this share of an eigenvalue's real part settles its sign
_ORDER = 1e-3  # relative: stable real parts this close need no ranking, which a cluster defies
_MOST_ROUNDS, _MOST_COLUMNS = 200, 500  # beyond these, the dense work dwarfs the solves
_FIRST_COLUMNS = 100
"""Up to this size a basis is cheaper than the Cayley filter, and most searches end."""
_WORTH = 10  # with fewer unknowns for each column, a dense decomposition beats a larger basis
_MINOR = 0.01
"""Directions below this share of a residual may be round-off, which would spoil the basis."""
_PATIENCE, _MODE_PATIENCE = 4, 20
"""The rounds allowed for a tenfold reduction before a new shift is tried: with probes, and when
only modes are left to converge."""
_FAR = 8.0  # a shift serves points this many times as far off as the nearest eigenvalue
_OFFSET = 0.3
"""A new shift is moved off its target by this share of the distance to the nearest other Ritz
value. A shift on a Ritz value would add nothing."""
_MOST_SHIFTS = 8  # factorisations kept at once
_DEPTH = 2  # Krylov steps for each probe residual, which spread the cost of a round's dense work


@dataclass(frozen=True, eq=False)
class _Target:
    """Residuals at a point of the complex plane, `excess` times as large as they may be."""

    point: complex
    excess: float
    residuals: Callable[[], Array]


class Davidson:
    """Finds all unstable modes, and at least `count` modes, to the relative residual `accuracy`.

    Afterwards `vectors` holds their `wanted` Schur vectors and then some spare ones, with the real
    Schur form `T`. `values` are all the Ritz values, in that order. A real part within `zero` of
    zero cannot be told from it. `complete` is false if the completeness test could not be finished.
    """

    T: Array
    _S: Array
    _U: Array

    def __init__(self, space: Subspace, AT: Sparse, count: int, accuracy: float) -> None:
        self._space, self._pencil, self._AT = space, space.pencil, AT
        self._count, self._accuracy = count, accuracy
        self._mass = self._stiffness = np.empty((0, 0))
        self._probe: CompletenessTest | None = None
        self._history: dict[str, list[float]] = {}
        self._definite = space.pencil.is_definite()
        self._symmetric, self._last = False, True
        self._per_mass = space.pencil.inverse_masses[:, None]
        self.zero, self.complete = 0.0, True

    def solve_dense(self) -> None:
        """For a small pencil: take the whole space as the basis, and compute its Schur form."""
        pencil, rows = self._pencil, len(self._pencil.keys)
        own = pencil.ranks.offset(rows) + np.arange(rows)
        self._space.include((own[:, None] == np.arange(self._AT.mat.getSize()[0])).astype(float))
        for _ in range(2):  # the first finds how large round-off is
            self._ritz()
        self._keep_shift_ahead()

    def iterate(self, start: Array | None, inputs: int, probing: bool, last: bool = True) -> None:
        """Run the search, with the completeness test if `probing`.

        Without it, the pencil must be symmetric. The first basis then comes from the modes in
        `start`, or else from more random vectors than there are `inputs`. Unless this is the
        `last` resort, the test gives up where a dense decomposition would be cheaper.
        """
        self._last = last
        if probing:
            with self._pencil.accurately():
                self._probe_everywhere()
        else:
            self._symmetric = True
            self._seed(start, inputs)
            self._converge_modes()
        self._keep_shift_ahead()
        self._pencil.free_workspace()

    def _converge_modes(self) -> None:
        """Take Davidson steps until the rightmost Ritz pairs have converged."""
        pencil, space = self._pencil, self._space
        for _ in range(_MOST_ROUNDS):
            self._ritz()
            wanted, spare = self._unconverged_modes()
            self._keep_shift_ahead()
            if space.size > 40 + 3 * len(self.T):
                self._restart()
            targets, before = wanted + spare * self.complete, space.size
            if targets:
                self._add_shift(targets, "modes", _MODE_PATIENCE, np.inf)
            for shift, served in self._by_shift(targets).items():
                residuals = np.hstack([target.residuals() for target in served])
                space.include(real_columns(pencil.solve(shift, residuals)))
            if space.size == before:
                return
        raise RiccatiError(
            f"The rightmost eigenvalues of A did not converge in {_MOST_ROUNDS} rounds, so no gain "
            "can be shown to stabilise it."
        )

    def _probe_everywhere(self) -> None:
        """Run the completeness test in a small basis. If that fails, filter the probes and go on in
        a larger one."""
        pencil, space, AT = self._pencil, self._space, self._AT
        probe = CompletenessTest(space, AT, *bounds(pencil, AT))
        for most in (_FIRST_COLUMNS, 2 * _FIRST_COLUMNS, _MOST_COLUMNS):
            self._sweep(probe, min(most, _MOST_COLUMNS))
            if self.complete or most >= _MOST_COLUMNS:
                return
            self._keep_shift_ahead()
            pencil.drop_solvers(keep=[pencil.shift])
            found = self.vectors[:, : self.wanted]
            probe.loads = cayley_filter(pencil, AT, probe.loads, found, self._line)
            self.complete = bool(pencil.dual_lengths(probe.loads).max() < SMALL)
            if self.complete or not (self._last or pencil.size > _WORTH * most):
                return
            self._restart()
            probe.restart()

    def _sweep(self, probe: CompletenessTest, most: int) -> None:
        """Rational Krylov from the probes, until their residuals and the modes' are small."""
        pencil, space, self._probe = self._pencil, self._space, probe
        self._history.clear()
        self._step(pencil.shift, probe.loads, max(3, self._count))
        while True:
            self._ritz()
            modes, points = self._unconverged_modes()[0], self._unconverged_points()
            before = space.size
            self.complete = not points or space.size >= pencil.size
            if not (modes or points) or space.size >= pencil.size:
                return
            if space.size > min(most + 4 * self.wanted, 3 * most):
                break
            # Ritz values mean little while the probes' residuals are large.
            kind, leading = ("points", points) if points else ("modes", modes)
            self._add_shift(leading, kind, _PATIENCE, _FAR)
            for shift, served in self._by_shift(points + modes).items():
                worst = max(served, key=lambda target: target.excess)
                self._step(shift, self._leading(worst.residuals()), _DEPTH)
            if space.size == before:
                break
        self._probe = None
        if modes:
            self._restart()
            self._converge_modes()

    def _leading(self, residuals: Array) -> Array:
        """The dominant directions of the residuals. In a Krylov space, all residuals lie in as many
        directions as there are probes."""
        F, ranks = real_columns(residuals), self._space.ranks
        weighted = (self._pencil.inverse_masses * self._pencil.scales**2)[:, None] * F
        squares, U = from_first(ranks, np.linalg.eigh, ranks.dot(F, weighted))
        return F @ U[:, squares > _MINOR**2 * squares.max()][:, -residuals.shape[1] - 1 :]

    def _step(self, shift: complex, loads: Array, depth: int) -> None:
        pencil, space = self._pencil, self._space
        for _ in range(depth):
            before = space.size
            space.include(real_columns(pencil.solve(shift, loads)))
            loads = pencil.E.transposed_times(space.columns[:, before:][:, -loads.shape[1] :])

    def _keep_shift_ahead(self) -> None:
        self._pencil.keep_shift_ahead(self.T.diagonal().max())

    def _seed(self, start: Array | None, inputs: int) -> None:
        pencil, space, E = self._pencil, self._space, self._pencil.E
        # A constant feels no diffusion, so A 1 shows where growth is: that finds local modes.
        ones = (pencil.masses > 0) * pencil.scales
        round_off = 1e-12 * abs(self._AT.diagonal()) * ones  # it would differ between rank counts
        growth = np.maximum(self._AT.transposed_times(ones) - round_off, 0) * pencil.inverse_masses
        block = ((growth / pencil.scales) ** 2 / pencil.scales)[:, None]
        space.include(block if start is None else np.hstack([block, start]))
        count = max(_SPARE, inputs + 1, self._count) if start is None else 1
        noise = [normal(pencil.keys, k) / pencil.scales for k in range(count)]
        block = np.column_stack([block, *noise])
        for _ in range(3):
            block = pencil.solve(pencil.shift, E.transposed_times(block))
            space.include(block)
            block /= np.maximum(pencil.lengths(block), 1e-300)

    def _project(self) -> None:
        """Bring U^T E^T V and U^T A^T V up to date with the new columns."""
        space, pencil, old = self._space, self._pencil, len(self._mass)
        new = space.columns[:, old:]
        images = self._AT @ new, pencil.E.transposed_times(new)
        states = pencil.as_states(new if self._definite else self._per_mass * images[1])
        self._stiffness, self._mass = (
            np.pad(matrix, (0, space.size - old)) for matrix in (self._stiffness, self._mass)
        )
        columns = [self._tested(image) for image in images]
        rows = columns
        if not self._symmetric:
            rows = [space.dot(self._AT.transposed_times(states)), space.dot(pencil.E @ states)]
        self._stiffness[old:], self._mass[old:] = (part.T for part in rows)
        self._stiffness[:, old:], self._mass[:, old:] = columns
        if self._probe is not None:
            self._probe.follow(*images)

    def _tested(self, F: Array) -> Array:
        """U^T F. Unless E is a mass matrix, U is E^T V, so that U^T E^T V is regular."""
        if self._definite:
            return self._space.tested(F)
        return self._space.dot(self._pencil.E @ self._pencil.as_states(self._per_mass * F))

    def _restart(self) -> None:
        """Truncate the basis to the wanted and the spare Schur vectors (a thick restart)."""
        U = self._U[:, : len(self.T)]
        self._space.rotate(U)
        self._mass, self._stiffness = U.T @ self._mass @ U, U.T @ self._stiffness @ U
        self._S, self._U = self.T, np.eye(len(self.T))

    def _ritz(self) -> None:
        """The Rayleigh-Ritz step. Its Schur form puts the wanted modes before the spare ones."""
        self._project()
        pencil = self._pencil
        self._S, self._U, self.wanted, kept, self._line, floor = from_first(
            pencil.ranks, self._ordered_schur_form
        )
        self.values = eigenvalues(self._S)
        if not self._last and vibrates(self.values[: self.wanted]):
            raise RiccatiError("A has too many oscillations near the imaginary axis for a search.")
        self.T, self.vectors = self._S[:kept, :kept], self._space.times(self._U[:, :kept])
        self._noise = pencil.dual_lengths(pencil.round_off(self.vectors)) + floor
        self.zero = 10 * self._noise[: max(self.wanted, 1)].max()

    def _ordered_schur_form(self) -> tuple[Array, Array, int, int, float, float]:
        """S and U, the numbers of wanted and of kept modes, the real part that parts the wanted
        ones from the rest, and the round-off in S."""
        try:
            S, U = schur(np.linalg.solve(self._mass, self._stiffness))
        except (np.linalg.LinAlgError, ValueError):
            raise RiccatiError("E is singular, beyond its rows of zeros.") from None
        floor = 1e-15 * abs(S).max()
        zero = max(self.zero, 10 * floor)
        rates = np.sort(S.diagonal())[::-1]
        unstable = np.count_nonzero(rates >= -zero)
        edge = min(-zero, rates[: self._count].min(initial=np.inf))
        last = np.count_nonzero(rates >= edge) + _SPARE
        drops = gaps(rates[last - 1 :])
        S, U, kept = moved_first(S, U, rates[last - 1 + drops[0]] if len(drops) else -np.inf)
        S, U = descending(S, U, kept)
        order = np.sort(S.diagonal())[::-1][: max(unstable, self._count)]
        S, U, wanted = moved_first(S, U, order.min(initial=np.inf))
        return S, U, wanted, kept, -zero if edge == -zero else edge + _ORDER * abs(edge), floor

    def _unconverged_modes(self) -> tuple[list[_Target], list[_Target]]:
        """The wanted and the spare modes that have not converged."""
        pencil, T, W, values = self._pencil, self.T, self.vectors, self.values[: len(self.T)]
        residual = self._AT @ W - pencil.E.transposed_times(W) @ T
        limit, k = _ROUGH * abs(values.real), self.wanted
        size = (
            abs(values[:k])
            if self._count
            else min(abs(T).max(), 100 * abs(values[:k]).max(initial=pencil.shift))
        )
        limit[:k] = np.minimum(limit[:k], self._accuracy * size)
        lengths = pencil.dual_lengths(residual)
        if self._count:  # in a cluster, stiff parts linger that move no eigenvalue
            smooth = pencil.lengths(pencil.solve(pencil.shift, residual))
            lengths = np.minimum(lengths, smooth * (pencil.shift + abs(values)))
        excess = lengths / np.maximum(limit + 10 * self._noise, 1e-300)
        wanted: list[_Target] = []
        spare: list[_Target] = []
        for j in np.flatnonzero(values.imag >= 0):
            column, worst = residual[:, [j]], excess[j]
            if values[j].imag:  # of the pair's eigenvector
                column = column + 1j * values[j].imag / T[j, j + 1] * residual[:, [j + 1]]
                worst = max(worst, excess[j + 1])
            if worst > 1:
                (wanted if j < k else spare).append(_Target(values[j], worst, column.copy))
        return wanted, spare

    def _unconverged_points(self) -> list[_Target]:
        """The points of the completeness test at which a probe's residual is still too large."""
        probe, ranks = self._probe, self._space.ranks
        assert probe is not None
        S, U, found = from_first(ranks, moved_first, self._S, self._U, self._line)
        beyond = eigenvalues(S)[:found]
        equal = abs(beyond[:, None] - beyond) <= EQUAL * abs(beyond) + self.zero
        if equal.sum(axis=0).max(initial=0) >= probe.loads.shape[1]:
            probe.add()
        start = np.linalg.solve(self._mass, self._tested(probe.loads))
        points, sizes = probe.measure(start, S, U, found, self._line)
        return [
            _Target(points[i], sizes[i] / SMALL, partial(probe.residuals, int(i)))
            for i in np.flatnonzero(sizes > SMALL)
        ]

    def _ritz_distance(self, point: complex) -> float:
        """The distance to the nearest unwanted Ritz value, which a solve there would amplify."""
        distances = abs(self.values[self.wanted :] - point)
        nearest = distances[distances > 0].min(initial=abs(point) + self._pencil.shift)
        return max(float(nearest), self.zero)

    def _remoteness(self, point: complex, shift: complex) -> float:
        return abs(point - shift) / min(self._ritz_distance(point), self._ritz_distance(shift))

    def _by_shift(self, targets: list[_Target]) -> dict[complex, list[_Target]]:
        """Assign each target to the factorised shift that serves it best."""
        shifts = self._pencil.factorised or [self._pencil.shift]
        groups: dict[complex, list[_Target]] = {}
        for target in targets:
            best = min(shifts, key=partial(self._remoteness, target.point))
            groups.setdefault(best, []).append(target)
        return groups

    def _add_shift(self, targets: list[_Target], kind: str, patience: int, far: float) -> None:
        """Factorise near the worst target, if every shift is `far` from it or progress is slow."""
        pencil, worst = self._pencil, max(targets, key=lambda target: target.excess)
        shifts, point = pencil.factorised or [pencil.shift], complex(worst.point)
        history = self._history.setdefault(kind, [])
        history.append(worst.excess)
        stalled = len(history) > patience and history[-1] > history[-patience - 1] / 10
        if min(self._remoteness(point, shift) for shift in shifts) <= (1 if stalled else far):
            return
        distance = self._ritz_distance(point)
        shift: complex = point + _OFFSET * distance
        if point.imag < 2 * distance:  # a real one is nearly as good, and far cheaper
            shift = point.real + max(_OFFSET * distance, point.imag)
        pencil.drop_solvers(keep=[pencil.shift, *shifts[2 - _MOST_SHIFTS :]])
        pencil.factorise(shift)
        history.clear()
