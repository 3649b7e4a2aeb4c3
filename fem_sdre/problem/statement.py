"""The statement of a control problem, checked as it is made."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from fem_sdre.core.checks import finite, of_type, positive, weight_matrix
from fem_sdre.core.errors import InputError, require_choice
from fem_sdre.core.model import Setting
from fem_sdre.core.ranks import Array
from fem_sdre.mesh.tagged import as_tagged
from fem_sdre.problem.regions import Region, require_region


@dataclass(frozen=True)
class Term:
    """mu * integral of coefficient(y) * form(u, v), over the domain or over `region`.

    `form` is scalar UFL, bilinear in u and v. `coefficient` is scalar UFL in the state y and its
    gradient. Either may take the position x as one more argument. Terms that share a `name` share
    their parameter mu.
    """

    name: str
    form: Callable[..., Any]
    coefficient: Callable[..., Any] | None = None
    region: Region | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A term's name must be text, not {self.name!r}.")
        if not callable(self.form):
            raise InputError(f"The form of term {self.name!r} must be a function of u and v.")
        _require_coefficient(f"term {self.name!r}", self.coefficient)
        if self.region is not None:
            require_region(f"The region of term {self.name!r}", self.region)


@dataclass(frozen=True)
class Actuator:
    """One input u, which adds u * integral over `region` of coefficient(y) * v.

    On facets it is a flux. `coefficient` is as for `Term`, and makes B depend on the state.
    """

    region: Region
    coefficient: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        require_region("An actuator", self.region)
        _require_coefficient("an actuator", self.coefficient)


def _require_coefficient(owner: str, coefficient: object) -> None:
    if coefficient is not None and (
        not callable(coefficient) or isinstance(coefficient, ufl.core.expr.Expr)
    ):
        raise InputError(f"The coefficient of {owner} must be a function, as in lambda y: y**2.")


def upwind(
    name: str, direction: Sequence[Any], coefficient: Callable[[Any], Any] | None = None
) -> list[Term]:
    """The terms of mu c(y) b . grad y with streamline upwinding, for mu >= 0.

    With b = `direction` and the cell diameter h, it adds the diffusion
    -mu |c(y)| h / (2 |b|) (b . grad u) (b . grad v). That damps the oscillations of plain Galerkin
    where advection dominates, and is first-order accurate. A flow with velocity w has b = -w.
    """
    b = ufl.as_vector(direction)

    def transport(u: Any, v: Any) -> Any:
        return ufl.dot(b, ufl.grad(u)) * v

    def damping(u: Any, v: Any) -> Any:
        h = ufl.CellDiameter(u.ufl_function_space().ufl_domain())
        speed = ufl.sqrt(ufl.dot(b, b) + 1e-300)
        return -h / (2 * speed) * ufl.dot(b, ufl.grad(u)) * ufl.dot(b, ufl.grad(v))

    size = None if coefficient is None else lambda y: abs(coefficient(y))
    return [Term(name, transport, coefficient), Term(name, damping, size)]


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Drive y to zero under M y' = sum_j mu_j A_j(y) y + B(y) u, at the least cost

        J = integral over time of (sum of the squared means of y over `outputs`) + u^T R u.

    mesh: a DOLFINx mesh, DOLFINx's `MeshData`, or what `read_mesh` returns.
    terms: the A_j.
    parameters: the true mu_j by name. An unknown one may be left out, or be a function of time.
    bounds: the unknown parameters, each with its (lower, upper).
    actuators: one region or `Actuator` for each input.
    control_weight: R, as a number, one for each input, or a matrix.
    initial: y at t = 0, a function of coordinates as for DOLFINx's `interpolate`.
    dirichlet: the regions held at zero. The whole boundary by default, and ``[]`` for none.
    degree, lumped: the Lagrange degree, 1 or 2, and whether to integrate by the vertex rule.
    samples: parameter values for the snapshots, in place of those drawn from `bounds`.
    """

    mesh: Any
    terms: Sequence[Term]
    parameters: Mapping[str, float | Callable[[float], float]] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    actuators: Sequence[Region | Actuator]
    outputs: Sequence[Region]
    control_weight: Any
    initial: Callable[[Array], Any]
    dt: float
    t_end: float
    dirichlet: Sequence[Region] | None = None
    degree: int = 1
    lumped: bool = False
    samples: Sequence[Mapping[str, float]] = ()

    def __post_init__(self) -> None:
        as_tagged(self.mesh)
        self._require_list("terms", Term)
        self._require_list("actuators", Region, Actuator)
        self._require_list("outputs", Region)
        if self.dirichlet is not None:
            self._require_list("dirichlet", Region, may_be_empty=True)
        if not callable(self.initial):
            raise InputError("initial must be a function of coordinates, as in lambda x: x[0].")
        if self.degree not in (1, 2):
            raise InputError(f"degree must be 1 or 2, not {self.degree!r}.")
        if self.lumped and self.degree != 1:
            raise InputError("lumped=True needs degree 1: the vertex rule misses the other nodes.")
        for sample in self.samples:
            self._require_names("samples", sample, self.setting.names)
            for name, value in sample.items():
                finite(f"The sample of {name!r}", value)
        for name in self.setting.bounds.keys() & self.parameters.keys():
            self._value(name, 0.0)

    def _require_list(self, name: str, *kinds: type, may_be_empty: bool = False) -> None:
        entries = getattr(self, name)
        entries = [entries] if isinstance(entries, kinds) else entries
        wanted = " or ".join(kind.__name__ for kind in kinds)
        if not isinstance(entries, list | tuple) or not (entries or may_be_empty):
            raise InputError(f"{name} must be a list with at least one {wanted}.")
        for entry in entries:
            of_type(f"Each entry of {name}", entry, kinds, f"a {wanted}")
        object.__setattr__(self, name, tuple(entries))

    @staticmethod
    def _require_names(what: str, entries: object, names: Sequence[str]) -> None:
        for name in of_type(what, entries, Mapping, "a dict of values by the names of terms"):
            require_choice(f"term or parameter in {what}:", name, names)

    @cached_property
    def setting(self) -> Setting:
        """What a controller may know: nothing of the unknown parameters but their bounds."""
        names = tuple(dict.fromkeys(term.name for term in self.terms))
        self._require_names("parameters", self.parameters, names)
        self._require_names("bounds", self.bounds, names)
        known, bounds = {}, {}
        for name in names:
            if name in self.bounds:
                bounds[name] = _interval(name, self.bounds[name])
            elif name in self.parameters:
                known[name] = finite(f"The known parameter {name!r}", self.parameters[name])
            else:
                raise InputError(f"Term {name!r} needs a value in parameters or a range in bounds.")
        dt, t_end = positive("The time step dt", self.dt), positive("t_end", self.t_end)
        if dt > t_end or t_end / dt > 1e8:
            raise InputError(
                f"The time step dt = {dt:g} must fit into t_end = {t_end:g} at least once "
                "and at most 1e8 times."
            )
        R = weight_matrix("control_weight", self.control_weight, len(self.actuators))
        return Setting(names, known, bounds, R, dt, t_end)

    @property
    def missing(self) -> tuple[str, ...]:
        """The parameters whose true values were left out."""
        return tuple(name for name in self.setting.names if name not in self.parameters)

    def values(self, time: float) -> Array:
        """The true parameters at a time, in the order of the terms."""
        if self.missing:
            raise InputError(
                f"Simulating the plant needs the true value of {', '.join(self.missing)}. Add it "
                "to parameters, or only reduce the problem, with the 'sampled' snapshots."
            )
        return np.array([self._value(name, time) for name in self.setting.names])

    def _value(self, name: str, time: float) -> float:
        value = self.parameters[name]
        if callable(value):
            return finite(f"Parameter {name!r} at t = {time:g}", np.asarray(value(time))[()])
        return finite(f"Parameter {name!r}", value)


def _interval(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name!r} must be (lower, upper), not {pair!r}.") from None
    low, high = (finite(f"Each bound of {name!r}", value) for value in (low, high))
    if low >= high:
        raise InputError(
            f"The bounds of {name!r} are reversed or equal: ({low:g}, {high:g}). "
            "Give the lower one first, or leave them out for a known parameter."
        )
    return low, high


def require_problem(problem: object) -> Problem:
    return of_type("The problem", problem, Problem, "an fs.Problem, as fs.allen_cahn() returns")
