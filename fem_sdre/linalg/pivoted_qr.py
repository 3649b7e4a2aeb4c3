"""Row selection by pivoted QR, for a matrix whose rows are distributed.

It chooses DEIM points as Q-DEIM does (Drmac and Gugercin, 2016), and also the places of sensors.
"""

import numpy as np

from fem_sdre.support import Array, Ranks
from fem_sdre.support.noise import uniform


def pivot_rows(U: Array, count: int, keys: Array, ranks: Ranks, noise: float = 0.0) -> Array:
    """Choose `count` rows of U, each the one that lies furthest from the span of those before it.

    Each entry of the result is a local row number, or -1 where another rank holds the row. `keys`
    seed the random numbers that break ties.

    With `noise`, a chosen row is treated as a noisy measurement, and more rows can be chosen than U
    has columns. The noise variance is `noise` times the largest squared length of a row.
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
