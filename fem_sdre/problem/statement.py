"""Defines `Problem`, the statement of an optimal control problem for a PDE in weak form.

A problem checks its arguments when it is created, and keeps its own copies of their lists, dicts
and arrays.
"""

import keyword
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_sdre.dynamics import SCHEMES, UNIT, Course, Setting, value_at
from fem_sdre.mesh.tagged import as_tagged
from fem_sdre.problem.columns import owned_sensors, owned_signals, require_distinct
from fem_sdre.problem.costs import Norm, Output
from fem_sdre.problem.fields import Dirichlet, Field, Ode
from fem_sdre.problem.limits import Limit
from fem_sdre.problem.regions import Region
from fem_sdre.problem.sensors import Sensor
from fem_sdre.problem.settings import interval, parameter_names, setting_of
from fem_sdre.problem.terms import Actuator, Term, keywords
from fem_sdre.problem.values import owned_state
from fem_sdre.support import Array, InputError, require_choice
from fem_sdre.support.checks import finite, of_type, real_array, whole


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """An optimal control problem for a PDE in weak form.

    Hold y at a steady state y* under capacity * y' = sum_j mu_j term_j(y) + B(y) u, at the
    least cost

        J = integral over time of (the costs of `outputs`) + (u - u*)^T R (u - u*).

    The target (y*, u*) is the steady state at u* = 0, or the one that meets the outputs' setpoints.
    If the outputs have references, the problem is a batch: J ends at t_end, and u* is zero.
    A value is a number, a function of coordinates as for DOLFINx's `interpolate`, or a tuple for
    a vector. A state is a value, or with `fields` a dict of values, where a missing field is zero.

    mesh: a DOLFINx mesh, DOLFINx's `MeshData`, or what `read_mesh` returns.
    terms: the right-hand side in weak form.
    parameters: the true mu_j by name, as numbers or functions of time. An unknown one may be
        left out.
    bounds: the unknown parameters, each with its (lower, upper).
    signals: the names of measured disturbances, or a dict of their ranges. Forms take them as they
        take parameters, and a simulation takes their course from `parameters`.
    sensors: a `Sensor` or a region for each name.
    actuators: one region or `Actuator` for each input.
    outputs: each a region, an `Output` or a `Norm`.
    control_weight: R, as a number, one for each input, or a matrix.
    rate_weight: S, given as R is. It adds the integral of u'^T S u' to J.
    limits: each a `Limit` on the state.
    initial, disturbance: the state at t = 0, or that minus the target. By default it is the target.
    dirichlet: `Dirichlet` data, or regions held at zero; ``[]`` for none. Without `fields`, the
        default is zero on the whole boundary.
    degree, capacity: those of a lone field, as for `Field`.
    lumped: whether to integrate by the vertex rule.
    samples: parameter values for the snapshots, in place of those drawn from `bounds`.
    fields: the `Field`s and `Ode`s of a system, by name.
    symmetry: "cylindrical" or "spherical", where x[0] is the radius.
    periodic: the axes along which opposite sides are joined. By default, the sides that the mesh
        file joins.
    steady: a state near the target, where Newton's method starts. By default zero.
    scheme: the time scheme, "euler" or "second-order".

    Only control needs `actuators`, `outputs`, `control_weight`, `dt` and `t_end`.
    """

    mesh: Any
    terms: Sequence[Term]
    parameters: Mapping[str, Course] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    actuators: Sequence[Region | Actuator] = ()
    outputs: Sequence[Region | Output | Norm] = ()
    control_weight: Any = None
    initial: Any = None
    dt: float | None = None
    t_end: float | None = None
    dirichlet: Sequence[Region | Dirichlet] | None = None
    degree: int = 1
    lumped: bool = False
    samples: Sequence[Mapping[str, float]] = ()
    fields: Mapping[str, Field | Ode] | None = None
    capacity: Any = 1
    periodic: Sequence[int] | None = None
    steady: Any = None
    disturbance: Any = None
    scheme: str = "euler"
    symmetry: str | None = None
    signals: Any = ()
    sensors: Mapping[str, Region | Sensor] | None = None
    limits: Sequence[Limit] = ()
    rate_weight: Any = None

    def __post_init__(self) -> None:
        as_tagged(self.mesh)
        self._own_list("terms", Term)
        self._own_list("actuators", Region, Actuator, may_be_empty=True)
        self._own_list("outputs", Region, Output, Norm, may_be_empty=True)
        self._own_list("limits", Limit, may_be_empty=True)
        if self.dirichlet is not None:
            self._own_list("dirichlet", Region, Dirichlet, may_be_empty=True)
        self._own_fields()
        self._own_states()
        self._own_rig()
        self._own_numbers()
        require_choice("scheme", self.scheme, SCHEMES)
        for name in self.setting.names:
            if name in self.parameters:
                value_at(f"Parameter {name!r}", self.parameters[name], 0.0)
        for k, actuator in enumerate(self.drives):
            self.select(actuator.field, f"actuator {k + 1}")
        for k, norm in enumerate(self.norms):
            self.select(norm.field, f"norm {k + 1}", default_all=True)

    def _own(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _own_list(self, name: str, *kinds: type, may_be_empty: bool = False) -> None:
        entries = getattr(self, name)
        entries = [entries] if isinstance(entries, kinds) else entries
        wanted = " or ".join(kind.__name__ for kind in kinds)
        if not isinstance(entries, list | tuple) or not (entries or may_be_empty):
            raise InputError(f"{name} must be a list with at least one {wanted}.")
        for entry in entries:
            of_type(f"Each entry of {name}", entry, kinds, f"a {wanted}")
        self._own(name, tuple(entries))

    def _own_fields(self) -> None:
        if self.fields is not None:
            self._own("fields", dict(of_type("fields", self.fields, Mapping, "a dict of Fields")))
            for name, entry in self.fields.items():
                if not str(name).isidentifier() or keyword.iskeyword(name) or name[0] == "_":
                    raise InputError(f"The field name {name!r} cannot follow a dot, as in y.name.")
                of_type(f"Field {name!r}", entry, Field | Ode, "an fs.Field or an fs.Ode")
            if self.degree != 1 or self.capacity != 1:
                raise InputError("With fields, give degree and capacity to each fs.Field.")
            if self.dirichlet is None:
                raise InputError("With fields, dirichlet must be given. Write [] for none.")
        if not any(entry.dynamic for entry in self.system.values()):
            raise InputError("At least one field must have a positive capacity.")
        if self.lumped and any(entry.degree != 1 for entry in self.system.values()):
            raise InputError("lumped=True needs degree 1: the vertex rule misses the other nodes.")
        if self.periodic is not None:
            axes = of_type("periodic", self.periodic, list | tuple | range, "a list of axes")
            self._own("periodic", tuple({whole("A periodic axis", axis, 0): 0 for axis in axes}))
            if max(self.periodic, default=0) >= self.dimension:
                raise InputError(f"The periodic axes must be below {self.dimension}, not {axes}.")

    def _own_rig(self) -> None:
        if self.symmetry is not None:
            require_choice("symmetry", self.symmetry, ("cylindrical", "spherical"))
        self._own("signals", owned_signals(self.signals))
        if self.sensors is not None:
            self._own("sensors", owned_sensors(self.sensors))
        actuators = [a.name for a in self.actuators if isinstance(a, Actuator) and a.name]
        require_distinct([*actuators, *(self.sensors or ()), *self.signals])

    def _own_states(self) -> None:
        if self.initial is not None and self.disturbance is not None:
            raise InputError("Give initial, or its distance from the target as disturbance.")
        for name in ("initial", "disturbance", "steady"):
            if getattr(self, name) is not None:
                self._own(name, owned_state(name, getattr(self, name), self.system))

    def _own_numbers(self) -> None:
        for name in ("control_weight", "rate_weight"):
            if getattr(self, name) is not None:
                self._own(name, real_array(name, getattr(self, name))[()])
        for name in ("parameters", "bounds"):
            self._own(name, dict(of_type(name, getattr(self, name), Mapping, "a dict by name")))
        self._own("bounds", {n: interval("bounds", n, pair) for n, pair in self.bounds.items()})
        for name in self.signals:
            if name in self.bounds:
                raise InputError(f"The signal {name!r} is measured, so it cannot have bounds too.")
            if name not in self.names:
                raise InputError(
                    f"Nothing takes the signal {name!r}. Make it a keyword of a form, as in "
                    f"lambda y, v, *, {name}: ..., the name of a term, or a Dirichlet value."
                )
        samples = [self._named("samples", sample) for sample in self.samples]
        values = ({n: finite(f"The sample of {n!r}", v) for n, v in s.items()} for s in samples)
        self._own("samples", tuple(values))

    def _named(self, what: str, entries: Any) -> Mapping[str, Any]:
        for name in of_type(what, entries, Mapping, "a dict of values by the names of terms"):
            require_choice(f"term or parameter in {what}:", name, [*filter(None, self.names)])
        return entries

    @cached_property
    def dimension(self) -> int:
        return as_tagged(self.mesh).mesh.geometry.dim

    @property
    def comm(self) -> Any:
        """The mesh's MPI communicator."""
        return as_tagged(self.mesh).mesh.comm

    def with_higher_degree(self) -> "Problem":
        """The same on elements of one degree more, which show the error of its own."""
        finer, fields = replace(self, lumped=False), {n: copy(f) for n, f in self.system.items()}
        for entry in fields.values():
            if isinstance(entry, Field):
                object.__setattr__(entry, "degree", entry.degree + 1)  # users get no degree 3
        vars(finer)["system"] = fields
        return finer

    @cached_property
    def system(self) -> Mapping[str, Field | Ode]:
        """The fields by name. A problem without `fields` has one, which is named "y"."""
        if self.fields is None:
            return {"y": Field(self.degree, capacity=self.capacity)}
        return self.fields

    @cached_property
    def components(self) -> Mapping[str, str]:
        """The field of each scalar component. Those of a vector u are u[0], u[1] and so on."""
        return {
            f"{name}[{k}]" if entry.vector else name: name
            for name, entry in self.system.items()
            for k in range(self.dimension if entry.vector else 1)
        }

    def select(self, name: str | None, user: str, default_all: bool = False) -> list[int]:
        """The indices in `components` of the field or the component `name`.

        None means the field with a capacity. If there are several, it means all of them with
        `default_all`, and is otherwise an error. `user` names the caller in errors.
        """
        chosen = [str(name)]
        if name is None:
            chosen = [field for field, entry in self.system.items() if entry.dynamic]
            if len(chosen) > 1 and not default_all:
                raise InputError(f"{user.capitalize()} needs field=, one of {', '.join(chosen)}.")
        else:
            require_choice(f"field of {user}:", name, {**self.system, **self.components})
        pairs = enumerate(self.components.items())
        return [k for k, (own, field) in pairs if own in chosen or field in chosen]

    def _placed(self, entry: Any, label: str) -> Any:
        """Checks that just the entries on an `Ode` lack a region. Beside ODE states, that also
        says which field an entry means if it names none."""
        odes = {name for name, own in self.system.items() if isinstance(own, Ode)}
        lumped, name = entry.region is None, entry.field
        if name is None and odes:
            on_ode = lumped and not (isinstance(entry, Limit) and len(odes) < len(self.system))
            fitting = [n for n, f in self.system.items() if f.dynamic and (n in odes) == on_ode]
            name = fitting[0] if len(fitting) == 1 else None
        if name in odes and not lumped:
            raise InputError(f"{label} is on the Ode {name!r}, so its region must be None.")
        if lumped and name not in odes and not isinstance(entry, Sensor | Limit):
            raise InputError(f"{label} needs a region, or field= with the name of an Ode.")
        return entry if name == entry.field else replace(entry, field=name)

    @cached_property
    def drives(self) -> tuple[Actuator, ...]:
        """The actuators, with each bare region wrapped in an `Actuator`."""
        drives = (a if isinstance(a, Actuator) else Actuator(a) for a in self.actuators)
        return tuple(self._placed(a, f"Actuator {k + 1}") for k, a in enumerate(drives))

    @cached_property
    def means(self) -> tuple[Output, ...]:
        """The outputs other than norms, with each bare region wrapped in an `Output`."""
        given = (entry for entry in self.outputs if not isinstance(entry, Norm))
        means = (entry if isinstance(entry, Output) else Output(entry) for entry in given)
        return tuple(self._placed(mean, f"Output {k + 1}") for k, mean in enumerate(means))

    @cached_property
    def probes(self) -> Mapping[str, Sensor]:
        """The sensors, with each bare region wrapped in a `Sensor`."""
        given = (self.sensors or {}).items()
        wrapped = {name: s if isinstance(s, Sensor) else Sensor(s) for name, s in given}
        return {n: s if s.form else self._placed(s, f"Sensor {n!r}") for n, s in wrapped.items()}

    @cached_property
    def placed_limits(self) -> tuple[Limit, ...]:
        """The limits. Beside ODE states, one that names no field means the lone other field."""
        return tuple(self._placed(own, f"Limit {k + 1}") for k, own in enumerate(self.limits))

    @property
    def guess(self) -> Any:
        """The state that the model is built about: `steady`, or the start of a batch."""
        batch = any(output.reference is not None for output in self.means)
        return self.initial if batch and self.initial is not None else self.steady

    @cached_property
    def norms(self) -> tuple[Norm, ...]:
        return tuple(entry for entry in self.outputs if isinstance(entry, Norm))

    def inner(self, function: object) -> list[str]:
        """The parameters that a form or a coefficient takes as keywords."""
        offered = {*self.parameters, *self.bounds, *self.signals}
        return keywords(function, offered - {term.name for term in self.terms})

    @cached_property
    def in_boundary(self) -> list[str]:
        """The parameters that multiply Dirichlet data."""
        data = (entry for entry in self.dirichlet or () if isinstance(entry, Dirichlet))
        return [*dict.fromkeys(gain for entry in data for *_, gain in entry.shapes if gain)]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """All parameter names: of terms, of their keyword arguments, of actuator gains, and then of
        the rest of the rig. If a term has no factor, `UNIT` comes last."""
        return parameter_names(self)

    def require(self, user: str, *arguments: str) -> None:
        """Refuses a problem that lacks one of these arguments, by default those of control."""
        needed = arguments or ("actuators", "outputs", "control_weight", "dt", "t_end")
        given = {name: getattr(self, name) for name in needed}
        if lacking := [n for n, value in given.items() if value is None or not np.size(value)]:
            raise InputError(
                f"{user} needs the problem's {', '.join(lacking)}. Give fs.Problem that."
            )

    @property
    def setting(self) -> Setting:
        """The data that a controller may use. Of unknown parameters it has only the bounds."""
        self._named("parameters", self.parameters)
        self._named("bounds", self.bounds)
        return setting_of(self)

    @property
    def missing(self) -> tuple[str, ...]:
        """The parameters whose true values were left out."""
        return tuple(name for name in self.names if name not in self.parameters and name != UNIT)

    def values(self, time: float) -> Array:
        """The true parameters at a time, in the order of `names`."""
        if self.missing:
            raise InputError(
                f"Simulating the plant needs the true value of {', '.join(self.missing)}. Add it "
                "to parameters, or only reduce the problem, with the 'sampled' snapshots."
            )
        values = {**self.parameters, UNIT: 1.0}
        return np.array([value_at(f"Parameter {n!r}", values[n], time) for n in self.names])


def require_problem(problem: object) -> Problem:
    return of_type("The problem", problem, Problem, "an fs.Problem, as fs.allen_cahn() returns")
