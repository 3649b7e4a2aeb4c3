"""Cylindrical and spherical symmetry, where x[0] is the radius r.

The weak form of a scalar field is the Cartesian one with the weight 2 pi r or 4 pi r^2 in each
integral. This module gives that weight, and refuses what needs more than a weight.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import unique_post_traversal

from fem_sdre.mesh.grid import BoundingBox
from fem_sdre.problem.seams import Seam
from fem_sdre.problem.statement import Problem
from fem_sdre.support import InputError, Ranks

_POWERS = {None: 0, "cylindrical": 1, "spherical": 2}
_CARTESIAN = ufl.classes.Div, ufl.classes.NablaDiv, ufl.classes.Curl


class Symmetry:
    """The symmetry of a problem. Its weight is proportional to r to the `power`, which is zero if
    there is none."""

    def __init__(self, problem: Problem, mesh: Any, seams: Sequence[Seam]) -> None:
        self.power, self._mesh = _POWERS[problem.symmetry], mesh
        self._name = f"symmetry={problem.symmetry!r}"
        if self.power:
            self._require_mesh(problem.lumped, seams)
            for name in (name for name, field in problem.system.items() if field.vector):
                raise InputError(
                    f"{self._name} cannot serve the vector field {name!r}, whose gradient would "
                    "lack its hoop terms. Give each component a scalar field, and write those out."
                )

    def _require_mesh(self, lumped: bool, seams: Sequence[Seam]) -> None:
        geometry, ranks = self._mesh.geometry, Ranks(self._mesh.comm)
        if geometry.dim > 3 - self.power:
            wanted = "of r alone" if self.power == 2 else "of r, or a 2D mesh of (r, z)"
            raise InputError(
                f"{self._name} needs a 1D mesh {wanted}, but this one is {geometry.dim}D."
            )
        box = BoundingBox.of(geometry.x, ranks)
        slack = 1e-10 * box.span.max()
        if box.low[0] < -slack:
            raise InputError(
                f"With {self._name}, x[0] is the radius, but the mesh reaches the negative radius "
                f"{box.low[0]:g}. Mesh only the side where x[0] >= 0."
            )
        if lumped and box.low[0] <= slack:
            raise InputError(
                f"With {self._name}, lumped=True would give the nodes at r = 0 no mass. Leave "
                "lumped out."
            )
        for seam in seams:
            radial = np.append(seam.matrix[0] - np.eye(len(seam.matrix))[0], seam.shift[0])
            if abs(radial).max() > 100 * slack:
                raise InputError(
                    f"With {self._name}, the periodic sides {seam.label} lie at different radii. "
                    "Only z can be periodic."
                )

    @property
    def weight(self) -> Any:
        """The circumference of a ring, or the area of a shell, as UFL."""
        if not self.power:
            return 1
        return 2 * self.power * np.pi * ufl.SpatialCoordinate(self._mesh)[0] ** self.power

    def require_valid(self, what: str, expression: Any) -> Any:
        """The user's expression, unless it holds an operator that is only Cartesian in UFL."""
        if self.power and any(isinstance(n, _CARTESIAN) for n in unique_post_traversal(expression)):
            raise InputError(
                f"{what} holds div or curl, which are Cartesian and so wrong with {self._name}. "
                "Integrate by parts, as in -inner(grad(y), grad(v)), or write it out with .dx(0)."
            )
        return expression
