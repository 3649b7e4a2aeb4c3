"""The simulated plant with its sensors. It alone knows the true parameters and disturbances."""

from collections.abc import Mapping
from contextlib import closing

import numpy as np

from fem_sdre.control.law import Feedback
from fem_sdre.dynamics.model import Model, Parameters, Target
from fem_sdre.dynamics.steady import SteadyStates
from fem_sdre.dynamics.stepper import Substep
from fem_sdre.dynamics.trajectory import Trajectory
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.measurement import Measurement, Readings, State
from fem_sdre.estimation.options import any_level
from fem_sdre.estimation.sensors import noise_levels
from fem_sdre.full.constraints import Constraints
from fem_sdre.full.model import FullModel
from fem_sdre.full.shapes import smooth_shapes
from fem_sdre.simulation.options import RunOptions
from fem_sdre.support.errors import InputError
from fem_sdre.support.noise import normal
from fem_sdre.support.ranks import Array

_NOISE_SHAPES = 6
"""Of each field. Rougher forcing would die out within a step."""


class Truth:
    """The plant's own target at each time."""

    def __init__(
        self, model: Model, parameters: Parameters, limits: tuple[Array, Array] | None
    ) -> None:
        self._model, self._parameters = model, parameters
        self.steady = SteadyStates(model, limits)

    def close(self) -> None:
        self.steady.close()

    def __call__(self, time: float) -> Target:
        return self.steady.at(self._parameters(time), self._model.setting.setpoints_at(time))


class Plant(Trajectory):
    """It has the controller's sensors, and if it is reduced, the controller's basis."""

    def __init__(
        self, truth: Truth, parameters: Parameters, config: Configuration, options: RunOptions
    ) -> None:
        assert config.full is not None
        self.full, self._reduced, self._config = config.full, config.reduced, config
        model: Model = self.full
        self._forcing = _forcing(self.full, truth(0.0), options.process_noise)
        if self._reduced is not None and options.plant == "reduced":
            model, truth = self._reduced, Truth(self._reduced, parameters, config.limits)
            self._forcing = self.full.ranks.dot(self._reduced.basis.duals, self._forcing)
        super().__init__(model, parameters, truth, substeps=options.substeps)
        self._basis = None if self._reduced is None else self._reduced.basis
        self._readings, self._pushes = (
            np.random.default_rng(s) for s in (options.seed, [options.seed, 1])
        )
        self._noisy, self._root = any_level(options.sensor_noise), None
        if config.sites is not None and self._basis is not None:
            self._probe, self._seen = (
                self._basis.layout.probe(config.sites),
                self._basis.at(config.sites),
            )
        elif (
            self._noisy and self._basis and model is self._reduced and options.estimator != "strong"
        ):
            # What nodal noise looks like in POD coordinates, without touching the mesh.
            sizes, U = np.linalg.eigh(self._basis.noise_covariance(config.noise))
            self._root = (U * np.sqrt(np.maximum(sizes, 0))) @ U.T

    @property
    def disturbed(self) -> bool:
        return bool(self._forcing.shape[1])

    def view(self, x: Array, mu: Array, u: Array) -> State:
        if self.model is self.full or self._reduced is None:
            return State(self._basis, full=x)
        return State(self._basis, extended=self._reduced.extend(x, mu, u))

    def look(self) -> State:
        return self.view(self.state, self.target.parameters, self.input)

    def boundary_inputs(self, u: Array) -> Array:
        return self.full.boundary_inputs(self.target.parameters, u)

    def measure(self, state: State) -> Measurement:
        noise, draw = self._config.noise, self._readings.standard_normal
        if self._config.sites is not None:
            if state.is_nodal:
                weights, offset, feed = self._probe
                offset = offset + feed @ self.boundary_inputs(self.input)
                values = self.full.ranks.sum(weights @ state.full) + offset
            else:
                values = self._seen[0] @ state.extended + self._seen[1]
            return Readings(values + noise * draw(len(values)))
        if self._root is not None and state.extended is not None:
            errors = self._root @ draw(len(self._root))
            return State(
                self._basis,
                extended=state.extended + np.pad(errors, (0, len(state.extended) - len(errors))),
            )
        if not self._noisy:
            return state
        keys = self.full.space.layout.keys
        return State(
            self._basis, state.full + noise * normal(keys, self._config.seed, 1, self.steps)
        )

    def follow(self, feedback: Feedback, model: Model | None) -> list[Substep]:
        """One step under a feedback on the states of `model`."""
        (held, K), basis = feedback, self._basis
        if K is not None and basis is not None and model is not self.model:
            if self.model is self.full:
                held, K = held + K @ basis.shift, K @ basis.duals.T
            else:
                held, K = held - basis.ranks.sum(K @ basis.origin), basis.ranks.sum(K @ basis.modes)
        path = self.advance(held, K)
        if self.disturbed:
            self.push(self._forcing @ self._pushes.standard_normal(self._forcing.shape[1]))
        return path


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
            with closing(
                Constraints(model, target.state, target.parameters, target.input)
            ) as constraints:
                shapes = constraints.represent(model.mass(shapes))
        rows = layout.rows(layout.select(field))
        volume = model.ranks.sum(model.node_volumes[rows].sum()) / len(layout.select(field))
        size = np.linalg.norm([model.norm(shape) for shape in shapes.T]) / volume**0.5
        level = max(model.ranks.everyones(levels[rows].max(initial=0.0)))
        blocks.append(shapes * level * model.setting.dt**0.5 / size)
    return np.hstack(blocks)
