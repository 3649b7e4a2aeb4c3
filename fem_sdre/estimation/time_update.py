"""The time update of the extended Kalman filter, for a whole bank at once."""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import DenseModel, Forcing, Inputs, Parameters, System, last_input
from fem_sdre.estimation import tuning
from fem_sdre.estimation.filter_bank import FilterBank
from fem_sdre.estimation.process_noise import NoiseModel
from fem_sdre.support import Array, length


class Transition(NamedTuple):
    """A step's linearisation: it moves by T (z - `about`), and by G times a change of theta. The
    other fields are as in a `Prediction`."""

    about: Array
    T: Array
    G: Array
    common: Array
    samples: float


class Prediction(NamedTuple):
    """The `bank` before process noise, the covariance of the errors that are `common` to all its
    filters, and the `direct` derivative of the step in theta. Both are None if no time has passed.
    The step lasted so many `samples`, and `load` is its derivative in a force.
    """

    bank: FilterBank
    common: Array | None = None
    direct: Array | None = None
    samples: float = 0.0
    step: Transition | None = None
    load: Array | None = None


def predict(
    system: System[DenseModel],
    noise: NoiseModel,
    bank: FilterBank,
    theta: Array,
    inputs: Inputs,
    mu: Parameters,
    centre: Array,
    times: tuple[float, float],
) -> Prediction:
    """All filters share one linearisation: about their weighted mean, and about theta, which gives
    the parameters `mu`. `centre` is the target of the PDE's state."""
    model, own, core, z = system.model, noise.x, noise.core, bank.hidden(theta)
    x, half = z[own], (model.setting.upper - model.setting.lower) / 2
    e, at = x[core] - centre, (mu(times[0]), last_input(inputs, *times))
    size = max(length(e), 1e-6 * noise.size)
    flow = system.flow_under(x, Forcing(at[1], mu, noise.D @ z[noise.d]), inputs, *times, size)
    T, direct = np.eye(len(z)), np.zeros((len(z), len(theta)))
    T[own, own] = flow.transition
    T[own, noise.d] = flow.load @ noise.D
    direct[own] = flow.constants * half

    best, common = int(np.argmax(bank.score)), np.zeros_like(T)
    P = bank.P[best, core, core]
    common[own, own] = noise.model_error(e, flow, P)
    if P.trace() > (tuning.UNCERTAIN * noise.size) ** 2:
        errors = flow.load @ _second_differences(model, bank.take([best]), half, x, *at)
        common[own, own] += tuning.LASTING / tuning.DRAWS * errors @ errors.T
    doubt = min(tuning.SIGNAL * P.trace() / size**2, 1.0)
    if len(theta) and doubt > 0.05:  # near the target, use the sensitivities at the target
        direct[own] += doubt * (flow.load @ _at_target(model, x, centre, *at) * half - direct[own])
    new = np.concatenate([flow.state, z[noise.d]])
    moved = bank.moved(z, theta, new, T, direct)
    samples = model.setting.samples(*times)
    step = Transition(z, T, direct, common, samples)
    return Prediction(moved, common, direct, samples, step, flow.load)


def _at_target(model: DenseModel, x: Array, centre: Array, mu: Array, u: Array) -> Array:
    """The sensitivities with the PDE at its target. Those of the lags stay as they are at x."""
    rank = len(centre)
    if rank == len(x):
        return model.sensitivities(centre, mu, u)
    moved = model.sensitivities(np.concatenate([centre, x[rank:]]), mu, u)
    return np.vstack([moved[:rank], model.sensitivities(x, mu, u)[rank:]])


def _second_differences(
    model: DenseModel, one: FilterBank, half: Array, x: Array, mu: Array, u: Array
) -> Array:
    """What the linearisation leaves out of the rate, at pairs of opposite draws from the
    distribution of `one` filter. A second-order filter would add the same to its covariance."""
    r, n, normal = len(x), tuning.DRAWS, np.random.default_rng(0).standard_normal
    root = np.linalg.cholesky(one.P[0, :r, :r] + 1e-10 * one.P[0, :r, :r].trace() * np.eye(r))
    # A positive parameter may be a divisor, so no draw brings it near zero.
    lower, present = model.setting.lower, mu[model.setting.unknown]
    room = np.where(lower > 0, np.minimum((present - lower / 2) / half, 1), 1)[:, None]
    dtheta = np.clip(np.linalg.solve(one.R[0], normal((len(half), n))), -room, room)
    dx = root @ normal((r, n)) + one.S[0, :r] @ dtheta
    signs = np.hstack([np.eye(n), -np.eye(n), np.zeros((n, 1))])
    MU, U = (np.repeat(a[:, None], 2 * n + 1, axis=1) for a in (mu, u))
    MU[model.setting.unknown] += (half[:, None] * dtheta) @ signs
    rates = model.rate(x[:, None] + dx @ signs, MU, U)
    found = (rates[:, :n] + rates[:, n:-1]) / 2 - rates[:, -1:]
    return np.where(np.isfinite(found), found, 0.0)
