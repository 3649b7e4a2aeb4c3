"""What a run returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fem_sdre.core.errors import InputError
from fem_sdre.core.ranks import Array, Ranks
from fem_sdre.estimation.estimator import Estimate, estimates
from fem_sdre.mesh.grid import Picture

SUMMARY_VERSION = 1


class Row(NamedTuple):
    """One time of a run. `input` acted over the step that ended then, and `cost` is up to then."""

    time: float
    cost: float
    norm: float
    input: Array
    outputs: Array
    mean: Array
    std: Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A run of N steps, with the cost

        J = dt sum(i = 0..N) |C x_i|^2 + dt sum(i = 0..N-1) u_i^T R u_i.

    `times`, `norms` (L2), `outputs`, `means` and `stds` have N + 1 rows, and `inputs` has N. The
    columns of `means` and `stds` follow `names`. `final_state` has the values at `nodes`, and
    `states` has them at every time if the run kept them. Under MPI these three hold this rank's
    nodes; all else is the same on every rank. `rank` is None if no reduced model took part.
    """

    cost: float
    names: tuple[str, ...]
    times: Array
    norms: Array
    inputs: Array
    outputs: Array
    means: Array
    stds: Array
    unknowns: int
    rank: int | None
    seconds: dict[str, float]
    warnings: tuple[str, ...]
    nodes: Array
    final_state: Array
    states: Array | None
    _picture: Picture = field(kw_only=True)
    _ranks: Ranks = field(kw_only=True)

    def __repr__(self) -> str:
        return f"Result(cost={self.cost:.6g}, decay={self.decay:.3g})"

    @property
    def decay(self) -> float:
        """The final L2 norm over the initial one, or 0 if the initial state is zero."""
        return float(self.norms[-1] / self.norms[0]) if self.norms[0] else 0.0

    @property
    def parameters(self) -> dict[str, Estimate]:
        """The final estimate of each parameter."""
        return estimates(self.names, self.means[-1], self.stds[-1])

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return {
            "version": SUMMARY_VERSION,
            "complete": True,
            "cost": self.cost,
            "decay": self.decay,
            "unknowns": self.unknowns,
            "rank": self.rank,
            "steps": len(self.inputs),
            "parameters": {name: value._asdict() for name, value in self.parameters.items()},
            "seconds": dict(self.seconds),
            "warnings": list(self.warnings),
        }

    def distance(self, reference: "Result") -> float:
        """The paper's E = max over time of |x_reference - x| / |x_reference|, on nodal values.

        Both runs must be of the same problem, with ``keep_states=True``.
        """
        ours, theirs = self.states, reference.states
        with self._ranks.together():
            if ours is None or theirs is None or ours.shape != theirs.shape:
                raise InputError("distance needs two runs of one problem, with keep_states=True.")
        gap, size = (self._ranks.sum((x**2).sum(axis=1)) for x in (ours - theirs, theirs))
        return float(np.sqrt(gap / np.where(size > 0, size, 1.0)).max())
