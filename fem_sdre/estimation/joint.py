"""The joint distribution of the state and the parameters in a bank of filters."""

import numpy as np

from fem_sdre.estimation.filter_bank import FilterBank
from fem_sdre.estimation.process_noise import NoiseModel
from fem_sdre.support import Array

_QUANTILE = 0.25
"""Until the data tell the levels of process noise apart, the loud ones would allow no move."""


def joint_root(bank: FilterBank, noise: NoiseModel, half: Array, std: Array) -> Array:
    """As `Belief.root`, of the filter at a low quantile of the doubt of the state. `half` has the
    half-widths of the parameters' bounds, and `std` their error bars, which may be wider than
    the filter's own."""
    order = np.argsort(np.einsum("kii->k", bank.P[:, noise.core, noise.core]), kind="stable")
    k = order[np.searchsorted(np.cumsum(bank.weights[order]), _QUANTILE)]
    variances, shapes = np.linalg.eigh(bank.P[k])
    kept, spread = variances > 1e-10 * variances[-1], np.linalg.inv(bank.R[k])
    lacking = np.maximum((std / half) ** 2 - np.square(spread).sum(axis=1), 0.0)
    spread = np.hstack([spread, np.diag(np.sqrt(lacking))])
    z = np.hstack([bank.S[k] @ spread, shapes[:, kept] * np.sqrt(variances[kept])])
    parameters = np.pad(half[:, None] * spread, ((0, 0), (0, kept.sum())))
    return np.vstack([z[noise.core], noise.D[noise.core] @ z[noise.d], parameters])


def with_prior(bank: FilterBank, mean: Array, std: Array) -> FilterBank:
    """A bank that has seen no data, with that mean and those deviations of theta."""
    a, R = bank.a + (bank.S @ (mean - bank.mean)[..., None])[..., 0], np.diag(1 / std)
    return bank._replace(a=a, mean=0 * bank.mean + mean, R=0 * bank.R + R)
