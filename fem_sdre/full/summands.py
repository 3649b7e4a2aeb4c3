"""Splits a UFL integrand into its summands, and finds the components that each one reads."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.transformer import strip_variables


class Leaf(NamedTuple):
    """The component `kind` of a function or an argument, or a derivative of it."""

    function: Any
    kind: int
    differentiated: bool


def in_scalars(expression: Any) -> Any:
    """The scalar expression with all sums over indices written out. The functions below take
    expressions of this form."""
    return expand_indices(strip_variables(expand_derivatives(ufl.as_ufl(expression))))


def leaves(expression: Any, space: Any) -> Iterator[Leaf]:
    """What the expression reads of the functions and arguments in `space`."""
    todo, seen = [expression], set()
    while todo:
        root = node = todo.pop()
        differentiated = False
        while isinstance(root, classes.Indexed | classes.Grad):
            differentiated |= isinstance(root, classes.Grad)
            root = root.ufl_operands[0]
        if isinstance(root, classes.FormArgument) and root.ufl_function_space() == space:
            yield Leaf(root, int(node.ufl_operands[1][0]) if root.ufl_shape else 0, differentiated)
        elif node not in seen:
            seen.add(node)
            todo += node.ufl_operands


def summands(expression: Any, matters: Callable[[Any], bool]) -> list[Any]:
    """The expression as a sum, multiplied out as far as it is linear in the parts that `matter`.
    Other factors stay whole: with v's parts, (a - b) * (v - w) has two summands."""
    if isinstance(expression, classes.Indexed | classes.Grad):
        return [expression]
    operands = expression.ufl_operands
    which = [k for k, operand in enumerate(operands) if matters(operand)]
    if isinstance(expression, classes.Sum) and which:
        return [part for operand in operands for part in summands(operand, matters)]
    if isinstance(expression, classes.Conditional) and which and 0 not in which:
        condition, then, otherwise = operands
        found = [ufl.conditional(condition, part, 0) for part in summands(then, matters)]
        found += [ufl.conditional(condition, 0, part) for part in summands(otherwise, matters)]
        return [part for part in map(ufl.as_ufl, found) if not isinstance(part, classes.Zero)]
    linear = classes.Division | classes.Restricted | classes.Conj | classes.Real
    if (isinstance(expression, classes.Product) and len(which) == 1) or (
        isinstance(expression, linear) and which == [0]
    ):
        (k,) = which
        parts = summands(operands[k], matters)
        return [type(expression)(*operands[:k], part, *operands[k + 1 :]) for part in parts]
    return [expression]
