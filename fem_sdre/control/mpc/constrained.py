"""The optimal law where there are limits on the state or on the inputs' rates, or for a batch.

It is nonlinear model predictive control by a few iterations of `Planner` in each sample.
"""

import time

import numpy as np

from fem_sdre.control.law import Feedback
from fem_sdre.control.mpc.preview import ReferencePreview
from fem_sdre.control.target_selector import TargetSelector
from fem_sdre.dynamics import DenseModel, System, Target
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.planning import tuning
from fem_sdre.planning.back_off import Doubt
from fem_sdre.planning.grid import Blocking, choose_grid
from fem_sdre.planning.references import BatchPreview
from fem_sdre.planning.sqp import Course, Planner, aims_of
from fem_sdre.rig.chain import shared_delay
from fem_sdre.rig.model import core_of, padded
from fem_sdre.support import Array, NumericalError, RiccatiError, Stateful

_BREACH = 2e-3
"""A breach is worth a warning above this share of what a typical disturbance does to the field."""


class ConstrainedLaw(Stateful):
    """Minimises the problem's cost within all limits. A batch is planned to its end. Any other plan
    ends with the cost e X e, where X solves the Riccati equation at the target.

    If the optimisation fails, the inputs go on as last planned.
    """

    STATE = ("_course", "_grid", "_terminal", "_riccati")

    def __init__(self, config: Configuration, system: System[DenseModel]) -> None:
        self.system, self._config, self._riccati = system, config, system.model.gain_solver()
        self._course: Course | None = None
        self._grid: Blocking | None = None
        self._terminal = np.zeros((len(system.model.guess),) * 2)
        self.failure: NumericalError | None = None
        self.seconds = 0.0

    def close(self) -> None:
        """Nothing to release."""

    def feedback(self, x: Array, selector: TargetSelector, now: float) -> Feedback:
        setting, target, start = self._config.setting, selector.at(now), time.perf_counter()
        step = setting.step_at(now)
        try:
            if setting.batch and step >= setting.steps:
                return Feedback(self._after_the_batch(selector.held, now))
            with np.errstate(all="ignore"):
                u = self._input(x, selector, target, now)
            self.failure = None
        except NumericalError as error:
            u, why = selector.held, str(error).rstrip(".")
            if self._course is not None:
                u = self._course.at(np.array([step + 1]))[0, len(x) : -1]
            remedy = "Wider limits, a smaller dt or stronger actuation may help."
            self.failure = NumericalError(f"The optimisation failed: {why}. {remedy}")
            self._config.log.add(
                "optimal",
                f"At t = {now:g} the optimisation failed ({why}), so the input went on as last "
                f"planned, as it will whenever that happens. {remedy}",
            )
        finally:
            self.seconds += time.perf_counter() - start
        return Feedback(u)

    def _after_the_batch(self, held: Array, now: float) -> Array:
        setting = self._config.setting
        if setting.step_at(now - shared_delay(setting.actuators)) > setting.steps:
            self._config.log.add(
                "ended",
                f"The batch ended at t = {setting.t_end:g}, so the inputs return to zero, and no "
                "Limit is kept. For the next batch, make a Controller with prior= this one.",
            )
        return 0 * held

    def _input(self, x: Array, selector: TargetSelector, target: Target, now: float) -> Array:
        config, system, setting = self._config, self.system, self._config.setting
        step = setting.step_at(now)
        preview: BatchPreview | ReferencePreview
        if setting.batch:
            load = 0.0 if selector.load is None else selector.load
            origin = now - step * setting.dt
            preview = BatchPreview(system, setting, selector.parameters, origin, load)
        else:
            preview = ReferencePreview(config, system, selector, target, now)
            self._renew_terminal_cost(target, now)
        self._grid = self._grid or choose_grid(system.model, preview.over(step, 1), config.horizon)
        steps, old = self._grid.steps(step), self._course
        aims = aims_of(preview.over, steps)
        planner = Planner(system, aims, self._terminal, config.input_range, self._doubt(selector))
        afresh = old is None or self.failure is not None
        course = planner.resumed(None if afresh else old, steps, x, selector.held)
        count = tuning.FIRST_ITERATIONS if old is None else tuning.ITERATIONS
        self._course, nodes = planner.improve(course, count)
        self._warn_of_breaches(nodes[1], aims[0].late.parameters, now)
        return nodes[1, len(x) : -1]

    def _doubt(self, selector: TargetSelector) -> Doubt | None:
        model, root = self.system.model, selector.root
        if root is None:
            return None
        r = len(core_of(model).guess)
        state, load, parameters = np.split(root, [r, 2 * r])
        age = shared_delay(model.setting.actuators) + shared_delay(self._config.channels)
        return Doubt(padded(model, state), padded(model, load), parameters, age)

    def _renew_terminal_cost(self, target: Target, now: float) -> None:
        try:
            self._terminal = self._riccati.value(target.state, target)[0]
        except RiccatiError as error:
            self._config.log.add(
                "gain",
                f"At t = {now:g} there was no Riccati solution at the target, so the optimal law "
                f"kept the last for the cost beyond its horizon. {error}",
            )

    def _warn_of_breaches(self, node: Array, mu: Array, now: float) -> None:
        """Of those that the best plan has within a step."""
        model, r = self.system.model, len(self._terminal)
        excesses = model.excess(node[:r], mu, node[r:-1])
        for k, (band, excess) in enumerate(zip(model.setting.limits, excesses, strict=True), 1):
            if excess.max() > _BREACH * model.inequalities[k - 1].usual:
                self._config.log.add(
                    f"limit {k}",
                    f"At t = {now:g} limit {k}, {band}, cannot be kept: by the estimate, the next "
                    f"step is {excess.max():.3g} beyond it. The law breaches it least.",
                )
