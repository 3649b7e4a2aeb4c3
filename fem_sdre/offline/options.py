"""The options of the offline stage."""

from dataclasses import dataclass
from typing import Any

from fem_sdre.core.checks import whole
from fem_sdre.core.errors import require_choice
from fem_sdre.core.model import Progress
from fem_sdre.core.options import Options, option

SNAPSHOT_SETS = ("lqr", "uncontrolled", "sdre", "lqr+adjoint", "sampled")


@dataclass(frozen=True, kw_only=True)
class Offline(Options):
    """offline stage"""

    snapshots: Any = option(
        None,
        "the runs that the basis is made from, or what collect_snapshots returned. Default: lqr, "
        "or sampled if a true value is missing",
        lambda name, kind: require_choice(name, kind, SNAPSHOT_SETS) if type(kind) is str else None,
        choices=SNAPSHOT_SETS,
    )
    rank: int | None = option(None, "POD modes. Default: from the singular values", whole, flag=int)
    deim: str | None = option(
        None,
        "interpolate each coefficient (the default), or the rows of A(x) x as the paper does",
        choices=("coefficient", "rows"),
    )
    deim_points: int | None = option(
        None, "for each nonlinear term. Default: from the singular values", whole, flag=int
    )


@dataclass(frozen=True, kw_only=True)
class Watching(Options):
    progress: Progress | None = option(None, "called with a stage, its part done, and its total")


@dataclass(frozen=True, kw_only=True)
class ReduceOptions(Watching, Offline):
    pass
