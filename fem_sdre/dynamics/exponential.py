"""Cox and Matthews' exponential Runge-Kutta method of order three (ETD3RK), with step control.

It is exact for the linear part of a dense model, however stiff. Any matrix near the Jacobian may
serve as that part, so its matrix functions are kept from step to step.
"""

import math

import numpy as np

from fem_sdre.dynamics.flow import Flow, Partials
from fem_sdre.dynamics.model import DenseModel, Parameters
from fem_sdre.dynamics.setting import NUDGE
from fem_sdre.support.errors import NumericalError
from fem_sdre.support.pickling import record
from fem_sdre.support.ranks import Array, length
from fem_sdre.support.state import Stateful

_STALE = 0.03
"""The matrix functions are renewed once the Jacobian's change moves a state by this share."""
_NEAR, _OLDEST = 0.02, 8
"""The Jacobian is not evaluated again while the state has moved by less than this share of a
typical disturbance, and each parameter by less than this share of itself, for so many steps."""
_MOST_SUBSTEPS = 32
_TERMS = 9
"""Terms of the Taylor series, on a matrix of norm 1/2: the error is then below 1e-11."""


class Exponentials:
    """exp(h J), and h phi_k(h J) for k = 1, 2, 3, with phi_k(z) = sum_j z^j / (j + k)!.

    `half` is (h / 2) phi_1(h J / 2). All come from one scaling and doubling.
    """

    def __init__(self, matrix: Array, step: float) -> None:
        self.matrix, self.step = matrix, step
        n, norm = len(matrix), step * abs(matrix).sum(axis=0).max()
        doublings = max(math.ceil(math.log2(2 * norm + 1e-300)), 1)
        Z, identity = matrix * (step / 2**doublings), np.eye(n)
        phi = np.empty((4, n, n))
        series = identity / math.factorial(_TERMS + 2)
        for k in range(_TERMS + 1, -1, -1):
            series = Z @ series + identity / math.factorial(k)
            if k < 4:
                phi[k] = series
        # phi_k(2 Z) = (exp(Z) phi_k(Z) + sum_j phi_j(Z) / (k - j)!) / 2^k
        mixing = np.array([[0, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [0, 0.5, 1, 1]])
        halving = 0.5 ** np.arange(4)[:, None, None]
        for _ in range(doublings):
            self.half = step / 2 * phi[1]
            phi = (phi[0] @ phi + (mixing @ phi.reshape(4, -1)).reshape(phi.shape)) * halving
        self.exponential = phi[0]
        self.first, self.second, self.third = step * phi[1:]


class ExponentialIntegrator(Stateful):
    """Doubles its substeps until the estimated error is within the `tolerance`, and halves them
    when the error is a tenth of that."""

    STATE = ("_substeps", "_phi", "_seen", "_age")

    def __init__(self, model: DenseModel, tolerance: float) -> None:
        self._model, self._tolerance = model, tolerance
        self._near = _NEAR * length(model.covariance_root)
        self._phi: Exponentials | None = None
        self._seen: tuple[Array, ...] = ()
        self._substeps, self._age = 1, 0

    def flow(
        self,
        x: Array,
        u: Array,
        mu: Parameters,
        t0: float,
        t1: float,
        load: Array | float,
        scale: float,
        partials: Partials,
    ) -> Flow:
        """As `System.flow`. The substeps are counted for each sample."""
        setting = self._model.setting
        samples = setting.samples(t0, t1)
        while True:
            count = math.ceil(samples) * self._substeps
            h = samples * setting.dt / count
            found = self._substep(x, u, mu, t0, h, load, partials)
            for k in range(1, count):
                found = found.then(self._substep(found.state, u, mu, t0 + k * h, h, load, partials))
            allowed = self._tolerance * (scale + length(found.state - x))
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
        near = length(x - self._seen[0]) <= self._near
        near &= bool((abs(mu - self._seen[1]) <= _NEAR * abs(mu)).all())
        return not near or self._age > _OLDEST

    def _substep(
        self,
        x: Array,
        u: Array,
        mu: Parameters,
        time: float,
        h: float,
        load: Array | float,
        partials: Partials,
    ) -> Flow:
        model, phi = self._model, self._phi
        first, middle, last = mu(time), mu(time + h / 2), mu(time + h * (1 - NUDGE))
        rate, before = model.rate(x, first, u), partials(x, first, u)
        if phi is None or phi.step != h or self._has_moved(x, middle):
            J, self._seen, self._age = model.jacobian(x, middle, u), (x, middle), 0
            if not np.isfinite(length(J)):
                return Flow(np.nan * x, J, J, before, np.inf)
            if phi is None or phi.step != h or length(phi.first @ (J - phi.matrix)) > _STALE:
                phi = self._phi = Exponentials(J, h)
        half = x + phi.half @ (rate + load)
        midway = model.rate(half, middle, u) - rate - phi.matrix @ (half - x)
        whole = x + phi.first @ (rate + load + 2 * midway)
        later = model.rate(whole, last, u) - rate - phi.matrix @ (whole - x)
        new = x + phi.first @ (rate + load) + 4 * (phi.second - 2 * phi.third) @ midway
        new += (4 * phi.third - phi.second) @ later
        constants = phi.first @ before + phi.second @ (partials(whole, last, u) - before)
        return Flow(new, phi.exponential, phi.first, constants, length(new - whole))


record(ExponentialIntegrator, Exponentials)
