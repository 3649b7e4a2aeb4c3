"""Reads and reorders a real Schur decomposition U S U^T."""

import numpy as np
from scipy.linalg import lapack

from fem_sdre.support import Array

EQUAL = 1e-6  # relative: eigenvalues this close are kept together


def moved_first(S: Array, U: Array, edge: float) -> tuple[Array, Array, int]:
    """Reorder a Schur form, so that the real parts from `edge` up come first. Also their count."""
    S, U, _, _, count, _, _, _ = lapack.dtrsen(S.diagonal() >= edge, S, U, job="N")
    return S, U, count


def gaps(rates: Array) -> Array:
    """The indices at which descending `rates` drop by more than the relative `EQUAL`."""
    return np.flatnonzero(rates[:-1] - rates[1:] > EQUAL * abs(rates[1:]))


def descending(S: Array, U: Array, count: int) -> tuple[Array, Array]:
    """Reorder a Schur form so that its first `count` real parts descend. LAPACK's own order can
    depend on round-off, and with it the Schur vectors and the course of the search."""
    rates = np.sort(S.diagonal()[:count])[::-1]
    for k in gaps(rates):
        if S.diagonal()[: k + 1].min() < (edge := (rates[k] + rates[k + 1]) / 2):
            S, U, _ = moved_first(S, U, edge)
    return S, U


def eigenvalues(S: Array) -> Array:
    """The eigenvalues of a real Schur form, in the order of its diagonal."""
    imag = np.append(np.sqrt(abs(S.diagonal(1))) * np.sqrt(abs(S.diagonal(-1))), 0)
    return S.diagonal() + 1j * (imag - np.roll(imag, 1))
