"""Reference preview: the targets of the steps to come, as far as the controller knows now."""

from fem_sdre.control.target_selector import TargetSelector
from fem_sdre.dynamics import DenseModel, System, Target
from fem_sdre.dynamics.rosenbrock import Reference
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.support import InputError, NumericalError, length


class ReferencePreview:
    """From the time `now`, at which the target is `present`.

    Where a function of time has no value, or the model no target, the last target stays. That is
    reported once the time has come. It does not look beyond the configuration's `end`.
    """

    def __init__(
        self,
        config: Configuration,
        system: System[DenseModel],
        selector: TargetSelector,
        present: Target,
        now: float,
    ) -> None:
        self._model, self._selector, self._dt = system.model, selector, config.setting.dt
        self._lag, self._end = self._dt / 2 * (system.scheme == "euler"), config.end
        self._origin = now - config.setting.step_at(now) * self._dt  # step k begins k dt after it
        self._steady = selector.steady_states(1e-8)
        self._steady.resume(present)
        self.present = self._last = self._reference(present)
        self._found = {
            present.parameters.tobytes() + selector.setpoints(now).tobytes(): self.present
        }

    def over(self, first: int, steps: int) -> Reference:
        """For the interval that begins with the step `first`. The Euler scheme takes parameters
        and inputs as a step begins, and states as it ends."""
        middle = (first + steps / 2) * self._dt
        early = self._at(middle - self._lag)
        late = self._at(middle + self._lag) if self._lag else early
        return early if late is early else early._replace(state=late.state, extended=late.extended)

    def jump(self, first: int, steps: int) -> float:
        """How far the target is from moving evenly in that interval: the size of a jump."""
        times = [(first + k) * self._dt + self._lag for k in (0.5, steps / 2, steps - 0.5)]
        early, middle, late = (self._at(time).state for time in times)
        return length(early + late - 2 * middle)

    def _at(self, time: float) -> Reference:
        selector, time = self._selector, min(self._origin + time, self._end)
        try:
            mu, setpoints = selector.parameters(time), selector.setpoints(time)
        except InputError:
            return self._last
        if (key := mu.tobytes() + setpoints.tobytes()) not in self._found:
            try:
                self._found[key] = self._reference(selector.solve(self._steady, mu, setpoints))
            except (NumericalError, InputError):
                self._found[key], self._end = self._last, time  # searching in vain is slow
        self._last = self._found[key]
        return self._last

    def _reference(self, target: Target) -> Reference:
        x, u, mu, load = target.state, target.input, target.parameters, self._selector.load
        return Reference(x, self._model.extend(x, mu, u), u, mu, 0.0 if load is None else load)
