"""The full-order finite element model M x' = F(x, mu, u), as the other rooms use it.

It adds to the operators of `Discretisation` the linear solvers, consistent initial states, the
Riccati gain solver, and the checks that the problem is well posed.
"""

from contextlib import ExitStack, closing
from typing import Any, Self

from fem_sdre.dynamics import Target
from fem_sdre.full.compiler import release_expressions
from fem_sdre.full.conserved import with_initial_amounts
from fem_sdre.full.constraints import Constraints
from fem_sdre.full.discretisation import Discretisation
from fem_sdre.full.gains import FullGains
from fem_sdre.full.limits import FullLimit
from fem_sdre.full.mass_coupling import mass_coupling
from fem_sdre.full.sensors import FullSensors, stated_sensors
from fem_sdre.full.soundness import require_sound
from fem_sdre.full.units import field_scales
from fem_sdre.linalg.multigrid import Coarsenings
from fem_sdre.linalg.sparse import Solver, Sparse, solver_options
from fem_sdre.mesh.layout import MULTIPLIER, Sites
from fem_sdre.problem.statement import Problem
from fem_sdre.riccati.hautus import UNREACHABLE
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.support import Array, InputError


class FullModel(Discretisation):
    """The full-order implementation of `Model`. Its matrices and states are distributed by rows.

    Use it in a `with` block, which releases its PETSc objects.
    """

    factorisation_cost, bulk = 30, 0.0

    def __init__(self, problem: Problem) -> None:
        self._stack = stack = ExitStack()
        stack.callback(release_expressions)
        self._coarsenings = stack.enter_context(closing(Coarsenings()))
        try:
            super().__init__(problem, stack)
            if self.setting.boundary:
                # Named data are a reference value plus a change, so their zero has round-off.
                held = abs(self.space.boundary.held).max(initial=0.0)
                self.bulk = 1e-3 * float(max(self.ranks.everyones(held)))
            self._scales = field_scales(self)
            require_sound(self)
            self.guess = with_initial_amounts(self)
            self.at_rest = self.at_rest and not self.ranks.norm(self.guess)
            self.coupling = mass_coupling(self)
            self.stated_sensors = stated_sensors(problem, self) if problem.probes else None
            self.limits = [FullLimit(problem, self.space, k) for k in range(len(problem.limits))]
            self._require_uniform_capacities()
        except BaseException:
            stack.close()
            raise

    def _require_uniform_capacities(self) -> None:
        """The reading of a multiplier is the balance of forces under one mass matrix."""
        sensors, storage = self.stated_sensors, self.storage
        if storage and not storage.uniform and sensors and sensors.adjoints is not None:
            raise InputError(
                "A sensor reads a field that enforces a constraint, as a pressure does. Then a "
                "Capacity may hold parameters, but neither the state nor the position."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def start(self, target: Target) -> Array:
        if self.relative and not self.ranks.norm(self.initial):
            return target.state
        return self.consistent_state(self.initial + self.relative * target.state, target)

    def excess(self, x: Array, mu: Array, u: Array) -> list[Array]:
        w, pairs = self.boundary_inputs(mu, u), zip(self.setting.limits, self.limits, strict=True)
        return [band.excess(limit.values(x, w)) for band, limit in pairs]

    def consistent_state(self, x: Array, target: Target) -> Array:
        """The projection of x onto the constraints, at the target's parameters and input."""
        if not self.constrained:
            return x
        with closing(Constraints(self, x, target.parameters, target.input)) as constraints:
            return constraints.consistent_state()

    def solver_options(self, rtol: float) -> dict[str, Any]:
        space = self.space
        pivoting = bool(space.layout.playing(MULTIPLIER))
        # Multigrid serves scalar diffusion, and may fail on coupled fields.
        dimension = space.mesh.topology.dim if len(space.layout.components) == 1 else 0
        return solver_options(space.unknowns, dimension, self.ranks.size, rtol, pivoting)

    def linearise(self, x: Array, mu: Array, u: Array, dt: float) -> Solver:
        return self.step_solver(self.mass_values_at(x, mu, u), x, mu, u, dt)

    def step_solver(self, mass: Array, x: Array, mu: Array, u: Array, dt: float) -> Solver:
        values = mass - dt * self.jacobian(x, mu, u)
        if dt > self.setting.t_end:  # no mass hides a steady solve's error, nor makes it definite
            return Solver(self.pattern.wrap(values), "sdre_step_", self.solver_options(1e-8))
        return self.solver(values, self.solver_options(5e-3))

    def solver(self, values: Array, options: dict[str, Any]) -> Solver:
        """A solver for the matrix with these values. Its multigrid shares coarse spaces with the
        other solvers of this model."""
        mat = self.pattern.wrap(values)
        return Solver(mat, "sdre_step_", options, self._coarsenings.lend(options, mat))

    def pencil(self, rtol: float = 0.03, mass: Sparse | None = None) -> Pencil:
        keys, shift = self.space.layout.keys, 10 / self.setting.t_end
        options = self.solver_options(rtol)
        return Pencil(mass or self.M, keys, shift, options, self._scales, self._coarsenings)

    def sensors(self, sites: Sites | None = None) -> FullSensors:
        """Point sensors at those sites, or by default the problem's own."""
        if sites is not None:
            return FullSensors(self, *self.space.layout.probe(sites))
        assert self.stated_sensors is not None
        return self.stated_sensors

    def gain_solver(self, tolerance: float = 1e-5, least_reach: float = UNREACHABLE) -> FullGains:
        return FullGains(self, tolerance, least_reach)
