"""Derives from a problem its `Setting`: the numbers that a controller may know."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fem_sdre.dynamics import UNIT, Band, Channel, Course, Setting, Signal
from fem_sdre.dynamics.limits import rate_matrix
from fem_sdre.problem.fields import Capacity
from fem_sdre.problem.regions import Point
from fem_sdre.problem.sensors import Sensor
from fem_sdre.support import InputError
from fem_sdre.support.checks import finite, positive, weight_matrix

_USUAL_RANGE = 0.1
"""A signal with a constant course and no range is covered to this share on each side."""


Stated = Any
"""A `Problem`, which imports this module."""


def parameter_names(problem: Stated) -> tuple[str, ...]:
    terms, drives, sensors = problem.terms, problem.drives, problem.probes.values()
    capacities = [entry.capacity for entry in problem.system.values()]
    functions = [f for term in terms for f in (term.form, term.coefficient)]
    functions += [actuator.coefficient for actuator in drives]
    names: list[Any] = [term.name for term in terms]
    names += [name for function in functions for name in problem.inner(function)]
    names += [actuator.gain for actuator in drives]
    functions = [c.function for c in capacities if isinstance(c, Capacity)]
    names += [name for f in functions + [s.form for s in sensors] for name in problem.inner(f)]
    names += [*capacities, *problem.in_boundary, *(actuator.lag for actuator in drives)]
    names += [quantity for sensor in sensors for quantity in (sensor.lag, sensor.offset)]
    names += [UNIT for term in terms if term.name is None]
    return tuple(dict.fromkeys(name for name in names if isinstance(name, str)))


def setting_of(problem: Stated) -> Setting:
    names, drives = problem.names, problem.drives
    bounds = {n: interval("bounds", n, problem.bounds[n]) for n in names if n in problem.bounds}
    known, (dt, t_end) = known_values(problem), times(problem.dt, problem.t_end)
    R = np.eye(len(drives))
    if problem.control_weight is not None and drives:
        R = weight_matrix("control_weight", problem.control_weight, len(R))
    actuators = tuple(Channel(a.name or "", a.lag, float(a.delay)) for a in drives)
    setting = Setting(
        *(names, known, bounds, R, dt, t_end, problem.scheme),
        gains=tuple(-1 if a.gain is None else names.index(a.gain) for a in drives),
        actuators=actuators if any(map(any, actuators)) else (),
        sensors=tuple(_channel(problem, *entry) for entry in problem.probes.items()),
        limits=tuple(_band(problem, k) for k in range(len(problem.limits))),
        rate_weight=rate_matrix(problem.rate_weight, len(R)) if drives else None,
        **_outputs(problem),
    )
    setting = with_ranges(setting, problem, problem.in_boundary)
    setting.require_lags()
    return setting


def _outputs(problem: Stated) -> dict[str, Any]:
    setpoints, references, weights = [], [], []
    for k, output in enumerate(problem.means, start=1):
        count = len(problem.select(output.field, f"output {k}"))
        setpoints += output.courses(f"output {k}", count)
        references += output.courses(f"output {k}", count, "reference")
        weights += [float(output.weight)] * count
    batch = any(course is not None for course in references)
    aimless = any(w and course is None for w, course in zip(weights, references, strict=True))
    if batch and (aimless or problem.norms or any(course is not None for course in setpoints)):
        raise InputError(
            "An output has a reference, so the problem is a batch, and has no steady target for a "
            "Norm, a setpoint or a plain output. Give each output a reference, or weight=0 to "
            "watch it."
        )
    return {
        "setpoints": tuple(setpoints),
        "references": tuple(references) if batch else (),
        "output_weights": tuple(weights),
    }


def _band(problem: Stated, number: int) -> Band:
    limit = problem.placed_limits[number]
    first = problem.select(limit.field, f"limit {number + 1}")[0]
    return Band(limit.field or [*problem.components.values()][first], limit.lower, limit.upper)


def _channel(problem: Stated, name: str, sensor: Sensor) -> Channel:
    kinds = [None] if sensor.form else problem.select(sensor.field, f"sensor {name!r}")
    if len(kinds) > 1:
        raise InputError(f"Sensor {name!r} reads one number. Name a component, as in u[0].")
    point = tuple(np.ravel(sensor.region.x).tolist()) if isinstance(sensor.region, Point) else None
    return Channel(
        name, sensor.lag, float(sensor.delay), sensor.offset, sensor.noise, point, *kinds
    )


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
