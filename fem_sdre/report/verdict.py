"""Measures and formats a run's setpoint errors and input saturation, for tables and plots."""

from typing import NamedTuple

import numpy as np

from fem_sdre.report.result import Result
from fem_sdre.support import Array


class Tracking(NamedTuple):
    """An output's final value and its setpoint.

    `relative_miss` is their distance, divided by the range that both have covered during the run,
    so that outputs in different units can be compared.
    """

    number: int
    setpoint: float
    value: float
    relative_miss: float


def setpoints(result: Result) -> list[Tracking]:
    """The final tracking of each output that has a setpoint."""
    found = []
    for k, wanted in enumerate(result.context.setpoints.T):
        got = result.outputs[:, k]
        if not np.isnan(wanted[-1]):
            miss = abs(got[-1] - wanted[-1]) / (np.ptp([wanted, got]) or 1.0)
            found.append(Tracking(k + 1, float(wanted[-1]), float(got[-1]), float(miss)))
    return found


def saturation(result: Result) -> Array:
    """The share of the steps that each input spent at a limit."""
    inputs, (low, high) = result.inputs, result.context.limits or (-np.inf, np.inf)
    slack = 1e-9 * abs(inputs).max(axis=0)
    return ((inputs <= low + slack) | (inputs >= high - slack)).mean(axis=0)


def slewing(result: Result) -> Array:
    """The share of the steps in which each input changed as fast as it may."""
    rates = abs(np.diff(result.inputs, axis=0, prepend=0.0)) / result.times[1]
    most = np.inf if result.context.max_rate is None else result.context.max_rate
    return (rates >= (1 - 1e-6) * most).mean(axis=0)


def percent(share: float) -> str:
    return f"{100 * share:.{2 if share < 0.99 else 3}g}%"


def plus_minus(value: float, spread: float) -> str:
    """Formats "value ± spread", both rounded to the second significant digit of the spread."""
    if not 0 < spread < np.inf:
        return f"{value:.6g} ± {spread:g}"
    decimals = 1 - int(np.floor(np.log10(spread)))
    return " ± ".join(f"{round(float(number), decimals):.7g}" for number in (value, spread))
