"""Translates a UFL expression into the expression tree that NumPy evaluates without FEniCS."""

from dataclasses import dataclass, field
from typing import Any

from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.transformer import strip_variables
from ufl.corealg.traversal import unique_post_traversal

from fem_sdre.dynamics.expression import OPERATIONS, Tree
from fem_sdre.full.integrals import Integral, Integrals
from fem_sdre.support import InputError


@dataclass
class Translation:
    """An expression tree, and the UFL expressions that its leaves read.

    `states` holds the values and derivatives of y, and `data` the parts that depend on position
    alone. `tests` holds the values and derivatives of v. The tree reads each of these as data too:
    it is one at the points where the tree is to give its factor, and zero elsewhere. A leaf that is
    read on the side "-" of an inner facet is restricted to it. The others are read on the side "+".
    """

    tree: Tree = 0.0
    states: list[Any] = field(default_factory=list)
    data: list[Any] = field(default_factory=list)
    tests: list[Any] = field(default_factory=list)


def _root(node: Any) -> Any:
    """The function of which a node is a component or a derivative."""
    while isinstance(node, classes.Indexed | classes.Grad):
        node = node.ufl_operands[0]
    return node


def translate(integral: Integral, integrals: Integrals, factored: bool = False) -> Translation:
    """Translates the integrand or, if `factored`, the coefficient. Raises if it holds an operation
    that the reduced model lacks."""
    y, expression = integrals.space.field, integral.coefficient if factored else integral.integrand
    refusal = (
        f"The reduced model cannot evaluate {integral.label}: it holds {{}}. Write it with y, its "
        "derivatives, position and elementary functions, or do without reduction (--controller "
        "full, with --known or --regression strong)."
    )
    result = translate_expression(expression, integrals, refusal)
    if not result.states:  # a function of parameters alone still has its points
        result.states.append(y if not y.ufl_shape else y[0])
    return result


def translate_expression(expression: Any, integrals: Integrals, refusal: str) -> Translation:
    """If it holds an operation that trees lack, this raises the `refusal`, with the operation's
    name in place of {}."""
    y = integrals.space.field
    # UFL's expand_indices would give every component of a tensor variable the first one's value.
    result, expression = (
        Translation(),
        expand_indices(strip_variables(expand_derivatives(expression))),
    )
    parameters = {id(constant): j for j, constant in enumerate(integrals.parameters)}
    moving, leaves = set(), list[list[Any]]()
    for node in unique_post_traversal(expression):
        is_variable = node is y or node is integrals.test or id(node) in parameters
        is_variable |= isinstance(node, classes.Restricted)
        if is_variable or any(operand in moving for operand in node.ufl_operands):
            moving.add(node)

    def place(node: Any, side: str, among: list[Any]) -> int:
        node = node("-") if side == "-" else node
        for k, other in enumerate(among):
            if bool(other == node):
                return k
        among.append(node)
        return len(among) - 1

    def visit(node: Any, side: str = "+") -> Tree:
        if isinstance(node, classes.Zero | classes.RealValue):
            return float(node)
        if id(node) in parameters:
            return ["parameter", parameters[id(node)]]
        if _root(node) is y:
            return ["state", place(node, side, result.states)]
        if _root(node) is integrals.test:
            leaves.append(["data", place(node, side, result.tests)])
            return leaves[-1]
        if node not in moving and not isinstance(node, classes.Condition):
            return ["data", place(node, side, result.data)]
        if isinstance(node, classes.Restricted):
            return visit(node.ufl_operands[0], node.side())
        if isinstance(node, classes.Conj | classes.Real):
            return visit(node.ufl_operands[0], side)
        name = type(node).__name__.lower().removesuffix("value").removesuffix("condition")
        if name not in OPERATIONS:
            raise InputError(refusal.replace("{}", type(node).__name__))
        return [name, *(visit(operand, side) for operand in node.ufl_operands)]

    result.tree = visit(expression)
    for leaf in leaves:
        leaf[1] += len(result.data)
    return result
