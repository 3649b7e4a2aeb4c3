"""What two idealisations cost a run: the paper's held gain, and its first input of zero.

Both come from the linear-quadratic problem of the true plant at its start, once the run has ended.
They are exact for a linear plant without limits, and otherwise estimates. Neither is made for
actuators with a lag, a dead time or a rate, nor for a problem that needs a plan.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem_sdre.control.compensator import Compensator
from fem_sdre.control.sdre import RiccatiLaw
from fem_sdre.dynamics import CONTINUOUS, Frozen, SteadyStates, Target
from fem_sdre.riccati.dense.sampled import SampledRiccati, continuous_value
from fem_sdre.riccati.dense.solvers import WarmRiccati
from fem_sdre.simulation.plant import Plant
from fem_sdre.support import Array, InputError, NumericalError

_NOTED, _WARNED = 0.04, 0.5
"""The extra costs from which a first input of zero is named in a note, and in a warning. One from
the prior is warned of from the first, which allows for the error of the estimate."""
_LARGEST = 400
"""With more states, as in a beam that is solved whole, the estimates would outlast the run."""
_MUCH = 0.25
"""The extra cost of holding the input from which a run that holds the gain says so."""


class Regret:
    """Make it before the run, while the `plant` is at its start."""

    def __init__(self, plant: Plant, compensator: Compensator) -> None:
        self._plant, self._compensator = plant, compensator
        rows = len(plant.core.guess)
        self._start = plant.state[:rows]
        self._target = replace(plant.target, state=plant.target.state[:rows])

    def report(self, first: Array, cost: float) -> tuple[str, ...]:
        """From the `first` input and the run's cost. Logs warnings, and returns notes."""
        config, notes = self._compensator.config, list[str]()
        law, reduced = self._compensator.law, self._plant.reduced
        has_system = law is not None and (reduced is not None or isinstance(law, RiccatiLaw))
        has_system &= not (config.setting.sluggish or config.setting.needs_plan)
        has_system &= config.max_rate is None
        if not (has_system and (config.learning or config.holds_gain) and cost > 0):
            return ()
        with suppress(NumericalError):  # the run has warned already, if there is no gain
            frozen, e = self._frozen()
            if len(e) > _LARGEST:
                return ()
            held = SampledRiccati(config.setting.dt, CONTINUOUS, 1).solve(frozen)
            cost = max(cost, float(e @ held.X @ e))  # a run may end long before it has settled
            if config.holds_gain:
                X = continuous_value(WarmRiccati(conserved=frozen.conserved), *frozen[:3])
                self._judge_hold(float(e @ (held.X - X) @ e) / cost)
            if config.learning:
                best = self._target.input - held.K @ e
                other = self._from_the_prior(best) if config.first_input == "zero" else best
                other = other if config.limits is None else np.clip(other, *config.limits)
                lost, anyway = (float(v @ held.curvature @ v) for v in (first - best, other - best))
                notes += self._judge_first(min((lost - anyway) / cost, 0.99))
        return tuple(notes)

    def _frozen(self) -> tuple[Frozen, Array]:
        """The linear system, and the start's distance from the target in its coordinates."""
        reduced, law = self._plant.reduced, self._compensator.law
        x, target = self._start, self._target
        if reduced is None:  # at the target, where the law's basis has converged already
            assert isinstance(law, RiccatiLaw)
            frozen = law.solver.frozen(target.state, target)
            return frozen._replace(new_coordinates=True), frozen.coordinates(x - target.state)
        if self._plant.core is not reduced:
            x, centre = reduced.basis.project(x), reduced.basis.project(target.state)
            target = Target(centre, target.input, target.parameters, target.zero)
        return reduced.gain_solver().frozen(x, target), x - target.state

    def _from_the_prior(self, best: Array) -> Array:
        """SDRE's first input for the middle of the bounds, or failing that the `best` one."""
        reduced, config, x = self._plant.reduced, self._compensator.config, self._start
        if reduced is not None:
            x, setting = (
                x if self._plant.core is reduced else reduced.basis.project(x),
                config.setting,
            )
            with suppress(NumericalError, InputError), np.errstate(all="ignore"):
                target = SteadyStates(reduced, config.limits).at(
                    setting.middle, setting.setpoints_at(0.0)
                )
                frozen = reduced.gain_solver().frozen(x, target)
                K = SampledRiccati(setting.dt, CONTINUOUS, 1).solve(frozen).K
                return target.input - K @ (x - target.state)
        return best

    def _judge_hold(self, share: float) -> None:
        if share > _MUCH:
            self._compensator.log.add(
                "hold",
                "This run holds the gain over each step, which takes the exact state at all times. "
                f"Holding the input, as a Controller does, would cost about {share:.0%} more: the "
                "loop is fast beside dt. Rehearse with hold='input', and try a smaller dt.",
            )

    def _judge_first(self, share: float) -> list[str]:
        zero, extra = self._compensator.config.first_input == "zero", share / (1 - share)
        message = (
            f"The first input was zero, as in the paper, and caused about {share:.0%} of the cost. "
            'With first_input="prior" (--first-input prior) the law acts at once.'
            if zero
            else f"The first input came from the middle of the bounds, and caused about "
            f"{share:.0%} of the cost. Narrow the bounds, or use a smaller dt."
        )
        if extra > (_WARNED if zero else _NOTED):
            self._compensator.log.add("first", message)
            return []
        return [message] if extra > _NOTED else []
