"""The measurement function of the full-order model.

A Lagrange multiplier, such as a pressure, has no memory: it follows from the forces on the other
fields. So a reading of it is completed by psi^T F, where psi solves the adjoint of the constraints.
That holds for any state, and a reduced model needs only project F on psi too.
"""

from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_sdre.dynamics import Reading, parameter_step
from fem_sdre.full.constraints import Constraints
from fem_sdre.full.discretisation import Discretisation
from fem_sdre.full.functionals import Functional
from fem_sdre.full.means import Mean, mean_of
from fem_sdre.mesh.layout import MULTIPLIER
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError
from fem_sdre.support.noise import uniform


@dataclass(eq=False)
class FullSensors:
    """`offset` + `feed` w + the sum over ranks of `rows` x + `adjoints`^T F, plus the functionals
    that are not affine, by the number of their sensor."""

    model: Discretisation
    rows: Any
    offset: Array
    feed: Array
    functionals: dict[int, Functional] = field(default_factory=dict)
    adjoints: Array | None = None

    def values(self, x: Array, u: Array, mu: Array) -> Array:
        model, w = self.model, self.model.boundary_inputs(mu, u)
        values = model.ranks.sum(self.rows @ x) + (self.offset + self.feed @ w)
        if self.adjoints is not None:
            values += model.ranks.dot(self.adjoints, model.rate(x, mu, u))
        if self.functionals:
            model.space.load(x, w)
        for k, functional in self.functionals.items():
            values[k] += functional.value(mu)
        return values

    def __call__(self, x: Array, u: Array, mu: Array) -> Reading:
        model, setting, driven = self.model, self.model.setting, self.model.space.driven
        values, rows, feed = self.values(x, u, mu), self.rows, self.feed
        parameters = np.zeros((len(values), len(setting.unknown)))
        if self.functionals:
            rows, feed = rows.copy(), feed.copy()
        for k, functional in self.functionals.items():
            rows[k], feed[k] = functional.gradient(mu)
            for column in np.flatnonzero(np.isin(setting.unknown, functional.integral.inner)):
                j = setting.unknown[column]
                step = parameter_step(setting, j, mu) * (np.arange(len(mu)) == j)
                change = functional.value(mu + step) - functional.value(mu - step)
                parameters[k, column] = change / (2 * step[j])
        parameters += feed @ setting.drive_sensitivities(u)[:driven]
        inputs = feed @ np.eye(driven, len(u)) * setting.amplification(mu)
        if (psi := self.adjoints) is not None:
            rows = rows + model.holding(model.jacobian(x, mu, u)).transposed_times(psi).T
            parameters += model.ranks.dot(psi, model.sensitivities(x, mu, u))
            inputs += model.ranks.dot(psi, model.inputs(x, mu, u))
        return Reading(values, rows, parameters, inputs)


def stated_sensors(problem: Problem, model: Discretisation) -> FullSensors:
    """The problem's own sensors, before their lags, dead times and offsets."""
    space, means, functionals = model.space, [], {}
    for k, (name, sensor) in enumerate(problem.probes.items()):
        label, zero = f"sensor {name!r}", np.zeros(space.size)
        if sensor.form is None:
            (kind,) = problem.select(sensor.field, label)
            mean = mean_of(model.integrals, sensor.region, kind, label)
            scale = mean.measure if sensor.total else 1.0
            means.append(Mean(scale * mean.row, scale * mean.offset, scale * mean.feed, 1.0))
        elif (functional := Functional(model.integrals, sensor, label)).integral.is_affine:
            space.load(zero)
            row, feed = functional.gradient(model.typical)
            means.append(Mean(row, functional.value(model.typical), feed, 1.0))
        else:
            functionals[k] = functional
            means.append(Mean(zero, 0.0, np.zeros(space.driven), 1.0))
    rows, offset, feed, _ = map(np.array, zip(*means, strict=True))
    sensors = FullSensors(model, rows, offset, feed, functionals)
    x, rest = model.initial + model.relative * model.guess, np.zeros(model.setting.inputs)
    for name, value in zip(problem.probes, sensors.values(x, rest, model.typical), strict=True):
        if not np.isfinite(value):
            raise InputError(f"The reading of sensor {name!r} is not finite at the start.")
    if space.layout.playing(MULTIPLIER):
        _add_adjoints(sensors, [*problem.probes], x)
    return sensors


def _add_adjoints(sensors: FullSensors, names: list[str], x: Array) -> None:
    """Raises unless they then make each reading independent of the state's own multipliers."""
    model, rest = sensors.model, np.zeros(sensors.model.setting.inputs)
    layout, mu = model.space.layout, model.typical

    def weights(x: Array, mu: Array) -> Array:
        return sensors(x, rest, mu).state.T * layout.rows(layout.playing(MULTIPLIER))[:, None]

    def sizes(columns: Array) -> Array:
        return np.sqrt(model.ranks.sum(np.square(columns).sum(axis=0)))

    if sizes(direct := weights(x, mu)).any():
        with closing(Constraints(model, model.guess, mu, rest)) as constraints:
            sensors.adjoints = constraints.adjoint(direct)
    other = mu.copy()
    other[model.setting.unknown] += 0.1 * (model.setting.upper - model.setting.lower)
    left = sizes(weights(x + 0.1 * uniform(layout.keys, 0) * (1 + abs(x)), other))
    for name in np.array(names)[left > 1e-6 * sizes(direct)]:
        raise InputError(
            f"Sensor {str(name)!r} reads a field that enforces a constraint, as a pressure does. "
            "Its form and the terms must be linear in that field, with factors that are known."
        )
