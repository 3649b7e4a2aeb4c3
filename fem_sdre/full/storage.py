"""The full model's mass matrix M(x, mu), where a capacity depends on the state or on parameters."""

from collections.abc import Callable
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import Setting, parameter_step
from fem_sdre.dynamics.model import LinearSolver
from fem_sdre.full.capacity import FieldCapacity
from fem_sdre.full.integrals import Integrals
from fem_sdre.full.pattern import Pattern
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError, NumericalError

_BESIDE = 0.05
"""The reference capacity is the median of those at the start, and at this share of the start's size
above and below it. So it leaves out a latent heat in which the start lies."""


def _is_positive(values: Array) -> Array:
    return (values > 0) & (values < np.inf)


class _Stateless(NamedTuple):
    """The rows whose capacities hold no state: what multiplies each if it is uniform, the values of
    M in them, and those capacities at their points."""

    factors: Array
    values: Array
    capacities: Array


class FullStorage:
    """The `Storage` of the full model, with one of `parts` for each field whose capacity varies.

    `unit` has the values, on the `pattern`, of the mass matrix with the capacity 1 for those
    fields. `own` makes a lasting matrix from values. `step_solver` takes the values of a mass
    matrix, and then the arguments of `Model.linearise`.
    """

    def __init__(
        self,
        problem: Problem,
        setting: Setting,
        integrals: Integrals,
        pattern: Pattern,
        unit: Array,
        own: Callable[[Array], Sparse],
        step_solver: Callable[[Array, Array, Array, Array, float], LinearSolver],
    ) -> None:
        self._setting, self._space, self._pattern = setting, integrals.space, pattern
        self._ranks, self._step_solver = integrals.space.ranks, step_solver
        names = [name for name, field in problem.system.items() if field.varies]
        self.parts = [FieldCapacity(problem, name, integrals) for name in names]
        self._moving = [part for part in self.parts if part.nonlinear]
        self._still = [part for part in self.parts if not part.nonlinear]
        self.nonlinear, self.uniform = bool(self._moving), all(p.uniform for p in self.parts)
        self.inner = sorted({j for part in self.parts for j in part.inner})
        self._rows = {part: self._space.layout.rows(part.kinds) for part in self.parts}
        self._unit, self._unit_matrix = unit, own(unit)
        self._work = np.zeros(pattern.size)
        self._matrix = own(self._work)
        self._kept: dict[bytes, _Stateless] = {}
        self._in_still = np.array([j for part in self._still for j in part.inner], dtype=int)
        self._scaled = all(part.uniform for part in self._still)
        self.references: dict[FieldCapacity, Array] = {}
        """The capacities in the reference mass matrix."""

    @cached_property
    def _entry_rows(self) -> Array:
        """The row of each entry of the pattern."""
        numbers = np.ones(self._pattern.size)
        with closing(Sparse(self._pattern.wrap(numbers))) as matrix:
            left = matrix.mat.createVecLeft()
            left.array_w[:] = np.arange(self._space.size)
            matrix.mat.diagonalScale(left, None)
            left.destroy()
        return numbers.astype(np.int32)

    def scale_rows(self, values: Array, factors: Array) -> Array:
        """Of the matrix with these values on the pattern."""
        return values * factors[self._entry_rows]

    def unit_of(self, part: FieldCapacity) -> Array:
        """The values of one field's mass matrix, for the capacity 1."""
        return self.scale_rows(self._unit, self._rows[part])

    def fixed(self) -> Array:
        """The values of the mass matrix of the fields whose capacities do not vary."""
        return self._unit - sum(map(self.unit_of, self.parts))

    def _states(self, part: FieldCapacity, x: Array, mu: Array, u: Array) -> Array:
        if part.nonlinear:
            self._space.load(x, self._setting.drive(u, mu))
        return part.states()

    def _everywhere(self, holds: Array) -> bool:
        return not self._ranks.sum(float(not holds.all()))

    def _checked(self, part: FieldCapacity, values: Array) -> Array:
        if not self._everywhere(_is_positive(values)):
            raise NumericalError(f"{part.label} does not stay positive and finite")
        return values

    def reference(self, x: Array, mu: Array, where: str) -> Array:
        """The values of a constant mass matrix that is typical of the start x, which `where` names.
        Raises unless each capacity is positive there, also with any one parameter at an end of its
        range."""
        setting, rest = self._setting, np.zeros(self._setting.inputs)
        for part in self.parts:
            y, cases = self._states(part, x, mu, rest), []
            for j in part.inner:
                name, own = setting.names[j], np.arange(len(mu)) == j
                ends = [end for end in setting.span(name) if not np.isnan(end)]
                cases += [(np.where(own, end, mu), f" for {name} = {end:g}") for end in ends]
            for values, case in [*cases, (mu, "")]:
                if not self._everywhere(_is_positive(c := part.at(y, values))):
                    least = self._ranks.stack(c[~_is_positive(c)][:1])[0]
                    raise InputError(
                        f"T{part.label[1:]} must be positive, but is {least:g}{case}"
                        f"{f' at {where}' * part.nonlinear}. Check its formula and the bounds or "
                        "values of its parameters. For a constraint, give the capacity 0."
                    )
            sizes = np.max(self._ranks.everyones(abs(y).max(axis=1, initial=0.0)), axis=0)
            shift = _BESIDE * np.where(sizes, sizes, 1.0)[:, None]
            around = np.array([part.at(y + side * shift, mu) for side in (-1, 0, 1)])
            self.references[part] = np.median(np.where(_is_positive(around), around, c), axis=0)
        moving = (part.matrix(self.references[part]) for part in self._moving)
        return sum(map(self._pattern.values, moving), self._without_state(mu).values.copy())

    def _factors(self, mu: Array) -> Array:
        """What multiplies each row of `unit`: zero where a capacity is not uniform."""
        factors = np.ones(self._space.size)
        for part, rows in self._rows.items():
            factors[rows] = self._checked(part, part.at(part.states(), mu)) if part.uniform else 0.0
        return factors

    def _without_state(self, mu: Array) -> _Stateless:
        """It is kept for the last two sets of parameters, as a step has two stages."""
        if (key := mu[self._in_still].tobytes()) not in self._kept:
            values = self.scale_rows(self._unit, factors := self._factors(mu))
            capacities = [self._checked(part, part.at(part.states(), mu)) for part in self._still]
            for part, c in zip(self._still, capacities, strict=True):
                if not part.uniform:
                    values += self._pattern.values(part.matrix(c))
            found = _Stateless(factors, values, np.concatenate([[], *capacities]))
            self._kept = dict([*self._kept.items()][-1:]) | {key: found}
        return self._kept[key]

    def _product(self, values: Array, X: Array) -> Array:
        self._work[:] = values
        return self._matrix @ X

    def capacities(self, x: Array, mu: Array, u: Array) -> Array:
        still = self._without_state(mu).capacities
        moving = [part.at(self._states(part, x, mu, u), mu) for part in self._moving]
        return np.concatenate([still, *moving]) if moving else still

    def values(self, x: Array, mu: Array, u: Array) -> Array:
        """Of M(x, mu) on the pattern. Where a capacity is not positive, as it may be at a guess,
        the reference stands in."""
        total = self._without_state(mu).values.copy()
        for part in self._moving:
            c = part.at(self._states(part, x, mu, u), mu)
            c = np.where(_is_positive(c), c, self.references[part])
            total += self._pattern.values(part.matrix(c))
        return total

    def times(self, x: Array, mu: Array, u: Array, X: Array) -> Array:
        if self.uniform:
            return ((self._unit_matrix @ X).T * self._without_state(mu).factors).T
        return self._product(self.values(x, mu, u), X)

    def masses(self, x: Array, mu: Array, u: Array) -> Array:
        """The lumped M(x, mu): the row sums of its absolute values."""
        return self._product(abs(self.values(x, mu, u)), np.ones(len(x)))

    def stored(self, x0: Array, x1: Array, mu: Array, u: Array) -> Array:
        e, still = x1 - x0, self._without_state(mu)
        if self._scaled:
            total = still.factors * (self._unit_matrix @ e)
        else:
            total = self._product(still.values, e)
        for part in self._moving:
            y0, y1 = (self._states(part, x, mu, u) for x in (x0, x1))
            c = np.where(_is_positive(part.at(y1, mu)), part.mean(y0, y1, mu), np.nan)
            total += part.times(self._checked(part, c), e)
        return total

    def _jacobian(self, x0: Array, x1: Array, mu: Array, u: Array) -> Array:
        """The values of the derivative of `stored` in x1."""
        total = self._without_state(mu).values.copy()
        for part in self._moving:
            y0, y1 = (self._states(part, x, mu, u) for x in (x0, x1))
            total += self._pattern.values(part.jacobian(y0, y1, x1 - x0, mu))
        return total

    def tangent(self, x0: Array, x1: Array, mu: Array, u: Array, D0: Array, D1: Array) -> Array:
        if not self.nonlinear:
            return self.times(x1, mu, u, D1 - D0)
        ahead = self._product(self._jacobian(x0, x1, mu, u), D1)
        return ahead - self._product(self._jacobian(x1, x0, mu, u), D0)  # `stored` is odd

    def sensitivities(self, x0: Array, x1: Array, mu: Array, u: Array) -> Array:
        setting, columns = self._setting, np.zeros((len(x0), len(self._setting.unknown)))
        driving = setting.in_drive if self.nonlinear and self._space.driven else ()
        for k in np.flatnonzero(np.isin(setting.unknown, [*self.inner, *driving])):
            j = setting.unknown[k]
            step = parameter_step(setting, j, mu) * (np.arange(len(mu)) == j)
            if self.uniform:
                change = self._factors(mu + step) - self._factors(mu - step)
                change *= self._unit_matrix @ (x1 - x0)
            else:
                change = self.stored(x0, x1, mu + step, u) - self.stored(x0, x1, mu - step, u)
            columns[:, k] = change / (2 * step[j])
        return columns

    def inputs(self, x0: Array, x1: Array, mu: Array, u: Array) -> Array:
        columns = np.zeros((len(x0), len(u)))
        if self.nonlinear and self._space.driven:
            for k, h in enumerate(np.diag(1e-6 * np.where(u, abs(u), 1.0))):
                change = self.stored(x0, x1, mu, u + h) - self.stored(x0, x1, mu, u - h)
                columns[:, k] = change / (2 * h[k])
        return columns

    def linearise(self, x0: Array, x1: Array, mu: Array, u: Array, dt: float) -> LinearSolver:
        return self._step_solver(self._jacobian(x0, x1, mu, u), x1, mu, u, dt)
