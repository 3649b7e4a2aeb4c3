"""A rational filter of Cayley transforms, which damps the stable modes in random probes.

A Cayley step about a vertical line shrinks the modes to its left, and no mode to its right. So a
filtered probe still holds every mode that the search has missed, and is as good evidence as the
original. Of the other modes it holds only the least damped. The steps need no basis, which a flow's
many lightly damped modes would fill.
"""

import numpy as np

from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.spectra.completeness import SMALL
from fem_sdre.support import Array

_RATIO, _MOST_SHIFTS = 6.0, 12
"""The ratio of successive real shifts, and their largest number. They span nine decades."""
_REPEATS = 12
"""How often a round repeats its best step, after one at every shift has shown which that is."""
_MOST_ROUNDS = 40  # after this many rounds, a Krylov basis does better on what is left
_GROWN = 1e3  # a probe this much longer than at first is made of the modes that are sought


def cayley_filter(pencil: Pencil, AT: Sparse, loads: Array, found: Array, line: float) -> Array:
    """Filter the probes `loads`, which act on states, about the line Re z = `line`.

    `found` spans the left eigenvectors known to the right of the line, which are deflated.
    """
    E, weights = pencil.E, (pencil.inverse_masses * pencil.scales**2)[:, None]
    known = E.transposed_times(found)
    duals = weights * known @ np.linalg.inv(pencil.ranks.dot(known, weights * known))
    first = size = float(pencil.dual_lengths(loads).max())

    def step(shift: float) -> float:
        """Returns the factor by which the probes shrank."""
        nonlocal loads, size
        if not SMALL / 2 < size < _GROWN * first:
            return 1.0
        loads = loads - 2 * (shift - line) * E.transposed_times(pencil.solve(shift, loads))
        loads -= known @ pencil.ranks.dot(duals, loads)
        before, size = size, float(pencil.dual_lengths(loads).max())
        return size / before

    fastest = pencil.dual_lengths(AT @ (weights * loads / pencil.metric)).max() / first
    shifts = [pencil.shift]
    while len(shifts) < _MOST_SHIFTS and shifts[-1] < fastest / 2:
        shifts.append(_RATIO * shifts[-1])
    for _ in range(_MOST_ROUNDS):
        best = shifts[int(np.argmin([step(shift) for shift in shifts]))]
        for _ in range(_REPEATS):
            step(best)
    return loads
