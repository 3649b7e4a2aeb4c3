"""The time update of the extended Kalman filter, for a whole bank at once."""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import DenseModel, Forcing, System
from fem_sdre.estimation import tuning
from fem_sdre.estimation.filter_bank import FilterBank
from fem_sdre.estimation.process_noise import NoiseModel
from fem_sdre.support import Array, length


class Prediction(NamedTuple):
    """The `bank` before process noise, the covariance of the errors that are `common` to all its
    filters, and the `direct` derivative of the step in theta. Both are None if no time has passed.
    """

    bank: FilterBank
    common: Array | None = None
    direct: Array | None = None


def predict(
    system: System[DenseModel],
    noise: NoiseModel,
    bank: FilterBank,
    theta: Array,
    forcing: Forcing,
    centre: Array,
    times: tuple[float, float],
) -> Prediction:
    """All filters share one linearisation: about their weighted mean, and about theta, which gives
    the forcing's parameters. `centre` is the target."""
    model, own, z = system.model, noise.x, bank.hidden(theta)
    x, half = z[own], (model.setting.upper - model.setting.lower) / 2
    size = max(length(x - centre), 1e-6 * noise.size)
    flow = system.flow(x, forcing._replace(load=noise.D @ z[noise.d]), *times, size)
    T, direct = np.eye(len(z)), np.zeros((len(z), len(theta)))
    T[own, own] = flow.transition
    T[own, noise.d] = flow.load @ noise.D
    direct[own] = flow.constants * half
    P, common = bank.P[np.argmax(bank.score), own, own], np.zeros_like(T)
    common[own, own] = noise.model_error(x - centre, flow, P)
    doubt = min(tuning.SIGNAL * P.trace() / size**2, 1.0)
    if len(theta) and doubt > 0.05:  # near the target, use the sensitivities at the target
        at = forcing.mu(times[0]), np.atleast_2d(forcing.u)[-1]
        direct[own] += doubt * (flow.load @ model.sensitivities(centre, *at) * half - direct[own])
    new = np.concatenate([flow.state, z[noise.d]])
    return Prediction(bank.moved(z, theta, new, T, direct), common, direct)
