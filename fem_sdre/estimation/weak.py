"""The weak regression: the paper's regression tested against the POD modes, not node by node.

It is the extended Kalman filter on the reduced model. This module is the filter's link to the
basis: it projects nodal measurements, and says what the basis leaves out.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fem_sdre.dynamics import CONTINUOUS, NUDGE, Forcing, Inputs, System, last_input
from fem_sdre.dynamics.exponential import ContinuousSystem
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.estimation import tuning
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.ekf import MultipleModelEkf
from fem_sdre.estimation.estimator import Belief
from fem_sdre.estimation.filter_equations import FilterEquations, LinearData
from fem_sdre.estimation.measurement import Measurement, State
from fem_sdre.estimation.process_noise import Truncation, load_directions
from fem_sdre.estimation.refit import Refit, needs_refit
from fem_sdre.mesh.layout import DYNAMIC, MULTIPLIER
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.reduced.sensors import ReducedSensors
from fem_sdre.rig.chain import shared_delay
from fem_sdre.rig.instruments import rigged
from fem_sdre.rig.model import RigModel, core_of, padded
from fem_sdre.support import Array, Stateful, length


def reduced_system(
    model: ReducedModel, config: Configuration, scheme: str, substeps: int = 1
) -> System[Any]:
    """The model with its actuators and the configuration's sensors, in continuous time or under a
    scheme."""
    ideal = config.ideal_sensors(partial(ReducedSensors, model))
    whole, sensors = rigged(model, ideal, config.channels, sensor_lines=True)
    if scheme != CONTINUOUS:
        return SteppedSystem(whole, scheme, substeps, 1e-8, sensors)
    exact = sensors is None and not model.basis.ranks.sum(config.noise.sum())
    return ContinuousSystem(whole, tuning.ACCURACY_EXACTLY if exact else tuning.ACCURACY, sensors)


class WeakRegression(Stateful):
    """An `Estimator`. Where no parameter is unknown, it estimates only the state.

    The filter runs behind by the dead time that all sensors share, and its estimate is predicted
    from there. One that is to take up a saved state does not `start`, and so calls no function of
    the user's.
    """

    STATE = ("_ekf", "_ahead")

    def __init__(self, config: Configuration, system: System[Any], start: bool = True) -> None:
        self._model: ReducedModel = core_of(system.model)
        self._system, self._config, self._delay = system, config, shared_delay(config.channels)
        self._ahead: tuple[Array, Belief] | None = None
        """With a rig's dynamics, the PDE's state and the belief at the present time."""
        model, basis, H = self._model, self._model.basis, None
        ideal, self._heights = (
            config.ideal_sensors(partial(ReducedSensors, model)),
            np.zeros(model.rank),
        )
        if ideal is None:
            self._covariance = basis.noise_covariance(config.noise)
            errors = np.sqrt(self._covariance.diagonal())
        else:
            H = ideal(model.guess, np.zeros(config.setting.inputs), model.reference).state
            self._covariance, self._heights = config.noise**2, _heights(model, config, H)
            seen = np.linalg.norm(H @ model.covariance_root, axis=1) / length(model.covariance_root)
            errors = config.noise / np.maximum(seen, 1e-300)
        labels = _labels(config, model)
        if config.loads is None and config.setting.has_setpoints:
            config.loads = load_directions(model, model.reference, H, model.conserved)
        tail = _fields_modes(model)[: max(model.rank // tuning.TAIL, 1)]
        truncation = self._truncation = Truncation(model.truncation_error, tail)
        equations = FilterEquations(system, config, self._noise, errors.min(), truncation)
        if config.refit is None:
            config.refit = config.learning and needs_refit(equations, model.reference)
        refit = None
        if config.refit and config.learning:
            refit = Refit(equations, reduced_system(model, config, system.scheme, system.substeps))
        self._ekf = MultipleModelEkf(system, equations, truncation, labels, refit)
        if start:
            self.begin(0.0, None)

    def begin(self, time: float, before: Array | None) -> None:
        """Starts at that time, with the input that has been in force `before` it, if known."""
        self._ekf.start(time, before)
        self._predict(None, time)

    @property
    def belief(self) -> Belief:
        return self._ekf.belief if self._ahead is None else self._ahead[1]

    def doubts(self) -> dict[str, str]:
        return self._ekf.doubts()

    def reading_covariance(self, e: Array) -> Array:
        """What the filter assumes of the readings' errors, at the distance e from the target."""
        return self._noise(e)

    def _noise(self, e: Array) -> Array:
        """The covariance of a measurement's errors, at the distance e from the target. Sensors'
        errors are independent, and it is then the vector of their variances."""
        if self._covariance.ndim == 2:
            return self._covariance
        return self._covariance + self._truncation.variance(e) * self._heights**2

    @property
    def state(self) -> State:
        x = self._ekf.state if self._ahead is None else self._ahead[0]
        u = self._ekf.input if self.belief.acting is None else self.belief.acting
        return State(self._model.basis, extended=self._model.extend(x, self.belief.mean, u))

    def update(
        self, measurement: Measurement, applied: Inputs | None, centre: State | None, now: float
    ) -> State:
        y: Array | LinearData
        y, ekf = (
            measurement.reduced if isinstance(measurement, State) else measurement.values,
            self._ekf,
        )
        if self._config.sites is None and not isinstance(measurement, State):
            y = self._from_nodes(y, self._acting(applied, now))
        then = max(now - self._delay, ekf.time)
        if applied is None or then - ekf.time > NUDGE * self._delay:  # or it is of the start again
            ekf.update(y, applied, None if centre is None else centre.reduced, then)
        self._predict(applied, now)
        return measurement if isinstance(measurement, State) else self.state

    def _acting(self, applied: Inputs | None, now: float) -> Array:
        """The inputs that reach the PDE now, as far as is known before the measurement."""
        ekf, model = self._ekf, self._system.model
        if applied is None:
            return ekf.input
        u = last_input(applied, ekf.time, now)
        return model.acting(self._followed(applied, now), u) if isinstance(model, RigModel) else u

    def _followed(self, applied: Inputs, now: float) -> Array:
        ekf, setting = self._ekf, self._config.setting
        mu = partial(setting.complete, ekf.belief.mean[setting.unknown])
        load = 0.0 if ekf.belief.load is None else padded(self._system.model, ekf.belief.load)
        return self._system.follow(ekf.state, Forcing(ekf.input, mu, load), applied, ekf.time, now)

    def _predict(self, applied: Inputs | None, now: float) -> None:
        ekf, model, setting = self._ekf, self._system.model, self._config.setting
        if model is self._model and not (self._delay or setting.sluggish):
            return
        z, u = ekf.state, ekf.input
        if applied is not None and now > ekf.time:
            z, u = self._followed(applied, now), last_input(applied, ekf.time, now)
        acting = model.acting(z, u) if isinstance(model, RigModel) else u
        mean = setting.complete(ekf.belief.mean[setting.unknown], now)
        self._ahead = z[: self._model.rank], replace(ekf.belief, mean=mean, acting=acting)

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


