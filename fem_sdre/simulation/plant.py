"""The simulated plant with its sensors. It alone knows the true parameters."""

from collections.abc import Callable

from fem_sdre.control.law import Feedback
from fem_sdre.core.model import Model
from fem_sdre.core.ranks import Array
from fem_sdre.core.trajectory import Trajectory
from fem_sdre.estimation import measurement
from fem_sdre.estimation.measurement import State
from fem_sdre.full.model import FullModel
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.simulation.options import RunOptions


class Plant(Trajectory):
    """`points` are where the sensors are, or None if they see the whole state."""

    def __init__(
        self,
        full: FullModel,
        reduced: ReducedModel | None,
        truth: Callable[[float], Array],
        points: Array | None,
        options: RunOptions,
    ) -> None:
        super().__init__(reduced if reduced and options.plant == "reduced" else full, truth)
        self._basis = basis = None if reduced is None else reduced.basis
        noise, seed = options.sensor_noise, options.seed
        if basis is not None and points is not None:
            self.sensor = measurement.point_sensors(noise, seed, basis, points)
        elif not noise:
            self.sensor = measurement.exact_sensor
        elif basis is not None and self.model is reduced and options.estimator != "strong":
            self.sensor = measurement.projected_sensor(noise, seed, basis)
        else:
            self.sensor = measurement.nodal_sensor(noise, seed, full.keys)

    def look(self) -> State:
        return State.of(self.model, self.state, self._basis)

    def follow(self, feedback: Feedback, model: Model | None) -> Array:
        """One step under a feedback on the states of `model`. Returns the input."""
        (held, K), basis = feedback, self._basis
        if K is not None and basis is not None and model is not self.model:
            on_reduced = isinstance(self.model, ReducedModel)
            K = basis.ranks.sum(K @ basis.modes) if on_reduced else K @ basis.duals.T
        return self.advance(held, K)
