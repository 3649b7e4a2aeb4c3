"""Carries the reduced state over one sample, with its derivatives."""

from typing import Any, NamedTuple, cast

import numpy as np

from fem_sdre.dynamics.model import Model, Parameters
from fem_sdre.dynamics.stepper import Stepper
from fem_sdre.reduced.exponential import Exponentials
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support.errors import NumericalError
from fem_sdre.support.ranks import SERIAL, Array, length

_STALE = 0.03
"""How much of a state a change of the Jacobian may move in one step, before it is renewed."""
_NEAR, _OLDEST = 0.02, 8
"""The Jacobian is not evaluated again while the state has moved by less than this share of an
upset, and each parameter by less than this share of itself, for at most so many steps."""
_MOST_SUBSTEPS = 32


class Prediction(NamedTuple):
    """The new `state`, and its derivatives in the old one, in the unknown parameters, and in a
    steady force. `error` estimates that of the integration."""

    state: Array
    transition: Array
    parameters: Array
    force: Array
    error: float = 0.0

    def then(self, later: "Prediction") -> "Prediction":
        Phi = later.transition
        carried = Phi @ self.parameters + later.parameters, Phi @ self.force + later.force
        return Prediction(later.state, Phi @ self.transition, *carried, self.error + later.error)


class ContinuousPredictor:
    """Cox and Matthews' exponential scheme of order three: exact for the linear part, however
    stiff. It takes substeps where the rest changes fast."""

    def __init__(self, model: ReducedModel, tolerance: float) -> None:
        self._model, self._tolerance, self._substeps = model, tolerance, 1
        self._phi: Exponentials | None = None
        self._size, self._seen, self._age = (
            length(model.covariance_root),
            (model.guess, model.reference),
            0,
        )

    def predict(
        self, x: Array, time: float, mu: Parameters, u: Array, load: Array, size: float
    ) -> Prediction:
        """Errors are measured against `size`, and against the step itself."""
        dt = self._model.setting.dt
        while True:
            h = dt / self._substeps
            found = self._substep(x, time, h, mu, u, load)
            for k in range(1, self._substeps):
                found = found.then(self._substep(found.state, time + k * h, h, mu, u, load))
            allowed = self._tolerance * (size + length(found.state - x))
            if found.error <= allowed or self._substeps == _MOST_SUBSTEPS:
                break
            self._substeps *= 2
        if not np.isfinite(found.state).all():
            self._substeps = 1
            raise NumericalError("the prediction is not finite")
        if found.error < allowed / 10:
            self._substeps = max(self._substeps // 2, 1)
        return found._replace(error=0.1 * found.error)  # it is that of the order below

    def _has_moved(self, x: Array, mu: Array) -> bool:
        """Whether the Jacobian is worth another look."""
        self._age += 1
        near = length(x - self._seen[0]) <= _NEAR * self._size
        near &= bool((abs(mu - self._seen[1]) <= _NEAR * abs(mu)).all())
        return not near or self._age > _OLDEST

    def _substep(
        self, x: Array, time: float, h: float, mu: Parameters, u: Array, load: Array
    ) -> Prediction:
        model, phi = self._model, self._phi
        first, middle, last = mu(time), mu(time + h / 2), mu(time + h * (1 - 1e-9))
        rate, before = model.rate(x, first, u), model.sensitivities(x, first, u)
        if phi is None or phi.step != h or self._has_moved(x, middle):
            J, self._seen, self._age = model.jacobian(x, middle, u), (x, middle), 0
            if not np.isfinite(length(J)):
                return Prediction(np.nan * x, J, before, J, np.inf)
            if phi is None or phi.step != h or length(phi.first @ (J - phi.matrix)) > _STALE:
                phi = self._phi = Exponentials(J, h)
        half = x + phi.half @ (rate + load)
        bend = model.rate(half, middle, u) - rate - phi.matrix @ (half - x)
        whole = x + phi.first @ (rate + load + 2 * bend)
        later = model.rate(whole, last, u) - rate - phi.matrix @ (whole - x)
        after = model.sensitivities(whole, last, u)
        new = x + phi.first @ (rate + load) + 4 * (phi.second - 2 * phi.third) @ bend
        new += (4 * phi.third - phi.second) @ later
        direct = phi.first @ before + phi.second @ (after - before)
        return Prediction(new, phi.exponential, direct, phi.first, length(new - whole))


class _Loaded:
    """The part of a reduced model that a `Stepper` uses, with a steady force added."""

    ranks = SERIAL

    def __init__(self, model: ReducedModel) -> None:
        self._model, self.load = model, np.zeros(model.rank)
        self.setting, self.bulk, self.factorisation_cost = model.setting, model.bulk, 2
        self.mass, self.sizes, self.linearise = model.mass, model.sizes, model.linearise

    def rate(self, x: Array, mu: Array, u: Array) -> Array:
        return self._model.rate(x, mu, u) + self.load


class SchemePredictor:
    """For a plant that takes the steps of one of our schemes, as a simulated one does."""

    def __init__(self, model: ReducedModel, scheme: str, substeps: int) -> None:
        self._model, self._loaded = model, _Loaded(model)
        self._stepper = Stepper(cast(Model, self._loaded), 1e-8, substeps, scheme)

    def predict(
        self, x: Array, time: float, mu: Parameters, u: Array, load: Array, size: Any
    ) -> Prediction:
        model, stepper, self._loaded.load = self._model, self._stepper, load
        scheme, identity = stepper.scheme, np.eye(model.rank)
        r = model.rank
        # The derivatives in state, force and parameters, side by side, go through the same stages.
        D = np.eye(r, 2 * r + len(model.setting.unknown))
        for substep in stepper.step(x, time, mu, u):
            h, stages = scheme.gamma * substep.dt, list[Array]()
            for at in zip(substep.states, substep.parameters, substep.inputs, strict=True):
                pushed = scheme.base(D, stages).copy()
                pushed[:, r : 2 * r] += h * identity
                pushed[:, 2 * r :] += h * model.sensitivities(*at)
                stages.append(model.linearise(*at, h).solve(pushed))
            D = stages[-1]
        return Prediction(substep.states[-1], D[:, :r], D[:, 2 * r :], D[:, r : 2 * r])
