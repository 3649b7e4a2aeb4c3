"""Fits a model with its actuators and sensors, and gives the measurement function of the whole."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from fem_sdre.dynamics import Channel, Reading, Sensors
from fem_sdre.rig.chain import Chain
from fem_sdre.rig.model import RigModel
from fem_sdre.support import Array, NumericalError


class Selection(NamedTuple):
    """Some of the `sensors`, by their numbers."""

    sensors: Sensors
    chosen: list[int]

    def values(self, x: Array, u: Array, mu: Array) -> Array:
        return self.sensors.values(x, u, mu)[self.chosen]

    def __call__(self, x: Array, u: Array, mu: Array) -> Reading:
        return Reading(*(part[self.chosen] for part in self.sensors(x, u, mu)))


class RealSensors:
    """What the ideal sensors of a `RigModel` read after their chain, and with their offsets."""

    def __init__(self, model: RigModel, channels: Sequence[Channel]) -> None:
        assert model.ideal is not None
        self._model, self._ideal, names = model, model.ideal, model.setting.names
        self._fixed = np.array([0.0 if isinstance(c.offset, str) else c.offset for c in channels])
        self._named = np.array([[c.offset == name for name in names] for c in channels], float)

    def _sensed(self, s: Array, ideal: Array, mu: Array) -> Array:
        return ((self._model.sensors.output(s, ideal) + self._named @ mu).T + self._fixed).T

    def values(self, z: Array, u: Array, mu: Array) -> Array:
        x, q, s = self._model.parts(z)
        return self._sensed(s, self._ideal.values(x, self._model.actuators.output(q, u), mu), mu)

    def __call__(self, z: Array, u: Array, mu: Array) -> Reading:
        model, actuators, chain = self._model, self._model.actuators, self._model.sensors
        x, q, s = model.parts(z)
        ideal, direct = self._ideal(x, actuators.output(q, u), mu), chain.direct[:, None]
        H = direct * (ideal.state.toarray() if issparse(ideal.state) else ideal.state)
        D = direct * ideal.inputs
        return Reading(
            self._sensed(s, ideal.values, mu),
            model.joined(H.T, (D @ actuators.C).T, chain.C.T).T,
            direct * ideal.parameters + self._named[:, model.setting.unknown],
            D @ actuators.D,
        )


def rigged(
    core: Any,
    ideal: Sensors | None = None,
    channels: Sequence[Channel] = (),
    *,
    input_lines: bool = False,
    sensor_lines: bool = False,
) -> tuple[Any, Sensors | None]:
    """The model with its actuators' lags, and with the lags and offsets of the `channels`, one for
    each of the `ideal` sensors. Also its measurement function. If there is nothing to add, both are
    returned as they came.

    Dead times are left to the caller, but for delay lines on the side that asks for them. The new
    states of a reduced model get the units of its own, since they share its norms.
    """
    setting = core.setting
    if not (setting.sluggish or any(c.lag or c.delay or c.offset for c in channels)):
        return core, ideal
    units = np.ones(setting.inputs), np.ones(len(channels))
    if hasattr(core, "reference"):
        units = _units(core, ideal, core.reference)
    plain = [Channel("")] * setting.inputs
    actuators = Chain(setting, setting.actuators or plain, input_lines, units[0])
    sensors = Chain(setting, channels, sensor_lines, units[1])
    if not (actuators.size or sensors.size or any(channel.offset for channel in channels)):
        return core, ideal
    model = RigModel(core, actuators, sensors, ideal)
    return model, None if ideal is None else RealSensors(model, channels)


def _units(core: Any, ideal: Sensors | None, mu: Array) -> tuple[Array, Array]:
    """How far each input moves the state in a sample, and how far the state must move to change
    each reading by one."""
    dt, moves = core.setting.dt, np.zeros((1, core.setting.inputs))
    at = core.guess, mu, np.zeros(core.setting.inputs)
    with suppress(NumericalError), np.errstate(all="ignore"):
        moves = core.linearise(*at, dt).solve(dt * core.inputs(*at))
    seen = np.zeros((0, 1)) if ideal is None else ideal(core.guess, at[2], mu).state
    sizes = np.linalg.norm(moves, axis=0), np.linalg.norm(seen, axis=1)
    moved, read = (np.where(np.isfinite(size) & (size > 0), size, 1.0) for size in sizes)
    return moved, 1 / read
