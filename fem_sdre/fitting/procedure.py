"""The course of a fit: search on a reduced model, polish there, and confirm on the full model.

The reduced model gives the search its speed, and the Jacobian. What it misses of the full model's
readings is added to its own as a constant, and the fit repeats until that no longer moves it
(defect correction). Where no reduced model serves, the full one takes its place.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.fitting.experiment import Experiment
from fem_sdre.fitting.least_squares import Minimum, Objective
from fem_sdre.fitting.march import TimeGrid
from fem_sdre.fitting.residuals import Residuals, deviation
from fem_sdre.fitting.surrogate import GlobalSearch
from fem_sdre.fitting.terms import Subset, choose_terms
from fem_sdre.fitting.uncertainty import Uncertainty, uncertainty
from fem_sdre.fitting.workshop import Workshop
from fem_sdre.support import Array, InputError, NumericalError, length

_COARSE, _FINE = 3e-2, 3e-3
"""The tolerances of the grids of time: for the search, and for the answer."""
_TIME_ERROR = 3e-3
"""The steps are halved until that moves no parameter by more than this share, or by a twentieth
of its deviation. Extrapolation then leaves far less."""
_AS_GOOD = 9.0
"""A minimum whose chi-squared is within this of the best is as good."""


class Optimum(NamedTuple):
    """The `best` minimum of the `free` coordinates. `rivals` are as good, and `subsets` are the
    choices of terms, if any were made. `mesh_shift` is how far finer elements would move the point.
    `rank` is that of the reduced model, if one served."""

    best: Minimum
    free: Array
    data: Residuals
    uncertainty: Uncertainty
    rivals: list[Minimum]
    subsets: list[Subset]
    mesh_shift: Array | None
    rank: int | None


class Procedure:
    """Runs on the rank that leads the `workshop`."""

    def __init__(
        self, workshop: Workshop, experiments: Sequence[Experiment], free_start: bool
    ) -> None:
        setting = workshop.full.core.setting
        self._workshop, self._cube = workshop, UnitCube(setting)
        self._data, self._rank = Residuals(experiments, setting), None
        self._coarse = [TimeGrid(own.grid(fine=False), _COARSE, True) for own in experiments]
        self._fine = [TimeGrid(own.grid(fine=True), _FINE) for own in experiments]
        self._exact = partial(workshop.call, workshop.simulate)
        self._count, self._shown = len(self._cube), dict[str, int]()
        self._width = self._free_the_start() * len(experiments) if free_start else 0
        free = np.ones(self._count + self._width, bool)
        self._objective = Objective(self._exact, self._data, self._count, free)

    def _show(self, stage: str, total: int) -> None:
        self._shown[stage] = self._shown.get(stage, -1) + 1
        self._workshop.call(self._workshop.show, stage, self._shown[stage] % total, total)

    def _free_the_start(self) -> int:
        data, middle = self._data, np.full(self._count, 0.5)
        misses = np.zeros(len(self._workshop.full.core.setting.sensors))
        readings = np.zeros(len(data.values))
        with suppress(NumericalError):
            readings = self._exact(middle, self._coarse, None).values
        for own in data.series:
            k, swing = data.sensors[own.start], data.values[own] - np.median(data.values[own])
            first = abs(np.median(data.values[own][:3]) - readings[own.start])
            misses[k] = max(misses[k], first, 3 * deviation(swing))
        return self._workshop.call(self._workshop.free_the_start, middle, misses)

    def solve(self, select: bool) -> Optimum:
        show = partial(self._show, "Searching", 40)
        stage = GlobalSearch(self._workshop, self._objective, self._cube, self._coarse, show)
        minima, reduced = stage.run()
        if reduced is not None:
            self._objective = replace(self._objective, simulate=reduced)
            self._rank = reduced.core.rank
        coarse, subsets = minima[0].grids, list[Subset]()
        best, rivals = self._polish(minima)
        best = self._confirm(best)
        if select:
            variance = self._data.noise**2 * self._uncertainty(best).inflation
            show = partial(self._show, "Choosing terms", 8)
            subsets = choose_terms(self._objective, self._cube, best, variance, show)
            self._objective, rivals = self._objective.only(subsets[0].free), []
            best = self._confirm(subsets[0].minimum)
        found, shift = self._uncertainty(best), self._mesh_shift(best, coarse)
        free = self._objective.free
        return Optimum(best, free, self._data, found, rivals, subsets, shift, self._rank)

    def predict(self) -> Optimum:
        """Where no parameter is unknown, only a free start is fitted."""
        best = self._settled(self._objective.at(np.zeros(self._width), self._fine))
        empty = Uncertainty(np.zeros((self._width,) * 2), 1.0, 0.0)
        return Optimum(best, self._objective.free, self._data, empty, [], [], None, None)

    def _settled(self, here: Minimum) -> Minimum:
        """The minimum, once its own outliers and weights no longer change."""
        objective, data = self._objective, self._data
        for round_ in range(5):
            noise = data.noise
            changed = data.reweigh(here.readings) or not 0.5 < data.noise / noise < 2
            if round_ and not changed:
                break
            here = objective.polish(
                objective.weighed(here.point, here.readings, here.slopes, here.grids)
            )
        return here

    def _uncertainty(self, found: Minimum) -> Uncertainty:
        return uncertainty(found, self._data, self._objective.free, self._count)

    def _polish(self, minima: list[Minimum]) -> tuple[Minimum, list[Minimum]]:
        """On the fine grids: the best minimum, and those that are as good but far from it."""
        objective, count = self._objective, self._count
        self._show("Polishing", 2)
        best = self._settled(objective.at(minima[0].point, self._fine))
        found, doubt = [best], self._uncertainty(best)

        def is_far(a: Minimum, b: Minimum) -> bool:
            return bool((abs(a.point - b.point) > 4 * doubt.std + 0.01)[:count].any())

        rough = [np.square(self._data(minimum.readings)).sum() for minimum in minima]
        for other, cost in zip(minima[1:4], rough[1:], strict=False):
            if cost < 2 * rough[0] and all(is_far(other, own) for own in found):
                with suppress(NumericalError):
                    other = objective.polish(objective.at(other.point, self._fine))
                    found += [other] * all(is_far(other, own) for own in found)
        found.sort(key=lambda minimum: minimum.cost)
        limit = found[0].cost + _AS_GOOD * doubt.inflation * self._data.noise**2
        rivals = [other for other in found[1:] if other.cost <= limit]
        return best if found[0] is best else self._settled(found[0]), rivals

    def _confirm(self, best: Minimum) -> Minimum:
        """The minimum of the full model, in the limit of short steps."""
        best, timing = self._time_error(best)
        if self._rank is None:
            return self._corrected(best, best.readings - self._objective.defect + timing)[0]
        for _ in range(6):
            grids = [grid.frozen() for grid in best.grids]
            best, moved = self._corrected(
                best, self._exact(best.point, grids, None).values + timing
            )
            if not moved:
                return best
        self._objective = replace(self._objective, simulate=self._exact, defect=timing)
        self._rank = None  # the reduced model's Jacobian does not lead there
        return self._settled(self._objective.at(best.point, best.grids))

    def _corrected(self, best: Minimum, readings: Array) -> tuple[Minimum, bool]:
        """The minimum under the defect that gives these `readings` at the `best` point. Also
        whether it lies so far away that the defect may have changed."""
        defect = self._objective.defect + readings - best.readings
        self._objective = replace(self._objective, defect=defect)
        here = best._replace(readings=readings)
        found = self._settled(here)
        moved = length(here.jacobian @ (found.point - here.point)) > self._data.noise
        return found, moved and bool(abs(found.point - here.point).max() > 1e-4)

    def _time_error(self, best: Minimum) -> tuple[Minimum, Array]:
        """Richardson's estimate of what shorter steps would add to the readings, on grids that are
        fine enough for it."""
        for halvings in range(5):
            self._show("Polishing", 2)
            objective, grids = self._objective, [grid.frozen() for grid in best.grids]
            own = best.readings - objective.defect
            finer = objective.simulate(best.point, [grid.halved() for grid in grids], None)
            error = 4 / 3 * (finer.values - own)
            shift, z = self._shift(best, error), best.point[: self._count]
            small = _TIME_ERROR * abs(self._cube.values(z) / self._cube.slopes(z))
            allowed = np.maximum(0.05 * self._uncertainty(best).std[: self._count], small)
            if halvings == 4 or (abs(shift) <= allowed).all():
                break
            best = self._settled(objective.at(best.point, finer.grids))
        return best, error

    def _shift(self, best: Minimum, change: Array) -> Array:
        """How far the parameters' coordinates move if the readings change."""
        objective, more = self._objective, np.zeros(len(best.residuals))
        more[: len(change)] = self._data.weights * change
        moved = objective.step(best._replace(residuals=best.residuals + more))
        return (moved - objective.step(best))[: self._count]

    def _mesh_shift(self, best: Minimum, grids: Sequence[TimeGrid]) -> Array | None:
        workshop = self._workshop
        self._show("Checking the mesh", 1)
        with suppress(NumericalError, InputError):
            error = workshop.call(
                workshop.mesh_error, best.point[: self._count], workshop.sketched(grids)
            )
            return None if error is None else self._shift(best, error)
        return None
