"""Exports a state as DOLFINx functions, one for each field, with its boundary data."""

from typing import Any

import numpy as np
from dolfinx import fem, la

from fem_sdre.full.space import Space
from fem_sdre.support import Array


class DolfinxExport:
    """A Lagrange function for each field, of the field's own degree or, if `uniform`, of the
    highest degree among the fields. An ODE state is a constant function, and a field is NaN outside
    its region."""

    def __init__(self, space: Space, uniform: bool = False) -> None:
        self._space, scalars = space, space.elements.scalars
        finest = max(scalars, key=lambda scalar: scalar.element.basix_element.degree)
        self._fields: dict[str, tuple[Any, Any]] = {}
        for name in space.layout.fields:
            kinds = space.layout.select(name)
            scalar = finest if uniform else scalars[kinds[0]]
            shape = ((len(kinds),),) * (len(kinds) > 1)
            element = "Lagrange", scalar.element.basix_element.degree, *shape
            function = fem.Function(fem.functionspace(space.mesh, element), name=name)
            self._fields[name] = function, scalar

    def filled(self, state: Array, w: Array) -> dict[str, Any]:
        """The functions by name, for a state and the Dirichlet inputs w. The next call overwrites
        them."""
        space, elements = self._space, self._space.elements
        values = space.load(state, w).x.array
        for name, (function, scalar) in self._fields.items():
            kinds = space.layout.select(name)
            for k, kind in enumerate(kinds):
                own = fem.Function(elements.scalars[kind])
                own.x.array[:] = values[elements.dofs[kind]]
                if elements.scalars[kind] is not scalar:
                    coarse, own = own, fem.Function(scalar)
                    own.interpolate(coarse)
                at = len(kinds) * function.function_space.dofmap.list + k
                function.x.array[at] = own.x.array[scalar.dofmap.list]
            if kinds[0] in elements.homes:
                _blank_outside(function, elements.homes[kinds[0]])
            function.x.scatter_forward()
        return {name: function for name, (function, _) in self._fields.items()}


def _blank_outside(function: Any, cells: Array) -> None:
    """Sets NaN at the owned nodes that touch none of the masked cells on any rank."""
    dofmap = function.function_space.dofmap
    touched = la.vector(dofmap.index_map)
    touched.array[dofmap.list[cells]] = 1
    touched.scatter_reverse(la.InsertMode.add)
    function.x.array.reshape(-1, dofmap.index_map_bs)[touched.array == 0] = np.nan
