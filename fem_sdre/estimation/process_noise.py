"""The filter's augmented state and its process noise: what it assumes of all that the model lacks.

The augmented state z = (x, d) has the model's state and, if there are setpoints, the sizes of some
constant loads.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fem_sdre.dynamics import DenseModel, Flow
from fem_sdre.estimation import tuning
from fem_sdre.estimation.square_root import root_of
from fem_sdre.rig.model import padded
from fem_sdre.support import Array, length


class Truncation(NamedTuple):
    """What a reduced basis leaves out. `error` is the relative error on its own snapshots, and
    `tail` numbers its least important modes."""

    error: float = 0.0
    tail: Array = np.zeros(0, int)

    def variance(self, e: Array) -> float:
        """Of the white noise that stands for this error, at the distance e from the target."""
        size = tuning.TAIL_SHARE * length(e[self.tail]) + self.error * length(e)
        return tuning.LASTING * size**2


class NoiseModel:
    """The slices `x` and `d` divide z. Of x, the `core` is the PDE's state, and the rest belongs to
    actuators and sensors, which no noise disturbs. The columns of `D` are the loads' forces.

    `upset`, `process` and `load` are the covariances of a sudden disturbance of the state, of one
    step's process noise at the loudest level, and of a new load. `size` is an upset's length.
    """

    def __init__(self, model: DenseModel, loads: Array, truncation: Truncation) -> None:
        rank, D = len(loads), padded(model, loads)
        self._truncation, self._identity = truncation, np.diag(1.0 * (np.arange(len(D)) < rank))
        self.D, self.size, self.count = D, length(model.covariance_root), sum(D.shape)
        self.core, self.x, self.d = slice(0, rank), slice(0, len(D)), slice(len(D), None)
        shapes, loads = model.covariance_root @ model.covariance_root.T, np.eye(D.shape[1])
        smooth = shapes @ shapes * (self.size**2 / length(shapes) ** 2)
        isotropic = (tuning.ISOTROPIC * self.size) ** 2 / rank * self._identity
        mixed = (shapes + tuning.SMOOTH_WEIGHT * smooth + isotropic) / (1 + tuning.SMOOTH_WEIGHT)
        wander = self.size / (model.setting.dt * tuning.LOAD_STEPS * (length(D) or 1.0))
        self.upset = block_diag(shapes, 0 * loads)
        self.process = block_diag(mixed, wander**2 * loads)
        self.load = block_diag(0 * shapes, loads)

    @cached_property
    def process_root(self) -> Array:
        return root_of(self.process)

    @cached_property
    def upset_root(self) -> Array:
        return root_of(self.upset + tuning.UPSET_NOISE * self.process)

    @cached_property
    def loose_root(self) -> Array:
        """A root of a covariance that admits any state that the plant could be in."""
        return tuning.LARGEST_UPSET * self.size * np.eye(self.count)

    def model_error(self, e: Array, flow: Flow, P: Array) -> Array:
        """The covariance of a step's errors that grow with the core's distance e from its target.

        One part is the closure error: the truncated modes are taken to act on the others as the
        last modes do. That fades as the state's covariance P comes to hold it, or it would feed on
        itself in modes that are neither damped nor seen.
        """
        (error, tail), distance = self._truncation, length(e)
        spread = (flow.error + tuning.STEP_TRUNCATION * error * distance) / len(e) ** 0.5
        effect = flow.transition[:, tail] - self._identity[:, tail]
        lacking = max(self._truncation.variance(e) - P.diagonal()[tail].sum(), 0.0)
        closure = lacking / max(len(tail), 1) * effect @ effect.T
        return closure + (tuning.MODEL_ERROR * distance + spread) ** 2 * self._identity


def load_directions(model: DenseModel, mu: Array, H: Array | None, conserved: Array) -> Array:
    """The likeliest forces that give each steady reading of the sensors H, as columns.

    This is the disturbance model of offset-free control: with as many loads as there are sensors,
    no steady misfit is left. No load changes a `conserved` amount: there would be no steady state.
    """
    at = model.guess, mu, np.zeros(model.setting.inputs)
    J, B, root = model.jacobian(*at), model.inputs(*at), model.covariance_root
    rate = max(10 / model.setting.t_end, float(abs(np.linalg.eigvals(J)).min()))
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    others = np.hstack([tuning.LOAD_INPUTS * B, tuning.LOAD_ISOTROPIC * np.eye(len(B))])
    forces = rate * np.hstack([root, length(root) * others])
    forces -= conserved @ (conserved.T @ forces)
    if H is None or len(H) >= len(J):
        return np.linalg.qr(forces.T, mode="r").T
    readings = H @ np.linalg.solve(1e-3 * rate * np.eye(len(J)) - J, forces)
    readings /= np.maximum(np.linalg.norm(readings, axis=1, keepdims=True), 1e-300)
    _, sizes, directions = np.linalg.svd(readings, full_matrices=False)
    return forces @ directions[sizes > 1e-9 * sizes[0]].T
