"""The `Fit` of a problem's parameters to measured logs."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

from fem_sdre.dynamics import Progress
from fem_sdre.estimation.estimator import Estimate
from fem_sdre.fitting.logs.log import Log
from fem_sdre.fitting.replay import Curve, Validation, chosen_start, replay
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError

FIT_VERSION = 1


class Choice(NamedTuple):
    """A choice of `terms` among the candidates, with the `parameters` that fit best then. Its
    `score` is the information criterion less the best choice's: above 10, the data speak clearly
    against it."""

    terms: tuple[str, ...]
    score: float
    parameters: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` found.

    parameters: an `Estimate` of each unknown, in the order of the problem's `bounds`. A candidate
        that was dropped is 0, with no deviation.
    correlation: that of their errors, as a matrix in the same order.
    rms: the root mean square misfit by sensor, over all logs.
    curves: for each log, the measured and the model's readings by sensor.
    selected: the candidates that were kept. Without `select` that is all of them.
    runners_up: the next best choices of terms, under `select`.
    problem: the problem with the estimates as its values, with narrower bounds, and with the
        signals' ranges in the logs.
    start: how each experiment began.
    rank: that of the reduced model that did the search, or None if the full model did.
    """

    parameters: dict[str, Estimate]
    correlation: Array
    rms: dict[str, float]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    curves: tuple[dict[str, Curve], ...]
    selected: tuple[str, ...]
    runners_up: tuple[Choice, ...]
    problem: Problem
    start: str
    rank: int | None
    seconds: float

    def __repr__(self) -> str:
        listed = (
            f"{name}={mean:.6g} +- {std:.2g}" for name, (mean, std) in self.parameters.items()
        )
        return f"Fit({', '.join(listed)})"

    def __reduce__(self) -> NoReturn:
        raise InputError("A Fit holds a mesh, and cannot be pickled. Save it with fs.write_fit.")

    def validate(
        self, log: Log, *, start: str | None = None, progress: Progress | None = None
    ) -> Validation:
        """Simulate another log with these estimates. It begins as the fitted ones did, unless
        `start` says otherwise. Only a free start is fitted to it."""
        known = replace(self.problem, bounds={})
        return replay(known, log, chosen_start(known, start or self.start), progress=progress)

    def summary(self) -> dict[str, Any]:
        """The fit as plain data, for JSON."""
        return {
            "version": FIT_VERSION,
            "parameters": {name: value._asdict() for name, value in self.parameters.items()},
            "correlation": self.correlation.tolist(),
            "rms": dict(self.rms),
            "selected": list(self.selected),
            "runners_up": [c._asdict() | {"terms": list(c.terms)} for c in self.runners_up],
            "start": self.start,
            "rank": self.rank,
            "seconds": self.seconds,
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }
