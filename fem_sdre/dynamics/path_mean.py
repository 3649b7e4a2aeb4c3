"""The mean of a pointwise function along straight paths, however narrow its features are.

A jump, a kink or a peak lies where some operand in the function's expression tree changes sign, as
T - T_m does in exp(-((T - T_m) / w)^2). Each path is cut at those zeros. A piecewise polynomial is
then integrated exactly. Any other function has its peaks at the ends of the pieces, where adaptive
Gauss-Legendre quadrature looks for them.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from fem_sdre.dynamics.expression import Evaluator, Tree, evaluator, leaves
from fem_sdre.support import Array

_COMPARISONS = "eq", "ne", "lt", "le", "gt", "ge"
_NODES, _TOLERANCE = 10, 1e-7
"""A piece is resolved if the polynomial through so many Gauss points predicts the values at its
ends to this share. The error of the integral is then about the square of that."""
_PARTS, _LEVELS = 8, 14
"""A piece that is not resolved is cut into so many parts, and at most so many times over."""
_SECTIONS, _ROUNDS = 32, 8
"""A zero is bracketed by so many sections, so many times over."""
_CHUNK = 20_000  # paths at a time, which bounds the memory
_EPSILON = float(np.finfo(float).eps)


class _Pieces(NamedTuple):
    """Each piece covers the shares `low` to `high` of the path with the index `path`."""

    path: Array
    low: Array
    high: Array

    def only(self, chosen: Array) -> "_Pieces":
        return _Pieces(self.path[chosen], self.low[chosen], self.high[chosen])


_Sampler = Callable[[_Pieces, Array], Array]
"""A function's values at some shares of each piece, as (shares, pieces)."""


def piecewise_degree(tree: Tree) -> float:
    """As a polynomial in the state between the jumps and kinks, or infinite."""
    if not isinstance(tree, list) or not leaves(tree, "state"):
        return 0
    if tree[0] == "state":
        return 1
    name, degrees = tree[0], [piecewise_degree(operand) for operand in tree[1:]]
    if name in ("sum", "abs", "min", "max", "conditional"):
        return max(degrees[name == "conditional" :])
    if name == "product" or (name == "division" and not degrees[1]):
        return sum(degrees)
    if name == "power" and isinstance(tree[2], float) and tree[2] > 0 and tree[2].is_integer():
        return tree[2] * degrees[0]
    return math.inf if any(degrees) else 0


def _switches(tree: Tree, sharp: bool = False) -> Iterator[Tree]:
    """The expressions whose zeros mark features, the inner ones first. Products and whole powers
    make a feature only inside something `sharp`."""
    if not isinstance(tree, list) or tree[0] == "state" or not leaves(tree, "state"):
        return
    name, operands = tree[0], tree[1:]
    moving = [operand for operand in operands if leaves(operand, "state")]
    linear = name in ("sum", "conditional", "and", "or", "not")
    linear |= name == "product" and len(moving) == 1
    linear |= name == "division" and not leaves(operands[1], "state")
    polynomial = name in ("product", "power") and piecewise_degree(tree) < math.inf
    sharp |= not (linear or polynomial)
    for operand in moving:
        yield from _switches(operand, sharp)
    if name in (*_COMPARISONS, "min", "max"):
        yield ["sum", operands[0], ["product", -1.0, operands[1]]]
    elif sharp and not linear:
        yield from moving


def _with_fixed_branches(tree: Tree, count: int, shift: int = 0) -> Tree:
    """With its conditions reading `count` further states, which are those in the middle of a piece.
    So round-off cannot put the end of a piece on the other branch."""
    if not isinstance(tree, list):
        return tree
    if tree[0] == "state":
        return ["state", tree[1] + shift]
    shift = count if tree[0] in _COMPARISONS else shift
    return [tree[0], *(_with_fixed_branches(operand, count, shift) for operand in tree[1:])]


def _gauss(count: int) -> tuple[Array, Array]:
    nodes, weights = leggauss(count)
    return (nodes + 1) / 2, weights / 2


