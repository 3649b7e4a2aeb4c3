"""The lowest Laplacian eigenfunctions of each field, by inverse subspace iteration with
Rayleigh-Ritz.

These smooth shapes stand for disturbances that the problem does not describe.
"""

from contextlib import closing
from itertools import product
from typing import Any

import numpy as np
from dolfinx import fem
from scipy.linalg import eigh

from fem_sdre.full.compiler import compile_form
from fem_sdre.full.model import FullModel
from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Solver, from_rows, local_rows, solver_options
from fem_sdre.mesh.layout import DYNAMIC, Layout
from fem_sdre.support import Array
from fem_sdre.support.noise import normal

_ITERATIONS, _OVERSAMPLING = 3, 4
"""The numbers of inverse iterations and of extra vectors. They are small, since the shapes must be
smooth but need not be exact eigenfunctions."""
_ROUGH, _NOISE = 1e-2, 1e-3
"""Under multigrid, a single solve to the first tolerance smooths products of cosines. Noise of the
second size keeps them linearly independent on any mesh."""


def usual_count(model: FullModel) -> int:
    """The default number of shapes: about three half-waves along each axis of a solid, four in a
    plane, and twelve in 1D."""
    return 12 if model.space.mesh.topology.dim == 1 else 16


def smooth_shapes(model: FullModel, count: int) -> dict[str, Array]:
    """For each field with a capacity, the Laplacian's first eigenfunctions under its boundary
    conditions, as columns. The first has the root mean square one, and that of the others falls
    inversely with their wave number. An ODE state has the one shape 1."""
    space, integrals, ranks, layout = model.space, model.integrals, model.ranks, model.space.layout
    kinds = list(range(len(layout.components)))
    span = space.coverage.span
    shift = fem.Constant(space.mesh, (2 * np.pi / span.max()) ** 2)
    integrand = integrals.product(kinds, gradients=True) + shift * integrals.product(kinds)
    form = compile_form(integrals.over(None, integrand, "the shapes").form, "the shapes")
    options = solver_options(space.unknowns, space.mesh.topology.dim, ranks.size, _ROUGH)
    values, found = model.pattern.values(form), {}
    with closing(_solver(model, values, options)) as solver:
        for field in space.named(DYNAMIC):
            rows = layout.rows(layout.select(field))
            if layout.components[layout.select(field)[0]].grid.is_uniform:
                found[field] = 1.0 * rows[:, None]
                continue
            width = min(count + _OVERSAMPLING, int(ranks.sum(rows.sum())))
            X = np.column_stack([rows * normal(layout.keys, 3, k) for k in range(width)])
            signs, load = X[:, 0].copy(), model.gram @ X
            if not solver.direct:
                load = model.gram @ (rows[:, None] * _waves(layout, span, width) + _NOISE * X)
            for _ in range(_ITERATIONS if solver.direct else 1):
                X = rows[:, None] * solver.solve(load)
                stiffness, load = ranks.dot(X, load), model.gram @ X
                inverse, U = from_first(
                    ranks, eigh, ranks.dot(X, load), (stiffness + stiffness.T) / 2
                )
                U = (U / np.sqrt(abs(inverse)))[:, ::-1]
                X, load = X @ U, load @ U
            volume = ranks.sum(model.node_volumes[rows].sum()) / len(layout.select(field))
            sizes = np.sqrt(volume * abs(inverse[::-1] / inverse[-1]))
            found[field] = (X * np.copysign(sizes, ranks.dot(X, signs)))[:, :count]
    return found


def _solver(model: FullModel, values: Array, options: dict[str, Any]) -> Solver:
    """The pattern joins each ODE state to every node, which would make multigrid's coarse matrices
    dense. Here those entries are zero, and are dropped."""
    if not model.space.elements.odes:
        return model.solver(values, options)
    rows = local_rows(model.holding(values).mat)
    rows.eliminate_zeros()
    return Solver(from_rows(rows, model.space.mesh.comm), "sdre_step_", options)


def _waves(layout: Layout, span: Array, count: int) -> Array:
    """The products of cosines with the longest wavelengths on the mesh's bounding box."""
    orders = np.array(list(product(range(count), repeat=len(span))))
    numbers = np.pi * orders / np.where(span > 0, span, 1e-9 * span.max())
    numbers = numbers[np.argsort(np.linalg.norm(numbers, axis=1), kind="stable")[:count]]
    corner = np.min(layout.ranks.everyones(layout.nodes.min(axis=0, initial=np.inf)), axis=0)
    return np.column_stack([np.cos((layout.nodes - corner) * k).prod(axis=1) for k in numbers])
