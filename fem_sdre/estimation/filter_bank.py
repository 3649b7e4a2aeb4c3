"""A bank of Kalman filters, each a hypothesis about how the plant is disturbed.

The hidden vector is z = a + S (theta - mean) + e with e ~ N(0, P), and theta ~ N(mean, (R^T R)^-1).
Each measurement is a regression for theta, and then an update of a, S and P. So the state can be
reopened without the parameters, and a theta that is known to ten digits costs no accuracy.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fem_sdre.support.ranks import Array


class Observation(NamedTuple):
    """values = H z + G (theta - `about`) + noise of that `covariance`."""

    values: Array
    H: Array
    G: Array
    about: Array
    covariance: Array

    def only(self, rows: Array) -> "Observation":
        covariance = self.covariance[np.ix_(rows, rows)]
        return Observation(self.values[rows], self.H[rows], self.G[rows], self.about, covariance)


class Innovation(NamedTuple):
    """For each hypothesis: the sum of squares that it leaves, and its whitened innovation."""

    surprise: Array
    innovation: Array


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _inverses(triangles: Array, lower: bool = False) -> Array:
    """NumPy's own takes several times as long on a few small matrices."""
    if not triangles.size:
        return triangles
    found = [lapack.dtrtri(triangle, lower=lower) for triangle in triangles]
    if any(singular for _, singular in found):
        raise np.linalg.LinAlgError("a factor is singular")
    return np.array([inverse for inverse, _ in found])


@cache
def _upper(size: int) -> Array:
    return np.tri(size).T


class FilterBank(NamedTuple):
    """Each array has a leading axis for the hypotheses. `score` is the logarithm of a weight, and
    `level` numbers the process noise."""

    a: Array
    S: Array
    P: Array
    mean: Array
    R: Array
    score: Array
    level: Array

    def take(self, members: Array | Sequence[int]) -> "FilterBank":
        return FilterBank(*(part[members] for part in self))

    def joined(self, other: "FilterBank") -> "FilterBank":
        return FilterBank(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    @property
    def weights(self) -> Array:
        weights = np.exp(self.score - self.score.max())
        return weights / weights.sum()

    def moments(self) -> tuple[Array, Array]:
        """The mean of theta over the hypotheses, and a wide root of its covariance."""
        weights = self.weights
        mean = weights @ self.mean
        roots = np.concatenate([_inverses(self.R), (self.mean - mean)[:, :, None]], axis=2)
        return mean, np.concatenate(np.sqrt(weights)[:, None, None] * roots, axis=1)

    def hidden(self, theta: Array) -> Array:
        """The mean of z over the hypotheses, if the parameters are `theta`."""
        return self.weights @ (self.a + _times(self.S, theta - self.mean))

    def moved(self, about: Array, theta: Array, new: Array, T: Array, G: Array) -> "FilterBank":
        """After z+ = new + T (z - about) + G (theta+ - theta)."""
        a = new + (self.a - about) @ T.T + (self.mean - theta) @ G.T
        return self._replace(a=a, S=T @ self.S + G, P=T @ self.P @ T.T)

    def loosened(self, R: Array) -> "FilterBank":
        """After the parameters have taken a random step, which the present state has not felt."""
        root = np.linalg.inv(self.R)
        spread = self.S @ root
        shared = spread @ (R @ root).mT
        lost = spread @ spread.mT - shared @ shared.mT
        return self._replace(S=shared @ R, P=self.P + lost, R=R)

    def faded(self, keep: float, prior: Array) -> "FilterBank":
        """With the information mixed with the `prior`'s, so that no variance can pass that."""
        rest = np.broadcast_to((1 - keep) ** 0.5 * prior, self.R.shape)
        return self.loosened(np.linalg.qr(np.hstack([keep**0.5 * self.R, rest]), mode="r"))

    def corrected(self, data: Observation) -> tuple["FilterBank", Innovation]:
        (count, _, p), H = self.S.shape, data.H
        PH = self.P @ H.T
        covariance = H @ PH + data.covariance
        diagonal = np.einsum("kii->ki", covariance)
        diagonal *= 1 + 1e-12
        root = np.linalg.cholesky(covariance)
        if not np.isfinite(root.sum()):  # LAPACK lets a NaN pass
            raise np.linalg.LinAlgError("the covariance is not finite")
        whiten = _inverses(root, lower=True)
        gap = data.values - self.a @ H.T - (self.mean - data.about) @ data.G.T
        misfit, X = _times(whiten, gap), whiten @ (H @ self.S + data.G)
        stacked = np.zeros((count, p + len(H) + 1, p + 1))
        stacked[:, :p, :p], stacked[:, p:-1, :p], stacked[:, p:-1, p] = self.R, X, misfit
        T = np.array([lapack.dgeqrf(rows)[0][: p + 1] for rows in stacked])
        R, surprise = T[:, :p, :p] * _upper(p), T[:, p, p] ** 2
        change = _times(_inverses(R), T[:, :p, p])
        gain = PH @ whiten.mT
        S = self.S - gain @ X
        a = self.a + _times(gain, misfit) + _times(S, change)
        P = self.P - gain @ gain.mT
        P = (P + P.mT) / 2
        variances = np.einsum("kii->ki", P)  # cancellation must not leave one negative
        variances += 1e-14 * np.einsum("kii->ki", self.P)
        volume = _log_determinant(root) + _log_determinant(R) - _log_determinant(self.R)
        new = FilterBank(
            a, S, P, self.mean + change, R, self.score - surprise / 2 - volume, self.level
        )
        return new, Innovation(surprise, misfit - _times(X, change))

    def innovation(self, member: int, data: Observation) -> tuple[Array, Array]:
        """What one hypothesis did not expect of the data, and the covariance that it gives that."""
        spread = (data.H @ self.S[member] + data.G) @ np.linalg.inv(self.R[member])
        gap = data.values - data.H @ self.a[member] - data.G @ (self.mean[member] - data.about)
        return gap, data.H @ self.P[member] @ data.H.T + spread @ spread.T + data.covariance


def _log_determinant(triangles: Array) -> Array:
    return np.log(abs(np.einsum("kii->ki", triangles))).sum(axis=1)
