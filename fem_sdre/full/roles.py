"""Classifies the fields without a capacity as algebraic fields or Lagrange multipliers.

A multiplier, such as the pressure of an incompressible flow, appears in none of the algebraic
equations. The test applies the Jacobian to a random field.
"""

import numpy as np

from fem_sdre.full.forces import Forces
from fem_sdre.full.space import Space
from fem_sdre.mesh.layout import ALGEBRAIC, MULTIPLIER
from fem_sdre.support import Array, InputError
from fem_sdre.support.noise import normal, point_keys

_ROUND_OFF = 1e-10
"""The response to a constant field counts as zero below this share of that to a random field."""
_FLUX_TOLERANCE = 1e-2
"""The share of the flux through the boundary that interpolated data may leave unbalanced."""


def assign_roles(space: Space, forces: Forces, x: Array, mu: Array) -> None:
    """Marks the multipliers in `space`, by the Jacobian of `forces` at x and mu, and numbers the
    unknowns anew. A field that is fixed only up to a constant, as the pressure of an enclosed flow
    is, gets one node pinned at zero."""
    layout, ranks, elements = space.layout, space.ranks, space.elements
    constraints, pinned = layout.rows(layout.playing(ALGEBRAIC)), []
    for field in space.named(ALGEBRAIC):
        kinds = layout.select(field)
        own = layout.rows(kinds)
        response = forces.directional(x, mu, own * normal(layout.keys, 0))
        if not (size := ranks.norm(response)):
            raise InputError(
                f"Field {field!r} has no capacity and is in no term, so nothing fixes it."
            )
        if not ranks.norm(response[constraints]):
            space.roles[field] = MULTIPLIER
        if len(kinds) == 1 and ranks.norm(forces.directional(x, mu, 1.0 * own)) < _ROUND_OFF * size:
            forces.require_balance(field, own, x, mu, _FLUX_TOLERANCE)
            pinned.append(kinds[0])
    for kind in pinned:
        keys = point_keys(elements.points[: elements.owned], ranks)
        candidates = space.free[elements.kinds[space.free] == kind]
        least = min(ranks.everyones(keys[candidates].min(initial=np.iinfo(np.uint64).max)))
        space.boundary.fixed[candidates[keys[candidates] == least]] = True
    space.number()
