"""The options of the offline stage."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_sdre.dynamics import InputOptions, Progress
from fem_sdre.support import require_choice
from fem_sdre.support.checks import of_type, whole
from fem_sdre.support.options import Options, option

SNAPSHOT_SETS = ("lqr", "uncontrolled", "sdre", "lqr+adjoint", "sampled")


def _listed(name: str, value: Any) -> None:
    of_type(name, value, list | tuple | np.ndarray, "a list")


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
        "for terms with a coefficient: interpolate it (the default), or the rows of A(x) x as the "
        "paper does",
        choices=("coefficient", "rows"),
    )
    deim_points: int | None = option(
        None, "for each nonlinear term. Default: from the singular values", whole, flag=int
    )
    upsets: int | None = option(
        None,
        "how many smooth shapes of each field the basis also covers, or 0 for none. Default: 12 "
        "in 1D and else 16, but none if one of the paper's snapshot sets is named",
        lambda name, count: whole(name, count, 0),
        flag=int,
    )
    starts: Any = option(
        None, "more starts for the snapshots, each given as the problem gives its own", _listed
    )
    setpoints: Any = option(
        None, "more targets for the snapshots, each a list with a value for each setpoint", _listed
    )


@dataclass(frozen=True, kw_only=True)
class Watching(Options):
    """The option that reports progress."""

    progress: Progress | None = option(None, "called with a stage, its part done, and its total")


@dataclass(frozen=True, kw_only=True)
class ReduceOptions(Watching, InputOptions, Offline):
    """The options of `reduce`. The limits of the inputs shape the snapshots of a batch."""
