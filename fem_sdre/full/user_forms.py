"""Calls a user's forms, coefficients and capacities, and checks what they return."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_post_traversal

from fem_sdre.full.analysis import holds, holds_sides
from fem_sdre.full.compiler import compile_expression
from fem_sdre.full.space import Space
from fem_sdre.mesh.nodal import at_points
from fem_sdre.support import Array, InputError
from fem_sdre.support.lockstep import call_user

_UNKNOWN_TO_FFCX = (
    *(ufl.classes.CellAvg, ufl.classes.FacetAvg, ufl.classes.BesselI, ufl.classes.BesselK),
)
_OF_THE_STATE = (
    "For a capacity c(T) of the state, or one with parameters, write "
    "fs.Capacity(lambda T, *, cp: cp * (1 + T))."
)


def call(
    what: str,
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    keywords: dict[str, Any],
    mesh: Any,
    shape: tuple[int, ...] = (),
) -> Any:
    """Calls a user's function, and returns its checked UFL expression. The spatial coordinate is
    passed too if the signature needs one more argument."""
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError:
        arguments = (*arguments, ufl.SpatialCoordinate(mesh))
    except ValueError:
        pass  # no signature to read
    try:
        value = function(*arguments, **keywords)
        if not isinstance(value, ufl.Form):
            value = as_ufl(value)
    except InputError as error:
        raise InputError(f"{what} failed: {error}.") from error
    except Exception as error:
        raise InputError(
            f"{what} failed: {type(error).__name__}: {error}. It must be UFL of matching shapes: "
            "write ufl.exp, say, not numpy.exp."
        ) from error
    if isinstance(value, ufl.Form):
        raise InputError(f"{what} must be an integrand. Leave out dx or ds, and use region=.")
    _require_computable(what, value)
    return require_shape(what, _require_on(mesh, what, value), shape)


def _require_computable(what: str, value: Any) -> None:
    """Refuses what FFCx would compute wrongly, or has no real value for."""
    for node in unique_post_traversal(value):
        if isinstance(node, ufl.classes.ComplexValue):
            raise InputError(f"{what} holds a complex number. Give each part a real field.")
        if isinstance(node, _UNKNOWN_TO_FFCX):
            raise InputError(f"{what} holds {type(node).__name__}, which DOLFINx cannot assemble.")
        if isinstance(node, ufl.classes.BesselFunction) and float(node.ufl_operands[0]) % 1:
            raise InputError(
                f"{what} holds a Bessel function of order {node.ufl_operands[0]}, and DOLFINx has "
                "only whole orders."
            )


def argument_names(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return []


def _require_on(mesh: Any, what: str, value: Any) -> Any:
    """Refuses a function on another mesh, which DOLFINx would read by the wrong cell numbers."""
    domains = {f.ufl_function_space().ufl_domain() for f in extract_coefficients(value)}
    if domains - {mesh.ufl_domain()}:
        raise InputError(f"{what} holds a Function on another mesh. Interpolate it onto this one.")
    return value


def as_ufl(value: Any) -> Any:
    is_vector = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
    return ufl.as_vector(list(value)) if is_vector else ufl.as_ufl(value)


def require_shape(what: str, value: Any, shape: tuple[int, ...]) -> Any:
    if value.ufl_shape == (1,) and not shape:  # a vector field in 1D
        value = value[0]
    if value.ufl_shape != shape or value.ufl_free_indices:
        wanted = f"a vector with {shape[0]} components" if shape else "a scalar"
        raise InputError(f"{what} must be {wanted}, but has shape {value.ufl_shape}.")
    return value


def _takes_state(capacity: Callable[..., Any], state_names: Collection[str], space: Space) -> bool:
    """Whether a capacity is written for a scalar state, which it then depends on. UFL reads T**2 of
    a vector as its squared length, so such a function might also accept the position."""
    scalar = fem.Constant(space.mesh, 1.0)
    try:
        if not holds(ufl.as_ufl(capacity(scalar)), scalar):
            return False
    except Exception:
        return False
    if {*argument_names(capacity)[:1]} & {*state_names} - {"x"}:
        return True
    try:
        ufl.as_ufl(capacity(ufl.SpatialCoordinate(space.mesh)))
    except Exception:
        return True
    return False


def _at_positions(what: str, capacity: Callable[..., Any], x: Array) -> Array | None:
    try:
        return at_points(what, capacity, x.T)
    except InputError as error:
        raise InputError(f"{str(error).removesuffix('.')}. {_OF_THE_STATE}") from error.__cause__


def capacity_field(
    what: str, capacity: Callable[..., Any], space: Space, degree: int, state_names: Collection[str]
) -> Any:
    """Evaluates a capacity, a function of position in UFL or NumPy, at the points of the quadrature
    rule of that degree. For degree 0, it is constant in each cell."""
    mesh = space.mesh
    if _takes_state(capacity, state_names, space):
        raise InputError(
            f"{what} must be a function of position, as in lambda x: 1 + x[0]. {_OF_THE_STATE}"
        )
    element = basix.ufl.element("DG", mesh.basix_cell(), 0)
    if degree:
        element = basix.ufl.quadrature_element(mesh.basix_cell(), degree=degree)
    field = fem.Function(functions := fem.functionspace(mesh, element))
    try:
        given = call_user(capacity, ufl.SpatialCoordinate(mesh))
        expression = require_shape(what, ufl.as_ufl(given), ())
    except Exception:  # it is NumPy's then, and its errors show there
        expression = None
    if expression is not None:
        points = functions.element.interpolation_points
        _require_on(mesh, what, expression)
        if holds_sides(expression):
            raise InputError(f"{what} is needed inside the cells, so it cannot hold avg or jump.")
        field.interpolate(compile_expression(expression, points, mesh, what.lower()))
    with space.ranks.together():
        if expression is None:
            field.interpolate(lambda x: _at_positions(what, capacity, x))
        if not (np.isfinite(field.x.array) & (field.x.array > 0)).all():
            raise InputError(f"{what} must be positive everywhere. For a constraint, give 0.")
    return field
