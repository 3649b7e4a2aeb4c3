"""The weak regression: the paper's regression tested against the POD modes, not node by node.

It is the extended Kalman filter on the reduced model. This module is the filter's link to the
basis: it projects nodal measurements, and says what the basis leaves out.
"""

import numpy as np

from fem_sdre.dynamics import CONTINUOUS, System
from fem_sdre.dynamics.exponential import ContinuousSystem
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.estimation import tuning
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.ekf import LinearData, MultipleModelEkf
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.measurement import Measurement, State
from fem_sdre.estimation.process_noise import Truncation, load_directions
from fem_sdre.mesh.layout import DYNAMIC
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.reduced.sensors import ReducedSensors
from fem_sdre.support import Array, Stateful, length


def reduced_system(
    model: ReducedModel, config: Configuration, scheme: str, substeps: int = 1
) -> System[ReducedModel]:
    """The model with the configuration's sensors, in continuous time or under a scheme."""
    sensors = None if config.sites is None else ReducedSensors(model, config.sites)
    if scheme != CONTINUOUS:
        return SteppedSystem(model, scheme, substeps, 1e-8, sensors)
    exact = sensors is None and not model.basis.ranks.sum(config.noise.sum())
    return ContinuousSystem(model, tuning.ACCURACY_EXACTLY if exact else tuning.ACCURACY, sensors)


class WeakRegression(Stateful):
    """An `Estimator`. Where no parameter is unknown, it estimates only the state.

    One that is to take up a saved state does not `start`, and so calls no function of the user's.
    """

    STATE = ("_ekf",)

    def __init__(
        self, config: Configuration, system: System[ReducedModel], start: bool = True
    ) -> None:
        self._model, self._config = system.model, config
        model, basis, sites, H = system.model, system.model.basis, config.sites, None
        labels, self._heights = [], np.zeros(model.rank)
        if sites is None or system.measure is None:
            self._covariance = basis.noise_covariance(config.noise)
            errors = np.sqrt(self._covariance.diagonal())
        else:
            self._covariance, self._heights = np.diag(config.noise**2), _heights(model)[sites.kinds]
            H = system.measure(model.guess, np.zeros(config.setting.inputs), model.reference).state
            seen = np.linalg.norm(H @ model.covariance_root, axis=1) / length(model.covariance_root)
            errors = config.noise / np.maximum(seen, 1e-300)
            for k, (point, kind) in enumerate(zip(*sites, strict=True), start=1):
                where = ", ".join(f"{x:.4g}" for x in point)
                labels.append(f"Sensor {k} ({basis.layout.components[kind].name} at {where})")
        if config.loads is None and config.setting.has_setpoints:
            config.loads = load_directions(model, model.reference, H, model.conserved)
        tail = np.argsort(basis.importance)[: max(model.rank // tuning.TAIL, 1)]
        truncation = self._truncation = Truncation(model.truncation_error, tail)
        self._ekf = MultipleModelEkf(system, config, self._noise, errors.min(), truncation, labels)
        if start:
            self._ekf.start()

    @property
    def belief(self) -> Belief:
        return self._ekf.belief

    def _noise(self, e: Array) -> Array:
        """The covariance of a measurement's errors, at the distance e from the target."""
        return self._covariance + np.diag(self._truncation.variance(e) * self._heights**2)

    @property
    def state(self) -> State:
        extended = self._model.extend(self._ekf.state, self.belief.mean, self._ekf.input)
        return State(self._model.basis, extended=extended)

    def update(
        self, measurement: Measurement, applied: Array | None, centre: State | None, now: float
    ) -> State:
        y: Array | LinearData
        y = measurement.reduced if isinstance(measurement, State) else measurement.values
        if self._config.sites is None and not isinstance(measurement, State):
            y = self._from_nodes(y, self._ekf.input if applied is None else applied)
        self._ekf.update(y, applied, None if centre is None else centre.reduced, now)
        return measurement if isinstance(measurement, State) else self.state

    def _from_nodes(self, values: Array, u: Array) -> LinearData:
        """All ranks' nodal values, of which some are missing, compressed by QR to a few rows."""
        model, basis = self._model, self._model.basis
        stack, layout, r = basis.ranks.stack, basis.layout, model.rank
        used = ~np.isnan(values) & stack(layout.rows(layout.playing(DYNAMIC)))
        still = stack(basis.lift(model.extend(np.zeros(r), self.belief.mean, u)))
        values, H = (values - still)[used], stack(basis.modes)[used]
        heights = np.maximum(np.sqrt(np.square(H).mean(axis=1)), 1e-300)
        outside = 1e-4 * length(values / heights) / max(H.size, 1) ** 0.5
        least = max(outside, 1e-9 * length(model.covariance_root)) * heights.sum() / max(len(H), 1)
        errors = np.hypot(stack(self._config.noise)[used], least)
        R = np.linalg.qr(np.column_stack([H, values]) / errors[:, None], mode="r")[:r]
        return LinearData(R[:, -1], R[:, :-1])


def _heights(model: ReducedModel) -> Array:
    """For each component, the typical value of a field whose coordinates have length one."""
    layout, basis, root = model.basis.layout, model.basis, model.covariance_root
    upset = np.square(basis.modes @ root).sum(axis=1) / length(root) ** 2
    if (algebraic := len(basis.scales) - model.rank) > 0:
        upset += np.square(basis.extra[:, :algebraic]).mean(axis=1)
    sums = [np.bincount(layout.kinds, w, len(layout.components)) for w in (upset, None)]
    total, count = layout.ranks.sum(np.array(sums))
    return np.sqrt(total / np.maximum(count, 1))
