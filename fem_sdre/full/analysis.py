"""Symbolic analysis of UFL integrands: polynomial degree, order of derivatives, and contents.

The integrands must have had their derivatives expanded.
"""

import math
from typing import Any

from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

_LINEAR = (
    *(classes.Grad, classes.Indexed, classes.ComponentTensor, classes.IndexSum),
    *(classes.Variable, classes.Conj, classes.Real, classes.Restricted),
)
_CELL_SIZES = (
    *(classes.CellDiameter, classes.Circumradius, classes.CellVolume, classes.FacetArea),
    *(classes.MinCellEdgeLength, classes.MaxCellEdgeLength),
)


def powers(integrand: Any, y: Any) -> tuple[float, float]:
    """The lowest and the highest power of y in the integrand. The highest is infinite unless the
    integrand is a polynomial in y. The lowest is positive only if the integrand is sure to vanish
    at y = 0."""
    found: dict[Any, tuple[float, float]] = {}
    for node in unique_post_traversal(integrand):
        parts = [found[operand] for operand in node.ufl_operands]
        lows, highs = [part[0] for part in parts], [part[1] for part in parts]
        if node is y or isinstance(node, classes.Zero):
            found[node] = (1, 1) if node is y else (math.inf, 0)
        elif isinstance(node, _LINEAR) or (isinstance(node, classes.Division) and not highs[1]):
            found[node] = parts[0]
        elif isinstance(node, classes.Sum | classes.ListTensor):
            found[node] = min(lows), max(highs)
        elif isinstance(node, classes.Product):
            found[node] = sum(lows), sum(highs)
        elif isinstance(node, classes.Conditional):
            found[node] = min(lows[1:]), math.inf if highs[0] else max(highs[1:])
        elif isinstance(node, classes.Power) and (power := _whole(node.ufl_operands[1])):
            found[node] = power * lows[0], power * highs[0]
        else:
            keeps_zero = isinstance(node, classes.Abs | classes.Division)
            found[node] = lows[0] if keeps_zero else 0, math.inf if any(highs) else 0
    return found[integrand]


def _whole(exponent: Any) -> int:
    value = float(exponent) if isinstance(exponent, classes.RealValue) else 0.0
    return int(value) if value > 0 and value.is_integer() else 0


def is_root(node: Any) -> bool:
    """Whether the node is a square root, or a power whose exponent may be a fraction."""
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return not (isinstance(exponent, classes.RealValue) and float(exponent).is_integer())
    return isinstance(node, classes.Sqrt)


def is_partial(integrand: Any, *variables: Any) -> bool:
    """Whether the integrand may be undefined for some values: of these variables, or of anything if
    none is given."""
    for node in unique_post_traversal(integrand):
        if isinstance(node, classes.Division | classes.BesselY):
            risky = node.ufl_operands[1]
        elif isinstance(node, classes.Sqrt | classes.Ln | classes.Acos | classes.Asin) or (
            isinstance(node, classes.Power) and not _whole(node.ufl_operands[1])
        ):
            risky = node.ufl_operands[0]
        else:
            continue
        if any(holds(risky, variable) for variable in variables):
            return True
        if not variables and not isinstance(risky, classes.RealValue):
            return True
    return False


def derivative_order(integrand: Any, function: Any) -> int:
    """The highest order of a spatial derivative of `function` in the integrand."""
    order = {function: 0}
    for node in unique_post_traversal(integrand):
        if isinstance(node, classes.Grad) and node.ufl_operands[0] in order:
            order[node] = order[node.ufl_operands[0]] + 1
    return max(order.values())


def holds(integrand: Any, terminal: Any) -> bool:
    return any(node is terminal for node in unique_post_traversal(integrand))


def holds_cell_size(integrand: Any) -> bool:
    """Whether the integrand holds a measure of the cell's size, as stabilising terms do."""
    return any(isinstance(node, _CELL_SIZES) for node in unique_post_traversal(integrand))


def holds_sides(integrand: Any) -> bool:
    """Whether the integrand names a side of a facet, as avg and jump do."""
    return any(isinstance(node, classes.Restricted) for node in unique_post_traversal(integrand))


def holds_normal(integrand: Any) -> bool:
    """Whether the integrand holds the normal, or another quantity that exists only on a facet."""
    nodes = unique_post_traversal(integrand)
    return any(isinstance(node, classes.GeometricFacetQuantity) for node in nodes)
