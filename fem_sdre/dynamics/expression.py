"""Pointwise functions as small expression trees, evaluated with NumPy.

A tree is a number, or a list whose first entry names an operation. ``["state", k]`` is a value or a
derivative of y, ``["data", k]`` a stored array that does not depend on y, and ``["parameter", j]``
a parameter.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import erf

from fem_sdre.support import Array

Tree = float | list[Any]
Evaluator = Callable[[Array, Array, Array], Any]

_IN_NUMPY = "abs sqrt exp sin cos tan sinh cosh tanh asin acos atan"
_UNARY: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _IN_NUMPY.split()}
_UNARY |= {"ln": np.log, "erf": erf, "not": np.logical_not}
_BINARY = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_BINARY |= {"sum": operator.add, "product": operator.mul, "division": np.divide}
_BINARY |= {"power": operator.pow, "atan2": np.arctan2}
_BINARY |= {"min": np.fmin, "max": np.fmax}  # as in FFCx's C code, an undefined operand loses
_BINARY |= {"and": np.logical_and, "or": np.logical_or}
OPERATIONS = (*_UNARY, *_BINARY, "conditional")


def _nodes(tree: Tree) -> list[list[Any]]:
    if not isinstance(tree, list):
        return []
    return [tree, *(node for operand in tree[1:] for node in _nodes(operand))]


def leaves(tree: Tree, kind: str) -> list[int]:
    """The indices of the states, the data or the parameters that the tree reads."""
    return sorted({node[1] for node in _nodes(tree) if node[0] == kind})


def has_guarded_root(tree: Tree) -> bool:
    """Whether the tree has both a guard and a root, whose slope is infinite at zero."""
    names = {node[0] for node in _nodes(tree)}
    powers = [node[2] for node in _nodes(tree) if node[0] == "power"]
    root = "sqrt" in names or any(isinstance(p, list) or 0 < p < 1 for p in powers)
    return root and bool(names & {"min", "max", "abs", "conditional"})


def evaluator(tree: Tree) -> Evaluator:
    """The function (state, data, mu) -> value. Raises `ValueError` for a malformed tree."""
    match tree:
        case int() | float():
            number = np.float64(tree)
            return lambda state, data, mu: number
        case ["state", int(k)]:
            return lambda state, data, mu: state[k]
        case ["data", int(k)]:
            return lambda state, data, mu: data[k]
        case ["parameter", int(j)]:
            return lambda state, data, mu: mu[j]
        case ["power", first, float(power)] if power in (2, 3, 4):  # NumPy's power is slow
            base = evaluator(first)
            return lambda state, data, mu: math.prod([base(state, data, mu)] * int(power))
        case [str(name), first] if name in _UNARY:
            unary, a = _UNARY[name], evaluator(first)
            return lambda state, data, mu: unary(a(state, data, mu))
        case [str(name), first, second] if name in _BINARY:
            binary, a, b = _BINARY[name], evaluator(first), evaluator(second)

            def combine(state: Array, data: Array, mu: Array) -> Any:
                return binary(a(state, data, mu), b(state, data, mu))

            return np.errstate(all="ignore")(combine) if name in ("min", "max") else combine
        case ["conditional", test, first, second]:
            c, a, b = evaluator(test), evaluator(first), evaluator(second)

            def choose(state: Array, data: Array, mu: Array) -> Any:
                with np.errstate(all="ignore"):  # the branch not taken may divide by zero
                    return np.where(c(state, data, mu), a(state, data, mu), b(state, data, mu))

            return choose
    raise ValueError(f"not a valid expression: {str(tree)[:60]}")
