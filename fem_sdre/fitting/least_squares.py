"""Bounded nonlinear least squares on one simulator: Gauss-Newton, or else a trust region."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from fem_sdre.fitting.march import TimeGrid
from fem_sdre.fitting.residuals import Residuals
from fem_sdre.fitting.simulator import Trace
from fem_sdre.support import Array, NumericalError, length

Simulate = Callable[[Array, Sequence[TimeGrid], Array | None], Trace]

CLOSE = 0.1
"""A step that changes the readings by less than this many deviations of one reading is the last."""
_LOOSE = 3.0
"""The prior deviation of a shape's weight in a free start."""


class Minimum(NamedTuple):
    """A `point`, with its weighted residuals and their Jacobian. The last rows of both are the
    prior of a free start. `readings` and `slopes` are the model's own, without weights. `cost` is
    the sum of squares."""

    point: Array
    readings: Array
    residuals: Array
    jacobian: Array
    slopes: Array
    grids: list[TimeGrid]
    converged: bool = True

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


@dataclass(frozen=True, eq=False)
class Objective:
    """The readings of `simulate`, plus a constant `defect`, against the `data`. A point begins with
    `count` coordinates of parameters, which lie between 0 and 1. Only the `free` ones move."""

    simulate: Simulate
    data: Residuals
    count: int
    free: Array
    defect: Array | float = 0.0

    def only(self, free: Array) -> "Objective":
        return replace(self, free=free)

    def _limits(self) -> tuple[Array, Array]:
        bounded = (np.arange(len(self.free)) < self.count)[self.free]
        return np.where(bounded, 0.0, -np.inf), np.where(bounded, 1.0, np.inf)

    def at(self, point: Array, grids: Sequence[TimeGrid], moved: Array | None = None) -> Minimum:
        """With the derivatives in the free coordinates, or in those that are `moved`."""
        trace = self.simulate(point, grids, self.free if moved is None else moved)
        assert trace.jacobian is not None
        return self.weighed(point, trace.values + self.defect, trace.jacobian, trace.grids)

    def weighed(
        self, point: Array, readings: Array, slopes: Array, grids: list[TimeGrid]
    ) -> Minimum:
        prior = self.data.noise / _LOOSE * np.eye(len(point))[self.count :]
        residuals = np.append(self.data(readings), prior @ point)
        jacobian = np.vstack([self.data.weights[:, None] * slopes, prior])
        return Minimum(point, readings, residuals, jacobian, slopes, grids)

    def step(self, here: Minimum) -> Array:
        """Gauss-Newton's, within the bounds. It leaves alone what the data do not determine."""
        J, step = here.jacobian[:, self.free], np.zeros(len(here.point))
        if not J.shape[1]:
            return step
        R = np.linalg.qr(np.column_stack([J, here.residuals]) / self.data.noise, mode="r")
        damped = np.vstack([R, np.eye(J.shape[1], J.shape[1] + 1)])
        limits = [limit - here.point[self.free] for limit in self._limits()]
        step[self.free] = lsq_linear(damped[:, :-1], -damped[:, -1], limits, "bvls").x
        return step

    def is_small(self, here: Minimum, step: Array) -> bool:
        return length(here.jacobian @ step) <= CLOSE * self.data.noise or length(step) < 1e-6

    def moved(self, here: Minimum, step: Array) -> Minimum:
        """After a small step, as the linearisation predicts."""
        readings = here.readings + here.slopes @ step
        found = self.weighed(here.point + step, readings, here.slopes, here.grids)
        return found._replace(converged=here.converged)

    def polish(self, here: Minimum) -> Minimum:
        """The minimum near `here`."""
        for _ in range(6):
            if self.is_small(here, step := self.step(here)):
                return self.moved(here, step)
            try:
                there = self.at(here.point + step, here.grids)
            except NumericalError:
                break
            if there.cost > here.cost * (1 + 1e-3):
                break
            here = there
        found = self.descend(here, robust=False, most=60)
        return self.moved(found, step) if self.is_small(found, step := self.step(found)) else found

    def descend(self, here: Minimum, robust: bool, most: int) -> Minimum:
        """By a trust region, from far away, in at `most` so many simulations. If `robust`, readings
        that are farther off than the data's spread count by their size, and not by its square."""
        seen = {here.point[self.free].tobytes(): here}

        def evaluated(z: Array) -> Minimum | None:
            if z.tobytes() not in seen:
                point = here.point.copy()
                point[self.free] = z
                try:
                    seen[z.tobytes()] = self.at(point, grids[-1])
                except NumericalError:
                    return None
            return seen[z.tobytes()]

        def residuals(z: Array) -> Array:
            found = evaluated(z)
            return np.full(len(here.residuals), np.nan) if found is None else found.residuals

        def jacobian(z: Array) -> Array:
            found = evaluated(z)
            assert found is not None
            seen.clear()
            seen[z.tobytes()] = found
            grids.append(found.grids)  # only a point that is accepted refines the grids
            return found.jacobian[:, self.free]

        grids, (lower, upper) = [here.grids], self._limits()
        start = np.clip(here.point[self.free], lower + 1e-9, upper - 1e-9)
        first = evaluated(start) if len(start) else None
        if first is None or not (first.residuals @ first.jacobian[:, self.free]).any():
            return here
        loss = {"loss": "soft_l1", "f_scale": self.data.spread} if robust else {}
        tolerances = {"ftol": 1e-4 if robust else 1e-8, "xtol": 1e-6, "gtol": None}
        fit = least_squares(
            residuals, start, jacobian, (lower, upper), max_nfev=most, **loss | tolerances
        )
        return (evaluated(fit.x) or here)._replace(converged=fit.status > 0)
