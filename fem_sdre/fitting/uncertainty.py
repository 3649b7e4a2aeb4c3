"""Error bars for least squares whose residuals are not independent.

Two things widen the textbook covariance. First, the noise is taken as a first-order autoregression,
whose correlation has the restricted likelihood (REML) as its posterior, and the covariance is the
sandwich of that. Second, a model's own errors are no such noise. So each of eight blocks of time is
left out in turn, by one Gauss-Newton step (a block jackknife; Kunsch, 1989). Where the estimates
then scatter more than that noise would make them, the bars grow by the excess.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from fem_sdre.fitting.least_squares import Minimum
from fem_sdre.fitting.residuals import Residuals
from fem_sdre.support import Array

_BLOCKS = 8
_PRIOR = 12.0
"""The precision of a coordinate that is uniform between its bounds."""


class Uncertainty(NamedTuple):
    """The `covariance` of the coordinates, which is zero for those that are held. `inflation` is
    the typical ratio of a variance to the textbook's, and `memory` the residuals' correlation from
    one reading to the next."""

    covariance: Array
    inflation: float
    memory: float

    @property
    def std(self) -> Array:
        return np.sqrt(self.covariance.diagonal())


def uncertainty(found: Minimum, data: Residuals, free: Array, count: int) -> Uncertainty:
    """The first `count` coordinates are of parameters."""
    used, rows = np.flatnonzero(~data.outliers), len(data.values)
    J, r = found.jacobian[used][:, free] / data.noise, found.residuals[used] / data.noise
    prior = np.square(found.jacobian[rows:, free] / data.noise).sum(axis=0)
    prior = np.diag(prior + _PRIOR * (np.flatnonzero(free) < count))
    series = [slice(*np.searchsorted(used, [own.start, own.stop])) for own in data.series]
    series = [own for own in series if own.stop > own.start]
    textbook = np.linalg.inv(J.T @ J + prior)
    blocks = _blocks(data, used)
    maps = np.hstack([J @ textbook, *(_left_out(J, prior, textbook, own) for own in blocks)])
    correlations, variances, weights = _autoregression(J, r, series, prior)
    sandwich, expected = textbook @ prior @ textbook, np.zeros(maps.shape[1] - len(prior))
    noisy = np.zeros_like(sandwich)
    for rho, variance, weight in zip(correlations, variances, weights, strict=True):
        roots = np.vstack([_coloured(maps[own], rho) for own in series]) * np.sqrt(
            weight * variance
        )
        noisy += roots[:, : len(prior)].T @ roots[:, : len(prior)]
        expected += np.square(roots[:, len(prior) :]).sum(axis=0)
    shape = len(blocks), len(prior)
    seen = np.square(r @ maps[:, len(prior) :]).reshape(shape).sum(axis=0)
    excess = np.sqrt(
        np.maximum(seen / np.maximum(expected.reshape(shape).sum(axis=0), 1e-300), 1.0)
    )
    inner = sandwich + noisy * np.outer(excess, excess)
    covariance = np.zeros((len(free), len(free)))
    covariance[np.ix_(free, free)] = inner
    ratios = (inner.diagonal() / textbook.diagonal())[np.flatnonzero(free) < count]
    inflation = max(float(np.median(ratios)), 1.0) if len(ratios) else 1.0
    return Uncertainty(covariance, inflation, float(weights @ correlations))


def _blocks(data: Residuals, used: Array) -> list[Array]:
    """Masks of the readings in each block of each experiment. The blocks have equally many."""
    blocks = []
    for k in np.unique(data.experiments[used]):
        own, times = data.experiments[used] == k, data.times[used]
        edges = np.quantile(times[own], np.arange(1, _BLOCKS) / _BLOCKS)
        numbers = np.searchsorted(edges, times)
        blocks += [own & (numbers == number) for number in np.unique(numbers[own])]
    return blocks


def _left_out(J: Array, prior: Array, textbook: Array, block: Array) -> Array:
    """The columns that give, from the noise, how far the estimate moves without that block."""
    gain = np.linalg.solve(J[~block].T @ J[~block] + prior, J[block].T).T
    columns = -J @ (textbook @ (J[block].T @ gain))
    columns[block] += gain
    return columns


def _coloured(columns: Array, rho: float) -> Array:
    """L^T times the columns, where L L^T is the correlation matrix of the autoregression."""
    sums = lfilter([1.0], [1.0, -rho], columns[::-1], axis=0)[::-1]
    sums[1:] *= np.sqrt(1 - rho**2)
    return sums


def _autoregression(
    J: Array, r: Array, series: Sequence[slice], prior: Array
) -> tuple[Array, Array, Array]:
    """Likely correlations, the noise's variance under each, and their weights.

    None lasts longer than a block. What is slower cannot be told from an error of the model, and
    is left to the jackknife.
    """
    A, longest = np.column_stack([J, r]), max(own.stop - own.start for own in series)
    first = np.array([own.start for own in series])
    later = np.setdiff1d(np.arange(len(A)), first)
    now, before, starts = A[later], A[later - 1], A[first].T @ A[first]
    same, cross, past = now.T @ now, now.T @ before, before.T @ before
    rhos = np.tanh(np.linspace(-1.0, np.arctanh(np.exp(-_BLOCKS / longest)), 200))
    spare, scores, variances = max(len(r) - len(prior), 3), [], []
    for rho in rhos:
        gram = starts + (same - rho * (cross + cross.T) + rho**2 * past) / (1 - rho**2)
        normal = gram[:-1, :-1] + prior
        squares = max(gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(normal, gram[:-1, -1]), 1e-30)
        volume = len(later) * np.log(1 - rho**2) + np.linalg.slogdet(normal)[1]
        scores.append(-(volume + spare * np.log(squares)) / 2)
        variances.append(squares / (spare - 2))
    weights = np.cumsum(np.exp(scores - np.max(scores)))
    picks = np.searchsorted(weights, weights[-1] * (np.arange(5) + 0.5) / 5)
    return rhos[picks], np.array(variances)[picks], np.full(5, 0.2)
