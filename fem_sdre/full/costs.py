"""The outputs of the full-order model, and the quadratic running cost of its state.

An output is the mean of a component over a region or over points. The cost is the weighted sum of
the squared outputs and of squared L2 norms over regions.
"""

import numpy as np
import ufl
from dolfinx import fem

from fem_sdre.full.compiler import compile_form
from fem_sdre.full.integrals import Integrals
from fem_sdre.full.means import mean_of
from fem_sdre.full.pattern import Pattern
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.mesh.layout import MULTIPLIER
from fem_sdre.problem.regions import Region
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError


class Costs:
    """The matrices of the outputs and of the running cost.

    The outputs are C x + D w + `offset`, for the Dirichlet inputs w. The norms cost x^T W x + 2 x^T
    `cross` w + w^T `corner` w, and `W` is None if there are none.
    """

    def __init__(self, problem: Problem, integrals: Integrals, pattern: Pattern) -> None:
        self._problem, self._integrals = problem, integrals
        self._space = space = integrals.space
        rows = [
            self._mean(output.region, kind, f"output {k + 1}")
            for k, output in enumerate(problem.means)
            for kind in self._select(output.field, f"output {k + 1}")
        ]
        self.C = np.array([row[0] for row in rows]).reshape(len(rows), space.size)
        self.offset = np.array([row[1] for row in rows])
        self.D = np.array([row[2] for row in rows]).reshape(len(rows), space.driven)
        self.weights = np.array(problem.setting.output_weights)
        self.W: Sparse | None = None
        if problem.norms:
            self._assemble_norms(pattern)

    def close(self) -> None:
        if self.W is not None:
            self.W.close()

    def _select(self, field: str | None, label: str, default_all: bool = False) -> list[int]:
        kinds = self._problem.select(field, label, default_all)
        if set(kinds) & set(self._space.layout.playing(MULTIPLIER)):
            raise InputError(
                f"{label.capitalize()} is of {field!r}, which enforces a constraint and jumps with "
                "the input. A cost cannot hold it: use a field with a capacity."
            )
        return kinds

    def _mean(self, region: Region | None, kind: int, label: str) -> tuple[Array, float, Array]:
        space, what = self._space, label.capitalize()
        row, offset, feed, _ = mean_of(self._integrals, region, kind, label)
        if space.ranks.sum(abs(row).sum()) + abs(feed).sum() < 1e-12:
            raise InputError(
                f"{what} touches only nodes that are held at zero or at other Dirichlet data. "
                "Move it, or leave its part of the boundary out of dirichlet."
            )
        return row, offset, feed

    def _assemble_norms(self, pattern: Pattern) -> None:
        space, integrals, form = self._space, self._integrals, 0
        for k, norm in enumerate(self._problem.norms):
            label = f"norm {k + 1}"
            kinds = self._select(norm.field, label, default_all=True)
            if norm.region is not None:
                kinds = [kind for kind in kinds if kind not in space.elements.odes]
            if not kinds:
                raise InputError(f"Norm {k + 1} is of an Ode, so its region must be None.")
            product = integrals.product(kinds)
            weight = fem.Constant(space.mesh, float(norm.weight))
            integral = integrals.over(norm.region, weight * product, label)
            if integral.cover.points is not None:
                raise InputError(
                    f"Norm {k + 1} is over a Point. Use fs.Output for a point's value."
                )
            form += integral.form
        self._values = pattern.values(compile_form(form, "the norms"))
        self.W = Sparse(pattern.wrap(self._values))
        self.cross = np.zeros((space.size, space.driven))
        self.corner = np.zeros((space.driven, space.driven))
        if space.driven:
            action = compile_form(ufl.action(form, space.field), "the norms")
            for k, w in enumerate(np.eye(space.driven)):
                space.load(np.zeros(space.size), w, data=False)
                whole = space.elements.assemble(action)
                self.cross[:, k] = space.restrict(whole)
                self.corner[k] = space.on_boundary(whole)[1]

    def outputs(self, x: Array, w: Array) -> Array:
        return self._space.ranks.sum(self.C @ x) + self.D @ w + self.offset

    def matrix(self, X: Array, w: Array) -> Array:
        """The cost's bilinear form on the columns of X, each with its column of inputs w."""
        ranks = self._space.ranks
        means = ranks.sum(self.C @ X) + self.D @ w
        Q = (means.T * self.weights) @ means
        if self.W is not None:
            half = ranks.dot(X, self.W @ X / 2 + self.cross @ w)
            Q = Q + half + half.T + w.T @ self.corner @ w
        return Q
