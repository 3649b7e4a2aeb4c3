"""A problem's parameters, bounds, weights, setpoints and times: all that a controller may know
of it besides its operators."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_sdre.dynamics.channels import UNIT, Channel, Quantity, Signal
from fem_sdre.dynamics.limits import Band
from fem_sdre.support import Array, InputError, require_choice
from fem_sdre.support.checks import finite, of_type
from fem_sdre.support.lockstep import call_user

Course = float | Callable[[float], Any]
"""A number, or a function of time."""
NUDGE = 1e-9
"""A time this share of a step inside the step belongs to it, also where a function jumps."""
_LONGEST_TABLE = 100_000
_OPENING = 0.25
"""The share of a run in which the steps after a rough start are cut."""


def value_at(what: str, course: Course, time: float) -> float:
    """The checked value of a number or of a user's function of time, which `what` names."""
    return call_user(_evaluate, what, course, time) if callable(course) else finite(what, course)


def _evaluate(what: str, course: Callable[[float], Any], time: float) -> float:
    what = f"{what} at t = {time:g}"
    try:
        value = course(time)
    except Exception as error:
        raise InputError(f"{what} failed: {type(error).__name__}: {error}.") from error
    return finite(what, np.asarray(value)[()])


@dataclass(frozen=True, eq=False)
class Table:
    """A function of time that can be saved: a parabola through the start, the middle and the end
    of each step. It keeps its last value."""

    values: Array
    dt: float

    @classmethod
    def of(cls, what: str, course: Course, dt: float, steps: int) -> "Table":
        dt *= math.ceil(steps / _LONGEST_TABLE)
        count = min(steps, _LONGEST_TABLE) + 1
        times = dt * np.add.outer(np.arange(count), [0, 0.5, 1 - NUDGE])
        times[-1] = times[-1, 0]
        return cls(np.array([[value_at(what, course, t) for t in row] for row in times]), dt)

    @property
    def end(self) -> float:
        return (len(self.values) - 1) * self.dt

    def __call__(self, time: float) -> float:
        step = min(int(time / self.dt + NUDGE / 2), len(self.values) - 1)
        (a, b, c), s = self.values[step], time / self.dt - step
        return float(a + s * (4 * (b - a) - (c - a)) + 2 * s * s * ((c - a) - 2 * (b - a)))


