"""The reduced model. Nothing in its step depends on the size of the mesh."""

from dataclasses import dataclass, field
from os import PathLike

import numpy as np
from scipy.linalg import lapack

from fem_sdre.core.errors import NumericalError
from fem_sdre.core.model import Setting
from fem_sdre.core.ranks import SERIAL, Array, Ranks
from fem_sdre.reduced.basis import Basis
from fem_sdre.reduced.file import read, write
from fem_sdre.reduced.interpolant import Interpolant
from fem_sdre.riccati.dense import WarmRiccati, inverse_root


@dataclass(eq=False, repr=False)
class ReducedModel:
    """x' = sum_j mu_j A_j(x) x + B(x) u in POD coordinates, where the mass matrix is I.

    Made by `reduce` or `load_model`. Each A_j(x) is A_j(0), projected exactly, plus DEIM
    interpolants sum_q c(y(point_q)) T_q; so is B(x). It holds no unknown parameter's true value.
    """

    setting: Setting
    basis: Basis
    initial: Array
    linear: Array
    nonlinear: tuple[Interpolant, ...]
    B: Array
    actuation: tuple[Interpolant, ...]
    C: Array
    signature: Array
    """The full-order terms and inputs at `probe`, projected: it tells problems apart."""
    probe: Array
    warnings: tuple[str, ...] = ()
    ranks: Ranks = field(default=SERIAL, init=False)
    factorisation_cost: int = field(default=4, init=False)

    def __repr__(self) -> str:
        return f"ReducedModel(rank={self.rank}, parameters={self.setting.names})"

    @property
    def rank(self) -> int:
        """The number of POD modes."""
        return len(self.initial)

    @property
    def deim_points(self) -> tuple[int, ...]:
        """The number of interpolation points of each nonlinear term, then of each actuator."""
        return tuple(part.points for part in (*self.nonlinear, *self.actuation))

    @property
    def nodes(self) -> Array:
        """Where the values of a whole-state measurement belong, as (nodes, dimension)."""
        return self.basis.nodes

    def place_sensors(self, count: int) -> Array:
        """Points that tell the POD modes apart well, as (count, dimension)."""
        return self.basis.place(count)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to one file, atomically. Under MPI every rank must call this."""
        write(path, vars(self))

    def operator(self, x: Array, mu: Array) -> Array:
        """A(x; mu)."""
        A = (mu @ self.linear.reshape(len(mu), -1)).reshape(self.linear.shape[1:])
        for part in self.nonlinear:
            A += mu[part.owner] * part.matrix(x)
        return A

    def jacobian(self, x: Array, mu: Array, u: Array) -> Array:
        J = self.operator(x, mu)
        for part in self.nonlinear:
            J += mu[part.owner] * part.derivative(x, x)
        for part in self.actuation:
            J += part.derivative(x, u[part.owner : part.owner + 1])
        return J

    def mass(self, x: Array) -> Array:
        return x

    def rate(self, x: Array, mu: Array) -> Array:
        return self.operator(x, mu) @ x

    def terms(self, x: Array) -> Array:
        rows = self.linear @ x
        for part in self.nonlinear:
            rows[part.owner] += part.matrix(x) @ x
        return rows.T

    def inputs(self, x: Array) -> Array:
        B = self.B.copy() if self.actuation else self.B
        for part in self.actuation:
            B[:, part.owner] += part.matrix(x)[:, 0]
        return B

    def outputs(self, x: Array) -> Array:
        return self.C @ x

    def linearise(self, x: Array, mu: Array, u: Array, dt: float) -> "_Inverse":
        return _Inverse(np.eye(self.rank) - dt * self.jacobian(x, mu, u))

    def gain_solver(self) -> "_DenseGains":
        return _DenseGains(self)


def load_model(path: str | PathLike[str]) -> ReducedModel:
    """Open a model that `ReducedModel.save` or ``fem-sdre reduce`` wrote.

    This needs only NumPy and SciPy, and runs no code from the file.
    """
    return ReducedModel(**read(path))


class _Inverse:
    def __init__(self, matrix: Array) -> None:
        _, _, self._inverse, singular = lapack.dgesv(matrix, np.eye(len(matrix)))
        if singular:
            raise NumericalError("the matrix of the implicit step is singular")

    def solve(self, rhs: Array) -> Array:
        return self._inverse @ rhs

    def close(self) -> None:
        """Nothing to release."""


class _DenseGains:
    def __init__(self, model: ReducedModel) -> None:
        self._model = model
        self._L = inverse_root(model.setting.control_weight)
        self._Q = model.C.T @ model.C
        self._riccati = WarmRiccati()

    def gain(self, x: Array, mu: Array) -> Array:
        B = self._model.inputs(x) @ self._L
        X = self._riccati.solve(self._model.operator(x, mu), B, self._Q)
        return self._L @ (B.T @ X)

    def close(self) -> None:
        """Nothing to release."""
