"""Runs the filter again over recorded samples, linearised about parameters that stay fixed.

A filter that moves its linearisation as it learns gathers information along directions that no
single value of the parameters would give, and never loses it. A replay does not. Its mean is one
Gauss-Newton step of the prediction error method, and its covariance is the Laplace approximation.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import DenseModel, Inputs, System
from fem_sdre.estimation.consistency import TrendTest
from fem_sdre.estimation.filter_bank import FilterBank
from fem_sdre.estimation.filter_equations import FilterEquations, LinearData
from fem_sdre.estimation.measurement_update import correct
from fem_sdre.estimation.square_root import times, within
from fem_sdre.estimation.time_update import Prediction, predict
from fem_sdre.support import Array


class Recorded(NamedTuple):
    """The readings `y` at the end of a `span` of time, with NaN for those that were set aside.
    `applied` acted in it, and ended as `input`. `known` has the parameters at its start, its
    middle, just before its end, and at its end. A state that was taken as `certain` taught nothing.
    """

    span: tuple[float, float]
    y: Array | LinearData
    applied: Inputs | None
    input: Array
    centre: Array
    known: Array
    certain: bool


class Replay(NamedTuple):
    """About `theta`, after so many samples are `done`. `evidence` is their log-likelihood under the
    best filter. `marks` has the bank as it was before some of them, by their numbers."""

    theta: Array
    bank: FilterBank
    trend: TrendTest
    done: int = 0
    evidence: float = 0.0
    marks: tuple[tuple[int, FilterBank], ...] = ()

    @classmethod
    def of(cls, theta: Array, prior: FilterBank) -> "Replay":
        """Before the first sample."""
        (mean, root), squares = prior.moments(), np.square(times(prior.R, theta - prior.mean))
        bank = prior._replace(score=prior.score - squares.sum(axis=1) / 2)
        return cls(theta, bank, TrendTest(mean, np.square(root).sum(axis=1)))

    def cost(self) -> float:
        """Minus twice the log of theta's posterior density, up to a constant."""
        bank = self.bank
        volumes = np.log(abs(np.einsum("kii->ki", bank.R))).sum(axis=1)
        return float(-2 * (self.evidence + np.logaddexp.reduce(bank.score + volumes)))


def replayed(
    equations: FilterEquations,
    system: System[DenseModel],
    replay: Replay,
    sample: Recorded,
    following: bool,
) -> Replay:
    """After one more sample. If `following`, theta follows the estimate, as in the filter."""
    theta, bank, trend, done, evidence, marks = replay
    if sample.certain:
        assert not isinstance(sample.y, LinearData)
        return replay._replace(bank=bank.certain(equations.noise.core, sample.y), done=done + 1)
    (t0, t1), known = sample.span, equations.filled(sample.known, theta)

    def mu(time: float) -> Array:
        k, share = divmod(min(max(2 * (time - t0) / (t1 - t0), 0.0), 2.0), 1)
        return known[int(k)] + share * (known[int(k) + 1] - known[int(k)])

    prediction = Prediction(bank)
    if sample.applied is not None:
        step = sample.applied, mu, sample.centre, sample.span
        prediction = predict(system, equations.noise, equations.faded(bank, t0, t1), theta, *step)
    z = prediction.bank.hidden(theta)
    data = equations.linearised(sample.y, z, theta, known[-1], sample.input, sample.centre)
    prior = equations.models.disturbed(prediction.bank, prediction.common, prediction.samples)
    found = correct(prior, int(np.argmax(prior.score)), data, np.isnan(data.values), not following)
    bank, _ = equations.widened(prediction, found, not following)
    if not np.isfinite(bank.a).all():
        raise np.linalg.LinAlgError("the estimate is not finite")
    (mean, root), trend = bank.moments(), copy(trend)
    trend.widening(mean, np.square(root).sum(axis=1))
    theta = within(mean, root, -1, 1) if following else theta
    evidence += bank.score.max()
    return Replay(theta, equations.models.pruned(bank, t1 > t0), trend, done + 1, evidence, marks)
