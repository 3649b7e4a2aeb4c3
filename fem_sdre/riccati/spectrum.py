"""The rightmost left eigenvectors of (A, E), which a stabilising Riccati solution must contain."""

from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import schur

from fem_sdre.core.backend import PETSc, SLEPc
from fem_sdre.core.errors import RiccatiError
from fem_sdre.core.noise import normal
from fem_sdre.core.ranks import Array
from fem_sdre.core.sparse import Sparse
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.reach import require_reach
from fem_sdre.riccati.subspace import Subspace

_STABLE = 3
"""How many stable modes are kept, to show that no unstable one lies beyond them."""


@dataclass(frozen=True, eq=False)
class Modes:
    """Orthonormal W with A^T W = E^T W T. Its first `unstable` columns satisfy that closely."""

    W: Array
    T: Array
    unstable: int

    @property
    def rates(self) -> Array:
        """The real parts of the eigenvalues."""
        return self.T.diagonal()

    def require_reach(self, pencil: Pencil, B: Array, least: float) -> None:
        lengths, k = pencil.input_lengths(B), self.unstable
        seen = pencil.ranks.dot(self.W[:, :k], B) / np.where(lengths > 0, lengths, 1.0)
        require_reach(self.T[:k, :k].T, seen, least)


def _ordered(T: Array, zero: float) -> tuple[Array, Array, int]:
    """Schur vectors of T's unstable eigenvalues, then of its rightmost stable ones."""
    rates = np.sort(np.linalg.eigvals(T).real)[::-1]
    wanted = np.count_nonzero(rates >= -zero) + _STABLE
    gaps = np.flatnonzero(rates[wanted - 1 : -1] - rates[wanted:] > 1e-6 * abs(rates[wanted:]))
    edge = rates[wanted - 1 + gaps[0] :][:2].mean() if len(gaps) else -np.inf
    S, U, count = schur(T, sort=lambda real, imag: real > edge)
    S, V, unstable = schur(S[:count, :count], sort=lambda real, imag: real >= -zero)
    return S, U[:, :count] @ V, unstable


def _ritz_matrix(space: Subspace, E: Sparse, AT: Sparse) -> Array:
    try:
        return np.linalg.solve(space.project(E).T, space.tested(space.image(AT)))
    except np.linalg.LinAlgError:
        raise RiccatiError("E is singular. Eliminate the algebraic constraints first.") from None


def rightmost_modes(pencil: Pencil, AT: Sparse, start: Array | None, inputs: int) -> Modes:
    """Block Davidson, which needs only rough solves and can start from the modes of a nearby A.

    `AT` is the transpose of the pencil's frozen operator. The pencil's shift is raised as needed.
    """
    ranks, E = pencil.ranks, pencil.E
    norm = max(ranks.everyones((AT.absolute_row_sums() / pencil.weights).max(initial=0.0)))
    zero = 1e-14 * norm
    with closing(Subspace(pencil)) as space:
        # A constant feels no diffusion, so A 1 shows where growth is: that finds local modes.
        growth = np.maximum(AT.transposed_times(np.ones(len(pencil.keys))) / pencil.weights, 0)
        count = max(_STABLE, inputs + 1) if start is None else 1
        block = np.column_stack([growth**2, *(normal(pencil.keys, k) for k in range(count))])
        space.include(block[:, :1] if start is None else np.hstack([block[:, :1], start]))
        for _ in range(3):
            block = pencil.solve(pencil.shift, E.transposed_times(block))
            space.include(block)
        for _ in range(200):
            S, U, unstable = _ordered(_ritz_matrix(space, E, AT), zero)
            W = space.times(U)
            residual = AT @ W - E.transposed_times(W) @ S
            rates = S.diagonal()
            limit = np.where(np.arange(len(S)) < unstable, 1e-7 * abs(S).max(), 0.1 * abs(rates))
            open_ = pencil.dual_lengths(residual) > limit + 10 * zero
            if rates.max() > pencil.shift / 1.25:
                pencil.drop_solvers()
                pencil.shift = 2 * rates.max()
            if space.size > 40 + 3 * len(S):
                space.rotate(U)
            if not open_.any() or not space.include(pencil.solve(pencil.shift, residual[:, open_])):
                return Modes(W, S, unstable)
    raise RiccatiError(
        "The rightmost eigenvalues of A did not converge, so no gain can be shown to stabilise it. "
        "If advection dominates, refine the mesh or use upwinding."
    )


def all_modes(pencil: Pencil, AT: Sparse, start: Array | None, inputs: int) -> Modes:
    """For matrices that need not come from a diffusion, and may oscillate at any frequency.

    A small pencil is searched whole. For a large one, SLEPc adds to `rightmost_modes` what it finds
    outside the unit circle of the Cayley transform. The pencil's keys must be its row numbers.
    """
    size = AT.mat.getSize()[0]
    with closing(Subspace(pencil)) as space:
        if size <= 600:
            space.include((pencil.keys[:, None] == np.arange(size)).astype(float))
        else:
            known = rightmost_modes(pencil, AT, start, inputs)
            space.include(known.W)
            for vectors in _cayley_outliers(pencil, known):
                space.include(vectors)
        T = _ritz_matrix(space, pencil.E, AT)
        S, U, unstable = _ordered(T, 1e-13 * abs(T).max())
        modes = Modes(space.times(U), S, unstable)
    pencil.drop_solvers()
    shift = max(2 * modes.rates.max(), abs(np.linalg.eigvals(S)).min(), 1e-3 * abs(S).max())
    pencil.shift = float(shift) or 1.0
    return modes


class _Cayley:
    """(s E^T - A^T)^-1 (s E^T + A^T), without the known unstable modes. It maps the right half
    plane to the outside of the unit circle."""

    def __init__(self, pencil: Pencil, shift: float, known: Array) -> None:
        self._pencil, self._shift, self._known = pencil, shift, known

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        pencil, W, v = self._pencil, self._known, x.array_r
        image = 2 * self._shift * pencil.solve(self._shift, pencil.E.transposed_times(v)) - v
        y.array_w[:] = image - W @ pencil.ranks.dot(W, pencil.weights * image)


def _cayley_outliers(pencil: Pencil, known: Modes) -> list[Array]:
    found, E = [], pencil.E.mat
    for shift in pencil.shift * 30.0 ** np.arange(4):
        context = _Cayley(pencil, shift, known.W[:, : known.unstable])
        with ExitStack() as stack:
            shell = PETSc.Mat().createPython(E.getSizes(), context, comm=E.comm)
            eps, (real, imag) = SLEPc.EPS().create(E.comm), E.createVecs()
            for item in (shell, eps, real, imag):
                stack.callback(item.destroy)
            eps.setOperators(shell)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setDimensions(10, 60)
            eps.setTolerances(1e-10, 6)
            eps.solve()
            for i in range(eps.getConverged()):
                if abs(eps.getEigenpair(i, real, imag)) > 1:
                    found.append(np.column_stack([real.array, imag.array]))
        pencil.drop_solvers()
    return found
