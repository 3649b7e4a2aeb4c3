"""The measurement function of the reduced model."""

import numpy as np

from fem_sdre.dynamics import Reading, parameter_step
from fem_sdre.mesh.layout import Sites
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.reduced.readout import Readout
from fem_sdre.support import Array


class ReducedSensors:
    """Point sensors at some `sites`, or by default the problem's own sensors, before their lags,
    dead times and offsets."""

    def __init__(self, model: ReducedModel, sites: Sites | None = None) -> None:
        readout = model.readout if sites is None else Readout(*model.basis.at(sites), np.empty(0))
        assert readout is not None
        self._model, self._readout, setting = model, readout, model.setting
        self._unmoved = [
            np.zeros((len(readout.H), n)) for n in (len(setting.unknown), setting.inputs)
        ]

    def values(self, x: Array, u: Array, mu: Array) -> Array:
        model = self._model
        return self._readout.values(model.extend(x, mu, u), mu, model.setting.drive(u, mu))

    def __call__(self, x: Array, u: Array, mu: Array) -> Reading:
        model, readout, setting = self._model, self._readout, self._model.setting
        if model.plain and readout.is_affine:
            return Reading(readout.H @ x + readout.offset, readout.H, *self._unmoved)
        (s, state, inputs, parameters), w = model.tangent(x, mu, u), setting.drive(u, mu)
        H = readout.slope(s, mu, w)
        inputs, parameters = H @ inputs, H @ parameters
        if readout.balance is not None:
            inputs += readout.balance.effects(s, mu)[:, : len(u)] * setting.amplification(mu)
        if len(setting.unknown) and not readout.is_affine:
            parameters += self._explicit(s, u, mu)
        return Reading(readout.values(s, mu, w), H @ state, parameters, inputs)

    def _explicit(self, s: Array, u: Array, mu: Array) -> Array:
        """The derivatives in the unknown parameters at a fixed s, by central differences."""
        setting = self._model.setting
        sizes = np.array([parameter_step(setting, j, mu) for j in setting.unknown])
        steps = np.eye(len(mu))[:, setting.unknown] * sizes
        MU = mu[:, None] + np.hstack([steps, -steps])
        S, U = (np.repeat(a[:, None], MU.shape[1], axis=1) for a in (s, u))
        ahead, behind = np.hsplit(self._readout.values(S, MU, setting.drive(U, MU)), 2)
        return (ahead - behind) / (2 * sizes)
