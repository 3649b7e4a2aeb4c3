"""Balancing of E x' = A x + B u, y = C x: a diagonal scaling that removes the effect of units.

Osborne's iteration (1960), which LAPACK uses, is slow on a mesh, since a scale spreads by only one
cell in each sweep. So each group of states that are strongly coupled both ways is balanced at once,
by least squares on the logarithms of the scales. Osborne's iteration then only balances the groups
against each other, the inputs and the outputs.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from fem_sdre.support import Array

_STRONG = 1e-3
"""A coupling is strong above this share of its two states' rates. A weaker one may be round-off."""
_DAMPINGS = 1e-13, 1e-3, 0.1
"""Regularisations of the least-squares problem, tried in turn. The larger ones keep advection from
making the scales grow without bound along the flow."""
_WORTH = 4.0  # a scaling must shrink the matrices this much, or the user's units are as good
_SWEEPS, _SETTLED = 200, 0.1  # of Osborne's iteration, and the change of a logarithm that ends it
_LARGEST = 120.0
"""The largest logarithm of a scale. Beyond it, products of squared scales might overflow."""


def balance(A: Any, E: Any, B: Array, C: Array) -> tuple[Array, Array]:
    """Row and column scales r and s, which are powers of two up to sign.

    The balanced system has diag(r) A diag(s), diag(r) E diag(s), diag(r) B and C diag(s).
    """
    A, E = abs(sp.csr_array(A)), sp.csr_array(E)
    diagonal = E.diagonal()
    if diagonal.all():
        columns = _power_of_two(-np.log(abs(diagonal)) / 2)
        rows = np.sign(diagonal) * columns
    else:
        largest = abs(E).max(axis=1).toarray().ravel()
        rows, columns = _power_of_two(-np.log(np.where(largest, largest, 1))), np.ones(len(B))
    A, E = (sp.diags_array(abs(rows)) @ abs(M) @ sp.diags_array(columns) for M in (A, E))
    b, c = abs(rows) * np.linalg.norm(B, axis=1), columns * np.linalg.norm(C, axis=0)
    rates = A.diagonal()
    typical = float(np.median(rates[rates > 0])) if rates.any() else 1.0
    links = sp.coo_array(A + typical * E)
    off = (links.row != links.col) & (links.data > 0)
    links = sp.coo_array((links.data[off], (links.row[off], links.col[off])), links.shape)
    with np.errstate(all="ignore"):
        x, groups = _within_groups(links, rates, b, c)
        x = x + _between_groups(links, groups, x, b, c, float(b @ c) or typical)[groups]
    if np.ptp(x) < np.log(_WORTH):  # one factor for all keeps a symmetric pencil so
        x = np.full(len(x), x.mean())
    scales = _power_of_two(x)
    return rows / scales, columns * scales


def _power_of_two(logarithms: Array) -> Array:
    return 2.0 ** np.round(np.clip(logarithms, -_LARGEST, _LARGEST) / np.log(2))


def _within_groups(links: Any, rates: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """Logarithms of scales that make the strong couplings symmetric, and each state's group."""
    n, roots = len(rates), sp.csr_array(links).sqrt()
    mutual = sp.coo_array(roots.multiply(roots.T))
    totals = np.sqrt(rates + np.bincount(mutual.row, mutual.data, n))
    strong = mutual.data > _STRONG * totals[mutual.row] * totals[mutual.col]
    i, j = mutual.row[strong], mutual.col[strong]
    graph = sp.csr_array((np.ones(len(i)), (i, j)), (n, n))
    groups, best = connected_components(graph, directed=False)[1], np.zeros(n)
    if not len(i):
        return best, groups
    sizes = np.asarray(sp.csr_array(links)[i, j]).ravel()
    tilts = np.bincount(i, np.log(sizes / mutual.data[strong]), n)

    def size(x: Array) -> float:
        coupling = np.linalg.norm(sizes * np.exp(x[j] - x[i]))
        ends = np.sqrt(np.bincount(groups, (b / np.exp(x)) ** 2))
        ends *= np.sqrt(np.bincount(groups, (c * np.exp(x)) ** 2))
        return float(coupling * (ends.sum() or 1.0))

    if abs(tilts).max() > 1e-9:
        degrees, smallest = graph.sum(axis=1), size(best) / _WORTH
        for damping in _DAMPINGS:
            laplacian = sp.diags_array((1 + damping) * degrees + damping) - graph
            x = spsolve(sp.csc_array(laplacian), tilts, permc_spec="MMD_AT_PLUS_A")
            x -= (np.bincount(groups, x) / np.bincount(groups))[groups]
            if abs(x).max() < _LARGEST / 2 and size(x) < smallest:
                best, smallest = x, size(x) / _WORTH
            if best is x or abs(x).max() < np.log(_WORTH):
                break
    return best, groups


def _between_groups(links: Any, groups: Array, x: Array, b: Array, c: Array, rate: float) -> Array:
    """Osborne's iteration: the logarithm of a scale for each group, such that its incoming and
    outgoing couplings have equal norms. If it lacks one kind, the other gets the norm `rate`."""
    count, apart = groups.max() + 1, groups[links.row] != groups[links.col]
    i, j = links.row[apart], links.col[apart]
    squares = (links.data[apart] * np.exp(x[j] - x[i])) ** 2
    G = sp.csr_array((squares, (groups[i], groups[j])), (count, count))
    inputs = rate * np.bincount(groups, (b / np.exp(x)) ** 2)
    outputs = rate * np.bincount(groups, (c * np.exp(x)) ** 2)
    y, transposed = np.zeros(count), G.T
    for _ in range(_SWEEPS):
        square = np.exp(2 * y)
        into, out = (G @ square + inputs) / square, (transposed @ (1 / square) + outputs) * square
        step = np.log(np.where(into > 0, into, rate**2) / np.where(out > 0, out, rate**2)) / 8
        y = np.clip(y + np.nan_to_num(step), -_LARGEST, _LARGEST)
        if not abs(step).max() > _SETTLED / 2:
            break
    return y
