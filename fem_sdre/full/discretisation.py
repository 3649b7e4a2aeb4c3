"""The Galerkin semi-discretisation M(x, mu) x' = F(x, mu, u) of a problem, assembled by DOLFINx.

This is the lower layer of the full-order model. It evaluates F, its derivatives, the outputs and
the state-dependent matrix A(x) of the SDRE method. It solves no linear system.
"""

from abc import ABC, abstractmethod
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_sdre.dynamics import Target, line_rule, parameter_step
from fem_sdre.full.affine import Affine
from fem_sdre.full.compiler import compile_form
from fem_sdre.full.costs import Costs
from fem_sdre.full.forces import Forces
from fem_sdre.full.integrals import Integrals
from fem_sdre.full.pattern import Pattern
from fem_sdre.full.roles import assign_roles
from fem_sdre.full.space import Space
from fem_sdre.full.storage import FullStorage
from fem_sdre.linalg import kernels
from fem_sdre.linalg.sparse import Solver, Sparse
from fem_sdre.mesh.layout import DYNAMIC
from fem_sdre.mesh.tagged import as_tagged
from fem_sdre.problem.statement import Problem
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.support import Array


class Discretisation(ABC):
    """The operators of the full-order model. `FullModel` completes it with the choice of solvers.

    Terms that are affine in the state are assembled once, into `affine`. The other terms,
    `varying`, and the actuators that depend on the state or a parameter, `actuation`, are assembled
    as needed. Throughout, w denotes the inputs u times their gains, and the parameters of the
    boundary data (`Setting.drive`). The PETSc objects are released
    when `stack` is closed.

    If a capacity varies, `storage` has the true mass matrix, and `M` is a constant reference.
    """

    def __init__(self, problem: Problem, stack: ExitStack) -> None:
        self._stack = stack
        self.known_modes: Array | None = None
        """The rightmost eigenvectors of some A(x), which start the next gain solver's search."""
        self.setting, self.space = problem.setting, Space(problem)
        self.ranks, space = self.space.ranks, self.space
        kernels.agree(self.ranks)
        self.integrals = integrals = Integrals(problem, space)
        self.warnings: tuple[str, ...] = (*as_tagged(problem.mesh).warnings, *integrals.warnings)
        self.degrees = {name: field.degree for name, field in problem.system.items()}
        self.constrained = not all(field.dynamic for field in problem.system.values())
        if self.constrained:
            everything = Forces("the terms", integrals.terms, integrals)
            assign_roles(space, everything, space.state("steady", problem.guess), self.typical)
        self.relative = problem.initial is None
        given = problem.disturbance if self.relative else problem.initial
        self.initial = space.state("disturbance" if self.relative else "initial", given)
        self.guess = space.state("steady", problem.guess)

        mass = compile_form(integrals.mass(), "the mass")
        widest = mass
        if couplings := integrals.couplings():
            widest = compile_form(sum(couplings, integrals.mass()), "the two-sided terms")
        self.pattern = Pattern(space, widest)
        self.mass_values = self.pattern.values(mass)
        self.storage: FullStorage | None = None
        if any(field.varies for field in problem.system.values()):
            parts = integrals, self.pattern, self.mass_values, self.own, self.step_solver
            self.storage = FullStorage(problem, self.setting, *parts)
            x, where = self.initial, "the initial state"
            if self.relative:
                x, where = self.guess, "the guess steady, which is zero unless given"
            self.mass_values = self.storage.reference(x, self.typical, where)
        self._values = np.zeros(self.pattern.size)
        self.M, self._A = self.own(self.mass_values), self.own(self._values)
        self.M.symmetric = True
        self._unit = all(field.capacity in (0, 1) for field in problem.system.values())
        varying = [term for term in integrals.terms if not term.is_affine]
        self.varying = Forces("the nonlinear terms", varying, integrals, often=True)
        varying = [actuator for actuator in integrals.actuators if not actuator.is_constant]
        self.actuation = Forces("the actuators", varying, integrals, often=True)
        self.affine = Affine(self.setting, integrals, self.pattern, self.own, self.holding)
        self.costs = stack.enter_context(closing(Costs(problem, integrals, self.pattern)))
        self.degree = max(
            [term.degree for term in integrals.terms] + [a.degree + 1 for a in integrals.actuators]
        )
        nonlinear = self.degree > 1 or (self.storage is not None and self.storage.nonlinear)
        if nonlinear and problem.scheme != "euler":
            self.setting = replace(self.setting, rough=space.jumps(self.initial, not self.relative))
        lifted = space.lifted or self.setting.boundary
        self.homogeneous = not lifted and all(term.lowest > 0 for term in integrals.terms)
        self.at_rest = self.homogeneous and not self.ranks.norm(self.guess)
        self.field_rows = [space.layout.rows(space.layout.select(n)) for n in space.named(DYNAMIC)]
        if problem.dt is None and problem.t_end is None:
            t_end = self._time_scale()
            self.setting = replace(self.setting, dt=t_end / 100, t_end=t_end)

    def _time_scale(self) -> float:
        """Stands in for t_end, as the solvers' unit of time: about how long diffusion takes to
        cross the domain, from how long it takes to cross a cell."""
        at = self.guess, self.typical, np.zeros(self.setting.inputs)
        rows, ranks = np.any(self.field_rows, axis=0), self.ranks
        rates = self.holding(self.jacobian(*at)).absolute_row_sums()[rows]
        rates = np.log((rates / self.M.absolute_row_sums()[rows])[rates > 0])
        cells = ranks.sum(rows.sum()) / len(self.field_rows)
        fastest = np.exp(ranks.sum(rates.sum()) / (ranks.sum(len(rates)) or 1))
        return float(10 * cells ** (2 / self.space.mesh.topology.dim) / fastest)

    def own(self, values: Array) -> Sparse:
        """A matrix that shares its storage with `values`, and lives as long as the model."""
        return self._stack.enter_context(closing(self.pattern.sparse(values)))

    @cached_property
    def typical(self) -> Array:
        """The middle parameters, with each unknown that is zero there at half its upper bound, so
        that its term does not drop out."""
        setting, mu = self.setting, self.setting.middle
        mu[setting.unknown] = np.where(mu[setting.unknown], mu[setting.unknown], setting.upper / 2)
        return mu

    @cached_property
    def gram(self) -> Sparse:
        """The Gram matrix of the L2 product of all fields: the mass matrix without capacities."""
        if self._unit and not self.constrained:
            return self.M
        product = self.integrals.product(list(range(len(self.space.layout.components))))
        form = self.integrals.over(None, product, "the mass").form
        return self.own(self.pattern.values(compile_form(form, "the mass")))

    def mass(self, x: Array) -> Array:
        return self.M @ x

    def mass_values_at(self, x: Array, mu: Array, u: Array) -> Array:
        """The values, on `pattern`, of the true M(x, mu)."""
        return self.mass_values if self.storage is None else self.storage.values(x, mu, u)

    def mass_matrix(self, x: Array, mu: Array, u: Array) -> Sparse:
        """The true M(x, mu). If it varies, each call makes one that lives as long as the model."""
        if self.storage is None:
            return self.M
        matrix = self.own(self.mass_values_at(x, mu, u))
        matrix.symmetric = True
        return matrix

    def _mass_ratios(self, x: Array, target: Target) -> Array:
        """The lumped `M` over the lumped M(x, mu). With F's rows multiplied by these, M x' = F is
        exact for a uniform capacity, and else to the order of the elements."""
        assert self.storage is not None
        masses = self.storage.masses(x, target.parameters, target.input)
        return np.divide(self._masses, masses, where=masses > 0, out=np.ones(len(x)))

    @cached_property
    def _masses(self) -> Array:
        return self.M.absolute_row_sums()

    def norm(self, e: Array) -> float:
        if self.constrained:
            e = e * np.any(self.field_rows, axis=0)
        return max(float(self.ranks.dot(e, (self.M if self._unit else self.gram) @ e)), 0.0) ** 0.5

    def sizes(self, x: Array) -> Array:
        if len(self.degrees) == 1:
            return np.array([self.ranks.norm(x)])
        return np.sqrt(self.ranks.sum(np.array([x[rows] @ x[rows] for rows in self.field_rows])))

    def load(self, x: Array, mu: Array, u: Array) -> Array:
        """Sets the state, parameters and inputs that the forms are assembled at. Returns w."""
        w = self.setting.drive(u, mu)
        if self.varying or self.actuation:
            self.space.load(x, w)
            for forces, weights in ((self.varying, mu), (self.actuation, w)):
                if forces:
                    forces.set_weights(weights[forces.owners], mu)
        return w

    def rate(self, x: Array, mu: Array, u: Array) -> Array:
        rate = self.affine.rate(x, mu, self.load(x, mu, u))
        for forces in (self.varying, self.actuation):
            if forces:
                rate += self.space.vector(forces.residual)
        return rate

    def terms(self, x: Array, mu: Array, u: Array) -> Array:
        """A column for each parameter: the sum of the terms that it multiplies."""
        columns = self.affine.terms(x, self.load(x, mu, u))
        for owner in np.unique(self.varying.owners):
            self.varying.set_weights(1.0 * (self.varying.owners == owner), mu)
            columns[:, owner] += self.space.vector(self.varying.residual)
        return columns

    def sensitivities(self, x: Array, mu: Array, u: Array) -> Array:
        setting, columns = self.setting, self.terms(x, mu, u)
        inside = {j for part in (*self.varying.parts, *self.actuation.parts) for j in part.inner}
        for j in sorted({*inside, *setting.in_drive} & {*setting.unknown}):
            step = parameter_step(setting, j, mu) * (np.arange(len(mu)) == j)
            columns[:, j] = self.rate(x, mu + step, u) - self.rate(x, mu - step, u)
            columns[:, j] /= 2 * step[j]
        return columns[:, setting.unknown]

    def effects(self, x: Array, mu: Array, u: Array) -> Array:
        """The derivatives of F in w."""
        B = self.affine.effects(mu)
        if not (self.actuation or (self.space.driven and self.varying)):
            return B
        B = B.copy()
        self.load(x, mu, u)
        for k, w in enumerate(np.eye(self.space.driven)):
            if self.affine.driving[k]:
                B[:, k] += sum(f.tangent(0 * x, w) for f in (self.varying, self.actuation))
        for actuator in self.actuation.parts:
            self.actuation.isolate(actuator, mu)
            B[:, actuator.owner] = self.space.vector(self.actuation.residual)
        return B

    def inputs(self, x: Array, mu: Array, u: Array) -> Array:
        return self.effects(x, mu, u)[:, : len(u)] * self.setting.amplification(mu)

    def boundary_inputs(self, mu: Array, u: Array) -> Array:
        return self.setting.drive(u, mu)[: self.space.driven]

    def boundary_change(self, mu: Array, du: Array) -> Array:
        """What a change of the inputs adds to `boundary_inputs`."""
        w = du * self.setting.amplification(mu)
        if self.setting.boundary:
            w = np.pad(w, (0, len(self.setting.boundary)))
        return w[: self.space.driven]

    def outputs(self, x: Array, mu: Array, u: Array) -> Array:
        return self.costs.outputs(x, self.boundary_inputs(mu, u))

    def observation(self, x: Array, mu: Array, u: Array) -> tuple[Array, Array]:
        C, m = self.costs.C, len(u)
        D = self.costs.D[:, :m] if self.space.driven else np.zeros((len(C), m))
        return C, D * self.setting.amplification(mu)

    def loss(self, e: Array, du: Array, target: Target) -> float:
        return float(self.costs.matrix(e, self.boundary_change(target.parameters, du)))

    def _add_slopes(self, forces: Forces, values: Array) -> None:
        if any(part.degree for part in forces.parts):
            # Where a term has no derivative, as |grad y| at 0, Newton and SDRE do without it.
            values += np.nan_to_num(self.pattern.values(forces.jacobian), posinf=0, neginf=0)

    def jacobian(self, x: Array, mu: Array, u: Array) -> Array:
        """The values, on `pattern`, of the derivative of F in x."""
        values = self.affine.values(mu).copy()
        self.load(x, mu, u)
        self._add_slopes(self.varying, values)
        self._add_slopes(self.actuation, values)
        return values

    def operator(self, x: Array, target: Target) -> Sparse:
        """A(x), as `GainSolver` defines it, for the constant `M`. The next call overwrites it."""
        mu, varying, values = target.parameters, self.varying, self._values
        factored = np.array([target.zero and part.bilinear is not None for part in varying.parts])
        if factored.any():
            self.load(x, mu, target.input)
            self.pattern.values(varying.factored, out=values)
            values += self.affine.values(mu)
        else:
            values[:] = self.affine.values(mu)
        if not factored.all() or (self.actuation and not target.zero):
            rule = line_rule(1 if x is target.state else self.degree)
            for share, weight in zip(*rule, strict=True):
                w = self.load(target.state + share * (x - target.state), mu, target.input)
                varying.set_weights(weight * mu[varying.owners] * ~factored.astype(bool), mu)
                self.actuation.set_weights(weight * w[self.actuation.owners], mu)
                self._add_slopes(varying, values)
                self._add_slopes(self.actuation, values)
        if self.storage is not None:
            values[:] = self.storage.scale_rows(values, self._mass_ratios(x, target))
        return self._A

    def input_operator(self, x: Array, target: Target) -> Array:
        """B(x), which goes with `operator`."""
        B = self.inputs(x, target.parameters, target.input)
        return B if self.storage is None else B * self._mass_ratios(x, target)[:, None]

    def holding(self, values: Array) -> Sparse:
        """The matrix with these values on `pattern`. It shares its storage with `operator`."""
        self._values[:] = values
        return self._A

    @cached_property
    def node_volumes(self) -> Array:
        """The volume that each node stands for: row sums of |gram|, positive at any degree."""
        return self.gram.absolute_row_sums()

    @abstractmethod
    def solver_options(self, rtol: float) -> dict[str, Any]:
        """The PETSc options of a linear solve to that relative tolerance."""

    @abstractmethod
    def step_solver(self, mass: Array, x: Array, mu: Array, u: Array, dt: float) -> Solver:
        """A solver for the matrix with the values `mass`, less dt times the Jacobian of F."""

    @abstractmethod
    def pencil(self, rtol: float = 0.03, mass: Sparse | None = None) -> Pencil:
        """A new pencil with that `mass` matrix, by default `M`, for shifted solves to that relative
        tolerance."""
