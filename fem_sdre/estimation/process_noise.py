"""The filter's augmented state and its process noise: what it assumes of all that the model lacks.

The augmented state z = (x, d) has the model's state and, if there are setpoints, the sizes of some
constant loads.
"""

import numpy as np
from scipy.linalg import block_diag

from fem_sdre.dynamics.model import DenseModel
from fem_sdre.estimation import tuning
from fem_sdre.support.ranks import Array, length


class NoiseModel:
    """The slices `x` and `d` divide z. The columns of `D` are the loads' forces.

    `upset`, `process` and `load` are the covariances of a sudden disturbance of the state, of one
    step's process noise at the loudest level, and of a new load. `size` is an upset's length.
    """

    def __init__(self, model: DenseModel, D: Array) -> None:
        self.D, self.size, self.count = D, length(model.covariance_root), sum(D.shape)
        self.x, self.d = slice(0, len(D)), slice(len(D), None)
        shapes, loads = model.covariance_root @ model.covariance_root.T, np.eye(D.shape[1])
        smooth = shapes @ shapes * (self.size**2 / length(shapes) ** 2)
        isotropic = (tuning.ISOTROPIC * self.size) ** 2 / len(D) * np.eye(len(D))
        mixed = (shapes + tuning.SMOOTH_WEIGHT * smooth + isotropic) / (1 + tuning.SMOOTH_WEIGHT)
        wander = self.size / (model.setting.dt * tuning.LOAD_STEPS * (length(D) or 1.0))
        self.upset = block_diag(shapes, 0 * loads)
        self.process = block_diag(mixed, wander**2 * loads)
        self.load = block_diag(0 * shapes, loads)


def load_directions(model: DenseModel, mu: Array, H: Array | None) -> Array:
    """The likeliest forces that give each steady reading of the sensors H, as columns.

    This is the disturbance model of offset-free control: with as many loads as there are sensors,
    no steady misfit is left.
    """
    at = model.guess, mu, np.zeros(model.setting.inputs)
    J, B, root = model.jacobian(*at), model.inputs(*at), model.covariance_root
    rate = max(10 / model.setting.t_end, float(abs(np.linalg.eigvals(J)).min()))
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    forces = rate * np.hstack([root, tuning.LOAD_INPUTS * length(root) * B])
    if H is None or len(H) >= len(J):
        return np.linalg.qr(forces.T, mode="r").T
    readings = H @ np.linalg.solve(1e-3 * rate * np.eye(len(J)) - J, forces)
    readings /= np.maximum(np.linalg.norm(readings, axis=1, keepdims=True), 1e-300)
    _, sizes, directions = np.linalg.svd(readings, full_matrices=False)
    return forces @ directions[sizes > 1e-9 * sizes[0]].T
