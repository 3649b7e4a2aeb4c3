"""The simulated plant with its sensors. It alone knows the true parameters and disturbances."""

from collections import deque
from collections.abc import Mapping
from contextlib import closing
from functools import partial

import numpy as np

from fem_sdre.control.law import Feedback
from fem_sdre.dynamics import Model, Parameters, Schedule, SteadyStates, Target
from fem_sdre.dynamics.stepper import SteppedSystem, Substep
from fem_sdre.dynamics.trajectory import Trajectory
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.measurement import Measurement, Readings, State
from fem_sdre.estimation.options import any_level
from fem_sdre.estimation.sensors import noise_levels
from fem_sdre.full.constraints import Constraints
from fem_sdre.full.model import FullModel
from fem_sdre.full.shapes import smooth_shapes
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.reduced.sensors import ReducedSensors
from fem_sdre.rig.instruments import rigged
from fem_sdre.rig.model import RigModel, padded
from fem_sdre.simulation.options import RunOptions
from fem_sdre.support import Array, InputError
from fem_sdre.support.noise import normal

_NOISE_SHAPES = 6
"""The smooth shapes of process noise in each field. Rougher ones would die out within a step."""


class Truth:
    """The plant's own target at each time."""

    def __init__(
        self, model: Model, parameters: Parameters, limits: tuple[Array, Array] | None
    ) -> None:
        self._model, self.parameters = model, parameters
        self.steady = SteadyStates(model, limits)

    def close(self) -> None:
        self.steady.close()

    def __call__(self, time: float) -> Target:
        return self.steady.at(self.parameters(time), self._model.setting.setpoints_at(time))


class Plant(Trajectory):
    """The `full` model or the `reduced` one, under the true parameters, with noisy sensors.

    That is its `core`. Its `model` also has the lags of the actuators and the sensors. Dead times
    are exact: it keeps the commands that have yet to act, and the readings that have yet to arrive.
    """

    def __init__(
        self,
        full: FullModel,
        reduced: ReducedModel | None,
        truth: Truth,
        config: Configuration,
        options: RunOptions,
    ) -> None:
        self.full, self.reduced, self._config, self._seed = full, reduced, config, options.seed
        self._basis = None if reduced is None else reduced.basis
        self._forcing = _forcing(full, truth(0.0), options.process_noise)
        model: FullModel | ReducedModel = full
        if reduced is not None and options.plant == "reduced":
            model, self._forcing = reduced, full.ranks.dot(reduced.basis.duals, self._forcing)
        sense = full.sensors if isinstance(model, FullModel) else partial(ReducedSensors, model)
        whole, sensors = rigged(model, config.ideal_sensors(sense), config.channels)
        self.core, self._forcing = model, padded(whole, self._forcing)
        self._truth = truth if whole is full else Truth(whole, truth.parameters, config.limits)
        system = SteppedSystem(whole, full.setting.scheme, options.substeps, 1e-9, sensors)
        super().__init__(system, truth.parameters, self._truth)
        delays = np.array([actuator.delay for actuator in full.setting.actuators])
        self.input = 0 * self.input if full.setting.sluggish else self.input
        self.schedule = Schedule.at_rest(self.input, delays) if delays.any() else None
        self._late = np.array([channel.delay for channel in config.channels])
        self._past = deque([(0.0, self._read())] if self._late.any() else [])
        self._readings = np.random.default_rng(options.seed)
        self._pushes = np.random.default_rng([options.seed, 1])
        self._noisy, self._root = any_level(options.sensor_noise), None
        projected = model is reduced and sensors is None and options.estimator != "strong"
        if self._noisy and self._basis and projected:
            # What nodal noise looks like in POD coordinates, without touching the mesh.
            sizes, U = np.linalg.eigh(self._basis.noise_covariance(config.noise))
            self._root = (U * np.sqrt(np.maximum(sizes, 0))) @ U.T

    @property
    def disturbed(self) -> bool:
        return bool(self._forcing.shape[1])

    def close(self) -> None:
        super().close()
        self._truth.close()

    def _acting(self, z: Array, u: Array) -> Array:
        return self.model.acting(z, u) if isinstance(self.model, RigModel) else u

    def view(self, z: Array, mu: Array, u: Array) -> State:
        """The PDE's part of a state."""
        x = z[: len(self.core.guess)]
        if isinstance(self.core, FullModel):
            return State(self._basis, full=x)
        return State(self._basis, extended=self.core.extend(x, mu, self._acting(z, u)))

    def look(self) -> State:
        return self.view(self.state, self.target.parameters, self.input)

    @property
    def boundary_inputs(self) -> Array:
        return self.full.boundary_inputs(
            self.target.parameters, self._acting(self.state, self.input)
        )

    def _read(self) -> Array:
        assert self.system.measure is not None
        return self.system.measure.values(self.state, self.input, self.target.parameters)

    def _remember(self, path: list[Substep]) -> None:
        """Keeps the readings at the end of each substep, for as long as a sensor is late."""
        assert self.system.measure is not None
        for step in path:
            at = step.states[-1], step.inputs[-1], step.parameters[-1]
            self._past.append((self._past[-1][0] + step.dt, self.system.measure.values(*at)))
        self._past[-1] = self.time, self._read()
        while self._past[1][0] < self.time - self._late.max():
            self._past.popleft()

    def _arrived(self) -> Array:
        times, readings = map(np.array, zip(*self._past, strict=True))
        pairs = zip(self.time - self._late, readings.T, strict=True)
        return np.array([np.interp(time, times, own) for time, own in pairs])

    def measure(self, state: State) -> Measurement:
        noise, draw = self._config.noise, self._readings.standard_normal
        if self.system.measure is not None:
            values = self._arrived() if self._past else self._read()
            return Readings(values + noise * draw(len(values)))
        if self._root is not None and state.extended is not None:
            errors = self._root @ draw(len(self._root))
            errors = np.pad(errors, (0, len(state.extended) - len(errors)))
            return State(self._basis, extended=state.extended + errors)
        if not self._noisy:
            return state
        keys = self.full.space.layout.keys
        return State(self._basis, state.full + noise * normal(keys, self._seed, 1, self.steps))

    def follow(self, feedback: Feedback, model: Model | None) -> list[Substep]:
        """One step under a feedback on the states of `model`."""
        (held, K), basis = feedback, self._basis
        if K is not None and basis is not None and model is not self.core:
            if self.core is self.full:
                held, K = held + K @ basis.shift, K @ basis.duals.T
            else:
                held, K = held - basis.ranks.sum(K @ basis.origin), basis.ranks.sum(K @ basis.modes)
        if self.schedule is not None:
            self.schedule = self.schedule.then(self.time, held, self.time)
        path = self.advance(held if self.schedule is None else self.schedule, K)
        if self.disturbed:
            self.push(self._forcing @ self._pushes.standard_normal(self._forcing.shape[1]))
        if self._past:
            self._remember(path)
        return path


