"""State-dependent Riccati equation (SDRE) feedback on the full-order model.

Each gain comes from a low-rank Riccati solver that recycles its basis, or by secant extrapolation
from the last two. The module also finds the growth rate of the open loop, and tests that the
actuators can stabilise it (the Hautus test).
"""

from contextlib import closing
from weakref import WeakKeyDictionary

import numpy as np

from fem_sdre.dynamics import Frozen, Target
from fem_sdre.full.discretisation import Discretisation
from fem_sdre.full.secant import Secant
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.dense.solvers import inverse_root
from fem_sdre.riccati.hautus import UNREACHABLE
from fem_sdre.riccati.low_rank.recycled import RecycledRiccati
from fem_sdre.riccati.spectra.rightmost import rightmost_modes, warn_of_round_off
from fem_sdre.support import Array, NotStabilisableError, RiccatiError, WarningLog

_ROUGH_GAIN = 1e-3  # such gains are for samples, whose modes count too and are far apart
_ROUGH_REACH, _CLEAR_REACH = 1e-3, 0.02
"""The first is the reach that a rough search for modes resolves, in half the solves. Its errors
cannot feign a reach as large as the second."""
_PASSED = WeakKeyDictionary[Discretisation, bytes]()
"""The parameters at which `growth_rate` last passed a model. With them, a run and its offline stage
search only once."""


class FullGains:
    """The `GainSolver` of the full-order model. Each gain is good to a relative `tolerance`."""

    def __init__(self, model: Discretisation, tolerance: float, least_reach: float) -> None:
        costs = model.costs
        C = np.sqrt(costs.weights)[:, None] * costs.C
        pencil = model.pencil()
        start, model.known_modes = model.known_modes, None
        self.riccati = RecycledRiccati(pencil, C, tolerance, least_reach, costs.W, start)
        self._secant = Secant(model.pattern, pencil, tolerance, self.riccati.slowest_decay)
        self._predicts = pencil.constraints is None and tolerance < _ROUGH_GAIN
        self._model, self._L = model, inverse_root(model.setting.control_weight)

    def close(self) -> None:
        self._secant.close()
        self.riccati.close()

    def gain(self, x: Array, target: Target) -> Array:
        A, B = self._matrices(x, target)
        K = self._secant.gain(A, B)
        return self._L.dot(self._solved(A, B) if K is None else K)

    def frozen(self, x: Array, target: Target) -> Frozen:
        """On the basis of the continuous equation, which holds what the gain can act on."""
        self._secant.forget()
        self.riccati.gain(*self._matrices(x, target))
        return self.riccati.frozen(self._L)

    def _matrices(self, x: Array, target: Target) -> tuple[Sparse, Array]:
        """A(x), and B(x) with the weight R folded in."""
        model = self._model
        B = model.input_operator(x, target).dot(self._L)
        A = model.operator(x, target)
        if not np.isfinite(A.mat.norm() + model.ranks.norm(B)):
            raise RiccatiError("A(x) or B(x) holds values that are not finite at this state.")
        return A, B

    def _solved(self, A: Sparse, B: Array) -> Array:
        try:
            K = self.riccati.gain(A, B)
        except BaseException:
            self._secant.forget()
            raise
        if self._predicts:
            if self.riccati.rebased:
                self._secant.forget()
            self._secant.record(A, B, K)
        return K


def growth_rate(model: Discretisation, target: Target, start: Array, log: WarningLog) -> float:
    """The largest real part of an eigenvalue at the target. Raises if a growing mode is out of the
    actuators' reach, and tells the `log` if round-off hides one.

    Where nothing grows at the target, as under a diffusion that vanishes there, only a failure at
    the `start` too shows that no feedback can work.
    """
    B = [model.input_operator(x, target) for x in (target.state, start)]
    inputs = np.hstack(B) if model.actuation or model.storage else B[0]
    for x in (target.state, start):
        rate = 0.0
        try:
            with closing(model.pencil()) as pencil:
                frozen, count = pencil.freeze(model.operator(x, target)), model.setting.inputs
                shift = pencil.shift
                modes = rightmost_modes(pencil, frozen, None, count, _ROUGH_REACH)
                warn_of_round_off(modes.rates, modes.zero, shift, log)
                rate = float(modes.rates.max())
                try:
                    modes.require_reach(pencil, inputs, _CLEAR_REACH)
                except NotStabilisableError:
                    modes = rightmost_modes(pencil, frozen, modes.W, count)
                    modes.require_reach(pencil, inputs, UNREACHABLE)
                if pencil.iterative:  # elsewhere a search is cheap, and no result should differ
                    model.known_modes = modes.W
            break
        except RiccatiError:
            if x is start or rate * model.setting.t_end > 1e-6:
                raise
    _PASSED[model] = target.parameters.tobytes()
    return rate


def require_stabilisable(model: Discretisation, target: Target, start: Array) -> None:
    """Raises as `growth_rate` does, unless these parameters have just passed that test."""
    if model.ranks.sum(float(_PASSED.get(model) != target.parameters.tobytes())):
        growth_rate(model, target, start, WarningLog(speak=False))
