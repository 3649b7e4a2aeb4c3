"""The low-rank path of `lqr_gain`, for one sparse Riccati equation.

It finds the unstable modes, applies the Hautus tests to them, and runs the RADI iteration.
"""

from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import scipy.sparse

from fem_sdre.linalg.sparse import Sparse, from_rows, solver_options
from fem_sdre.riccati.low_rank.radi import Radi
from fem_sdre.riccati.matrices import RowPartition
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.spectra.completeness import bounds
from fem_sdre.riccati.spectra.davidson import Davidson
from fem_sdre.riccati.spectra.rightmost import Modes, modes_of
from fem_sdre.riccati.spectra.survey import require_observability
from fem_sdre.riccati.subspace import Subspace
from fem_sdre.support import Array, InputError, RiccatiError

_ACCURACY, _LEAST_REACH = 1e-12, 1e-9
"""The accuracy of the unstable modes, and the least reach that it can tell from none."""
_SLOW = 1e-7  # a first guess at the slowest rate, as a share of the fastest
_TIGHT = 1e-3
"""A bound on the growth rate can serve as a shift if it is below this share of the fastest rate."""
_STEPS, _STEPS_BEFORE_DENSE = 1000, 100
"""The most RADI steps: as the last resort, and when the dense solver can take over."""


def low_rank_gain(
    layout: RowPartition,
    A: Any,
    E: Any,
    B: Array,
    C: Array,
    scales: tuple[Array, Array],
    last: bool,
) -> tuple[Array, float, int]:
    """B^T X E, whole on every rank, the relative residual, and how many quantities are conserved.

    A and E are this rank's rows, and `scales` those of `balance`. Unless this is the `last`
    resort, it gives up early.
    """
    ranks, own, (rows, columns) = layout.ranks, layout.rows, scales
    left, right = scipy.sparse.diags_array(rows[own]), scipy.sparse.diags_array(columns)
    B, C = (rows[:, None] * B)[own], (C * columns)[:, own]
    with ExitStack() as stack:
        A, E = (
            stack.enter_context(closing(Sparse(from_rows(left @ M @ right, layout.comm))))
            for M in (A, E)
        )
        keys = np.arange(own.start, own.stop, dtype=np.uint64)
        fastest = A.mat.norm() / (E.mat.norm() or 1.0) or 1.0
        pencil = Pencil(E, keys, _SLOW * fastest, solver_options(0, 0, ranks.size, 0.0))
        stack.enter_context(closing(pencil))
        if pencil.constraints:
            raise InputError("E is singular: a row is zero. Eliminate algebraic constraints first.")
        modes = _unstable_modes(pencil, A, B.shape[1], fastest, last)
        conserved = modes.require_reach(pencil, B, _LEAST_REACH)
        require_observability(pencil, A, modes, conserved, C, None)
        radi = Radi(pencil, A, B, C, 1 / columns[own])
        try:
            residual = radi.solve(modes, conserved, _STEPS if last else _STEPS_BEFORE_DENSE)
        except np.linalg.LinAlgError as error:
            raise RiccatiError(f"The low-rank Riccati solver broke down: {error}.") from None
    return ranks.stack(radi.K).T / columns, residual, conserved.shape[1]


def _unstable_modes(pencil: Pencil, A: Sparse, inputs: int, fastest: float, last: bool) -> Modes:
    """Search for the rightmost modes. A need not come from a diffusion, so even a symmetric one
    gets the completeness test, unless a shift is known that lies just beyond its eigenvalues."""
    AT, growth = pencil.freeze(A), np.inf
    if pencil.is_self_adjoint():
        growth = bounds(pencil, AT)[0]
    probing = growth > _TIGHT * fastest
    if not probing:
        pencil.shift = max(pencil.shift, growth)
    with closing(Subspace(pencil)) as space:
        search = Davidson(space, AT, 0, _ACCURACY)
        search.iterate(None, inputs, probing)
        if not (search.complete or last):
            raise RiccatiError("The search for unstable modes did not finish.")
        return modes_of(search, space, track=False)
