"""Enlarges a Galerkin basis by rational Krylov steps, with adaptively chosen shifts.

A round solves shifted systems with the Riccati residual on the right. The solutions estimate the
gain's error, and their leading directions join the basis. The real shifts form a geometric
sequence, which is extended while its highest shift finds much of the error: faster time scales are
then "unexplored". A closed-loop pole that they serve badly can get a shift of its own.
"""

import numpy as np

from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.low_rank.galerkin import Galerkin, Solution
from fem_sdre.riccati.low_rank.impulse_response import ImpulseResponse
from fem_sdre.riccati.pencil import real_columns
from fem_sdre.support import Array, RiccatiError
from fem_sdre.support.noise import uniform

_RATIO = 9.0
"""The ratio of successive real shifts. Each costs a factorisation, and serves about this range of
rates."""
_MOST_SHIFTS = 12  # this many real shifts span ten decades
_MOST_COLUMNS = 1200  # beyond this, the small equation is no longer small
_UNEXPLORED = 0.6
"""Faster scales remain while the highest shift finds this share of the largest error that any shift
finds."""
_UNEXPLORED_STATES = 0.3
"""The like share of the whole error for a two-sided basis, where fast scales fade more slowly."""
_IDLE = 0.3  # the highest shift is skipped once its share falls below this
_ENOUGH, _ENOUGH_UNEXPLORED = 0.15, 0.01
"""An estimated error below this share of the tolerance needs no new columns. The estimate can be
too low, and more so while faster scales are unexplored."""
_TRUNCATION = 0.02
"""New directions below this share of the largest are dropped. They come back if they matter."""
_UNSERVED = 0.7
"""A pole is badly served if one step at every shift leaves more than this share of its error."""
_MOST_POLES = 8  # shifts at poles that are kept at once
_TAIL = 10.0, 0.03
"""An impulse response may stop when the costate has fallen to these multiples of the tolerance or
of the last error. The basis holds most of what follows."""
_LONGEST_TAIL = 0.03
"""The largest share of the costate that may be left. More would miss the slow modes."""
_APART = 0.05
"""The least distance from a shift to an unstable eigenvalue, relative to the shift's real part. Any
nearer, solves lose digits."""

Enrichment = tuple[Array, float, bool]
"""Directions that the basis lacks, the error of X B, and whether faster scales seem to remain."""


