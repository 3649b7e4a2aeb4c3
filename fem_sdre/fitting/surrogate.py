"""The global stage of a fit: finds its minima, and a reduced model that serves at the best.

The first model has the snapshots of one point. Each later one also has those at the last one's
minimum, until one is like the full model at its own.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.fitting.least_squares import Minimum, Objective
from fem_sdre.fitting.march import TimeGrid
from fem_sdre.fitting.residuals import deviation, rms
from fem_sdre.fitting.search import design, screened, search
from fem_sdre.fitting.simulator import Simulator, Trace
from fem_sdre.fitting.workshop import Workshop
from fem_sdre.support import Array, InputError, NumericalError

_ROUNDS, _TRIES = 4, 12
"""The most reduced models, and the most points at which the first snapshots are tried."""
_LIKE, _LIKE_SLOPES = 0.1, 0.02
"""A reduced model serves if it misses the full one's readings by this share of the residuals, and
their derivatives by that share."""
_NEAR, _TRUSTED = 0.05, 0.02
"""Snapshots serve within this distance of their own point. A search need not be repeated if its
model missed the readings by less than that share of their spread."""


class Found(NamedTuple):
    """The `minima`, the best first, and the `reduced` model, unless the full one had to search."""

    minima: list[Minimum]
    reduced: Simulator | None


class GlobalSearch:
    """`exact` is the objective on the full model, and `grids` are coarse."""

    def __init__(
        self,
        workshop: Workshop,
        exact: Objective,
        cube: UnitCube,
        grids: Sequence[TimeGrid],
        show: Callable[[], None],
    ) -> None:
        self._workshop, self._exact, self._grids, self._show = workshop, exact, grids, show
        points = np.vstack([np.full(len(cube), 0.5), cube.zero, design(len(cube))])
        distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
        self._points = np.pad(points[distinct], ((0, 0), (0, len(exact.free) - len(cube))))

    def run(self) -> Found:
        starts, everywhere = [self._first_snapshots()], True
        last: tuple[Array, Trace] | None = None
        with suppress(NumericalError, InputError):
            for _ in range(_ROUNDS):
                reduced = self._workshop.call(self._workshop.reduce)
                if not (
                    minima := self._minima(
                        replace(self._exact, simulate=reduced), starts, everywhere
                    )
                ):
                    break
                starts, best = [minimum.point for minimum in minima[:3]], minima[0]
                if last is None or abs(best.point - last[0])[: self._exact.count].max() > _NEAR:
                    last = best.point, self._snapshots(best.point, best.grids)
                elif not self._compared(reduced, *last)[0]:
                    break  # not even its own snapshots make it like the full model
                like, missed = self._compared(reduced, *last)
                if like:
                    return Found(minima, reduced)
                everywhere = missed > _TRUSTED * self._exact.data.spread
        if minima := self._minima(self._exact, starts, everywhere):
            return Found(minima, None)
        raise NumericalError("No search found parameters at which the model can be followed.")

    def _snapshots(self, point: Array, grids: Sequence[TimeGrid]) -> Trace:
        workshop = self._workshop
        return workshop.call(
            workshop.simulate, point, workshop.sketched(grids), self._exact.free, True
        )

    def _first_snapshots(self) -> Array:
        """At the first point that can be simulated, which is returned."""
        failure = None
        for point in self._points[:_TRIES]:
            try:
                self._snapshots(point, self._grids)
                return point
            except NumericalError as error:
                failure = failure or error
        raise NumericalError(
            f"The model fails at all {_TRIES} values of the parameters that were tried. In the "
            f"middle of the bounds: {failure}"
        )

    def _minima(self, objective: Objective, starts: list[Array], everywhere: bool) -> list[Minimum]:
        if everywhere:
            frozen = [grid.frozen() for grid in self._grids]
            best = screened(objective, self._points, frozen, self._show)
            starts = starts + [point for point in best if not np.array_equal(point, starts[0])]
        return search(objective, starts, self._grids, self._show)

    def _compared(self, reduced: Simulator, point: Array, exact: Trace) -> tuple[bool, float]:
        """Whether the reduced model is like the full one there, and how far off it reads."""
        data = self._exact.data
        own = reduced(point, [grid.frozen() for grid in exact.grids], self._exact.free)
        assert exact.jacobian is not None and own.jacobian is not None
        missed = rms(data.weights * (own.values - exact.values))
        allowed = _LIKE * deviation(data(exact.values)) + 1e-4 * data.spread
        slopes, errors = (
            np.linalg.norm(data.weights[:, None] * J, axis=0)
            for J in (exact.jacobian, own.jacobian - exact.jacobian)
        )
        sloped = (errors <= _LIKE_SLOPES * slopes + 1e-3 * slopes.max()).all()
        return bool(missed <= allowed and sloped), missed
