"""Derives from a problem its `Setting`: the numbers that a controller may know."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from fem_sdre.dynamics import UNIT, Course, Setting, Signal
from fem_sdre.support import InputError
from fem_sdre.support.checks import finite, positive

_USUAL_RANGE = 0.1
"""A signal with a constant course and no range is covered to this share on each side."""


class Stated(Protocol):
    """The part of a problem that gives its parameters."""

    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def parameters(self) -> Mapping[str, Course]: ...
    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]: ...
    @property
    def signals(self) -> Any: ...
    @property
    def terms(self) -> Any: ...


def known_values(problem: Stated) -> dict[str, Course]:
    """Of the parameters without bounds. A signal without a course is in the middle of its range."""
    known: dict[str, Course] = {}
    for name in problem.names:
        if name in problem.bounds:
            continue
        if name in problem.parameters:
            value = problem.parameters[name]
            known[name] = value if callable(value) else finite(f"Parameter {name!r}", value)
        elif name in problem.signals:
            known[name] = sum(problem.signals[name] or ()) / 2
        elif name == UNIT:
            known[name] = 1.0
        else:
            what = "Term" if any(term.name == name for term in problem.terms) else "Parameter"
            raise InputError(f"{what} {name!r} needs a value in parameters or a range in bounds.")
    return known


def times(dt: float | None, t_end: float | None) -> tuple[float, float]:
    """The checked step and end. For one that is left out, a stand-in gives a hundred steps."""
    step = None if dt is None else positive("The time step dt", dt)
    end = 100 * (step or 1.0) if t_end is None else positive("t_end", t_end)
    step = step or end / 100
    if step > end or end / step > 1e8:
        raise InputError(
            f"The time step dt = {step:g} must fit into t_end = {end:g} at least once "
            "and at most 1e8 times."
        )
    return step, end


def with_ranges(setting: Setting, problem: Stated, in_boundary: list[str]) -> Setting:
    """With the range of each signal, and the usual value of each parameter in boundary data."""
    signals = []
    for name, stated in problem.signals.items():
        low, high = stated or (setting.span(name) if name in problem.parameters else [math.nan] * 2)
        margin = (_USUAL_RANGE * abs(low) or 1.0) if low == high else 0.0
        signals.append(Signal(name, low - margin, high + margin))
    setting = replace(setting, signals=tuple(signals))
    usual = [float(np.nan_to_num(sum(setting.span(name)) / 2)) for name in in_boundary]
    positions = map(setting.names.index, in_boundary)
    return replace(setting, boundary=tuple(zip(positions, usual, strict=True)))


def interval(what: str, name: str, pair: Any) -> tuple[float, float]:
    """The checked `pair`, which is the "bounds" or the "range" of `name`."""
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise InputError(f"The {what} of {name!r} must be (lower, upper), not {pair!r}.") from None
    low, high = (finite(f"Each bound of {name!r}", value) for value in (low, high))
    if low >= high:
        raise InputError(
            f"The bounds of {name!r} are reversed or equal: ({low:g}, {high:g}). "
            "Give the lower one first, or leave them out for a known parameter."
        )
    return low, high
