"""The warnings that put the blame on a sensor or an actuator, or say that it cannot be placed."""

from collections.abc import Callable, Sequence

import numpy as np

from fem_sdre.estimation import tuning
from fem_sdre.estimation.consistency import MODEL_CAUSES
from fem_sdre.estimation.signatures import ACTUATOR, SENSOR, Cause
from fem_sdre.support import Array, Stateful, WarningLog

_LISTED = 4
"""More sensors than this, if they fail at the same step, share one warning."""


class Verdicts(Stateful):
    """Each sensor is named once. The methods take masks of the sensors."""

    STATE = ("_actuator_named", "_named")

    def __init__(self, labels: Sequence[str], inputs: Sequence[str], log: WarningLog) -> None:
        self._labels, self._inputs, self._log = labels, inputs, log
        self._actuator_named, self._named = False, np.zeros(len(labels), bool)

    def stuck(self, sensors: Array, values: Array, now: float) -> None:
        self._name(sensors, lambda k: f"is stuck at {values[k]:g}, at t = {now:g}")

    def spiked(self, sensors: Array, now: float) -> None:
        self._name(sensors, lambda k: f"spiked just before t = {now:g}")

    def lasting(self, sensors: Array, repeats: Array, values: Array, now: float) -> None:
        self.stuck(sensors & (repeats >= tuning.REPEATS_NAMED), values, now)
        self._name(
            sensors, lambda k: f"disagrees with the model and the other sensors, at t = {now:g}"
        )

    def actuator(self, j: int, share: float, since: float) -> None:
        self._actuator_named = True
        self._log.add(
            f"actuator {j}",
            f"Actuator {self._inputs[j]} has had about {round(20 * share) / 20:.0%} of its former "
            f"effect since t = {since:g}, or a load acts just where it does. So the model stopped "
            "explaining the measurements, and its estimates may be biased. Check that actuator.",
        )

    def model(self, since: float) -> None:
        if self._actuator_named:  # the filter's loads stand in for that only roughly
            return
        self._log.add(
            "misfit",
            f"At about t = {since:g} the reduced model stopped explaining the measurements, and no "
            f"fault of a sensor or of an actuator accounts for it. {MODEL_CAUSES}",
        )

    def undecided(self, causes: Sequence[Cause], since: float) -> None:
        if self._actuator_named:  # which accounts for it
            return
        self._log.add(
            "undecided",
            f"At about t = {since:g} the reduced model stopped explaining the measurements. These "
            f"causes cannot be told apart: {'; '.join(map(self._phrase, causes))}. Check each. "
            "Another sensor nearby would tell them apart.",
        )

    def _phrase(self, cause: Cause) -> str:
        kind, k = cause
        if kind == SENSOR:
            return f"a fault of s{self._labels[k][1:]}"
        if kind == ACTUATOR:
            return f"a fault of actuator {self._inputs[k]}"
        return "a load or a change that the model lacks"

    def _name(self, sensors: Array, what: Callable[[int], str]) -> None:
        new = np.flatnonzero(sensors & ~self._named).tolist()
        if not new:
            return
        self._named, more = self._named | sensors, ""
        if len(new) > _LISTED:
            listed = ", ".join(self._labels[k].removeprefix("Sensor ") for k in new[1:_LISTED])
            more = (
                f" So are {len(new) - 1} more, among them {listed}. If they lie side by side, they "
                "cannot be told apart from a local feature that the model lacks."
            )
        for k in new[:1] if more else new:
            self._log.add(
                f"sensor {k}",
                f"{self._labels[k]} {what(k)}. It is set aside for as long as it does so.{more} "
                "Check it.",
            )
