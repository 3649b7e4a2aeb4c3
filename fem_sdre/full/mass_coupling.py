"""What the mass matrix makes of Dirichlet data that change in time.

The unknowns x and the boundary data g share elements, so the equations are M x' + N g' = F. Without
N g', a flux that is read at that boundary would be right only to first order in the mesh size.
"""

from contextlib import closing

import numpy as np
import ufl

from fem_sdre.full.compiler import compile_form
from fem_sdre.full.constraints import MASS_OPTIONS
from fem_sdre.full.discretisation import Discretisation
from fem_sdre.linalg.sparse import Solver
from fem_sdre.mesh.layout import DYNAMIC
from fem_sdre.support import Array


def mass_coupling(model: Discretisation) -> Array | None:
    """-M^-1 N, with a column for each parameter of the boundary data, or None if there is none. A
    capacity cancels from it, as far as it is uniform across a cell."""
    space, integrals, layout = model.space, model.integrals, model.space.layout
    if not model.setting.boundary:
        return None
    product = integrals.product(list(range(len(layout.components))))
    gram = integrals.over(None, product, "the mass").form
    action, columns = compile_form(ufl.action(gram, space.field), "the mass"), []
    for w in np.eye(space.driven)[model.setting.inputs :]:
        space.load(np.zeros(space.size), w, data=False)
        columns.append(space.vector(action) * layout.rows(layout.playing(DYNAMIC)))
    matrix = model.pattern.wrap(model.pattern.values(compile_form(gram, "the mass")))
    with closing(Solver(matrix, "sdre_mass_", MASS_OPTIONS)) as solver:
        return -solver.solve(np.column_stack(columns))
