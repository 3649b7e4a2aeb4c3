"""Cox and Matthews' exponential Runge-Kutta method of order three (ETD3RK), with step control.

It is exact for the linear part of a dense model, however stiff. Any matrix near the Jacobian may
serve as that part, so its matrix functions are kept from step to step.
"""

import math
from typing import TypeVar

import numpy as np

from fem_sdre.dynamics.model import DenseModel, coupled_move
from fem_sdre.dynamics.schedule import Inputs
from fem_sdre.dynamics.schemes import CONTINUOUS
from fem_sdre.dynamics.setting import NUDGE
from fem_sdre.dynamics.system import Flow, Forcing, Sensors, System
from fem_sdre.support import Array, NumericalError, length

D = TypeVar("D", bound=DenseModel)
_STALE = 0.03
"""The matrix functions are renewed once the Jacobian's change moves a state by this share in a
step, and sooner under a tolerance below 1e-4. That bounds the error of the derivatives."""
_NEAR, _OLDEST = 0.02, 8
"""The Jacobian is not evaluated again while the state has moved by less than this share of a
typical disturbance, and each parameter by less than this share of itself, for so many steps."""
_MOST_PARTS, _MOST_STEPS = 32, 256
"""A step is at most one sample long, unless a gap in the samples would take more than the second
number of them. It is cut into at most the first number of parts."""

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


class ContinuousSystem(System[D]):
    """Doubles its steps in a sample until the estimated error is within the `tolerance`, and halves
    them when the error is a tenth of that."""

    scheme, substeps = CONTINUOUS, 1
    STATE = ("_parts", "_phi", "_seen", "_age")

    def __init__(self, model: D, tolerance: float, measure: Sensors | None = None) -> None:
        self.model, self.measure, self._tolerance = model, measure, tolerance
        self._stale = _STALE * min(tolerance / 1e-4, 1.0)
        self._near = _NEAR * length(model.covariance_root)
        self._phi: Exponentials | None = None
        self._seen: tuple[Array, ...] = ()
        self._parts, self._age = 1, 0

    def flow(self, x: Array, forcing: Forcing, t0: float, t1: float, scale: float = 0.0) -> Flow:
        setting = self.model.setting
        samples = setting.samples(t0, t1)
        while True:
            count = min(math.ceil(samples), _MOST_STEPS) * self._parts
            h = samples * setting.dt / count
            found = self._step(x, forcing, t0, h)
            for k in range(1, count):
                found = found.then(self._step(found.state, forcing, t0 + k * h, h))
            allowed = self._tolerance * (scale + length(found.state - x))
            if found.error <= allowed or self._parts == _MOST_PARTS:
                break
            self._parts *= 2
        if not np.isfinite(found.state).all():
            self._parts = 1
            raise NumericalError("the prediction is not finite")
        if found.error < allowed / 10:
            self._parts = max(self._parts // 2, 1)
        return found._replace(error=0.1 * found.error)  # it is that of the order below

    def follow(self, x: Array, forcing: Forcing, inputs: Inputs, t0: float, t1: float) -> Array:
        return self.flow_under(x, forcing, inputs, t0, t1, self._near).state

    def _has_moved(self, x: Array, mu: Array) -> bool:
        """Whether the Jacobian is worth another look."""
        self._age += 1
        near = length(x - self._seen[0]) <= self._near
        near &= bool((abs(mu - self._seen[1]) <= _NEAR * abs(mu)).all())
        return not near or self._age > _OLDEST

    def _step(self, x: Array, forcing: Forcing, time: float, h: float) -> Flow:
        model, phi, (u, mu, load, _) = self.model, self._phi, forcing
        first, middle, last = mu(time), mu(time + h / 2), mu(time + h * (1 - NUDGE))
        if model.coupling is not None:
            load = load + coupled_move(model, first, last) / h
        rate, before = model.rate(x, first, u), forcing.partials(model, x, first, u)
        if phi is None or phi.step != h or self._has_moved(x, middle):
            J, self._seen, self._age = model.jacobian(x, middle, u), (x, middle), 0
            if not np.isfinite(length(J)):
                return Flow(np.nan * x, J, J, before, np.inf)
            if phi is None or phi.step != h or length(phi.first @ (J - phi.matrix)) > self._stale:
                phi = self._phi = Exponentials(J, h)
        half = x + phi.half @ (rate + load)
        midway = model.rate(half, middle, u) - rate - phi.matrix @ (half - x)
        whole = x + phi.first @ (rate + load + 2 * midway)
        later = model.rate(whole, last, u) - rate - phi.matrix @ (whole - x)
        new = x + phi.first @ (rate + load) + 4 * (phi.second - 2 * phi.third) @ midway
        new += (4 * phi.third - phi.second) @ later
        after = forcing.partials(model, whole, last, u)
        constants = phi.first @ before + phi.second @ (after - before)
        return Flow(new, phi.exponential, phi.first, constants, length(new - whole))
