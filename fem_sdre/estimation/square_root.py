"""The Gaussian belief about the unknown parameters, kept as a square-root factor."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fem_sdre.support.ranks import Array

STOP = 1e-5
"""The paper's stopping rule: learning ends once no estimate changes by more than this."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """N(mean, (R^T R)^-1)."""

    mean: Array
    R: Array

    def updated(self, X: Array, misfit: Array) -> tuple["Posterior", float]:
        """After the data X (mu - mean) = misfit + noise of variance one.

        Also returns the sum of squares that the new mean leaves unexplained.
        """
        n = len(self.mean)
        if not n:
            return self, float(misfit @ misfit)
        stacked = np.zeros((n + len(X) + 1, n + 1), order="F")
        stacked[:n, :n], stacked[n:-1, :n], stacked[n:-1, n] = self.R, X, misfit
        T = lapack.dgeqrf(stacked, overwrite_a=True)[0][: n + 1]
        R = T[:n, :n] * np.tri(n).T
        return Posterior(self.mean + lapack.dtrtrs(R, T[:n, n])[0], R), float(T[n, n]) ** 2

    def forgetting(self, keep: float, prior: "Posterior") -> "Posterior":
        """The same mean, with its information mixed with the prior's so that it stays bounded."""
        faded = Posterior(self.mean, keep**0.5 * self.R)
        return faded.updated((1 - keep) ** 0.5 * prior.R, np.zeros(len(self.mean)))[0]

    @property
    def root(self) -> Array:
        """A square root of the covariance."""
        return np.linalg.inv(self.R)

    @property
    def std(self) -> Array:
        return np.sqrt((self.root**2).sum(axis=1))

    def within(self, lower: Array, upper: Array) -> Array:
        return within(self.mean, self.root, lower, upper)


def within(mean: Array, root: Array, lower: Array, upper: Array) -> Array:
    """A likely point inside the bounds, given a `root` of the covariance. A parameter that is moved
    to its bound takes the correlated ones along, so that what the data did determine is kept."""
    for _ in range(len(mean)):
        inside = np.minimum(np.maximum(mean, lower), upper)
        if not (excess := mean - inside).any():
            break
        spread = np.sqrt(np.square(root).sum(axis=1))
        j = int(np.argmax(abs(excess) / np.maximum(spread, 1e-300)))
        direction = root[j] / spread[j]
        shared = root @ direction
        mean, root = mean - shared * (excess[j] / spread[j]), root - shared[:, None] * direction
        mean[j], root[j] = inside[j], 0
    return np.minimum(np.maximum(mean, lower), upper)
