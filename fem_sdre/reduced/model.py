"""The POD-Galerkin reduced model, with DEIM for its nonlinear terms.

It is a `DenseModel`: nothing in its equations depends on the size of the mesh.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import Frozen, Inequalities, Setting, Target, line_rule, parameter_step
from fem_sdre.dynamics.conserved import conserved_amounts
from fem_sdre.linalg.dense import Inverse, solve
from fem_sdre.mesh.layout import DYNAMIC
from fem_sdre.reduced.basis import Basis
from fem_sdre.reduced.equations import Equations
from fem_sdre.reduced.file import read, write
from fem_sdre.reduced.limits import LimitPoints
from fem_sdre.reduced.readout import Readout
from fem_sdre.riccati.dense.solvers import WarmRiccati, inverse_root
from fem_sdre.support import SERIAL, Array, InputError, NumericalError, Stateful, length
from fem_sdre.support.pickling import Versioned


class Tangent(NamedTuple):
    """An extended state, and its derivatives in state, inputs and unknown parameters."""

    extended: Array
    state: Array
    inputs: Array
    parameters: Array


@dataclass(eq=False, repr=False)
class ReducedModel(Versioned):
    """x' = F(x, mu, u) in POD coordinates, made by `reduce` or `load_model`.

    Linear and quadratic terms are projected exactly, and the others are interpolated from a few
    points. Constraints are eliminated. It holds no unknown parameter's true value.
    """

    setting: Setting
    basis: Basis
    equations: Equations
    initial: Array
    relative: bool
    """Whether `initial` is measured from the target."""
    C: Array
    offset: Array
    """The outputs are C times the extended state, plus this."""
    Q: Array
    gram: Array
    """The matrices of the running cost on extended states, and of the L2 product on states."""
    feedthrough_cost: Array
    """The cost of what the inputs on the boundary move at once, through a constraint."""
    degree: float
    at_rest: bool
    bulk: float
    covariance_root: Array
    """A square root of the covariance of a disturbance as large as the snapshots' states."""
    truncation_error: float
    """The relative error of the main snapshots' projection on the basis."""
    trained: Mapping[str, tuple[float, float]]
    """The range of each parameter inside a term or a capacity, for which that was reduced."""
    reference: Array
    probe: Array
    signature: Array
    """The projected terms and inputs at those parameters and that state, to tell problems by."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    readout: Readout | None = None
    """Of the problem's own sensors, if it has any."""
    coupling: Array | None = None
    limit_points: tuple[LimitPoints, ...] = ()
    ranks = SERIAL
    factorisation_cost, storage = 4, None

    def __post_init__(self) -> None:
        r, (rows, columns) = self.rank, self.equations.linear.shape[1:]
        self.guess, self.plain = np.zeros(r), columns == r
        self._z, self._w = slice(r, rows), slice(rows, columns)
        self._algebraic, self._driven = rows - r, columns - rows

    def __repr__(self) -> str:
        return f"ReducedModel(rank={self.rank}, parameters={self.setting.shown})"

    @property
    def rank(self) -> int:
        """The number of POD modes."""
        return len(self.initial)

    @property
    def deim_points(self) -> tuple[int, ...]:
        """The number of interpolation points of each nonlinear term, then of each actuator. An
        exactly projected term has none."""
        return tuple(part.points for part in (*self.equations.nonlinear, *self.equations.actuation))

    @property
    def nodes(self) -> Array:
        """Where the values of a whole-state measurement belong, as (nodes, dimension)."""
        return self.basis.nodes

    @property
    def node_fields(self) -> Array:
        """The name of the field, or of the vector's component, at each of `nodes`."""
        return self.basis.layout.labels

    def place_sensors(self, count: int, measured: str | Sequence[str] | None = None) -> Array:
        """Points that tell the POD modes apart well, as (count, dimension). `measured` names the
        one field that they measure, if there are several."""
        layout = self.basis.layout
        names = [measured] if isinstance(measured, str) else measured
        kinds = [k for name in names for k in layout.select(name)] if names else None
        return self.basis.place(count, kinds or layout.playing(DYNAMIC)).points

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to one file, atomically. Under MPI every rank must call this."""
        write(path, vars(self) | {"setting": self.setting.tabulated()})

    def under(self, setting: Setting) -> "ReducedModel":
        """With other known values, bounds, setpoints, weights of the inputs, or times."""
        for name, (low, high) in self.trained.items():
            values, slack = setting.span(name), 0.1 * (high - low) + 1e-9 * abs(high)
            if values[0] < low - slack or values[1] > high + slack:
                raise InputError(
                    f"The parameter {name!r} is inside a term or a capacity, which this model has "
                    f"interpolated only from {low:g} to {high:g}. Reduce again with the values "
                    "that you need."
                )
        return replace(self, setting=setting)

    def start(self, target: Target) -> Array:
        return self.initial + self.relative * target.state

    def mass(self, x: Array) -> Array:
        return x

    def norm(self, e: Array) -> float:
        return max(float(e @ self.gram @ e), 0.0) ** 0.5

    def sizes(self, x: Array) -> Array:
        return np.array([length(x)])

    def extend(self, x: Array, mu: Array, u: Array) -> Array:
        """The state with the algebraic fields and the boundary inputs. Also for columns of states,
        each with its column of parameters and of inputs."""
        if self.plain:
            return x
        if x.ndim == 2 and self._algebraic:
            return np.column_stack(
                [self.extend(*case) for case in zip(x.T, mu.T, u.T, strict=True)]
            )
        if x.ndim == 2:
            return np.concatenate([x, self.setting.drive(u, mu)])
        equations, w, z = self.equations, self.setting.drive(u, mu), self._z
        s = np.concatenate([x, np.zeros(self._algebraic), w[: self._driven]])
        for _ in range(30 if self._algebraic else 0):
            J = equations.weighed(mu)[0] if self._linear_z else equations.jacobian(s, mu, w)
            step = solve(J[z, z], equations.forces(s, mu, w)[z])
            s[z] -= step
            if self._linear_z or not length(step) > 1e-10 * (length(s) + self.bulk):
                break
        else:
            if self._algebraic:
                raise NumericalError("the fields without capacity have no solution at this state")
        return s

    @cached_property
    def _linear_z(self) -> bool:
        """Whether the algebraic fields enter their own equations linearly."""
        equations, mu, w = self.equations, self.reference, np.ones(self.setting.drives)
        s = np.concatenate([self.probe, np.full(self._algebraic + self._driven, self.probe.std())])
        with np.errstate(all="ignore"):
            J = equations.jacobian(s, mu, w)[self._z, self._z]
        L = equations.weighed(mu)[0][self._z, self._z]
        return bool(abs(J - L).max() <= 1e-9 * abs(L).max())

    def _eliminate(self, J: Array, columns: Array) -> Array:
        """What forces on all rows do to the state, once the algebraic fields have answered."""
        if not self._algebraic:
            return columns
        r, z = self.rank, self._z
        return columns[:r] - J[:r, z] @ solve(J[z, z], columns[z])

    def rate(self, x: Array, mu: Array, u: Array) -> Array:
        """Also for columns, as `extend`."""
        s = self.extend(x, mu, u)
        return self.equations.forces(s, mu, self.setting.drive(u, mu))[: self.rank]

    def _jacobian(self, s: Array, mu: Array, u: Array) -> Array:
        return self.equations.jacobian(s, mu, self.setting.drive(u, mu))

    def jacobian(self, x: Array, mu: Array, u: Array) -> Array:
        J = self._jacobian(self.extend(x, mu, u), mu, u)
        return self._eliminate(J, J[:, : self.rank])

    def _inputs(self, s: Array, mu: Array, J: Array) -> Array:
        B = self.equations.effects(s, mu)
        if self._driven:
            B = (B + J[:, self._w])[:, : self.setting.inputs]
        return B * self.setting.amplification(mu)

    def inputs(self, x: Array, mu: Array, u: Array) -> Array:
        s = self.extend(x, mu, u)
        J = s if self.plain else self._jacobian(s, mu, u)
        return self._eliminate(J, self._inputs(s, mu, J))

    @cached_property
    def _inside(self) -> list[int]:
        """The unknown parameters that are not just factors of terms."""
        setting = self.setting
        inside = {*map(setting.names.index, self.trained), *setting.in_drive}
        return sorted(inside & {*setting.unknown})

    def _sensitivities(self, s: Array, mu: Array, u: Array) -> Array:
        setting, columns = self.setting, self.equations.terms(s, mu)
        for j in self._inside:
            step = parameter_step(setting, j, mu) * (np.arange(len(mu)) == j)
            MU, S = mu[:, None] + np.outer(step, [1, -1]), np.column_stack([s, s])
            W = setting.drive(np.column_stack([u, u]), MU)
            S[self._w] = W[: self._driven]
            columns[:, j] = self.equations.forces(S, MU, W) @ [1, -1] / (2 * step[j])
        return columns[:, setting.unknown]

    def sensitivities(self, x: Array, mu: Array, u: Array) -> Array:
        s = self.extend(x, mu, u)
        J = self._jacobian(s, mu, u) if self._algebraic else s
        return self._eliminate(J, self._sensitivities(s, mu, u))

    def tangent(self, x: Array, mu: Array, u: Array) -> Tangent:
        setting, r, s = self.setting, self.rank, self.extend(x, mu, u)
        m = setting.inputs
        T = np.eye(len(s), r + m + len(setting.unknown))
        T[r:] = 0
        if self._driven:
            T[self._w, r : r + m] = np.eye(self._driven, m) * setting.amplification(mu)
            T[self._w, r + m :] = setting.drive_sensitivities(u)
        if self._algebraic:
            J = self._jacobian(s, mu, u)
            pushes = np.hstack([J[:, :r], self._inputs(s, mu, J), self._sensitivities(s, mu, u)])
            T[self._z] = -solve(J[self._z, self._z], pushes[self._z])
        return Tangent(s, T[:, :r], T[:, r : r + m], T[:, r + m :])

    def slopes(self, x: Array, mu: Array, u: Array) -> tuple[Array, Array, Array | None]:
        r, gains, equations = self.rank, self.setting.amplification(mu), self.equations
        if self.plain:
            return np.hstack([self._jacobian(x, mu, u), equations.effects(x, mu) * gains]), x, None
        extended, *derivatives, _ = self.tangent(x, mu, u)
        T = np.hstack(derivatives)
        slopes = self._jacobian(extended, mu, u)[:r] @ T
        slopes[:, r:] += equations.effects(extended, mu)[:r, : len(u)] * gains
        return slopes, extended, T

    @cached_property
    def conserved(self) -> Array:
        """Orthonormal columns w for which w x is an amount that no term and no input changes."""
        mu, rest = self.reference, np.zeros(self.setting.inputs)
        with np.errstate(all="ignore"), suppress(NumericalError):
            terms = self.equations.terms(self.extend(self.probe, mu, rest), mu)[: self.rank]
            forces = terms * mu / (length(self.probe) + self.bulk + length(self.covariance_root))
            J, B = self.jacobian(self.guess, mu, rest), self.inputs(self.probe, mu, rest)
            return conserved_amounts(J, B, forces, self.setting.t_end)
        return np.zeros((self.rank, 0))

    def outputs(self, x: Array, mu: Array, u: Array) -> Array:
        return self.C @ self.extend(x, mu, u) + self.offset

    def observation(self, x: Array, mu: Array, u: Array) -> tuple[Array, Array]:
        tangent = self.tangent(x, mu, u)
        return self.C @ tangent.state, self.C @ tangent.inputs

    @cached_property
    def inequalities(self) -> list[Inequalities]:
        pairs = zip(self.limit_points, self.setting.limits, strict=True)
        return [points.inequalities(band, self.covariance_root) for points, band in pairs]

    def excess(self, x: Array, mu: Array, u: Array) -> list[Array]:
        s = self.extend(x, mu, u)
        return [limit.rows @ s + limit.offsets for limit in self.inequalities]

    def weights(self, target: Target) -> Array:
        """The running cost as a quadratic form in the distances of state and input, without R."""
        tangent = self.tangent(target.state, target.parameters, target.input)
        T = np.hstack([tangent.state, tangent.inputs])
        return T.T @ self.Q @ T

    def effort(self, mu: Array) -> Array:
        """R, with the `feedthrough_cost`."""
        if not self.feedthrough_cost.any():
            return self.setting.control_weight
        m = self.setting.inputs
        gains = np.broadcast_to(self.setting.amplification(mu), m)
        return self.setting.control_weight + np.outer(gains, gains) * self.feedthrough_cost[:m, :m]

    def loss(self, e: Array, du: Array, target: Target) -> float:
        if not self.plain:
            at, mu, u = target.state, target.parameters, target.input
            e = self.extend(at + e, mu, u + du) - self.extend(at, mu, u)
        return float(e @ self.Q @ e)

    def operator(self, x: Array, target: Target) -> Array:
        """A(x), as `GainSolver` defines it."""
        mu, u = target.parameters, target.input
        near, far = self.extend(target.state, mu, u), self.extend(x, mu, u)
        w = self.setting.drive(u, mu)
        A = self.equations.factored(near, far, line_rule(self.degree), mu, w, target.zero)
        return self._eliminate(A, A[:, : self.rank])

    def linearise(self, x: Array, mu: Array, u: Array, dt: float) -> Inverse:
        return Inverse(np.eye(self.rank) - dt * self.jacobian(x, mu, u))

    def gain_solver(self) -> "_DenseGains":
        return _DenseGains(self)


def load_model(path: str | PathLike[str]) -> ReducedModel:
    """Open a model that `ReducedModel.save` or ``fem-sdre reduce`` wrote.

    This needs only NumPy and SciPy, and runs no code from the file.
    """
    return ReducedModel(**read(path))


_Inverse = Inverse  # as release 1.1's pickles name it


class _DenseGains(Stateful):
    STATE = ("_riccati",)

    def __init__(self, model: ReducedModel) -> None:
        self._model = model
        self._L = inverse_root(model.setting.control_weight)
        self._riccati = WarmRiccati()

    def value(self, x: Array, target: Target) -> tuple[Array, Array]:
        model, r = self._model, self._model.rank
        if model.feedthrough_cost.any():
            self._L = inverse_root(model.effort(target.parameters))
        B = model.inputs(x, target.parameters, target.input) @ self._L
        Q = model.Q if model.plain else model.weights(target)[:r, :r]
        return self._riccati.solve(model.operator(x, target), B, Q), B

    def frozen(self, x: Array, target: Target) -> Frozen:
        model, r = self._model, self._model.rank
        if model.plain:
            weights = np.zeros((r + model.setting.inputs,) * 2)
            weights[:r, :r] = model.Q
        else:
            weights = model.weights(target)
        weights[r:, r:] += model.setting.control_weight
        B = model.inputs(x, target.parameters, target.input)
        return Frozen(model.operator(x, target), B, weights)

    def gain(self, x: Array, target: Target) -> Array:
        X, B = self.value(x, target)
        return self._L @ (B.T @ X)

    def close(self) -> None:
        """Nothing to release."""
