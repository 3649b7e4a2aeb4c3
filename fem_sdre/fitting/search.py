"""The global search of a fit: local searches from several starts, on coarse grids of time."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.stats import qmc

from fem_sdre.fitting.least_squares import Minimum, Objective
from fem_sdre.fitting.march import TimeGrid
from fem_sdre.support import Array, NumericalError

_STARTS, _AGREED, _SIMULATIONS = 8, 3, 30
"""The most local searches, of which so many end the search if they all find one minimum, and the
most simulations of each."""
_SAME = 0.02
"""Two minima are one if no coordinate differs by more."""


def design(count: int) -> Array:
    """32 rows of points that fill the unit cube evenly: a Sobol sequence."""
    return qmc.Sobol(count, seed=0).random_base2(5)


def robust_cost(objective: Objective, residuals: Array) -> float:
    """The cost that a search from far away minimises."""
    spread = objective.data.spread
    return float(2 * spread**2 * (np.sqrt(1 + (residuals / spread) ** 2) - 1).sum())


def screened(
    objective: Objective, points: Array, grids: Sequence[TimeGrid], show: Callable[[], None]
) -> list[Array]:
    """Those of the points that can be simulated, the best first. Ahead of all come those that are
    better than their neighbours, since each of them suggests a basin of its own."""
    found = []
    for point in points:
        show()
        with suppress(NumericalError):
            values = objective.simulate(point, grids, None).values
            found.append((robust_cost(objective, objective.data(values)), point))
    ranked = [point for _, point in sorted(found, key=lambda pair: pair[0])]
    neighbours = min(2 * objective.count + 2, len(ranked) // 3)

    def is_beaten(k: int) -> bool:
        nearest = np.argsort(np.square(np.array(ranked) - ranked[k]).sum(axis=1))
        return bool((nearest[: neighbours + 1] < k).any())

    return [ranked[k] for k in sorted(range(len(ranked)), key=is_beaten)]


def search(
    objective: Objective,
    starts: Sequence[Array],
    grids: Sequence[TimeGrid],
    show: Callable[[], None],
) -> list[Minimum]:
    """The distinct minima that the first few `starts` lead to, the best first."""
    found: list[Minimum] = []
    for start in starts[:_STARTS]:
        show()
        with suppress(NumericalError):
            found.append(objective.descend(objective.at(start, grids), True, _SIMULATIONS))
        if len(found) >= _AGREED and len(_distinct(objective, found)) == 1:
            break
    return _distinct(objective, found)


def _distinct(objective: Objective, found: list[Minimum]) -> list[Minimum]:
    kept: list[Minimum] = []
    for one in sorted(found, key=lambda minimum: robust_cost(objective, minimum.residuals)):
        gaps = [abs(one.point - other.point)[: objective.count].max(initial=0.0) for other in kept]
        kept += [one] * all(gap > _SAME for gap in gaps)
    return kept
