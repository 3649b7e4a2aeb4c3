"""The course of measured signals, as a controller knows it: a sampled past, and a forecast."""

from bisect import bisect_right
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fem_sdre.dynamics import Course, Table, value_at
from fem_sdre.support import InputError, require_choice
from fem_sdre.support.checks import of_type


class SignalRecord(NamedTuple):
    """At each of the `times`, what was expected of one signal over the next sample.

    Between two samples the signal follows that, plus a straight line that makes it meet the next
    measurement. So a signal that is given as numbers is linear between them.
    """

    times: tuple[float, ...] = ()
    expected: tuple[Table, ...] = ()

    def then(
        self, what: str, course: Course, now: float, dt: float, since: float
    ) -> "SignalRecord":
        """With the present sample, and without those that ended before `since`."""
        table = Table(np.full((1, 3), value_at(what, course, now)), dt)
        if callable(course):
            with suppress(InputError):  # a forecast may end here
                table = Table.of(what, lambda time: course(now + time), dt, 1)
        first = max(bisect_right(self.times, since) - 1, 0)
        return SignalRecord((*self.times[first:], now), (*self.expected[first:], table))

    def course(self, forecast: Course) -> Callable[[float], Any]:
        """The past up to the last sample, and the `forecast` from there on."""

        def value(time: float) -> Any:
            k = bisect_right(self.times, time) - 1
            if k < 0:
                return self.expected[0](0.0)
            if k == len(self.times) - 1:
                return forecast(time) if callable(forecast) else forecast
            elapsed, span = time - self.times[k], self.times[k + 1] - self.times[k]
            surprise = self.expected[k + 1](0.0) - self.expected[k](span)
            return self.expected[k](elapsed) + elapsed / span * surprise

        return value


def require_signals(given: Any, names: Collection[str]) -> Mapping[str, Course]:
    """The `given` signals, which must be just those `names`."""
    given = {} if given is None else of_type("signals", given, Mapping, "a dict by name")
    for name in given:
        require_choice("signal", name, names)
    if missing := [name for name in names if name not in given]:
        raise InputError(
            f"The signal {' and '.join(map(repr, missing))} is missing. Give each step its "
            f"measured value, as in signals={{{missing[0]!r}: value}}."
        )
    return given