class PathMean:
    """The integral of f(y0 + s (y1 - y0)) over s from 0 to 1, for the `tree` of f."""

    def __init__(self, tree: Tree) -> None:
        count, degree = max(leaves(tree, "state"), default=-1) + 1, piecewise_degree(tree)
        self._function = evaluator(_with_fixed_branches(tree, count))
        self._switches = [
            (evaluator(_with_fixed_branches(switch, count)), piecewise_degree(switch) <= 1)
            for switch in {repr(switch): switch for switch in _switches(tree)}.values()
        ]
        self._exact = degree < 2 * _NODES
        self._nodes, self._weights = _gauss(int(degree) // 2 + 1 if self._exact else _NODES)
        inside, ends = (legvander(s, len(self._nodes) - 1) for s in (2 * self._nodes - 1, [-1, 1]))
        self._to_ends = ends @ np.linalg.inv(inside)

    @np.errstate(all="ignore")
    def __call__(self, y0: Array, y1: Array, data: Array, mu: Array) -> Array:
        """The states and the `data` have a row for each leaf of the tree, and a column for each
        path."""
        means = np.empty(y0.shape[1])
        for first in range(0, len(means), _CHUNK):
            own = slice(first, first + _CHUNK)
            means[own] = self._means(y0[:, own], y1[:, own] - y0[:, own], data[:, own], mu)
        return means

    def _means(self, start: Array, move: Array, data: Array, mu: Array) -> Array:
        def sample(function: Evaluator, pieces: _Pieces, shares: Array) -> Array:
            path, low, high = pieces
            y, dy = start[:, path], move[:, path]
            along = y[:, None] + dy[:, None] * (low + shares[:, None] * (high - low))
            state: Any = [*along, *(y + dy * ((low + high) / 2))]
            values = np.empty(along.shape[1:])
            values[:] = function(state, data[:, path], mu)
            return values

        count = start.shape[1]
        pieces = _Pieces(np.arange(count), np.zeros(count), np.ones(count))
        for switch, is_affine in self._switches:
            pieces = _cut(pieces, partial(sample, switch), is_affine)
        values = partial(sample, self._function)
        if self._exact:
            parts = self._weights @ values(pieces, self._nodes) * (pieces.high - pieces.low)
            return np.bincount(pieces.path, parts, count)
        shortest = 1e3 * _EPSILON * np.fmin.reduce(abs(start / move), axis=0, initial=np.inf)
        return self._adaptive(pieces, values, shortest)

    def _adaptive(self, pieces: _Pieces, values: _Sampler, shortest: Array) -> Array:
        """On each path, a piece below the `shortest` share has only round-off to show."""
        means, shares = np.zeros(len(shortest)), np.append(self._nodes, [0.0, 1.0])
        for level in range(_LEVELS + 1):
            inside, ends = np.split(values(pieces, shares), [_NODES])
            lengths, found = pieces.high - pieces.low, self._weights @ inside
            missed = np.fmax.reduce(abs(self._to_ends @ inside - ends))
            rough = (missed > _TOLERANCE * abs(found)) & (lengths > shortest[pieces.path])
            rough &= level < _LEVELS and rough.sum() < 10 * _CHUNK
            means += np.bincount(pieces.path, found * lengths * ~rough, len(means))
            if not rough.any():
                break
            path, low, high = pieces.only(rough)
            cuts = low + np.arange(_PARTS + 1)[:, None] / _PARTS * (high - low)
            pieces = _Pieces(np.tile(path, _PARTS), cuts[:-1].ravel(), cuts[1:].ravel())
        return means


def _cut(pieces: _Pieces, switch: _Sampler, is_affine: bool) -> _Pieces:
    """Each piece on which the `switch` changes sign becomes two, which meet at its zero."""
    first, last = switch(pieces, np.array([0.0, 1.0]))
    if not len(crossed := np.flatnonzero(first * last < 0)):
        return pieces
    path, low, high = pieces.only(crossed)
    first, last, each = first[crossed], last[crossed], np.arange(len(crossed))
    for _ in range(0 if is_affine else _ROUNDS):
        values = switch(_Pieces(path, low, high), np.arange(_SECTIONS + 1) / _SECTIONS)
        values[0], values[-1] = first, last
        k, width = np.argmax(values[1:] * np.sign(first) <= 0, axis=0), (high - low) / _SECTIONS
        low, high = low + k * width, low + (k + 1) * width
        first, last = values[k, each], values[k + 1, each]
    zero = low + (high - low) * np.fmin(np.fmax(first / (first - last), 0), 1)
    highs = np.append(pieces.high, pieces.high[crossed])
    highs[crossed] = zero
    return _Pieces(np.append(pieces.path, path), np.append(pieces.low, zero), highs)
