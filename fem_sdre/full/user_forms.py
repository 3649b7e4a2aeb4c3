"""Calls a user's forms, coefficients and capacities, and checks what they return."""

import inspect
from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from fem_sdre.full.compiler import compile_expression
from fem_sdre.full.space import Space
from fem_sdre.mesh.nodal import at_points
from fem_sdre.support import InputError
from fem_sdre.support.lockstep import call_user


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
    return require_shape(what, _require_on(mesh, what, value), shape)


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


def capacity_field(what: str, capacity: Callable[..., Any], space: Space, degree: int) -> Any:
    """Evaluates a capacity, a function of position in UFL or NumPy, at the points of the quadrature
    rule of that degree. For degree 0, it is constant in each cell."""
    mesh = space.mesh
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
        field.interpolate(compile_expression(expression, points, mesh, what.lower()))
    with space.ranks.together():
        if expression is None:
            field.interpolate(lambda x: at_points(what, capacity, x.T))
        if not (np.isfinite(field.x.array) & (field.x.array > 0)).all():
            raise InputError(f"{what} must be positive everywhere. For a constraint, give 0.")
    return field
