"""Pivoted QR on distributed rows: it chooses DEIM points and sensors."""

import numpy as np

from fem_sdre.support.noise import uniform
from fem_sdre.support.ranks import Array, Ranks


def pivot_rows(U: Array, count: int, keys: Array, ranks: Ranks, noise: float = 0.0) -> Array:
    """Greedily the rows that those before them explain least. Each entry is a local row, or -1
    where another rank holds it.

    With `noise`, a share of the largest row's square, a chosen row is taken as measured with that
    variance, and the choice can go on beyond the number of columns.
    """
    covariance, variance = np.eye(U.shape[1]), np.einsum("ij,ij->i", U, U)
    noise *= max(ranks.everyones(variance.max(initial=0.0)))
    # Symmetric problems have exact ties, which must fall the same way on any number of ranks.
    favour = 1 + 1e-4 * uniform(keys, 0)
    chosen = np.full(count, -1)
    for k in range(count):
        score = np.append(variance * favour, -np.inf)
        i = int(np.argmax(score))
        offers = ranks.everyones((score[i], U[i : i + 1]))
        winner = int(np.argmax([offer[0] for offer in offers]))
        row = offers[winner][1][0]
        shared = covariance @ row / np.sqrt(row @ covariance @ row + noise)
        covariance -= np.outer(shared, shared)
        variance -= (U @ shared) ** 2
        if winner == ranks.rank:
            chosen[k], variance[i] = i, -np.inf
    return chosen


def take_rows(array: Array, chosen: Array, ranks: Ranks) -> Array:
    """The rows that `pivot_rows` chose, on every rank."""
    rows = np.zeros((len(chosen), *array.shape[1:]))
    rows[chosen >= 0] = array[chosen[chosen >= 0]]
    return ranks.sum(rows)
