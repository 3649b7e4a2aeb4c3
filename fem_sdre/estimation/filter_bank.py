"""A bank of two-stage Kalman filters (Friedland's), each under its own model of the disturbances.

The augmented state is z = a + S (theta - mean) + e, with e ~ N(0, P) and the parameters
theta ~ N(mean, (R^T R)^-1). Each measurement is a regression for theta, and then an update of a, S
and P. So the state's covariance can grow without the parameters', and a theta that is known to ten
digits costs no accuracy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_sdre.estimation.square_root import faded, inverses, times, updated
from fem_sdre.support import Array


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
    """For each filter: the normalised innovation squared, and the whitened innovation."""

    squares: Array
    whitened: Array


class FilterBank(NamedTuple):
    """Each array has a leading axis for the filters. `score` is a filter's log-likelihood, up to a
    constant, and `level` numbers its process noise."""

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
        """The mean of theta over the filters, and a wide root of its covariance."""
        weights = self.weights
        mean = weights @ self.mean
        roots = np.concatenate([inverses(self.R), (self.mean - mean)[:, :, None]], axis=2)
        return mean, np.concatenate(np.sqrt(weights)[:, None, None] * roots, axis=1)

    def hidden(self, theta: Array) -> Array:
        """The mean of z over the filters, if the parameters are `theta`."""
        return self.weights @ (self.a + times(self.S, theta - self.mean))

    def moved(self, about: Array, theta: Array, new: Array, T: Array, G: Array) -> "FilterBank":
        """After z+ = new + T (z - about) + G (theta+ - theta)."""
        a = new + (self.a - about) @ T.T + (self.mean - theta) @ G.T
        return self._replace(a=a, S=T @ self.S + G, P=T @ self.P @ T.T)

    def certain(self, rows: slice, values: Array) -> "FilterBank":
        """With those rows of z known exactly."""
        a, S, P = self.a.copy(), self.S.copy(), self.P.copy()
        a[:, rows] = values
        S[:, rows] = P[:, rows] = P[:, :, rows] = 0
        return self._replace(a=a, S=S, P=P)

    def faded(self, keep: float, prior: Array) -> "FilterBank":
        """After forgetting, which is a random step of the parameters that z has not yet felt."""
        R, root = faded(self.R, keep, prior), inverses(self.R)
        spread = self.S @ root
        shared = spread @ (R @ root).mT
        lost = spread @ spread.mT - shared @ shared.mT
        return self._replace(S=shared @ R, P=self.P + lost, R=R)

    def corrected(self, data: Observation) -> tuple["FilterBank", Innovation]:
        """The measurement update."""
        H = data.H
        PH = self.P @ H.T
        covariance = H @ PH + data.covariance
        diagonal = np.einsum("kii->ki", covariance)
        diagonal *= 1 + 1e-12
        root = np.linalg.cholesky(covariance)
        if not np.isfinite(root.sum()):  # LAPACK lets a NaN pass
            raise np.linalg.LinAlgError("the covariance is not finite")
        whiten = inverses(root, lower=True)
        gap = data.values - self.a @ H.T - (self.mean - data.about) @ data.G.T
        misfit, X = times(whiten, gap), whiten @ (H @ self.S + data.G)
        R, change, squares = updated(self.R, X, misfit)
        gain = PH @ whiten.mT
        S = self.S - gain @ X
        a = self.a + times(gain, misfit) + times(S, change)
        P = self.P - gain @ gain.mT
        P = (P + P.mT) / 2
        variances = np.einsum("kii->ki", P)  # cancellation must not leave one negative
        variances += 1e-14 * np.einsum("kii->ki", self.P)
        volume = _log_determinant(root) + _log_determinant(R) - _log_determinant(self.R)
        new = FilterBank(
            a, S, P, self.mean + change, R, self.score - squares / 2 - volume, self.level
        )
        return new, Innovation(squares, misfit - times(X, change))

    def innovation(self, member: int, data: Observation) -> tuple[Array, Array]:
        """One filter's innovation, and the covariance that it expects of that."""
        spread = (data.H @ self.S[member] + data.G) @ np.linalg.inv(self.R[member])
        gap = data.values - data.H @ self.a[member] - data.G @ (self.mean[member] - data.about)
        return gap, data.H @ self.P[member] @ data.H.T + spread @ spread.T + data.covariance


def _log_determinant(triangles: Array) -> Array:
    return np.log(abs(np.einsum("kii->ki", triangles))).sum(axis=1)
