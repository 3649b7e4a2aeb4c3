"""The reduced model over an interval of one or more steps, under a constant input.

Everything is stated in z = (x - x0, u - u0, 1), about the interval's own start and input. The
linearised model is then z' = M z, and its running cost is z H z.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fem_sdre.control.mpc.preview import Reference
from fem_sdre.dynamics.schemes import SCHEMES
from fem_sdre.estimation.configuration import CONTINUOUS
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support.errors import NumericalError
from fem_sdre.support.ranks import Array, length

_PARTS = 4
"""Second-order steps in an interval, at most. A wave that turns by a quarter in the interval is
then 0.6% out of phase, and a constant input cannot steer a faster one anyway."""
_LINEAR = 1e-6
"""Of an interval's move. A nonlinear part that is smaller leaves the derivatives as they are."""


class Interval(NamedTuple):
    """From the state `start`, for so many `steps`. z becomes `transition` z, at the cost
    z `weights` z. `bend` is the length of what the nonlinear terms added to the `end`."""

    steps: int
    reference: Reference
    start: Array
    input: Array
    end: Array
    transition: Array
    weights: Array
    bend: float

    @property
    def cost(self) -> float:
        return float(self.weights[-1, -1])


class Rosenbrock:
    """An exponential Rosenbrock method of order three, with powers of the plant's own scheme in
    place of the exponential. So it is stable however stiff the model, and for a linear plant
    under the Euler scheme both the state and the cost are exact."""

    def __init__(self, model: ReducedModel, scheme: str, substeps: int) -> None:
        self._model, self._euler = model, scheme == "euler"
        self._scheme = SCHEMES["euler" if self._euler else "second-order"]
        self._substeps = _PARTS if scheme == CONTINUOUS else substeps
        self._identity = np.eye(model.rank + model.setting.inputs + 1)

    def over(self, steps: int, x: Array, u: Array, reference: Reference) -> Interval:
        model, r, h = self._model, len(x), steps * self._model.setting.dt
        count = steps * self._substeps if self._euler else min(steps * self._substeps, _PARTS)
        slopes, extended, tangent = self._slopes(x, u, reference)
        M = np.zeros_like(self._identity)
        M[:r, :-1], M[:r, -1] = slopes, self._rate(extended, u, reference)
        H = self._running_cost(extended, tangent, u, reference)
        S, G = _repeated(*self._substep(M, H, h / count), count)
        end = x + S[:r, -1]

        # What the linearisation misses grows with the square of time, and its slope with time.
        missed = (
            self._rate(model.extend(end, reference.parameters, u), u, reference) - M[:r] @ S[:, -1]
        )
        share = 1 / count if self._euler else 0.0
        mean, mean_square = (1 + share) / 2, (1 + share) * (2 + share) / 6
        bend = h * mean_square * missed
        if not length(bend) <= _LINEAR * length(S[:r, -1]):
            change = (self._slopes(end, u, reference)[0] - slopes) @ S[:-1, :-1]
            damping = self._identity[:r, :r] - h * mean_square * M[:r, :r]
            damped = _solve(damping, np.column_stack([h * mean * change, bend]))
            S[:r, :-1] += damped[:, :-1]
            bend = damped[:, -1]
        S[:r, -1] = 0  # the next interval measures from this one's end
        if not np.isfinite(length(bend) + length(S) + length(G)):
            raise NumericalError("the prediction is not finite")
        return Interval(steps, reference, x, u, end + bend, S, G, length(bend))

    def _rate(self, extended: Array, u: Array, reference: Reference) -> Array:
        model, mu = self._model, reference.parameters
        forces = model.equations.forces(extended, mu, u * model.setting.amplification(mu))
        return forces[: model.rank] + reference.load

    def _slopes(
        self, x: Array, u: Array, reference: Reference
    ) -> tuple[Array, Array, Array | None]:
        """The derivatives of the rate in (x, u). Then the extended state, and its own if it is
        more than x."""
        model, mu, r = self._model, reference.parameters, len(x)
        gains, equations = model.setting.amplification(mu), model.equations
        if model.plain:
            J = equations.jacobian(x, mu, u * gains)
            return np.hstack([J, equations.effects(x, mu) * gains]), x, None
        extended, *derivatives, _ = model.tangent(x, mu, u)
        T = np.hstack(derivatives)
        slopes = equations.jacobian(extended, mu, u * gains)[:r] @ T
        slopes[:, r:] += equations.effects(extended, mu)[:r] * gains
        return slopes, extended, T

    def _running_cost(
        self, extended: Array, T: Array | None, u: Array, reference: Reference
    ) -> Array:
        Q, R, r = self._model.Q, self._model.setting.control_weight, self._model.rank
        e, du, H = extended - reference.extended, u - reference.input, np.zeros_like(self._identity)
        Qe, Rdu = Q @ e, R @ du
        if T is None:
            H[:r, :r], H[:r, -1] = Q, Qe
        else:
            H[:-1, :-1], H[:-1, -1] = T.T @ Q @ T, Qe @ T
        H[r:-1, r:-1] += R
        H[r:-1, -1] += Rdu
        H[-1] = H[:, -1]
        H[-1, -1] = e @ Qe + du @ Rdu
        return H

    def _substep(self, M: Array, H: Array, h: float) -> tuple[Array, Array]:
        scheme, identity = self._scheme, self._identity
        stages = [_solve(identity - scheme.gamma * h * M, identity)]
        for _ in scheme.times[1:]:
            stages.append(stages[0] @ scheme.base(identity, stages))
        costs = [
            Y.T @ (h * weight * H) @ Y for weight, Y in zip(scheme.weights, stages, strict=True)
        ]
        return stages[-1], sum(costs[1:], costs[0])


def _repeated(S: Array, G: Array, count: int) -> tuple[Array, Array]:
    """The transition and the weights of so many equal steps, by doubling."""
    if count == 1:
        return S, G
    half, cost = _repeated(S, G, count // 2)
    whole, cost = half @ half, cost + half.T @ cost @ half
    return (whole @ S, G + S.T @ cost @ S) if count % 2 else (whole, cost)


def _solve(matrix: Array, rhs: Array) -> Array:
    _, _, solution, singular = lapack.dgesv(matrix, rhs)
    if singular:
        raise NumericalError("an implicit step of the prediction is singular")
    return solution