def _fields_modes(model: ReducedModel) -> Array:
    """The modes by rising importance, without those of ODE states, of which nothing is left out."""
    basis, order = model.basis, np.argsort(model.basis.importance)
    odes = [k for k, own in enumerate(basis.layout.components) if own.grid.is_uniform]
    whole = basis.ranks.sum(abs(basis.modes[basis.layout.rows(odes)]).sum(axis=0)) > 0
    return order[~whole[order]]


def _labels(config: Configuration, model: ReducedModel) -> list[str]:
    """What warnings call the sensors."""
    if config.stated or config.sites is None:
        return [f"Sensor {channel.name!r}" for channel in config.channels]
    labels = []
    for k, (point, kind) in enumerate(zip(*config.sites, strict=True), start=1):
        where = ", ".join(f"{x:.4g}" for x in point)
        labels.append(f"Sensor {k} ({model.basis.layout.components[kind].name} at {where})")
    return labels


def _heights(model: ReducedModel, config: Configuration, H: Array) -> Array:
    """For each sensor, its typical reading of a field whose coordinates have length one. For a
    point of a component, that is the component's typical value anywhere."""
    assert config.sites is not None
    points, kinds = config.sites
    layout, basis, root = model.basis.layout, model.basis, model.covariance_root
    upset = np.square(basis.modes @ root).sum(axis=1) / length(root) ** 2
    if (algebraic := len(basis.scales) - model.rank) > 0:
        upset += np.square(basis.extra[:, :algebraic]).mean(axis=1)
    sums = [np.bincount(layout.kinds, w, len(layout.components)) for w in (upset, None)]
    total, count = layout.ranks.sum(np.array(sums))
    pointwise = (kinds >= 0) & np.isfinite(points).all(axis=1)
    pointwise &= ~np.isin(kinds, layout.playing(MULTIPLIER))
    anywhere = np.sqrt(total / np.maximum(count, 1))[kinds]
    return np.where(pointwise, anywhere, np.sqrt(np.square(H).mean(axis=1)))
