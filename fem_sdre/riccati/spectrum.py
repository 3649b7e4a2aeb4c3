"""The rightmost left eigenvectors of (A, E), which a stabilising Riccati solution must contain."""

from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np

from fem_sdre.core.errors import NotStabilisableError, WarningLog
from fem_sdre.core.ranks import Array
from fem_sdre.core.sparse import Sparse
from fem_sdre.riccati.pencil import Pencil
from fem_sdre.riccati.reach import require_reach
from fem_sdre.riccati.search import Search
from fem_sdre.riccati.subspace import Subspace

_ACCURACY = 1e-7  # of the unstable modes: a tenth of the least reach that counts
_TINY = 20  # unknowns, which a search would take all of anyway


@dataclass(frozen=True, eq=False)
class Modes:
    """Orthonormal W with A^T W = E^T W T. Its first `unstable` columns satisfy that closely.

    Those include the modes whose real part is within `zero` of zero. Where A has lightly damped
    oscillations, `others` is a larger basis that holds them roughly.
    """

    W: Array
    T: Array
    unstable: int
    zero: float
    others: Array | None = None

    @property
    def rates(self) -> Array:
        """The real parts of the eigenvalues."""
        return self.T.diagonal()

    def require_reach(self, pencil: Pencil, B: Array, least: float) -> Array:
        """Raise if a growing mode is out of reach. Returns the columns w for which w^T E x is a
        conserved quantity that the inputs do not change."""
        W, T = self.W[:, : self.unstable], self.T[: self.unstable, : self.unstable].T
        if pencil.constraints:
            B = pencil.constraints.lift(B)[0]
        seen, lengths = pencil.ranks.dot(W, B), pencil.input_lengths(B)
        with suppress(NotStabilisableError):
            if not require_reach(T, seen / np.where(lengths, lengths, 1), least, self.zero).size:
                return W[:, :0]
        lengths = input_sizes(pencil, B, float(abs(self.T).max()))
        return W @ require_reach(T, seen / lengths, least, self.zero)


def input_sizes(pencil: Pencil, B: Array, rate: float) -> Array:
    """The lengths of B's columns, without what dies out much faster than `rate`.

    A load on a boundary, or on a node with a penalty, is long but moves the state no further.
    """
    response = pencil.state_lengths(pencil.respond(pencil.shift, B))
    sizes = np.minimum(pencil.input_lengths(B), max(rate, pencil.shift) * response)
    return np.where(sizes > 0, sizes, 1.0)


def rightmost_modes(pencil: Pencil, AT: Sparse, start: Array | None, inputs: int) -> Modes:
    """Every unstable mode, and about three more. `start` may hold the modes of a nearby A.

    `AT` is the transpose of the pencil's frozen operator. The pencil's shift is raised as needed.
    """
    with closing(Subspace(pencil, multipliers=True)) as space:
        search = Search(space, AT, 0, _ACCURACY)
        if pencil.size <= _TINY:
            search.whole()
        else:
            search.iterate(start, inputs, probing=not pencil.is_self_adjoint())
        return modes_of(search, space)


def modes_of(search: Search, space: Subspace) -> Modes:
    if not search.complete:
        WarningLog(speak=space.ranks.rank == 0).add(
            "search",
            "A has too many lightly damped modes to check them all. An unstable one may have been "
            "missed, and then stays unstable if the cost does not see it.",
        )
    oscillates = (abs(search.values.imag) > abs(search.values.real) + search.zero).any()
    others = space.columns.copy(order="F") if oscillates else None
    return Modes(search.vectors, search.T, search.wanted, search.zero, others)
