"""The rightmost left eigenvectors of (A, E), as a partial real Schur decomposition.

The range of a stabilising Riccati solution must contain the unstable ones. This module finds them
by the Davidson method, and applies the Hautus test to them.
"""

from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import schur

from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.riccati.hautus import UNREACHABLE, require_reach
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.spectra.davidson import Davidson
from fem_sdre.riccati.spectra.whole import affordable, whole_modes
from fem_sdre.riccati.subspace import Subspace
from fem_sdre.support import Array, NotStabilisableError, Ranks, RiccatiError, WarningLog

_ACCURACY = 0.1  # the accuracy of the unstable modes, as a share of the least reach that counts
_NEGLIGIBLE = 1e-3  # a rate below this share of the first shift changes a run by under 1%
_TINY = 20  # up to this many unknowns, a search would fill the whole space anyway


class ModeTracker:
    """Counts the unstable modes of a changed A, by Rayleigh-Ritz in the basis of a finished search.

    That basis holds every lightly damped mode roughly. When A changes, such a mode can become
    unstable although the rightmost ones have not moved.
    """

    def __init__(self, space: Subspace, zero: float) -> None:
        self._pencil, self._V, self._zero = space.pencil, space.columns.copy(order="F"), zero
        self._mass = space.project(space.pencil.E)

    def unstable(self, A: Sparse) -> int:
        """How many unstable modes A seems to have."""
        ranks, states = self._pencil.ranks, self._pencil.consistent_states(self._V)
        projected = ranks.dot(self._V, A @ states)
        values = from_first(
            ranks, lambda: np.linalg.eigvals(np.linalg.solve(self._mass, projected))
        )
        return int(np.count_nonzero(values.real > self._zero))


@dataclass(frozen=True, eq=False)
class Modes:
    """A partial Schur decomposition A^T W = E^T W T, where W is orthonormal.

    The first `unstable` columns satisfy it closely. They include the modes whose real part is
    within `zero` of zero. Where A has lightly damped oscillations, `tracker` can detect that one of
    them has become unstable. If A `vibrates`, it has too many of them for a low-rank solver, and W
    need not hold those on the imaginary axis.
    """

    W: Array
    T: Array
    unstable: int
    zero: float
    tracker: ModeTracker | None = None
    vibrates: bool = False

    @property
    def rates(self) -> Array:
        """The real parts of the eigenvalues."""
        return self.T.diagonal()

    def growing(self, ranks: Ranks) -> tuple[Array, Array]:
        """W and T for the unstable modes that are not on the imaginary axis."""
        k = self.unstable
        if not k:
            return self.W[:, :0], self.T[:0, :0]
        T, U, count = from_first(
            ranks, lambda: schur(self.T[:k, :k], sort=lambda real, imag: real > self.zero)
        )
        return self.W[:, :k] @ U[:, :count], T[:count, :count]

    def require_reach(self, pencil: Pencil, B: Array, least: float) -> Array:
        """Raise if a growing mode is out of reach. Returns the columns w for which w^T E x is a
        conserved quantity that the inputs do not change."""
        W, T = self.W[:, : self.unstable], self.T[: self.unstable, : self.unstable].T
        if pencil.constraints:
            B = pencil.constraints.lift(B)[0]
        seen, lengths = pencil.ranks.dot(W, B), pencil.input_lengths(B)

        def conserved(sizes: Array) -> Array:
            return from_first(pencil.ranks, require_reach, T, seen / sizes, least, self.zero)

        with suppress(NotStabilisableError):
            if not conserved(np.where(lengths, lengths, 1)).size:
                return W[:, :0]
        return W @ conserved(input_sizes(pencil, B, float(abs(self.T).max())))


def input_sizes(pencil: Pencil, B: Array, rate: float) -> Array:
    """The lengths of B's columns, without what dies out much faster than `rate`.

    A load on a boundary, or on a node with a penalty, is long but moves the state no further.
    """
    response = pencil.state_lengths(pencil.solve_adjoint(pencil.shift, B))
    sizes = np.minimum(pencil.input_lengths(B), max(rate, pencil.shift) * response)
    return np.where(sizes > 0, sizes, 1.0)


def rightmost_modes(
    pencil: Pencil, AT: Sparse, start: Array | None, inputs: int, least_reach: float = UNREACHABLE
) -> Modes:
    """Every unstable mode, and about three more. `start` may hold the modes of a nearby A.

    `AT` is the transpose of the pencil's frozen operator. The pencil's shift is raised as needed.
    The modes are accurate enough to tell a reach of `least_reach` from none.
    """
    with closing(Subspace(pencil, multipliers=True)) as space:
        search = Davidson(space, AT, 0, _ACCURACY * max(least_reach, UNREACHABLE))
        if pencil.size <= _TINY:
            search.solve_dense()
        elif not has_finished(search, pencil, start, inputs):
            W, T, unstable, zero, vibrates = whole_modes(pencil, AT)
            pencil.keep_shift_ahead(T.diagonal().max())
            tracker = None if vibrates else ModeTracker(space, zero)
            return Modes(W, T, unstable, zero, tracker, vibrates)
        return modes_of(search, space, track=True)


def has_finished(search: Davidson, pencil: Pencil, start: Array | None, inputs: int) -> bool:
    """Run the search. Returns false if the whole spectrum should be computed in its place."""
    probing, shift = not pencil.is_self_adjoint(), pencil.shift
    if not (probing and affordable(pencil)):
        search.iterate(start, inputs, probing)
        return True
    with suppress(RiccatiError):
        search.iterate(start, inputs, probing, last=False)
        if search.complete:
            return True
    pencil.drop_solvers()
    pencil.shift = shift  # a spurious Ritz value may have raised it
    return False


def warn_of_round_off(rates: Array, zero: float, shift: float, log: WarningLog) -> None:
    """Warn if one of the real parts `rates` is lost in the round-off `zero`, and might matter.
    `shift` is the pencil's first, which tells the time scale."""
    if zero > _NEGLIGIBLE * shift and (abs(rates) <= zero).any():
        log.add(
            "round-off",
            f"Round-off hides whether a mode grows or decays: rates below {zero:.2g} cannot be "
            "told from zero beside the fastest ones, and count as zero. Make the stiffest term "
            "less stiff, or the mesh coarser.",
        )


def modes_of(search: Davidson, space: Subspace, track: bool) -> Modes:
    """The `Modes` of a search, with a warning if it is incomplete. With `track`, they get a
    `ModeTracker` if a Ritz value is lightly damped."""
    if not search.complete:
        WarningLog(speak=space.ranks.rank == 0).add(
            "search",
            "A has too many lightly damped modes to check them all. An unstable one may have been "
            "missed, and then stays unstable if the cost does not see it.",
        )
    oscillates = (abs(search.values.imag) > abs(search.values.real) + search.zero).any()
    tracker = ModeTracker(space, search.zero) if track and oscillates else None
    return Modes(search.vectors, search.T, search.wanted, search.zero, tracker)
