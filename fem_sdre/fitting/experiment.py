"""One experiment: what drove the rig, and what its sensors read, as a log has them."""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import SCHEMES, Setting, value_at
from fem_sdre.fitting.logs.log import Log, Series
from fem_sdre.support import Array, InputError, WarningLog
from fem_sdre.support.checks import of_type

SCHEME = SCHEMES["second-order"]
_SAME = 1e-9
"""Times that are closer than this share of the experiment's length count as one."""
_COARSE, _MOST_READINGS = 48, 2000
"""The steps of a coarse grid, and the most times of readings at which a fine one stops."""


class Stages(NamedTuple):
    """What drives some steps: the held `inputs`, as (steps, inputs), and the known parameters that
    change, as (steps, stages, parameters)."""

    inputs: Array
    varying: Array


class Experiment:
    """From `start` to `end`. Reading k is `values`[k] of the sensor `sensors`[k], at `times`[k].

    An input is held from its row to the next, a signal is linear between its rows, and both keep
    their first value before the first row. Dead times shift the inputs' and the readings' times.
    """

    def __init__(self, log: Log, setting: Setting, label: str, warnings: WarningLog) -> None:
        of_type(label.capitalize(), log, Log, "an fs.Log, as fs.read_log returns")
        self._setting, self.start = setting, log.start
        self._read(log, label)
        self.end = max(float(self._instants.max()), self.start)
        self._inputs = [_input(log, setting, k, label) for k in range(setting.inputs)]
        self.signals: dict[str, Series] = {}
        for name, *_ in setting.signals:
            if name in log:
                self.signals[name] = _column(log, name, label)
            elif callable(setting.known[name]):
                message = f"{label.capitalize()} has no column {name!r}, so that signal follows"
                warnings.add(f"{label} {name}", f"{message} the problem's parameters.")
            else:
                raise _lacking(log, f"signal {name!r}", label)
        logged = [setting.names.index(name) for name in self.signals]
        self.varying = sorted({*setting.varying, *logged})
        """The positions of the known parameters that change."""
        self.before = np.array([u[np.searchsorted(t[1:], self.start)] for t, u in self._inputs])
        """The inputs in force until the start."""

    def _read(self, log: Log, label: str) -> None:
        columns = []
        for k, sensor in enumerate(self._setting.sensors):
            if sensor.name in log:
                times, values = log[sensor.name]
                used = times >= self.start
                columns.append((np.full(used.sum(), k), times[used], values[used]))
        if not sum(len(values) for *_, values in columns):
            names = " or ".join(repr(sensor.name) for sensor in self._setting.sensors)
            raise _lacking(log, f"sensor {names} with readings from t = {self.start:g} on", label)
        self.sensors, self.times, self.values = map(np.concatenate, zip(*columns, strict=True))
        delays = np.array([sensor.delay for sensor in self._setting.sensors])
        self._instants = np.maximum(self.times - delays[self.sensors], self.start)

    def stages(self, nodes: Array) -> Stages:
        """For the steps between these times. An input that changes within a step is averaged."""
        steps = np.diff(nodes)
        inputs = [_means(*course, nodes) for course in self._inputs]
        times = nodes[:-1, None] + steps[:, None] * SCHEME.times
        return Stages(np.reshape(inputs, (-1, len(steps))).T, self.known(times))

    def known(self, times: Array) -> Array:
        """The parameters that change, along a new last axis."""
        found = np.empty((*times.shape, len(self.varying)))
        for k, name in enumerate(self._setting.names[j] for j in self.varying):
            if name in self.signals:
                found[..., k] = np.interp(times, *self.signals[name])
            else:
                what, course = f"Parameter {name!r}", self._setting.known[name]
                found[..., k].flat = [
                    value_at(what, course, time) for time in times.ravel().tolist()
                ]
        return found

    def grid(self, fine: bool) -> Array:
        """The times at which steps end, before error control adds more. A fine grid has every
        change of an input and every corner of a signal, and a coarse one only the largest."""
        switches = [(t[1:], np.diff(u) / (np.ptp(u) or 1.0)) for t, u in self._inputs]
        corners = [_corners(*course) for course in self.signals.values()]
        times, sizes = map(np.concatenate, zip(([], []), *switches, *corners, strict=True))
        inside = (times > self.start) & (times < self.end) & (sizes != 0)
        times, sizes, read = times[inside], abs(sizes[inside]), np.unique(self._instants)
        if not fine and len(times) > _COARSE:
            order = np.argsort(-sizes)[:_COARSE]
            times = times[order[sizes[order] > 3 * sizes.mean()]]
        count = min(max(_MOST_READINGS, len(times)) if fine else _COARSE, len(read))
        stride = -(-len(read) // count)
        nodes = np.unique(np.concatenate([[self.start], times, read[::stride], [self.end]]))
        return nodes[np.diff(nodes, prepend=-np.inf) > _SAME * (self.end - self.start)]

    def readings(self, nodes: Array, values: Array) -> Array:
        """At the log's times, from `values` at the nodes, as (nodes, sensors, cases)."""
        if len(nodes) == 1:
            return values[0, self.sensors]
        k = np.clip(np.searchsorted(nodes, self._instants) - 1, 0, len(nodes) - 2)
        share = ((self._instants - nodes[k]) / (nodes[k + 1] - nodes[k]))[:, None]
        return (1 - share) * values[k, self.sensors] + share * values[k + 1, self.sensors]


def _lacking(log: Log, what: str, label: str) -> InputError:
    return InputError(
        f"{label.capitalize()} has no column for the {what}. Its columns are "
        f"{', '.join(map(repr, log))}. Name them by read_log's columns, or by --column."
    )


def _column(log: Log, name: str, label: str) -> Series:
    times, values = log.uncut(name)
    if not len(times):
        raise InputError(f"The column {name!r} of {label} is empty.")
    return times, values


def _input(log: Log, setting: Setting, k: int, label: str) -> Series:
    """The times at which an input takes a new value, and those values."""
    if not (setting.actuators and setting.actuators[k].name):
        raise InputError(f"Actuator {k + 1} needs name=, which is that of its column in the log.")
    name, _, delay, *_ = setting.actuators[k]
    if name not in log:
        raise _lacking(log, f"actuator {name!r}", label)
    times, values = _column(log, name, label)
    new = np.diff(values, prepend=np.nan) != 0
    return times[new] + delay, values[new]


def _means(times: Array, values: Array, nodes: Array) -> Array:
    """Of a held input, over each step."""
    slack = 1e-6 * np.diff(nodes)
    first = np.maximum(np.searchsorted(times, nodes[:-1] + slack, "right") - 1, 0)
    last = np.maximum(np.searchsorted(times, nodes[1:] - slack, "right") - 1, 0)
    if (first == last).all():
        return values[first]
    sums = np.append(0, np.cumsum(values[:-1] * np.diff(times)))
    early, late = (
        sums[k] + values[k] * (t - times[k]) for k, t in ((first, nodes[:-1]), (last, nodes[1:]))
    )
    return np.where(first == last, values[first], (late - early) / np.diff(nodes))


def _corners(times: Array, values: Array) -> Series:
    """The rows of a signal, and how far each lies off the line between its neighbours."""
    t, y = np.pad(times, 1, "reflect", reflect_type="odd"), np.pad(values, 1, "edge")
    share = np.divide(t[1:-1] - t[:-2], t[2:] - t[:-2], np.zeros(len(times)), where=t[2:] > t[:-2])
    off = (values - y[:-2] - share * (y[2:] - y[:-2])) / (np.ptp(values) or 1.0)
    return times, np.where(abs(off) > 1e-12, off, 0.0)