@dataclass(frozen=True, eq=False)
class Setting:
    """`setpoints` and `output_weights` have an entry for each mean output. `gains` has, for each
    input, the position in `names` of the parameter that multiplies it, or -1."""

    names: tuple[str, ...]
    known: Mapping[str, Course]
    bounds: Mapping[str, tuple[float, float]]
    control_weight: Array
    dt: float
    t_end: float
    scheme: str = "euler"
    setpoints: tuple[Course | None, ...] = ()
    output_weights: tuple[float, ...] = ()
    gains: tuple[int, ...] = ()
    rough: bool = False
    """Whether the start has a jump, which a nonlinear term feels."""
    actuators: tuple[Channel, ...] = ()
    """One for each input, or none if no input has a name, a lag or a dead time."""
    sensors: tuple[Channel, ...] = ()
    signals: tuple[Signal, ...] = ()
    """These are among the `known` parameters."""
    boundary: tuple[tuple[int, float], ...] = ()
    """For each parameter that multiplies boundary data: its position, and its usual value."""
    limits: tuple[Band, ...] = ()
    """On the state."""
    references: tuple[Course | None, ...] = ()
    """One for each mean output of a batch, and none otherwise."""
    rate_weight: Array | None = None

    @property
    def batch(self) -> bool:
        """Whether the outputs follow references until t_end, and no steady state is sought."""
        return bool(self.references)

    @property
    def needs_plan(self) -> str:
        """What of the problem only a law that plans ahead can honour, or nothing."""
        demands = ["a batch"] * self.batch + ["a Limit"] * bool(self.limits)
        return " or ".join(demands + ["rate_weight"] * (self.rate_weight is not None))

    @property
    def sluggish(self) -> bool:
        """Whether an actuator has a lag or a dead time."""
        return any(actuator.lag or actuator.delay for actuator in self.actuators)

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        """The actuators' names. One that has none goes by its number, from 1."""
        names = [actuator.name for actuator in self.actuators] or [""] * self.inputs
        return tuple(name or str(k) for k, name in enumerate(names, start=1))

    @property
    def shown(self) -> tuple[str, ...]:
        """The `names` that the user has given. They come first."""
        return tuple(name for name in self.names if name != UNIT)

    @property
    def steps(self) -> int:
        return math.ceil(self.t_end / self.dt - 1e-9)

    def samples(self, t0: float, t1: float) -> float:
        """(t1 - t0) / dt, as a whole number where only round-off says otherwise."""
        ratio = (t1 - t0) / self.dt
        return round(ratio) if math.isclose(ratio, round(ratio), rel_tol=1e-6) else ratio

    def step_at(self, time: float) -> int:
        """The nearest whole number of samples. A half counts up, whatever its round-off."""
        return math.floor(time / self.dt + 0.5 + 1e-3)

    def cuts(self, time: float) -> int:
        """Into how many parts the step from that time is cut. After a rough start a nonlinear term
        changes as the root of time, and only steps that grow likewise keep the order two."""
        if not self.rough or self.scheme == "euler":
            return 1
        root = math.sqrt(_OPENING * self.t_end / (time + self.dt / 2))
        return 2 ** max(math.ceil(math.log2(root)), 0) * (4 if time < self.dt / 2 else 1)

    @property
    def inputs(self) -> int:
        return len(self.control_weight)

    @cached_property
    def unknown(self) -> Array:
        """The positions of the unknown parameters in `names`."""
        return np.array([j for j, name in enumerate(self.names) if name in self.bounds], dtype=int)

    @cached_property
    def lower(self) -> Array:
        return np.array([self.bounds[self.names[j]][0] for j in self.unknown], dtype=float)

    @cached_property
    def upper(self) -> Array:
        return np.array([self.bounds[self.names[j]][1] for j in self.unknown], dtype=float)

    @cached_property
    def varying(self) -> tuple[int, ...]:
        """The positions of the known parameters that are functions of time."""
        return tuple(j for j, name in enumerate(self.names) if callable(self.known.get(name)))

    @cached_property
    def _constants(self) -> Array:
        values = (self.known.get(name, 0.0) for name in self.names)
        return np.array([0.0 if callable(value) else value for value in values])

    def complete(self, unknown: Array, time: float = 0.0) -> Array:
        """All parameters, given the unknown ones."""
        mu = self._constants.copy()
        mu[self.unknown] = unknown
        for j in self.varying:
            mu[j] = value_at(f"Parameter {self.names[j]!r}", self.known[self.names[j]], time)
        return mu

    @property
    def middle(self) -> Array:
        """All parameters at the start, the unknown ones in the middle of their bounds."""
        return self.complete((self.lower + self.upper) / 2)

    def chosen(self, *values: Mapping[str, Course] | None) -> Array:
        """`middle`, but for those that some `values` name. The later ones count."""
        mu = self.middle
        for given in values:
            for name, value in of_type("parameters", given or {}, Mapping, "a dict").items():
                require_choice("parameter", name, self.shown)
                mu[self.names.index(name)] = value_at(f"Parameter {name!r}", value, 0.0)
        self.require_ranges(besides=[name for given in values for name in given or ()])
        return mu

    def require_ranges(self, besides: Collection[str] = ()) -> None:
        """Refuses a signal that has neither a range nor a course."""
        for name, low, _ in self.signals:
            if math.isnan(low) and name not in besides:
                raise InputError(
                    f"Nothing says what values the signal {name!r} takes. Give its range, as in "
                    f"signals={{{name!r}: (lower, upper)}}, or its course in parameters."
                )

    def value(self, quantity: Quantity, mu: Array) -> Any:
        """The number, or the entry or row of `mu` that it names."""
        return mu[self.names.index(quantity)] if isinstance(quantity, str) else quantity

    def require_lags(self) -> None:
        """Refuses a lag that a parameter could make negative."""
        for channel in (*self.actuators, *self.sensors):
            if isinstance(lag := channel.lag, str) and (least := self.span(lag)[0]) < 0:
                raise InputError(f"The lag {lag!r} must not be negative, but can be {least:g}.")

    def moments(self, most: int) -> Array:
        """At most so many times of the run's steps, evenly spread."""
        return self.dt * np.unique(np.rint(np.linspace(0, self.steps, min(most, self.steps + 1))))

    def span(self, name: str) -> tuple[float, float]:
        """The least and the largest value that a parameter can take in the run."""
        if name in self.bounds:
            return self.bounds[name]
        for signal in self.signals:
            if signal.name == name:
                return signal.low, signal.high
        times = self.moments(1000) if callable(self.known[name]) else [0.0]
        values = [value_at(f"Parameter {name!r}", self.known[name], time) for time in times]
        return min(values), max(values)

    @cached_property
    def has_setpoints(self) -> bool:
        return any(course is not None for course in self.setpoints)

    def setpoints_at(self, time: float) -> Array:
        """NaN for an output that has none."""
        courses = enumerate(self.setpoints, start=1)
        return np.array(
            [np.nan if c is None else value_at(f"Setpoint {k}", c, time) for k, c in courses]
        )

    def references_at(self, time: float) -> Array:
        """NaN for an output that has none. They keep their last values after the batch."""
        time, courses = min(time, self.t_end), enumerate(self.references, start=1)
        return np.array(
            [np.nan if c is None else value_at(f"Reference {k}", c, time) for k, c in courses]
        )

    def knowing(self, values: Mapping[str, Any]) -> "Setting":
        """With these parameters known, as numbers or as functions of time."""
        known = dict(self.known)
        for name, value in values.items():
            require_choice("parameter", name, self.shown)
            first = value_at(f"Parameter {name!r}", value, 0.0)
            known[name] = value if callable(value) else first
        bounds = {name: pair for name, pair in self.bounds.items() if name not in values}
        setting = replace(self, known=known, bounds=bounds)
        setting.require_lags()
        return setting

    def with_setpoints(self, given: Any) -> "Setting":
        """From a value for each output, where None is none, or for each that has a setpoint."""
        if self.batch:
            raise InputError("A batch has no setpoints. Give its outputs other references.")
        held = [k for k, course in enumerate(self.setpoints) if course is not None]
        values = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
        if len(values) not in (len(self.setpoints), len(held) or -1):
            raise InputError(
                f"setpoints must have a value for each of the {len(self.setpoints)} mean outputs"
                + (f", or for each of the {len(held)} that have a setpoint." if held else ".")
            )
        courses: list[Course | None] = [None] * len(self.setpoints)
        for k, value in zip(
            held if len(values) == len(held) else range(len(values)), values, strict=True
        ):
            first = None if value is None else value_at(f"Setpoint {k + 1}", value, 0.0)
            courses[k] = value if callable(value) else first
        return replace(self, setpoints=tuple(courses))

    def amplification(self, mu: Array) -> Array | float:
        """What each input is multiplied by."""
        if max(self.gains, default=-1) < 0:
            return 1.0
        return np.concatenate([mu, np.ones_like(mu[:1])])[list(self.gains)]

    def drive(self, u: Array, mu: Array) -> Array:
        """w: the inputs times their gains, and then each parameter of the `boundary` data less its
        usual value. u and mu are vectors, or have a column for each of several cases."""
        w = u * self.amplification(mu)
        return (
            np.array([*w, *(mu[j] - usual for j, usual in self.boundary)]) if self.boundary else w
        )

    @property
    def drives(self) -> int:
        """The length of w."""
        return self.inputs + len(self.boundary)

    @cached_property
    def in_drive(self) -> tuple[int, ...]:
        """For each entry of w, the position of the parameter in it, or -1."""
        return *self.gains, *(j for j, _ in self.boundary)

    def drive_sensitivities(self, u: Array) -> Array:
        """The derivatives of w in the unknown parameters, as columns."""
        slopes = np.append(u, np.ones(len(self.boundary)))
        return slopes[:, None] * np.equal.outer(self.in_drive, self.unknown)

    def tabulated(self) -> "Setting":
        """With a `Table` for each function of time."""

        def table(what: str, course: Any) -> Any:
            if not callable(course) or isinstance(course, Table):
                return course
            return Table.of(what, course, self.dt, self.steps)

        def held(course: Any) -> Any:
            """A reference need have no value beyond t_end."""
            plain = not callable(course) or isinstance(course, Table)
            return course if plain else lambda time: course(min(time, self.t_end))

        references = enumerate(map(held, self.references), start=1)
        return replace(
            self,
            references=tuple(table(f"Reference {k}", course) for k, course in references),
            known={name: table(f"Parameter {name!r}", c) for name, c in self.known.items()},
            setpoints=tuple(table(f"Setpoint {k + 1}", c) for k, c in enumerate(self.setpoints)),
        )
