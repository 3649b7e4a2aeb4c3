"""Rewrites integrands whose roots, logarithms or quotients are defined only for some states.

In floating point, zero times an infinite or undefined number is undefined (NaN). So a factor of
zero cannot switch such an expression off, and only a conditional can.
"""

from collections.abc import Callable
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from fem_sdre.full import analysis


def _rewritten(expression: Any, rule: Callable[[Any], Any]) -> Any:
    """The expression with the rule applied to each node, from the leaves up. It is the very same
    object if the rule changes nothing."""
    new: dict[Any, Any] = {}
    changed = set()
    for node in unique_post_traversal(expression):
        rebuilt = node
        if any(operand in changed for operand in node.ufl_operands):
            rebuilt = type(node)(*(new[operand] for operand in node.ufl_operands))
        new[node] = rule(rebuilt)
        if new[node] is not node:
            changed.add(node)
    return new[expression]


def differentiable(integrand: Any, y: Any) -> Any:
    """The same values, written so that UFL's derivative in y is finite where a guard acts.

    The derivative of sqrt(max_value(y, 0)) is 0 / 0 for y < 0, so a root of zero becomes a branch
    of its own. That of max_value(f, g) multiplies the loser's derivative by zero, so it becomes a
    conditional if f or g may be undefined.
    """

    def rule(node: Any) -> Any:
        if isinstance(node, classes.MaxValue | classes.MinValue) and analysis.is_partial(node):
            f, g = node.ufl_operands
            wins = ufl.gt(f, g) if isinstance(node, classes.MaxValue) else ufl.lt(f, g)
            return ufl.conditional(ufl.Or(wins, ufl.ne(g, g)), f, g)  # only NaN differs from itself
        if analysis.is_root(node) and analysis.holds(node.ufl_operands[0], y):
            base, *power = node.ufl_operands
            steep = ufl.eq(base, 0)
            if power and not isinstance(power[0], classes.RealValue):
                steep = ufl.And(steep, ufl.And(ufl.gt(power[0], 0), ufl.lt(power[0], 1)))
            elif power and not 0 < float(power[0]) < 1:
                return node
            return ufl.conditional(steep, 0, node)
        return node

    expanded = expand_derivatives(integrand)
    guarded = _rewritten(expanded, rule)
    return integrand if guarded is expanded else guarded


def continued(integrand: Any, y: Any) -> Any:
    """The integrand with its roots of y continued by zero to negative arguments.

    An approximation of a field that touches zero dips below it. Roots that the user has guarded,
    inside a conditional, max_value or min_value, stay as they are.
    """
    expanded = expand_derivatives(integrand)
    choices = classes.Conditional | classes.MaxValue | classes.MinValue
    guarded = {
        inside
        for node in unique_post_traversal(expanded)
        if isinstance(node, choices)
        for inside in unique_post_traversal(node)
    }

    def rule(node: Any) -> Any:
        if node in guarded or not analysis.is_root(node):
            return node
        base, *power = node.ufl_operands
        # An exponent that is a parameter may be whole, and then a negative base is right.
        if not analysis.holds(base, y) or not all(isinstance(p, classes.RealValue) for p in power):
            return node
        if isinstance(base, classes.Abs | classes.MaxValue) or (power and float(power[0]) < 0):
            return node
        return type(node)(ufl.max_value(base, 0), *power)

    result = _rewritten(expanded, rule)
    return integrand if result is expanded else result


def rounded(integrand: Any, y: Any, width: Callable[[Any], Any]) -> Any:
    """The integrand with f (f + w)^(p - 1) for each root f^p of y, where w is the `width` of f.
    That has a finite slope at zero, and is close to the root where f is much larger than w."""

    def rule(node: Any) -> Any:
        if not analysis.is_root(node) or not analysis.holds(node.ufl_operands[0], y):
            return node
        base, power = (*node.ufl_operands, ufl.as_ufl(0.5))[:2]
        if isinstance(power, classes.RealValue) and not 0 < float(power) < 1:
            return node
        return base * (base + width(base)) ** (power - 1)

    return _rewritten(expand_derivatives(integrand), rule)


def weighted(weight: Any, integrand: Any, partial: bool) -> Any:
    """The product. If the integrand is `partial`, a weight of zero gives zero even where the
    integrand is undefined."""
    product = weight * integrand
    return ufl.conditional(ufl.ne(weight, 0), product, 0) if partial else product
