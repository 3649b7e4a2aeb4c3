"""The filter's augmented state and its process noise: what it assumes of all that the model lacks.

The augmented state z = (x, d, b) has the model's state; the sizes of constant loads, if there are
setpoints; and at each sensor, the truncation error as a first-order Gauss-Markov process.
"""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics.model import DenseModel
from fem_sdre.estimation import tuning
from fem_sdre.support.ranks import Array, length


class Truncation(NamedTuple):
    """What a reduced basis leaves out. `error` is the relative error on its own snapshots, and
    `tail` numbers its least important modes. `heights` has, for each sensor, the typical reading of
    a field whose coordinates have length one."""

    error: float
    tail: Array
    heights: Array


class NoiseModel:
    """The slices `x`, `d` and `b` divide z. The columns of `D` are the loads' forces.

    `upset`, `process` and `load` are the covariances of a sudden disturbance of the state, of one
    step's process noise at the loudest level, and of a new load. `size` is an upset's length.
    """

    def __init__(self, model: DenseModel, D: Array, truncation: Truncation) -> None:
        (r, loads), sensors = D.shape, len(truncation.heights)
        self.D, self.truncation = D, truncation
        self.size, self.count = length(model.covariance_root), r + loads + sensors
        self.x, self.d, self.b = slice(0, r), slice(r, r + loads), slice(r + loads, None)
        shapes, ones = model.covariance_root @ model.covariance_root.T, np.ones(loads)
        self.upset = self._blocks(shapes, 0 * ones, tuning.UNSEEN_UPSET * self.size)
        smooth = shapes @ shapes * (self.size**2 / length(shapes) ** 2)
        isotropic = (tuning.ISOTROPIC * self.size) ** 2 / r * np.eye(r)
        wander = self.size / (model.setting.dt * tuning.LOAD_STEPS * (length(D) or 1.0))
        self.process = self._blocks(
            (shapes + tuning.SMOOTH_WEIGHT * smooth + isotropic) / (1 + tuning.SMOOTH_WEIGHT),
            wander * ones,
            tuning.UNSEEN_NOISE * self.size,
        )
        self.load = self._blocks(0 * shapes, ones, 0.0)
        self.transition = np.diag(np.r_[np.zeros(r), ones, np.full(sensors, tuning.MEMORY)])
        self._tail_modes = np.eye(r)[:, truncation.tail]

    def _blocks(self, state: Array, load: Array, unseen: float) -> Array:
        matrix = np.diag(np.r_[np.zeros(len(state)), load, unseen * self.truncation.heights] ** 2)
        matrix[self.x, self.x] = state
        return matrix

    def unseen(self, e: Array) -> float:
        """The length of the truncation error, at the distance e from the target."""
        share = max(tuning.GALERKIN * self.truncation.error, tuning.LEAST_UNSEEN)
        return share * length(e) + tuning.TAIL * length(e[self.truncation.tail])

    def closure(self, e: Array, transition: Array, P: Array) -> Array:
        """The covariance of the closure error: what the truncated modes do to the state in a step.

        They are taken to act as the last modes do. It fades as the state's covariance P comes to
        hold it, or it would feed on itself in modes that are neither damped nor seen.
        """
        error, tail, _ = self.truncation
        effect = transition[:, tail] - self._tail_modes
        outside = tuning.TAIL * length(e[tail]) + error * length(e)
        lacking = max(tuning.CLOSURE * outside**2 - P.diagonal()[tail].sum(), 0.0)
        return lacking / max(len(tail), 1) * effect @ effect.T

    def relative(self, e: Array, error: float) -> Array:
        """The variances of a step's errors that grow with e. `error` is the integrator's."""
        r = len(e)
        error = (
            tuning.INTEGRATOR_SHARE * error
            + tuning.STEP_TRUNCATION * self.truncation.error * length(e)
        )
        step = tuning.MODEL_ERROR * length(e) + error / r**0.5
        fresh = (1 - tuning.MEMORY**2) ** 0.5 * self.unseen(e) * self.truncation.heights
        return np.concatenate([np.full(r, step), np.zeros(self.D.shape[1]), fresh]) ** 2

    def first(self, e: Array) -> Array:
        """The covariance of z at the start: an error in the height of the guess e, and b."""
        state = tuning.GUESS_HEIGHT**2 * np.outer(e, e)
        return self._blocks(state, np.zeros(self.D.shape[1]), self.unseen(e))


def load_directions(model: DenseModel, mu: Array, H: Array | None) -> Array:
    """The likeliest forces that give each steady reading of the sensors H, as columns.

    This is the disturbance model of offset-free control: with as many loads as there are sensors,
    no steady misfit is left.
    """
    at = model.guess, mu, np.zeros(model.setting.inputs)
    J, B, root = model.jacobian(*at), model.inputs(*at), model.covariance_root
    rate = max(10 / model.setting.t_end, float(abs(np.linalg.eigvals(J)).min()))
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    others = np.hstack([tuning.LOAD_INPUTS * B, tuning.LOAD_ISOTROPIC * np.eye(len(B))])
    forces = rate * np.hstack([root, length(root) * others])
    if H is None or len(H) >= len(J):
        return np.linalg.qr(forces.T, mode="r").T
    readings = H @ np.linalg.solve(1e-3 * rate * np.eye(len(J)) - J, forces)
    readings /= np.maximum(np.linalg.norm(readings, axis=1, keepdims=True), 1e-300)
    _, sizes, directions = np.linalg.svd(readings, full_matrices=False)
    return forces @ directions[sizes > 1e-9 * sizes[0]].T
