"""Declares the terms of the PDE's weak form and its actuators, and offers streamline upwinding."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import ufl

from fem_sdre.dynamics import Quantity
from fem_sdre.problem.regions import Region, require_region
from fem_sdre.problem.values import owned_value, quantity
from fem_sdre.support import InputError
from fem_sdre.support.checks import not_negative, of_type, real_array


@dataclass(frozen=True)
class Term:
    """One term of the weak form: mu * integral of form(y, v), over the domain or over `region`.

    mu is the parameter called `name`, or one if that is None. Terms may share a name.

    `form` is scalar UFL, linear in the test function v. It may be linear in the state y,
    nonlinear, or a source without y. With `fields`, write y.name and v.name. A third argument is
    the position, and each keyword-only argument is one more parameter.

    `coefficient(y)` multiplies the form, and takes the same extra arguments. With a bilinear form
    and a zero target, it is how SDRE factors the term.
    """

    name: str | None
    form: Callable[..., Any]
    coefficient: Callable[..., Any] | None = None
    region: Region | None = None

    def __post_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise InputError(f"A term's name must be text or None, not {self.name!r}.")
        label = "a term" if self.name is None else f"term {self.name!r}"
        if not is_function(self.form):
            raise InputError(f"The form of {label} must be a function of y and v.")
        _require_coefficient(label, self.coefficient)
        if self.region is not None:
            require_region(f"The region of {label}", self.region)


@dataclass(frozen=True)
class Actuator:
    """One input u, which adds u * integral over `region` of coefficient(y) * v.

    On facets it is a flux, and at a `Point` a point source. On an `Ode` the region is None.

    coefficient: as for `Term`, or a constant. For a vector field it is a vector.
    field: the field that it acts on, if there are several.
    dirichlet: a value. The input times it is then added to the boundary data on `region`.
    gain: the name of a parameter, known or not, that multiplies the input.
    name: what logs and reports call it.
    lag: the time constant of a first-order lag, as a number or the name of a parameter.
    delay: a dead time, which need not be a whole number of samples.
    """

    region: Region | None
    coefficient: Any = None
    _: KW_ONLY
    field: str | None = None
    dirichlet: Any = None
    gain: str | None = None
    name: str | None = None
    lag: Quantity = 0
    delay: float = 0

    def __post_init__(self) -> None:
        if self.region is not None:
            require_region("An actuator", self.region)
        of_type("The name of an actuator", self.name, str | None, "text")
        label = f"actuator {self.name!r}" if self.name else "an actuator"
        quantity(f"The lag of {label}", self.lag, not_negative)
        not_negative(f"The delay of {label}", self.delay)
        if callable(self.coefficient) or self.coefficient is None:
            _require_coefficient("an actuator", self.coefficient)
        else:
            constant = real_array("An actuator's coefficient, if no function,", self.coefficient)
            object.__setattr__(self, "coefficient", owned_value("A coefficient", constant))
        of_type("The field of an actuator", self.field, str | None, "a name")
        of_type("The gain of an actuator", self.gain, str | None, "the name of a parameter")
        if self.dirichlet is not None:
            require_region("The region of a Dirichlet actuator", self.region)
            if self.coefficient is not None:
                raise InputError(
                    "An actuator has a coefficient or a dirichlet value, not both. Put its shape "
                    "in the value, as a function of coordinates."
                )
            value = owned_value("The dirichlet value of an actuator", self.dirichlet)
            object.__setattr__(self, "dirichlet", value)


def is_function(candidate: object) -> bool:
    """Whether `candidate` is callable, and not a UFL expression or form, which are callable too."""
    return callable(candidate) and not isinstance(candidate, ufl.core.expr.Expr | ufl.Form)


def _require_coefficient(owner: str, coefficient: object) -> None:
    if coefficient is not None and not is_function(coefficient):
        raise InputError(f"The coefficient of {owner} must be a function, as in lambda y: y**2.")


def keywords(function: object, offered: Collection[str]) -> list[str]:
    """The names of a function's keyword-only arguments, which stand for parameters.

    An argument with a default counts only if its name is among `offered`.
    """
    try:
        arguments = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return []
    only = [argument for argument in arguments if argument.kind is argument.KEYWORD_ONLY]
    return [a.name for a in only if a.default is a.empty or a.name in offered]


def upwind(
    name: str, direction: Sequence[Any], coefficient: Callable[[Any], Any] | None = None
) -> list[Term]:
    """The terms of mu c(y) b . grad y with streamline upwinding, for mu >= 0 and a lone field.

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
