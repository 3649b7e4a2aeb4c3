"""The matrix functions of exponential integrators."""

import math

import numpy as np

from fem_sdre.support.ranks import Array

_TERMS = 9
"""Of the Taylor series, on a matrix of norm 1/2: the error is then below 1e-11."""


class Exponentials:
    """exp(h J), and h phi_k(h J) for k = 1, 2, 3, with phi_k(z) = sum_j z^j / (j + k)!.

    `half` is (h / 2) phi_1(h J / 2). All come from one scaling and doubling.
    """

    def __init__(self, matrix: Array, step: float) -> None:
        self.matrix, self.step = matrix, step
        n, norm = len(matrix), step * abs(matrix).sum(axis=0).max()
        doublings = max(math.ceil(math.log2(2 * norm + 1e-300)), 1)
        Z, identity = matrix * (step / 2**doublings), np.eye(n)
        phi = np.empty((4, n, n))
        series = identity / math.factorial(_TERMS + 2)
        for k in range(_TERMS + 1, -1, -1):
            series = Z @ series + identity / math.factorial(k)
            if k < 4:
                phi[k] = series
        # phi_k(2 Z) = (exp(Z) phi_k(Z) + sum_j phi_j(Z) / (k - j)!) / 2^k
        mixing = np.array([[0, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [0, 0.5, 1, 1]])
        halving = 0.5 ** np.arange(4)[:, None, None]
        for _ in range(doublings):
            self.half = step / 2 * phi[1]
            phi = (phi[0] @ phi + (mixing @ phi.reshape(4, -1)).reshape(phi.shape)) * halving
        self.exponential = phi[0]
        self.first, self.second, self.third = step * phi[1:]
