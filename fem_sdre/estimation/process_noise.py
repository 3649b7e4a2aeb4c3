"""What the filter assumes of all that the reduced model lacks.

Its hidden vector has the state; a steady load, if there are setpoints; and at each point sensor,
the part of the field that the basis leaves out.
"""

import numpy as np

from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support.ranks import Array, length

RATIO = 2.0
"""Between levels of process noise. Level k is RATIO^-k of an upset, in each step."""
_MODEL_ERROR = 1e-5
"""The least error of a step, in each mode, relative to the distance from the target."""
_PLAIN = 0.3
"""Of an upset: a part without a preferred shape, since model errors have none."""
_SMOOTHER = 2.0
"""The weight, in process noise, of the leading shapes beside those of an upset."""
_GALERKIN = 3.0
"""How much more a reduced trajectory misses than the best one in its basis would."""
_UNSEEN, _UNSEEN_NOISE = 0.02, 0.1
"""The shares of an upset, and of process noise, that lie outside the basis."""
_TAIL = 0.5
"""The part outside the basis, over that in the last sixth of the modes."""
_CLOSURE = 4.0
"""Steps for which the effect of that part keeps its sign. White noise must be so much stronger."""
_MEMORY = 0.9
"""Of the part outside the basis, what lasts from one step to the next. It is not white."""
_PATIENCE = 10.0
"""Steps in which a load wanders by as much as would explain the process noise."""


class NoiseModel:
    """`H` has the sensors' values of the modes, or is None if the whole state is measured."""

    def __init__(
        self, model: ReducedModel, H: Array | None, kinds: Array | None, loads: bool
    ) -> None:
        self._model, r, dt = model, model.rank, model.setting.dt
        self.size = length(model.covariance_root)
        self.D, sensors = (
            _loads(model, H) if loads else np.zeros((r, 0)),
            0 if H is None else len(H),
        )
        self.count = r + self.D.shape[1] + sensors
        self.x, self.d, self.b = (
            slice(0, r),
            slice(r, self.count - sensors),
            slice(self.count - sensors, None),
        )
        self._heights = np.zeros(0) if kinds is None else _heights(model)[kinds]
        shapes = model.covariance_root @ model.covariance_root.T
        steady = np.ones(self.D.shape[1])
        plain = (_PLAIN * self.size) ** 2 / r
        wander = self.size / (dt * _PATIENCE * (length(self.D) or 1.0))
        self.upset = self._blocks(shapes, 0 * steady, _UNSEEN * self.size)
        # Slow modes carry most of what noise does to an estimate. Too little there costs coverage.
        smoother = shapes @ shapes * (self.size**2 / length(shapes) ** 2)
        self.process = self._blocks(
            (shapes + _SMOOTHER * smoother + plain * np.eye(r)) / (1 + _SMOOTHER),
            wander * steady,
            _UNSEEN_NOISE * self.size,
        )
        self.load = self._blocks(0 * shapes, steady, 0.0)
        self.transition = np.diag(np.r_[np.zeros(r), steady, np.full(sensors, _MEMORY)])
        self._tail = np.argsort(model.basis.importance)[: max(r // 6, 1)]
        self._tail_modes = np.eye(r)[:, self._tail]

    def _blocks(self, state: Array, load: Array, unseen: float) -> Array:
        matrix = np.diag(np.r_[np.zeros(len(state)), load, unseen * self._heights] ** 2)
        matrix[self.x, self.x] = state
        return matrix

    def unseen(self, e: Array) -> float:
        """How much the basis leaves out, at this distance from the target. The last modes tell."""
        share = max(_GALERKIN * self._model.truncation_error, 1e-4)
        return share * length(e) + _TAIL * length(e[self._tail])

    def closure(self, e: Array, transition: Array, P: Array) -> Array:
        """The covariance of what the part outside the basis does to the state in a step. It is
        taken to act as the last modes do, and to last. It fades as the state's covariance P comes
        to hold it, or it would feed on itself in modes that are neither damped nor seen."""
        tail = self._tail
        effect = transition[:, tail] - self._tail_modes
        outside = _TAIL * length(e[tail]) + self._model.truncation_error * length(e)
        lacking = max(outside**2 - P.diagonal()[tail].sum() / _CLOSURE, 0.0)
        return _CLOSURE * lacking / len(tail) * effect @ effect.T

    def relative(self, e: Array, error: float) -> Array:
        """The variances of a step's errors that go with the state. `error` is the integrator's."""
        r, unseen = self._model.rank, self.unseen(e)
        step = (
            _MODEL_ERROR * length(e)
            + (error + 0.1 * self._model.truncation_error * length(e)) / r**0.5
        )
        fresh = (1 - _MEMORY**2) ** 0.5 * unseen * self._heights
        return np.concatenate([np.full(r, step), np.zeros(self.D.shape[1]), fresh]) ** 2

    def first(self, e: Array) -> Array:
        return self._blocks(np.zeros((len(e), len(e))), np.zeros(self.D.shape[1]), self.unseen(e))


def _heights(model: ReducedModel) -> Array:
    """For each component, the usual value of a field whose coordinates have length one."""
    layout, basis = model.basis.layout, model.basis
    upset = (
        np.square(basis.modes @ model.covariance_root).sum(axis=1)
        / length(model.covariance_root) ** 2
    )
    if (algebraic := len(basis.scales) - model.rank) > 0:
        upset += np.square(basis.extra[:, :algebraic]).mean(axis=1)
    sums = [np.bincount(layout.kinds, w, len(layout.components)) for w in (upset, None)]
    total, count = layout.ranks.sum(np.array(sums))
    return np.sqrt(total / np.maximum(count, 1))


def _loads(model: ReducedModel, H: Array | None) -> Array:
    """The likeliest forces that give each steady reading. With as many as there are sensors, no
    steady misfit is left, and so no offset."""
    at = model.guess, model.reference, np.zeros(model.setting.inputs)
    J, B, spread = model.jacobian(*at), model.inputs(*at), model.covariance_root
    rate = max(10 / model.setting.t_end, float(abs(np.linalg.eigvals(J)).min()))
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    forces = rate * np.hstack(
        [spread, 0.5 * length(spread) * B, 0.03 * length(spread) * np.eye(len(B))]
    )
    if H is None or len(H) >= model.rank:
        return np.linalg.qr(forces.T, mode="r").T
    readings = H @ np.linalg.solve(1e-3 * rate * np.eye(len(J)) - J, forces)
    _, sizes, directions = np.linalg.svd(
        readings / np.maximum(np.linalg.norm(readings, axis=1, keepdims=True), 1e-300),
        full_matrices=False,
    )
    return forces @ directions[sizes > 1e-9 * sizes[0]].T
