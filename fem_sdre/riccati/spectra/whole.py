"""All eigenvalues of a pencil, by dense algebra on the first rank.

A beam or a wave has as many modes near the imaginary axis as it has unknowns, so a search for the
rightmost few does not end. While the pencil is small enough, this takes its place.
"""

from contextlib import closing

import numpy as np
from scipy.linalg import schur

from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.dense.modal import ModalForm, lightly_damped
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.spectra.schur_form import moved_first
from fem_sdre.riccati.subspace import Subspace
from fem_sdre.support import Array

MOST_STATES = 2500
"""Up to this many states, a dense decomposition takes well under a minute."""
_SPARE = 3  # modes beyond the unstable ones, as in the Davidson search
_MANY = 20
"""A low-rank solver needs a shift for each lightly damped pair, and has too few for more than this
many modes."""


def affordable(pencil: Pencil) -> bool:
    return pencil.size <= MOST_STATES


def vibrates(values: Array) -> bool:
    """Whether too many of these eigenvalues are lightly damped for a low-rank solver."""
    return bool(np.count_nonzero(lightly_damped(values)) > _MANY)


def whole_spectrum(pencil: Pencil, AT: Sparse) -> tuple[Array, float]:
    """The eigenvalues, rightmost first, and the real part that cannot be told from zero."""

    def spectrum(A: Array) -> tuple[Array, float]:
        form = ModalForm(A)
        return form.values[np.argsort(-form.values.real, kind="stable")], max(
            form.zero, 2 * form.split
        )

    with closing(Subspace(pencil, multipliers=True)) as space:
        return from_first(pencil.ranks, spectrum, _standard_form(space, AT)[0])


def whole_modes(pencil: Pencil, AT: Sparse) -> tuple[Array, Array, int, float, bool]:
    """W, T, `unstable`, `zero` and `vibrates`, as `Modes` defines them."""
    with closing(Subspace(pencil, multipliers=True)) as space:
        A, E = _standard_form(space, AT)
        found = from_first(pencil.ranks, lambda: leading_modes(ModalForm(A), E))
        return space.times(found[0]), *found[1:]


def _standard_form(space: Subspace, AT: Sparse) -> tuple[Array, Array]:
    """Fill the basis. Returns E^-1 A and E in it."""
    space.fill()
    with closing(AT.transposed()) as A:
        projected, E = space.project(A), space.project(space.pencil.E)
    return from_first(space.ranks, np.linalg.solve, E, projected), E


def leading_modes(form: ModalForm, E: Array) -> tuple[Array, Array, int, float, bool]:
    """The same as `whole_modes`, with W as coordinates in a basis whose mass matrix is E."""
    values, zero = form.values, max(form.zero, 2 * form.split)
    undamped = (abs(values.real) <= zero) & lightly_damped(values) & vibrates(values)
    rates = np.where(undamped, -np.inf, values.real)
    order = np.lexsort((abs(values), -rates))
    count = np.count_nonzero(rates >= -zero)
    chosen = np.isin(form.blocks, form.blocks[order[: count + _SPARE]])
    blocks = form.blocks[chosen]
    G, R = np.linalg.qr(np.linalg.solve(E.T, form.W[chosen].T))
    S = form.A[np.ix_(chosen, chosen)].T * (blocks[:, None] == blocks)
    T, U = schur(np.linalg.solve(R.T, (R @ S).T).T)
    T, U, unstable = moved_first(T, U, -zero)
    return G @ U, T, unstable, zero, vibrates(values)
