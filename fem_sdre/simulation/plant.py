"""The simulated plant with its sensors. It alone knows the true parameters."""

from fem_sdre.control.controller import Controller
from fem_sdre.control.law import Feedback
from fem_sdre.core.model import Model, Parameters
from fem_sdre.core.ranks import Array
from fem_sdre.core.trajectory import Trajectory
from fem_sdre.estimation import measurement
from fem_sdre.estimation.measurement import State
from fem_sdre.full.model import FullModel
from fem_sdre.simulation.options import RunOptions


class Plant(Trajectory):
    """It has the controller's sensors, and if it is reduced, the controller's basis."""

    def __init__(
        self, full: FullModel, controller: Controller, truth: Parameters, options: RunOptions
    ) -> None:
        self.full, reduced, points = full, controller.briefing.reduced, controller.sensors
        super().__init__(reduced if reduced and options.plant == "reduced" else full, truth)
        self._basis = basis = None if reduced is None else reduced.basis
        noise, seed = options.sensor_noise, options.seed
        if basis is not None and points is not None:
            self.sensor = measurement.point_sensors(noise, seed, basis, points)
        elif not noise:
            self.sensor = lambda state, step: state
        elif basis is not None and self.model is reduced and options.estimator != "strong":
            self.sensor = measurement.projected_sensor(noise, seed, basis)
        else:
            self.sensor = measurement.nodal_sensor(noise, seed, full.keys)

    def look(self) -> State:
        return State(self._basis, **{"full" if self.model is self.full else "reduced": self.state})

    def follow(self, feedback: Feedback, model: Model | None) -> Array:
        """One step under a feedback on the states of `model`. Returns the input."""
        (held, K), basis = feedback, self._basis
        if K is not None and basis is not None and model is not self.model:
            K = K @ basis.duals.T if self.model is self.full else basis.ranks.sum(K @ basis.modes)
        return self.advance(held, K)
