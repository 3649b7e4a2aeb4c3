"""Turns a measurement into data for the filter."""

import numpy as np

from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.faults import Faults
from fem_sdre.estimation.filter_bank import Observation
from fem_sdre.estimation.process_noise import NoiseModel
from fem_sdre.mesh.layout import DYNAMIC
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support.ranks import Array


class MeasurementModel:
    """It owns the `noise_model`, whose shape depends on the sensors. `exact` says that the whole
    state is measured without noise. `floor` is the error that a reading leaves of the state."""

    def __init__(self, config: Configuration, model: ReducedModel) -> None:
        self._model, self._noise, sites = model, config.noise, config.sites
        basis, loads, r = model.basis, config.setting.has_setpoints, model.rank
        self.faults: Faults | None = None
        if sites is None:
            self.noise_model = NoiseModel(model, None, None, loads)
            self._covariance = basis.noise_covariance(self._noise)
            self.floor = float(np.sqrt(self._covariance.diagonal().min()))
        else:
            self._H, self._offset = basis.at(sites)
            H = (
                self._H
                @ model.tangent(model.guess, model.reference, np.zeros(model.setting.inputs)).state
            )
            self.noise_model = NoiseModel(model, H, sites.kinds, loads)
            self._covariance = np.diag(self._noise**2)
            seen = np.linalg.norm(H @ model.covariance_root, axis=1) / self.noise_model.size
            self.floor = float((self._noise / np.maximum(seen, 1e-300)).min())
            names = [basis.layout.components[k].name for k in sites.kinds]
            labels = [
                f"Sensor {k + 1} ({name} at {', '.join(f'{x:.4g}' for x in point)})"
                for k, (name, point) in enumerate(zip(names, sites.points, strict=True))
            ]
            self.faults = Faults(labels, self._noise, config.log)
        self.exact = sites is None and not self._covariance.any()
        self._whole = np.eye(r, self.noise_model.count)

    def state(self, x: Array, theta: Array) -> Observation:
        return Observation(x, self._whole, np.zeros((len(x), len(theta))), theta, self._covariance)

    def nodes(self, values: Array, theta: Array, mu: Array, u: Array) -> Observation:
        """All ranks' nodal values, of which some are missing."""
        model, basis = self._model, self._model.basis
        stack, layout, r = basis.ranks.stack, basis.layout, model.rank
        used = ~np.isnan(values) & stack(layout.rows(layout.playing(DYNAMIC)))
        still = stack(basis.lift(model.extend(np.zeros(r), mu, u)))
        values, H = (values - still)[used], stack(basis.modes)[used]
        heights = np.sqrt(np.square(H).mean(axis=1, keepdims=True))
        outside = (
            1e-4
            * np.linalg.norm(values / np.maximum(heights[:, 0], 1e-300))
            / max(H.size, 1) ** 0.5
        )
        errors = np.hypot(
            stack(self._noise)[used],
            max(outside, 1e-9 * self.noise_model.size) * np.mean(heights) if H.size else 0,
        )
        R = np.linalg.qr(np.column_stack([H, values]) / errors[:, None], mode="r")[:r]
        return Observation(
            R[:, -1], R[:, :-1] @ self._whole, np.zeros((len(R), len(theta))), theta, np.eye(len(R))
        )

    def sensors(self, values: Array, x: Array, theta: Array, mu: Array, u: Array) -> Observation:
        """Linearised about x and theta."""
        model, noise_model = self._model, self.noise_model
        H, G = np.zeros((len(values), noise_model.count)), np.zeros((len(values), len(theta)))
        H[:, noise_model.x], H[:, noise_model.b] = self._H[:, noise_model.x], np.eye(len(values))
        values = values - self._offset
        if not model.plain:
            tangent = model.tangent(x, mu, u)
            H[:, noise_model.x], G = (
                self._H @ tangent.state,
                self._H @ tangent.parameters[:, : len(theta)],
            )
            values = values - self._H @ tangent.extended + H[:, noise_model.x] @ x
        return Observation(values, H, G, theta, self._covariance)
