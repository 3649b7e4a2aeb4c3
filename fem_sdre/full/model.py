"""The full-order model: every operator assembled by DOLFINx, and distributed by rows."""

from contextlib import closing
from functools import cached_property
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem

from fem_sdre.core.errors import InputError, RiccatiError
from fem_sdre.core.noise import point_keys
from fem_sdre.core.ranks import Array
from fem_sdre.core.sparse import Solver, Sparse, solver_options
from fem_sdre.full.compiler import compile_form, release_expressions
from fem_sdre.full.integrals import Integral, Integrals
from fem_sdre.full.space import Pattern, Space
from fem_sdre.problem.statement import Problem
from fem_sdre.riccati.dense import inverse_root
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.reach import UNREACHABLE
from fem_sdre.riccati.recycled import RecycledRiccati
from fem_sdre.riccati.spectrum import rightmost_modes


class FullModel:
    """Use it in a `with` block, which releases its PETSc objects.

    Terms without the state are assembled once. The others form one weighted sum, so that an
    operator, a residual or a Jacobian takes one pass over the cells.
    """

    factorisation_cost = 30

    def __init__(self, problem: Problem) -> None:
        self.setting, self.space = problem.setting, Space(problem)
        self.ranks = self.space.ranks
        self.integrals = Integrals(problem, self.space)
        self.initial = self.space.interpolate(problem.initial)
        self.nonlinear = [term for term in self.integrals.terms if term.nonlinear]
        self.actuation = [a for a in self.integrals.actuators if a.nonlinear]
        self._forms: dict[Integral, Any] = {}
        self._pattern = Pattern(self.space, self.compiled(self.integrals.mass))
        self._mass = self._pattern.values(self.compiled(self.integrals.mass))
        self._linear: dict[int, Array] = {}
        for term in self.integrals.terms:
            if not term.nonlinear:
                values = self._finite(self._pattern.values(self.compiled(term)), term)
                self._linear[term.owner] = self._linear.get(term.owner, 0) + values
        self._B = np.column_stack([self._column(a) for a in self.integrals.actuators])
        self.C = np.array([self._mean(output) for output in self.integrals.outputs])
        self._mu = [fem.Constant(self.space.mesh, 0.0) for _ in self.setting.names]
        self._u = [fem.Constant(self.space.mesh, 0.0) for _ in self.integrals.actuators]
        self._require_finite_coefficients()

        self._sum, self._sum_of = np.zeros(self._pattern.size), np.zeros(len(self._mu))
        self._values = np.zeros(self._pattern.size)
        self.M, self._linear_part, self._A = (
            Sparse(self._pattern.wrap(values)) for values in (self._mass, self._sum, self._values)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for matrix in (self.M, self._linear_part, self._A):
            matrix.close()
        release_expressions()

    def compiled(self, integral: Integral) -> Any:
        if integral not in self._forms:
            self._forms[integral] = compile_form(integral.form, integral.label)
        return self._forms[integral]

    def _finite(self, values: Array, integral: Integral, where: str = "") -> Array:
        if self.ranks.sum(float(not np.isfinite(values).all())):
            raise InputError(f"The values of {integral.label} are not finite{where}.")
        return values

    def _column(self, integral: Integral) -> Array:
        column = self._finite(self.space.vector(self.compiled(integral)), integral, " at y = 0")
        if not integral.nonlinear and not self.ranks.norm(column):
            raise InputError(
                f"{integral.label.capitalize()} is zero, or touches only nodes that are held at "
                "zero. Move it, or leave its part of the boundary out of dirichlet."
            )
        return column

    def _mean(self, output: Integral) -> Array:
        return self._column(output) / self.space.total(self.compiled(output))

    def _require_finite_coefficients(self) -> None:
        states = {" at y = 0": 0 * self.initial, " at the initial state": self.initial}
        for where, x in states.items():
            self.space.load(x)
            self._weigh(np.ones(len(self._mu)))
            if self.nonlinear and not np.isfinite(self.ranks.norm(self.space.vector(self._action))):
                for term in self.nonlinear:
                    self._finite(self._pattern.values(self.compiled(term)), term, where)

    def _weigh(self, mu: Array) -> None:
        for constant, value in zip(self._mu, mu, strict=True):
            constant.value = value

    def _linear_sum(self, mu: Array) -> Array:
        if (mu != self._sum_of).any():
            self._sum[:], self._sum_of = 0, mu.copy()
            for owner, values in self._linear.items():
                self._sum += mu[owner] * values
        return self._sum

    @cached_property
    def _weighted(self) -> Any:
        return sum(
            self._mu[t.owner] * t.coefficient * t.integrand * t.measure for t in self.nonlinear
        )

    @cached_property
    def _matrix(self) -> Any:
        return compile_form(self._weighted, "the nonlinear terms")

    @cached_property
    def _action(self) -> Any:
        return compile_form(ufl.action(self._weighted, self.space.field), "the nonlinear terms")

    @cached_property
    def _jacobian(self) -> Any:
        y = self.space.field
        rate = sum(
            self._u[a.owner] * a.coefficient * a.integrand * a.measure for a in self.actuation
        )
        if self.nonlinear:
            rate += ufl.action(self._weighted, y)
        return compile_form(ufl.derivative(rate, y, self.integrals.trial), "the Jacobian")

    def operator(self, x: Array, mu: Array) -> Sparse:
        """A(x; mu). The next call overwrites it."""
        if self.nonlinear:
            self.space.load(x)
            self._weigh(mu)
            self._pattern.values(self._matrix, out=self._values)
            self._values += self._linear_sum(mu)
        else:
            self._values[:] = self._linear_sum(mu)
        return self._A

    def term_operator(self, term: Integral, x: Array) -> Sparse:
        """The matrix of one term alone. It shares its storage with `operator`."""
        self.space.load(x)
        self._pattern.values(self.compiled(term), out=self._values)
        return self._A

    def mass(self, x: Array) -> Array:
        return self.M @ x

    def rate(self, x: Array, mu: Array) -> Array:
        self._linear_sum(mu)
        rate = self._linear_part @ x
        if self.nonlinear:
            self.space.load(x)
            self._weigh(mu)
            rate += self.space.vector(self._action)
        return rate

    def terms(self, x: Array) -> Array:
        columns = np.zeros((len(x), len(self._mu)), order="F")
        for owner, values in self._linear.items():
            self._values[:] = values
            columns[:, owner] = self._A @ x
        self.space.load(x)
        for owner in sorted({term.owner for term in self.nonlinear}):
            self._weigh(np.eye(len(self._mu))[owner])
            columns[:, owner] += self.space.vector(self._action)
        return columns

    def inputs(self, x: Array) -> Array:
        if not self.actuation:
            return self._B
        B = self._B.copy()
        self.space.load(x)
        for actuator in self.actuation:
            B[:, actuator.owner] = self.space.vector(self.compiled(actuator))
        return B

    def outputs(self, x: Array) -> Array:
        return self.ranks.sum(self.C @ x)

    @cached_property
    def node_volumes(self) -> Array:
        """The volume that each node stands for: the row sums of |M|, positive at any degree."""
        return self.M.absolute_row_sums()

    @cached_property
    def keys(self) -> Array:
        return point_keys(self.space.nodes, self.ranks)

    def _solver_options(self, rtol: float) -> dict[str, Any]:
        dimension = self.space.mesh.topology.dim
        return solver_options(self.space.unknowns, dimension, self.ranks.size, rtol)

    def linearise(self, x: Array, mu: Array, u: Array, dt: float) -> Solver:
        values = self._mass - dt * self._linear_sum(mu)
        if self.nonlinear or self.actuation:
            self.space.load(x)
            self._weigh(mu)
            for constant, value in zip(self._u, u, strict=True):
                constant.value = value
            # Where a coefficient has no derivative, as |grad y| at 0, Newton does without it.
            values -= dt * np.nan_to_num(self._pattern.values(self._jacobian), posinf=0, neginf=0)
        return Solver(self._pattern.wrap(values), "sdre_step_", self._solver_options(5e-3))

    def pencil(self, rtol: float = 0.03) -> Pencil:
        return Pencil(self.M, self.keys, 10 / self.setting.t_end, self._solver_options(rtol))

    def growth_rate(self, mu: Array) -> float:
        """Of the linearisation at zero. Raises if the actuators cannot reach an unstable mode."""
        zero = 0 * self.initial
        B = np.hstack([self.inputs(zero), self.inputs(self.initial)]) if self.actuation else self._B
        with closing(self.pencil()) as pencil:
            modes = rightmost_modes(
                pencil, pencil.freeze(self.operator(zero, mu)), None, len(self._u)
            )
            modes.require_reach(pencil, B, UNREACHABLE)
        return float(modes.rates.max())

    def gain_solver(self, tolerance: float = 1e-5, least_reach: float = UNREACHABLE) -> "FullGains":
        return FullGains(self, RecycledRiccati(self.pencil(), self.C, tolerance, least_reach))


class FullGains:
    """The full-order gains of a model, each to a relative `tolerance`."""

    def __init__(self, model: FullModel, riccati: RecycledRiccati) -> None:
        self._model, self.riccati = model, riccati
        self._L = inverse_root(model.setting.control_weight)

    def close(self) -> None:
        self.riccati.close()

    def gain(self, x: Array, mu: Array) -> Array:
        A, B = self._model.operator(x, mu), self._model.inputs(x) @ self._L
        if not np.isfinite(A.mat.norm() + self._model.ranks.norm(B)):
            raise RiccatiError("A(x) or B(x) holds values that are not finite at this state.")
        return self._L @ self.riccati.gain(A, B)