def noisy_regressors(
    model: FullModel, options: RunOptions, X: Array, step: int
) -> tuple[Array, Array]:
    """The paper's regressor noise: Gaussian, and a share of each column's mean size."""
    levels = options.regressor_noise * model.ranks.sum(abs(X).sum(axis=0)) / model.space.unknowns
    draws = [normal(model.space.layout.keys, options.seed, 2, step, j) for j in range(len(levels))]
    return X + levels * np.transpose(draws), levels


def _forcing(model: FullModel, target: Target, given: float | Mapping[str, float]) -> Array:
    """Columns whose sum with standard normal weights is one step's random change of the state."""
    layout = model.space.layout
    if not any_level(given):
        return np.zeros((model.space.size, 0))
    if not isinstance(given, Mapping) and np.ndim(given):
        raise InputError("process_noise must be one number, or a dict by field.")
    levels, blocks = noise_levels("process_noise", given, layout, layout.kinds), []
    for field, shapes in smooth_shapes(model, _NOISE_SHAPES).items():
        if model.constrained:
            at = target.state, target.parameters, target.input
            with closing(Constraints(model, *at)) as constraints:
                shapes = constraints.represent(model.mass(shapes))
        rows = layout.rows(layout.select(field))
        volume = model.ranks.sum(model.node_volumes[rows].sum()) / len(layout.select(field))
        size = np.linalg.norm([model.norm(shape) for shape in shapes.T]) / volume**0.5
        level = max(model.ranks.everyones(levels[rows].max(initial=0.0)))
        blocks.append(shapes * level * model.setting.dt**0.5 / size)
    return np.hstack(blocks)
