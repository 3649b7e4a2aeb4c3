"""Fields without a capacity: what role each plays, and states that obey their equations."""

import numpy as np

from fem_sdre.full.forces import Forces
from fem_sdre.full.space import Space
from fem_sdre.mesh.layout import ALGEBRAIC, MULTIPLIER
from fem_sdre.support.errors import InputError
from fem_sdre.support.noise import normal, point_keys
from fem_sdre.support.ranks import Array

_ROUND_OFF = 1e-10
"""Of the response to a random field: what is smaller is round-off."""
_FLUX_TOLERANCE = 1e-2
"""Of the flux through the boundary: interpolated data may leave this much unbalanced."""


def assign_roles(space: Space, forces: Forces, x: Array, mu: Array) -> None:
    """Tells multipliers from algebraic fields, and holds one node of a field at zero where only
    its gradient acts, as for the pressure of an enclosed flow."""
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
