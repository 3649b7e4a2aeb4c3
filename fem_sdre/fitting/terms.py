"""Chooses the terms that the data call for: best-subset selection by an information criterion.

The criterion is Chen and Chen's (2008) extended BIC. All subsets are ranked on the linearised fit,
the best few are fitted in earnest, and that repeats about the winner until nothing new comes up.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.fitting.least_squares import Minimum, Objective
from fem_sdre.support import Array, NumericalError

_EXHAUSTIVE, _TRIED, _ROUNDS = 12, 4, 5
"""The most candidates whose subsets are all ranked; how many subsets a round fits; most rounds."""


class Subset(NamedTuple):
    """The mask of the coordinates that are `free`, the fit of those, and its `score`. A score that
    is lower by 2 means e times the evidence."""

    free: Array
    minimum: Minimum
    score: float


def choose_terms(
    objective: Objective, cube: UnitCube, whole: Minimum, variance: float, show: Callable[[], None]
) -> list[Subset]:
    """The subsets that were fitted, the best first. `whole` is the fit of all candidates, and
    `variance` that of a residual, widened for their correlation."""
    candidates, everything = np.flatnonzero(cube.candidates), objective.free
    zero = np.pad(cube.zero, (0, len(everything) - len(cube)))
    penalty = np.log(len(objective.data.values)) + 2 * np.log(len(candidates))

    def score(cost: float, free: Array) -> float:
        return cost / variance + penalty * free[candidates].sum()

    fitted = {everything.tobytes(): Subset(everything, whole, score(whole.cost, everything))}
    centre = whole
    for _ in range(_ROUNDS):
        R = np.linalg.qr(np.column_stack([centre.jacobian, centre.residuals]), mode="r")

        def predicted(
            free: Array, R: Array = R, point: Array = centre.point
        ) -> tuple[float, Array]:
            step = np.where(free, 0.0, zero - point)
            rest = R[:, :-1] @ step + R[:, -1]
            step[free] = np.linalg.lstsq(R[:, :-1][:, free], -rest, rcond=1e-9)[0]
            rest = R[:, :-1] @ step + R[:, -1]
            return score(float(rest @ rest), free), point + step

        ranked = sorted(_subsets(everything, candidates, predicted), key=lambda f: predicted(f)[0])
        new = [free for free in ranked[:_TRIED] if free.tobytes() not in fitted]
        for free in new:
            show()
            point, own = predicted(free)[1], objective.only(free)
            point[: len(cube)] = np.clip(point[: len(cube)], 0, 1)
            fitted[free.tobytes()] = Subset(free, centre, np.inf)
            with suppress(NumericalError):
                found = own.polish(own.at(point, centre.grids))
                fitted[free.tobytes()] = Subset(free, found, score(found.cost, free))
        best = min(fitted.values(), key=lambda subset: subset.score)
        if not new or best.minimum is centre:
            break
        centre = objective.at(best.minimum.point, best.minimum.grids)
    return sorted((s for s in fitted.values() if s.score < np.inf), key=lambda s: s.score)


def _subsets(
    everything: Array, candidates: Array, predicted: Callable[[Array], tuple[float, Array]]
) -> Iterator[Array]:
    """All of them, or else those that backward elimination looks at."""
    if len(candidates) <= _EXHAUSTIVE:
        for kept in product((True, False), repeat=len(candidates)):
            free = everything.copy()
            free[candidates] = kept
            yield free
        return
    free = everything
    while free[candidates].any():
        fewer = [free & (np.arange(len(free)) != j) for j in candidates[free[candidates]]]
        yield from fewer
        free = min(fewer, key=lambda own: predicted(own)[0])
