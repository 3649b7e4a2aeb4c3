"""Factorisations of A that solve the Lyapunov equation A^T X + X A + Q = 0 for many Q."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, schur

from fem_sdre.support import Array


class Lyapunov(ABC):
    """A factorisation of `A`. `abscissa` is the largest real part of its eigenvalues."""

    A: Array
    abscissa: float

    @abstractmethod
    def solve(self, Q: Array) -> Array:
        """X, for a symmetric Q."""

    @cached_property
    def certificate(self) -> Array:
        """P < 0. Any A for which P A + A^T P is positive is stable, as this one is."""
        return -self.solve(np.eye(len(self.A)))


class SchurLyapunov(Lyapunov):
    """The Bartels-Stewart method, which is backward stable for any A."""

    def __init__(self, A: Array) -> None:
        self._T, self._U = schur(A, check_finite=False)
        self.A, self.abscissa = A, float(self._T.diagonal().max())

    def solve(self, Q: Array) -> Array:
        T, U = self._T, self._U
        Y, scale, _ = lapack.dtrsyl(T, T, U.T @ Q @ U, trana="T")
        return U @ (Y / -scale) @ U.T


class EigenLyapunov(Lyapunov):
    """Diagonalises A in real arithmetic, so that a solve is four matrix products.

    With A = V D V^-1, where D has 2 x 2 blocks for complex pairs, each entry of V^T X V depends on
    the same entry of V^T Q V and on those of its row's and its column's partners.
    """

    def __init__(self, A: Array) -> None:
        real, imag, _, V, info = lapack.dgeev(A, compute_vl=False)
        if info:
            raise np.linalg.LinAlgError("no eigenvalues")
        self.A, self.abscissa = A, float(real.max())
        self._V, self._W = np.ascontiguousarray(V), np.linalg.inv(V)
        if abs(self._W).max() > 1e5 or self.abscissa >= 0:
            raise np.linalg.LinAlgError("not stable, or close to defective")
        self._VT, self._WT = self._V.T.copy(), self._W.T.copy()
        self.partner = np.arange(len(A)) + np.sign(imag).astype(int)
        self.has_pairs = bool(imag.any())
        both = np.add.outer(real, real)
        p = -0.5 / (both - 1j * np.add.outer(imag, imag))
        q = -0.5 / (both - 1j * np.subtract.outer(imag, imag))
        self._own, self._row, self._pair = (
            np.ascontiguousarray(part) for part in ((p + q).real, (p + q).imag, (q - p).real)
        )
        self.factors = self._V, self._W, self._own, self._row, self._pair

    def solve(self, Q: Array) -> Array:
        S = self._VT.dot(Q).dot(self._V)
        Y = self._own * S
        if self.has_pairs:
            swapped = S.take(self.partner, 0)
            cross = self._row * swapped
            Y += cross
            Y += cross.T
            Y += self._pair * swapped.take(self.partner, 1)
        return self._WT.dot(Y).dot(self._W)


def factorise(A: Array) -> Lyapunov:
    """The fast factorisation where it is safe, and the robust one elsewhere."""
    try:
        return EigenLyapunov(A)
    except np.linalg.LinAlgError:
        return SchurLyapunov(A)