class Krylov:
    """Chooses the `real_shifts` and `pole_shifts`, and adds their columns to `space`."""

    def __init__(self, space: Galerkin) -> None:
        self._space, self._pencil, self._draws = space, space.pencil, 0
        self.real_shifts: list[float] = []
        self.pole_shifts: list[complex] = []
        self._expected = 1.0
        self._skipped = 0
        """How many of the highest shifts are left out, until the next lower finds much error."""

    def restart(self, unstable: Array) -> None:
        """Reset the shifts for a new frozen operator, which has these unstable eigenvalues."""
        self.real_shifts, self.pole_shifts, self._unstable = [self._pencil.shift], [], unstable
        self.resume_all_shifts()

    def resume_all_shifts(self) -> None:
        """Skip no shift in the next round."""
        self._skipped = 0

    def bootstrap(self, A: Sparse, B: Array) -> Solution | None:
        """Take rational Krylov steps from C^T and B, until the projected equation has a solution.
        Returns that, or None after 12 steps."""
        pencil, space = self._pencil, self._space
        block = np.hstack([space.C.T, B / pencil.metric])
        for power in range(12):
            before = space.size
            space.include(pencil.solve(pencil.shift * _RATIO ** (power % 3), block))
            space.rebase(None)
            if solution := space.solve(space.project(A), B):
                return solution
            block = pencil.E.transposed_times(space.columns[:, before:])
        return None

    def add_pole_shift(self, solution: Solution) -> None:
        """Add a shift at the closed loop's pole that most needs one, if any does.

        A step at the shift s multiplies the error at the pole -p by |p - s| / |p + conj(s)|. For
        a real s, that is close to one at a lightly damped pole and at a far slower one.
        """
        if len(self.pole_shifts) < _MOST_POLES:
            shift = from_first(self._pencil.ranks, self._pole_shift, solution)
            self.pole_shifts += [] if shift is None else [shift]

    def _pole_shift(self, solution: Solution) -> complex | None:
        values, vectors = np.linalg.eig(solution.closed_loop)
        moving = values.real < -1e-9 * self._pencil.shift  # not a conserved quantity
        chosen = moving & (values.imag <= 0) & (abs(values) < _RATIO * self.real_shifts[-1])
        poles, shifts = -values[chosen], np.array([*self.real_shifts, *self.pole_shifts], complex)
        shifts = np.append(shifts, shifts[shifts.imag > 0].conj())
        left = (abs(poles[:, None] - shifts) / abs(poles[:, None] + shifts.conj())).prod(axis=1)
        # Each pole's part of X B. Close to a defective pole these cancel, and none exceeds the sum.
        parts = np.linalg.norm(solution.N @ vectors, axis=0) * np.linalg.norm(
            np.linalg.lstsq(vectors, solution.B)[0], axis=1
        )
        parts = np.minimum(parts[chosen] / (np.linalg.norm(solution.XB) or 1.0), 1.0)
        needs = np.where(left > _UNSERVED, parts * left, 0.0)
        if needs.max(initial=0.0) < _ENOUGH * self._space.tolerance:
            return None
        pole = complex(poles[needs.argmax()])
        shift = pole if pole.imag > pole.real else abs(pole)
        if (abs(self._unstable - shift) < _APART * shift.real).any():
            shift += 3 * _APART * shift.real
        return shift

    def enlarge(self, A: Sparse, B: Array, solution: Solution) -> tuple[Solution | None, float]:
        """Add one round of columns. Returns the new solution, or None if there is none, and the
        estimated relative error of the old gain."""
        space = self._space
        if space.size > _MOST_COLUMNS:
            raise self.no_convergence()
        measure = self._follow_trajectory if space.two_sided else self._probe_range
        *corrections, error, unexplored = measure(A, B, solution)  # a list, to hand the block over
        self._expected = expected = error / float(np.linalg.norm(solution.XB) or 1.0)
        unexplored &= len(self.real_shifts) < _MOST_SHIFTS
        if expected < (_ENOUGH_UNEXPLORED if unexplored else _ENOUGH) * space.tolerance:
            return solution, expected
        Y = solution.N @ space.E_inverse
        added = space.extend(corrections.pop(), _TRUNCATION, floor=1e-13 * error)
        if unexplored:
            self.real_shifts.append(_RATIO * self.real_shifts[-1])
        if not added:
            return solution, 0.0
        projected = space.bordered(A, space.E @ solution.A)
        space.rebase(np.pad(Y, (0, added)), space.bordered(self._pencil.E, space.E))
        return space.solve(projected, B), expected

    def _follow_trajectory(self, A: Sparse, B: Array, solution: Solution) -> Enrichment:
        """Measure the error of a two-sided basis, along the impulse response."""
        tail = min(max(_TAIL[0] * self._space.tolerance, _TAIL[1] * self._expected), _LONGEST_TAIL)
        shifts: list[complex] = [*self.real_shifts[::-1], *self.pole_shifts]
        faster = self.real_shifts[-1] * (_RATIO if len(self.real_shifts) < _MOST_SHIFTS else 1)
        found = ImpulseResponse(self._space, A, B, solution, shifts, faster, tail)
        unexplored = found.used_faster_shift or found.first > _UNEXPLORED_STATES * found.error
        return found.corrections, found.error, unexplored

    def _probe_range(self, A: Sparse, B: Array, solution: Solution) -> Enrichment:
        """Measure the error of a basis that only holds the range of X.

        For a shift s, the error of X holds about (s E^T - A^T)^-1 F (s - A_cl)^-1 2 s and its
        transpose, where F is the residual. The first part is applied to B directly. Random probes
        measure what the second does to B.
        """
        active = len(self.real_shifts) - self._skipped
        blocks = self._probe(A, B, solution, [*self.pole_shifts, *self.real_shifts[:active]])
        sizes = [self._pencil.norm(W) for W in blocks]
        while self._skipped and sizes[-1] >= _UNEXPLORED * max(sizes):
            blocks += self._probe(A, B, solution, [self.real_shifts[-self._skipped]])
            sizes.append(self._pencil.norm(blocks[-1]))
            self._skipped -= 1
        if sizes[-1] < _IDLE * max(sizes) and self._skipped < len(self.real_shifts) - 1:
            self._skipped += 1
        unexplored = sizes[-1] >= _UNEXPLORED * max(sizes)
        return np.hstack(blocks), float(np.linalg.norm(sizes)), unexplored

    def _probe(self, A: Sparse, B: Array, solution: Solution, shifts: list[complex]) -> list[Array]:
        pencil, space, blocks = self._pencil, self._space, []
        for group in [shifts] if not (self.pole_shifts or pencil.large) else [[s] for s in shifts]:
            probes = np.hsplit(self._random(len(group) * min(B.shape[1], 3)), len(group))
            sides = (np.hstack([solution.B, probe]) for probe in probes)
            G = np.hstack(list(map(solution.resolvent, group, sides)))
            loads = np.hsplit(space.residual(A, solution, G), len(group))
            blocks += [self._weighed(B, W) for W in map(pencil.solve, group, loads)]
        return blocks

    def _random(self, count: int) -> Array:
        """Random coordinates of unit variance. They are projections of random fields, so that the
        result depends neither on the columns' signs nor on the number of ranks."""
        pencil, first = self._pencil, self._draws
        self._draws += count
        fields = np.array([uniform(pencil.keys, 6, k) for k in range(first, self._draws)])
        return 12**0.5 * self._space.dot(((fields - 0.5) * pencil.roots).T)

    def _weighed(self, B: Array, W: Array) -> Array:
        """Directions that X lacks, each as long as the error that it leaves in X B."""
        pencil, m = self._pencil, B.shape[1]
        direct, probed = real_columns(W[:, :m]), real_columns(W[:, m:])
        seen = np.linalg.norm(pencil.ranks.dot(B, probed), axis=0)
        return np.hstack([direct, probed * (seen / np.maximum(pencil.lengths(probed), 1e-300))])

    def no_convergence(self) -> RiccatiError:
        return RiccatiError(
            f"The low-rank Riccati solver did not converge with {self._space.size} columns. That "
            "can happen with many lightly damped modes, or one that the actuators barely reach."
        )
