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
    """values = H z + G (theta - `about`) + noise of that `covariance`, which is a vector of
    variances if the errors are independent."""

    values: Array
    H: Array
    G: Array
    about: Array
    covariance: Array

    def only(self, rows: Array) -> "Observation":
        """Of independent errors."""
        values, H, G, about, variances = self
        return Observation(values[rows], H[rows], G[rows], about, variances[rows])

    def compressed(self, z: Array, P: Array) -> tuple["Observation", Array]:
        """The same information in as many rows as z and theta have, in a time that is linear in the
        number of independent readings. Also the whitened part of them that no z explains.

        z is near the estimate, and has about the covariance P, which bounds a reading's weight.
        """
        least = 1e-12 * np.square(self.H) @ P.diagonal() + 1e-300
        sizes, n = np.sqrt(np.maximum(self.covariance, least)), len(z)
        A = np.column_stack([self.H, self.G, self.values - self.H @ z]) / sizes[:, None]
        R = np.linalg.qr(A, mode="r")[:-1]
        U, powers, V = np.linalg.svd(R[:, :-1])
        kept = powers > 1e-10 * powers[0]
        U, powers, V = U[:, kept], powers[kept], V[kept]
        rest = A[:, -1] - A[:, :-1] @ (R[:, -1] @ U / powers @ V)
        # The symmetric root's rows change little from step to step, as the whiteness test needs.
        rows, gap = V.T * powers @ V, R[:, -1] @ U @ V
        H, G = rows[:, :n], rows[:, n:]
        return Observation(gap + H @ z, H, G, self.about, np.ones(len(gap))), rest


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

    def take(self, members: Array | Sequence[int] | slice) -> "FilterBank":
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
        members = self.a + times(self.S, theta - self.mean) if len(theta) else self.a
        return self.weights @ members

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

    def corrected(self, data: Observation, fixed: bool = False) -> tuple["FilterBank", Innovation]:
        """The measurement update. If `fixed`, each filter is judged by its misfit at the theta that
        the data are linearised about, and not at its own best one."""
        H = data.H
        PH = self.P @ H.T
        independent = data.covariance.ndim == 1
        covariance = H @ PH if independent else H @ PH + data.covariance
        diagonal = np.einsum("kii->ki", covariance)
        if independent:
            diagonal += data.covariance
        diagonal *= 1 + 1e-12
        root = np.linalg.cholesky(covariance)
        if not np.isfinite(root.sum()):  # LAPACK lets a NaN pass
            raise np.linalg.LinAlgError("the covariance is not finite")
        whiten = inverses(root, lower=True)
        gap = data.values - self.a @ H.T - (self.mean - data.about) @ data.G.T
        misfit, X = times(whiten, gap), whiten @ (H @ self.S + data.G)
        R, change, squares = updated(self.R, X, misfit)
        if fixed:
            squares = np.square(misfit + times(X, self.mean - data.about)).sum(axis=1)
        gain = PH @ whiten.mT
        S = self.S - gain @ X
        a = self.a + times(gain, misfit) + times(S, change)
        P = self.P - gain @ gain.mT
        P = (P + P.mT) / 2
        variances = np.einsum("kii->ki", P)  # cancellation must not leave one negative
        variances += 1e-14 * self.P.diagonal(0, 1, 2)
        volume = _log_determinant(root) + _log_determinant(R) - _log_determinant(self.R)
        new = FilterBank(
            a, S, P, self.mean + change, R, self.score - squares / 2 - volume, self.level
        )
        return new, Innovation(squares, misfit - times(X, change))


def _log_determinant(triangles: Array) -> Array:
    return np.log(abs(triangles.diagonal(0, 1, 2))).sum(axis=1)
