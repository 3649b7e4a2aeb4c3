"""Checks integrands that read both sides of an inner facet, by avg, jump, ("+") or ("-").

DOLFINx trusts a form to fit its facets, and reads beyond its arrays if it does not.
"""

from operator import is_
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.algorithms.transformer import strip_variables

from fem_sdre.support import InputError


def with_sides(what: str, integrand: Any, y: Any, v: Any) -> Any:
    """The integrand with a side for the values of y too, since its Jacobian needs one. Raises
    unless each part that differs between the sides names its own, and the integrand is more than a
    jump of y or v."""
    domain = y.ufl_function_space().ufl_domain()
    integrand = strip_variables(expand_derivatives(integrand))
    try:
        restricted = apply_restrictions(_values_on_plus(integrand, y), {domain: "+"})
    except ValueError as error:
        raise InputError(
            f"{what} reads both sides of a facet, so v, each gradient and the normal need exactly "
            f'one side, as in avg(v) or v("+"). UFL says: {error}'
        ) from None
    if _vanishes(restricted, y, v, ufl.FacetNormal(domain)):
        raise InputError(
            f"{what} vanishes: the elements are continuous, so y and v have no jump. Only their "
            "gradients have one. To let a value jump, give each side a field of its own."
        )
    return restricted


def _values_on_plus(node: Any, y: Any) -> Any:
    """Gives the side "+" to the values of y that have none. UFL does so only for a continuous
    element, and that of a system with ODE states does not count as one."""
    if node is y:
        return y("+")
    if isinstance(node, classes.Terminal | classes.Restricted | classes.Grad):
        return node
    operands = [_values_on_plus(operand, y) for operand in node.ufl_operands]
    return node if all(map(is_, operands, node.ufl_operands)) else type(node)(*operands)


def _vanishes(integrand: Any, y: Any, v: Any, normal: Any) -> bool:
    """Whether UFL simplifies the integrand to zero once y and v have the same value on both sides,
    and the normals are opposite. The values are short binary fractions, which cancel exactly."""
    random, values = np.random.default_rng(0), {}
    for function, sign in ((y, 1), (v, 1), (normal, -1)):
        numbers = random.integers(1, 1024, function.ufl_shape) / 1024
        for side, own in (("+", numbers), ("-", sign * numbers)):
            values[function(side)] = ufl.as_tensor(own.tolist()) if own.ndim else ufl.as_ufl(own)
    try:
        return isinstance(expand_indices(ufl.replace(integrand, values)), classes.Zero)
    except (ArithmeticError, ValueError):  # these values are outside a function's domain
        return False
