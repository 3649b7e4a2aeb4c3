"""Consistent initialisation of the differential-algebraic equations, by projection.

The equations of the fields without a capacity are the constraints. For an incompressible flow, the
projection is the discrete Leray projection.
"""

from contextlib import closing

import numpy as np

from fem_sdre.full.discretisation import Discretisation
from fem_sdre.linalg.sparse import Solver, Sparse
from fem_sdre.mesh.layout import DYNAMIC, MULTIPLIER
from fem_sdre.support import Array, InputError, NumericalError
from fem_sdre.support.noise import normal

MASS_OPTIONS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10, "ksp_max_it": 500}
"""The solver's options without constraints, where the mass matrix needs no factorisation."""


class Constraints:
    """Solves with the saddle-point matrix of a time step of length zero, linearised at x.

    A solve changes the fields with a capacity as little as the constraints allow, in the norm of M,
    and finds the algebraic fields that go with them.
    """

    def __init__(self, model: Discretisation, x: Array, mu: Array, u: Array) -> None:
        layout = model.space.layout
        self._model, self._at = model, (x, mu, u)
        self.dynamic = layout.rows(layout.playing(DYNAMIC))
        self.multipliers = layout.rows(layout.playing(MULTIPLIER))
        everything, pattern = np.ones(len(x)), model.pattern
        kept = pattern.block(~self.dynamic, everything)
        kept |= pattern.block(self.dynamic, self.multipliers)
        self._jacobian = model.jacobian(x, mu, u)
        self._values = model.mass_values - kept * self._jacobian
        options = model.solver_options(1e-10) if model.constrained else MASS_OPTIONS
        self._solver = Solver(pattern.wrap(self._values), "sdre_step_", options)

    def close(self) -> None:
        self._solver.close()

    def require_regular(self) -> None:
        """Raises if the matrix is singular: a random value of the fields without capacity must be
        recovered from its image."""
        model, layout = self._model, self._model.space.layout
        probe = ~self.dynamic * normal(layout.keys, 0)
        with closing(Sparse(model.pattern.wrap(self._values))) as matrix:
            image = matrix @ probe
        try:
            error = np.nan_to_num(self._solver.solve(image) - probe, nan=1.0)
        except NumericalError:
            error = probe
        fields = {name: layout.rows(layout.select(name)) for name in layout.fields}
        lost = [
            name
            for name, role in layout.fields.items()
            if role != DYNAMIC
            and model.ranks.norm(error[fields[name]]) > 1e-3 * model.ranks.norm(probe[fields[name]])
        ]
        if lost:
            degrees = ", ".join(f"{name!r} of degree {d}" for name, d in model.degrees.items())
            raise InputError(
                f"The equations do not determine the field {' and '.join(map(repr, lost))}: they "
                f"are singular on the elements {degrees}. A pressure needs a velocity of one "
                "degree more (Taylor-Hood), and each field without capacity needs an equation."
            )

    def consistent_state(self) -> Array:
        """The state nearest to x that obeys the constraints, by a simplified Newton iteration.
        Where that fails, damped Newton steps first bring x closer."""
        model, (x, mu, u) = self._model, self._at
        found = self._project()
        for _ in range(30):
            if found is not None:
                return found
            with closing(Constraints(model, x, mu, u)) as near:
                closer = near._damped_step()
            if closer is None:
                break
            with closing(Constraints(model, x := closer, mu, u)) as near:
                found = near._project()
        raise NumericalError("No state near the initial one was found that obeys the constraints.")

    def _violation(self, state: Array) -> Array:
        return np.where(self.dynamic, 0.0, self._model.rate(state, *self._at[1:]))

    def _damped_step(self) -> Array | None:
        """A state that violates the constraints less than x does, or None."""
        x, norm = np.where(self.multipliers, 0.0, self._at[0]), self._model.ranks.norm
        violation = self._violation(x)
        step = ~self.multipliers * self._solver.solve(violation)
        trials = (x + share * step for share in 0.5 ** np.arange(20))
        return next((y for y in trials if norm(self._violation(y)) < norm(violation)), None)

    @np.errstate(all="ignore")
    def _project(self) -> Array | None:
        model, (x, mu, u) = self._model, self._at
        state, last = np.where(self.multipliers, 0.0, x), np.inf
        for _ in range(50):
            violation = self._violation(state)
            if not model.ranks.norm(violation) < np.inf:
                break
            step = self._solver.solve(violation)
            state = np.where(self.multipliers, 0.0, state + step)
            size = model.ranks.norm(step[~self.multipliers]) / (model.ranks.norm(state) or 1.0)
            if size < 1e-12 or 1e-8 > size > last / 2:
                rate = np.where(self.dynamic, model.rate(state, mu, u), 0.0)
                return np.where(self.multipliers, self._solver.solve(rate), state)
            last = size
        return None

    def represent(self, loads: Array) -> Array:
        """The Riesz representatives of `loads`: the changes of state X that obey the linearised
        constraints, and M X = loads when tested with such changes. Their multipliers are zero."""
        X = self._solver.solve(self.dynamic[:, None] * loads)
        return ~self.multipliers[:, None] * X

    def with_multipliers(self, X: Array, push: Array | float = 0.0) -> Array:
        """X with the multipliers that balance these changes of state and the extra force `push`, to
        first order."""
        with closing(Sparse(self._model.pattern.wrap(self._jacobian))) as J:
            forces = self.dynamic[:, None] * (J @ X + push)
        return np.where(self.multipliers[:, None], self._solver.solve(forces), X)

    def adjoint(self, weights: Array) -> Array:
        """psi, such that `weights`^T p = psi^T f for the multipliers p that balance a force f."""
        return self.dynamic[:, None] * self._solver.solve_transposed(weights)

    def input_response(self) -> Array:
        """The direct feedthrough: how far each input that enters a constraint moves the state at
        once."""
        B = self._model.effects(*self._at)
        X = ~self.multipliers[:, None] * self._solver.solve(~self.dynamic[:, None] * B)
        return self.with_multipliers(X, B)
