"""The compensator: an estimator, a target selector and a law, joined by certainty equivalence.

Both `Controller` and a simulated run step this one object.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from fem_sdre.control.diagnostics import BasisMonitor
from fem_sdre.control.law import Feedback, Law
from fem_sdre.control.predictor import Predictor
from fem_sdre.control.probing import Probing, UnsureGains, probing_for
from fem_sdre.control.target_selector import TargetSelector
from fem_sdre.dynamics import Inputs, Schedule, Target
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.estimator import Estimator
from fem_sdre.estimation.measurement import Measurement, State
from fem_sdre.linalg.replicated import from_first
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.rig.chain import shared_delay
from fem_sdre.rig.model import core_of, padded
from fem_sdre.support import SERIAL, Array, Stateful
from fem_sdre.support.lockstep import repeated

T = TypeVar("T")


class Compensator(Stateful):
    """`state` is the estimate at `time`. The `reduced` model, if there is one, carries states
    between the estimator and a law on the full model. Without a `law` the input is zero.

    The loop began at the time `start`, when the input `before` was in force. With dead times,
    `schedule` has the commands that have yet to show in the readings.
    """

    STATE = (
        *("time", "state", "log", "estimator", "law", "selector", "monitor"),
        *("start", "before", "schedule", "predictor", "probing"),
    )

    def __init__(
        self,
        config: Configuration,
        reduced: ReducedModel | None,
        estimator: Estimator,
        law: Law | None,
    ) -> None:
        self.config, self.log, self.reduced = config, config.log, reduced
        self.estimator, self.law = estimator, law
        self._model = model = None if law is None else law.system.model
        self._is_reduced = law is not None and core_of(model) is reduced
        conserved = padded(model, reduced.conserved) if reduced and self._is_reduced else None
        self.selector = None if model is None else TargetSelector(config, model, conserved)
        self.monitor = None if reduced is None else BasisMonitor(config, reduced)
        setting = config.setting
        self.predictor = Predictor(law.system) if law is not None and setting.sluggish else None
        self._gains = None if model is None else UnsureGains(core_of(model))
        self.probing = probing_for(config, reduced, law is not None)
        self.state, self._no_input = State(None), np.zeros(setting.inputs)
        self._delays = np.array([a.delay for a in setting.actuators] or self._no_input)
        self.lateness = shared_delay(config.channels)
        """How old the newest reading is."""
        self.begin(0.0, self._no_input)
        self._earlier: Array | None = None
        self._range, self._held, self._elapsed = config.input_range, self._no_input, 1.0
        """`observe` sets the input in force, and the share of a sample for which it has been."""

    def begin(self, time: float, before: Array) -> None:
        self.time, self.start, self.before = time, time, before
        delayed = self._delays.any() or self.lateness
        self.schedule = Schedule.at_rest(before, self._delays) if delayed else None

    def close(self) -> None:
        """Releases a full-order law's PETSc objects."""
        for part in (self.law, self.selector, self.predictor):
            if part is not None:
                part.close()

    @repeated
    def observe(self, measurement: Measurement, applied: Array | None, now: float) -> None:
        """Takes in the measurement at the time `now`. `applied` has acted since the last one."""
        centre, reduced, outside = self.target(), self.reduced, None
        inputs: Inputs | None = applied
        if self.schedule is not None and applied is not None:
            inputs = self.schedule = self.schedule.then(
                self.time, applied, self.time - self.lateness
            )
        state = self.estimator.update(measurement, inputs, centre, now)
        belief, extended = self._agreed((self.estimator.belief, state.extended))
        if not state.is_nodal:
            state = State(state.basis, extended=extended)
        self._held, self._elapsed = self.before, 1.0
        if applied is not None:
            self._held = np.atleast_2d(applied)[-1]
            self._elapsed = min(self.config.setting.samples(self.time, now), 1.0)
        self.time, self.state = now, state
        if reduced is not None and self.monitor is not None:
            u = self._no_input if applied is None else np.atleast_2d(applied)[-1]
            u = u if belief.acting is None else belief.acting
            self.monitor.see_known(belief.mean, now)
            # The input before the first step is not known, and may have moved the whole state.
            if state.is_nodal and not (applied is None and reduced.feedthrough_cost.any()):
                outside = self.monitor.see(state, centre, belief.mean, u, now)
        if self.selector is None or self._gains is None:
            return
        belief = self._gains.off_zero(belief)
        if (load := belief.load) is not None:
            if reduced is not None and not self._is_reduced:
                core, rate = core_of(self._model), reduced.basis.modes @ load
                storage = core.storage
                load = storage.times(self._x, belief.mean, u, rate) if storage else core.mass(rate)
            belief = replace(belief, load=padded(self._model, load))
        x = padded(self._model, self._x)
        self.selector.see(belief, x, outside if self._is_reduced else None)

    @property
    def _x(self) -> Array:
        """The estimate, as a state of the PDE that the law is designed for."""
        return self.state.reduced if self._is_reduced else self.state.full

    @repeated
    def decide(self) -> Feedback:
        """The input to hold until the next measurement, or the feedback if the gain is held."""
        law, config, now = self.law, self.config, self.time
        waits = config.learning and config.first_input == "zero" and now == self.start
        if law is None or self.selector is None or waits:
            return Feedback(self._limited(self.before))
        x = ahead = self._x
        if self.predictor is not None:
            acting, forces = (
                self.estimator.belief.acting,
                (self.selector.parameters, self.selector.load),
            )
            assert acting is not None
            x = ahead = self.predictor.state(x, acting, self.schedule, *forces, now)
            now += self.predictor.delay
        if config.holds_gain and law.system.scheme != "euler":  # a mid-step gain keeps order two
            if self._earlier is not None and now > config.setting.dt:
                ahead = 1.5 * x - 0.5 * self._earlier
            self._earlier, now = x, now + config.setting.dt / 2
        self.selector.held = self._held
        feedback = law.feedback(ahead, self.selector, now)
        if self._is_reduced:
            feedback, self.selector.target = self._agreed((feedback, self.selector.target))
        u, K = feedback
        if config.holds_gain:
            return feedback
        u = u if self.probing is None else u + self._probe(self.probing)
        return Feedback(self._limited(u if K is None else u - law.system.model.ranks.sum(K @ x)))

    def _probe(self, probing: Probing) -> Array:
        centre, target = self.target(), self.selector and self.selector.target
        assert centre is not None and target
        reduced = Target(centre.reduced, target.input, target.parameters)
        return self._agreed(probing.signal(self.estimator.belief, reduced, self.time))

    def _agreed(self, value: T) -> T:
        """The first rank's. Each rank repeats the reduced work, and unlike processors round it
        differently, which must not lead them to different collective calls."""
        ranks = SERIAL if self.reduced is None else self.reduced.basis.ranks
        return from_first(ranks, lambda: value)

    def _limited(self, u: Array) -> Array:
        if self.config.limits is None and self.config.max_rate is None:
            return u
        return self._range.clip(u, self._held, self._elapsed)

    def target(self) -> State | None:
        """The steady state that the last input aimed at, if there is a reduced model."""
        reduced, target = self.reduced, self.selector and self.selector.target
        if reduced is None or not target:
            return None
        x = target.state[: len(core_of(self._model).guess)]
        if not self._is_reduced:
            return State(reduced.basis, full=x)
        extended = reduced.extend(x, target.parameters, target.input)
        return State(reduced.basis, extended=extended)
