"""The `Result` of a simulated run: its cost, its histories and its last state."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from fem_sdre.control.margins.result import Margins
from fem_sdre.estimation.estimator import Estimate, estimates
from fem_sdre.report.scene import Scene
from fem_sdre.support import Array, InputError, Ranks
from fem_sdre.support.pickling import Versioned

SUMMARY_VERSION = 1
_DISTORTED = 3.0  # units that change the decay by a smaller factor are good enough


class Row(NamedTuple):
    """One time of a run. `input` acted over the step that ended then, and `cost` is up to then."""

    time: float
    cost: float
    norm: float
    input: Array
    outputs: Array
    mean: Array
    std: Array
    target_outputs: Array
    target_input: Array
    readings: Array


class Context(NamedTuple):
    """What the report holds a result against. `costs` so far, the true parameters and the
    `setpoints`, with NaN for none, have a row for each time. `limits` are those of the inputs.
    In a batch, the setpoints are its references."""

    caption: str
    costs: Array
    control_weight: Array
    truth: Array
    bounds: dict[str, tuple[float, float]]
    setpoints: Array
    output_fields: tuple[str, ...]
    limits: tuple[Array, Array] | None
    signals: tuple[str, ...] = ()
    max_rate: Array | None = None
    rate_weight: Array | None = None


def _decay(norms: Array, at_rest: bool) -> float:
    return float(norms[-1] / ((norms.max() if at_rest else norms[0]) or 1.0))


@dataclass(frozen=True, eq=False, repr=False)
class Result(Versioned):
    """A run of N steps. `cost` is the problem's J, about the target of the true parameters. Under
    the Euler scheme it is the paper's sum: the state's cost at all N + 1 times, plus the inputs'.

    `times`, `norms` (the L2 distance from the target), `outputs`, `target_outputs`,
    `target_inputs`, `means` and `stds` have N + 1 rows, and `inputs` has N. The columns of `means`
    and `stds` follow `names`, and those of `inputs` follow `actuator_names`. If the problem's own
    sensors were used, `readings` has what each of them gave, by name.

    A batch has no target: its start stands for it, and `target_outputs` are its references.

    `margins` are those of the sampled loop at the end, with the last estimates. If it has none, as
    under a held gain, `no_margins` says why.

    `final_state` and `target_state` have the last values at `nodes`, of the fields
    `node_fields`, and `states` has them at every time if the run kept them. Under MPI these hold
    this rank's nodes; all else is the same on every rank. `rank` is None if no reduced model took
    part. `notes` are remarks that need no action. `scene`, `context`,
    `ranks` and `unitless_norms` serve the report, and are internal.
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
    _: KW_ONLY
    node_fields: Array
    target_state: Array
    target_outputs: Array
    target_inputs: Array
    notes: tuple[str, ...]
    scene: Scene
    context: Context
    ranks: Ranks
    unitless_norms: Array | None = None
    actuator_names: tuple[str, ...] = ()
    readings: dict[str, Array] | None = None
    margins: Margins | None = None
    no_margins: str | None = None

    def __repr__(self) -> str:
        return f"Result(cost={self.cost:.6g}, decay={self.decay:.3g})"

    @property
    def misses(self) -> Array:
        """The outputs' distance from their values at the target, or from their references."""
        return np.linalg.norm(np.nan_to_num(self.outputs - self.target_outputs), axis=1)

    @property
    def decay(self) -> float:
        """The last of `norms` over the first, or over the largest if the run began at rest.

        Where the units of several fields distort that, each field counts relative to its own size.
        For a batch it is the outputs' last distance from their references, over the largest.
        """
        if self.scene.batch:
            return _decay(self.misses, True)
        unitless = self.norms if self.unitless_norms is None else self.unitless_norms
        at_rest = not unitless[0] > 1e-6 * unitless.max()
        plain, fair = _decay(self.norms, at_rest), _decay(unitless, at_rest)
        close = fair / _DISTORTED <= plain <= fair * _DISTORTED and (plain < 1) == (fair < 1)
        return plain if close else fair

    @property
    def violation(self) -> Array:
        """The largest breach of each of the problem's limits at the `times`, or 0 for none."""
        return np.array([max(limit.excess, 0.0) for limit in self.scene.limits])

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
            "notes": list(self.notes),
            "margins": None if self.margins is None else self.margins.summary(),
            "no_margins": self.no_margins,
            "violation": self.violation.tolist(),
            "limits": [
                {
                    **own.band._asdict(),
                    "excess": own.excess,
                    "time": own.time,
                    "point": [*own.point],
                }
                for own in self.scene.limits
            ],
        }

    def distance(self, reference: "Result") -> float:
        """The paper's E = max over time of |x_reference - x| / |x_reference|, on nodal values.

        Both runs must be of the same problem, with ``keep_states=True``.
        """
        ours, theirs = self.states, reference.states
        with self.ranks.together():
            if ours is None or theirs is None or ours.shape != theirs.shape:
                raise InputError("distance needs two runs of one problem, with keep_states=True.")
        gap, size = (self.ranks.sum((x**2).sum(axis=1)) for x in (ours - theirs, theirs))
        return float(np.sqrt(gap / np.where(size > 0, size, 1.0)).max())
