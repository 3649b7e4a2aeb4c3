"""Galerkin projection on the whole space, for Riccati equations without a low-rank solution.

The first rank solves the dense equation in modal coordinates.
"""

import numpy as np

from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse, local_rows
from fem_sdre.riccati.dense.modal import ModalForm, solve_modal
from fem_sdre.riccati.low_rank.galerkin import Galerkin, Solution
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.spectra.rightmost import Modes
from fem_sdre.riccati.spectra.whole import leading_modes
from fem_sdre.support import Array

_SHARE = 0.1  # of the tolerance, for the last Newton step


def is_second_order(pencil: Pencil, A: Sparse) -> bool:
    """Whether some unknown only integrates others, as a deflection does its rate."""
    return bool(pencil.ranks.sum(float(((A.diagonal() == 0) & (pencil.masses > 0)).any())))


def bends(pencil: Pencil, modes: Modes) -> bool:
    """Whether a system of second order in time has the form of a beam or a plate: it oscillates,
    and an algebraic field raises its order in space.

    Its frequencies span so many decades that no one scaling of the fields suits them all. A
    low-rank basis then converges slowly, and its error estimate misses the gain on the deflection.
    """
    constraints = pencil.constraints
    return bool(constraints and constraints.has_index_one and modes.T.diagonal(-1).any())


class WholeSpace:
    """Fills `space`, and solves a sequence of equations in it. `least_reach` is `least` in
    `require_reach`."""

    def __init__(self, space: Galerkin, least_reach: float) -> None:
        self._space, self._least_reach = space, least_reach
        self._posed: tuple[Array, Array] = np.empty(0), np.empty(0)
        self._last: tuple[Solution, Modes] | None = None
        space.conserved = space.conserved[:, :0]
        space.fill()
        space.rebase(None)

    def solve(self, A: Sparse, B: Array) -> tuple[Solution, Modes]:
        """The solution and A's rightmost modes, for a B from `Galerkin.pose`."""
        space, posed = self._space, (local_rows(A.mat).data, B.copy())
        same = all(map(np.array_equal, posed, self._posed))
        if self._last is None or space.ranks.sum(float(not same)):
            self._last = self._solved(A, B)
            self._posed = posed
        return self._last

    def _solved(self, A: Sparse, B: Array) -> tuple[Solution, Modes]:
        space, ranks, pencil = self._space, self._space.ranks, self._space.pencil
        A_r, B_r, S, Q = space.equation(space.project(A), B)
        form = from_first(ranks, ModalForm, A_r)
        G, T, unstable, zero, vibrates = from_first(ranks, leading_modes, form, space.E)
        modes = Modes(space.times(G), T, unstable, zero, None, vibrates)
        pencil.freeze(A)
        pencil.keep_shift_ahead(modes.rates.max())
        modes.require_reach(pencil, B, self._least_reach)

        def solution() -> Solution:
            own = ModalForm(A_r - B_r @ S.T) if S.any() else form
            near = None if self._last is None else self._last[0].Z
            Z = solve_modal(own, B_r, Q - S @ S.T, _SHARE * space.tolerance, near)
            return Solution(A_r, B_r, S, Z, space.E_inverse.T @ Z)

        return from_first(ranks, solution), modes
