"""Translates a UFL coefficient into the expression tree that the reduced model evaluates."""

from dataclasses import dataclass, field
from typing import Any

from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_coefficients

from fem_sdre.core.errors import InputError
from fem_sdre.full.integrals import Integral
from fem_sdre.reduced.expression import OPERATIONS, Tree


@dataclass
class Translation:
    """`data` holds the UFL parts that do not depend on y, such as functions of position."""

    tree: Tree = 0.0
    data: list[Any] = field(default_factory=list)
    needs_gradient: bool = False


def translate(integral: Integral, y: Any) -> Translation:
    result = Translation()

    def visit(node: Any) -> Tree:
        if isinstance(node, classes.Zero | classes.RealValue):
            return float(node)
        if node is y:
            return ["state", 0]
        if not isinstance(node, classes.Condition) and y not in extract_coefficients(node):
            result.data.append(node)
            return ["data", len(result.data) - 1]
        if isinstance(node, classes.Variable | classes.Conj | classes.Real):
            return visit(node.ufl_operands[0])
        if isinstance(node, classes.Indexed):
            tensor, indices = node.ufl_operands
            if isinstance(tensor, classes.Grad) and tensor.ufl_operands[0] is y:
                result.needs_gradient = True
                return ["state", 1 + int(indices[0])]
        name = type(node).__name__.lower().removesuffix("value").removesuffix("condition")
        if name not in OPERATIONS:
            what = "a second derivative of y" if name == "indexed" else type(node).__name__
            raise InputError(
                f"The reduced model cannot evaluate the coefficient of {integral.label}: it holds "
                f"{what}. Write it with y, grad(y), position and elementary functions, or do "
                "without reduction (--controller full, with --known or --regression strong)."
            )
        return [name, *map(visit, node.ufl_operands)]

    result.tree = visit(expand_indices(expand_derivatives(integral.coefficient)))
    return result
