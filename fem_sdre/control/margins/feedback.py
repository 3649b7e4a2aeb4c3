"""The compensator as a linear sampled system from the readings to the commands, at its target.

It follows a step of `Compensator`: the filter, its prediction over the sensors' dead time, the
predictor over the actuators', the target selector, and the gain. Each quantity is held as its
derivative in (z, h, y): the filter's last estimate, the history of the commands, and the readings.
"""

from typing import Any

import numpy as np

from fem_sdre.control.compensator import Compensator
from fem_sdre.control.margins.kalman import stationary_gain
from fem_sdre.control.margins.sampling import LinearSystem, Sampler, linearised
from fem_sdre.dynamics import Sensors, Target
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.process_noise import NoiseModel, Truncation
from fem_sdre.estimation.tuning import LEVEL_RATIO, UPSET_NOISE
from fem_sdre.estimation.weak import WeakRegression
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.riccati.dense.sampled import SampledRiccati
from fem_sdre.riccati.dense.solvers import inverse_root
from fem_sdre.rig.chain import shared_delay
from fem_sdre.rig.instruments import rigged
from fem_sdre.rig.model import RigModel, padded
from fem_sdre.support import Array

_LOUDEST = 1
"""The level of process noise that the margins are for. On a plant that misfits, the bank raises its
level with the size of the swing, and so its loudest filter decides whether a swing grows on. The
readings' errors are those at the distance of a typical disturbance from the target."""
_HORIZON = 1e7
"""A steady response is that after so many times t_end, which is finite for an integrator too."""


def at_rest(model: Any, x: Array, mu: Array, u: Array) -> tuple[Array, Array, Array]:
    """The point of a model with lags, at the steady state x of its PDE."""
    return model.settled(x, mu, u) if isinstance(model, RigModel) else x, mu, u


def linear_feedback(
    compensator: Compensator, ideal: Sensors | None, target: Target, sampler: Sampler, upset: bool
) -> LinearSystem:
    """`ideal` are the sensors without their lags, and `target` is that of the law's model.
    With `upset`, the filter is the one that takes each misfit for a sudden disturbance."""
    config, core, law = compensator.config, compensator.reduced, compensator.law
    assert core is not None and law is not None
    r, dt, late = core.rank, config.setting.dt, compensator.lateness
    point = target.state[:r], target.parameters, target.input
    loads = np.zeros((r, 0)) if config.loads is None else config.loads

    model, sensors = rigged(core, ideal, config.channels, sensor_lines=True)
    A, B, H, D = _loaded(model, sensors, point, loads)
    Phi, G = sampler.flow(A, B, -late - dt, -late)
    n, known = len(A), len(A) + sampler.size
    h = np.eye(sampler.size, known + len(H), n)
    prior = np.hstack([Phi, G, np.zeros((n, len(H)))])
    M = _filter_gain(compensator, NoiseModel(model, loads, Truncation()), upset, Phi, H)
    z = prior - M @ H @ prior - M @ D @ sampler.acting(-late) @ h
    z[:, known:] += M

    Phi, G = sampler.flow(A, B, -late, 0.0)
    now = Phi @ z + G @ h
    x = np.eye(r, known + r, known) if ideal is None else now[:r]
    d = now[n - loads.shape[1] :]
    aim, steady_input = _target_response(config, core, point, loads @ d, x)

    design = law.system.model
    if compensator.predictor is not None:
        x, acting = _predicted(core, point, loads, sampler, x, _acting(model, now), d, h)
        if isinstance(design, RigModel):
            x = np.vstack([x, _actuator_states(design, sampler) @ np.vstack([acting, h])])
            aim = np.vstack([aim, design.actuators.rest @ steady_input])
    frozen = design.gain_solver().frozen(target.state, target).without(config.fixed_inputs)
    K = frozen.lifted(SampledRiccati(dt, law.system.scheme, law.system.substeps).solve(frozen).K)
    u = steady_input - K @ (x - aim)

    shift, push = sampler.shift()
    step = np.vstack([z, shift @ h + push @ u])
    return LinearSystem(step[:, :known], step[:, known:], u[:, :known], u[:, known:])


def _loaded(model: Any, sensors: Sensors | None, point: Any, loads: Array) -> LinearSystem:
    """With the sizes of the constant `loads` as further states."""
    A, B, C, D = linearised(model, sensors, *at_rest(model, *point))
    count = loads.shape[1]
    A = np.pad(np.hstack([A, padded(model, loads)]), ((0, count), (0, 0)))
    return LinearSystem(A, np.pad(B, ((0, count), (0, 0))), np.pad(C, ((0, 0), (0, count))), D)


def _filter_gain(
    compensator: Compensator, noise: NoiseModel, upset: bool, Phi: Array, H: Array
) -> Array:
    estimator = compensator.estimator
    if not isinstance(estimator, WeakRegression):  # the state is measured, and there is no filter
        return H.T
    shape = noise.upset + UPSET_NOISE * noise.process if upset else noise.process
    Q = LEVEL_RATIO ** (-2.0 * _LOUDEST) * shape
    R = estimator.reading_covariance(np.sqrt(noise.upset.diagonal()[noise.core]))
    return stationary_gain(Phi, H, Q, R)


def _acting(model: Any, z: Array) -> Array:
    """The outputs of the actuators' lags, and zero for an actuator that has none."""
    if not isinstance(model, RigModel):
        return np.zeros((model.setting.inputs, z.shape[1]))
    return model.actuators.C @ z[model.rows : model.rows + model.actuators.size]


def _predicted(
    core: ReducedModel, point: Any, loads: Array, sampler: Sampler, *now: Array
) -> tuple[Array, Array]:
    """As `Predictor`: the PDE's state and the acting inputs, after the actuators' dead time."""
    (x, acting, d, h), model = now, rigged(core)[0]
    lags = [model.actuators.rest @ acting] if isinstance(model, RigModel) else []
    A, B, _, _ = _loaded(model, None, point, loads)
    Phi, G = sampler.flow(A, B, 0.0, shared_delay(core.setting.actuators))
    z = Phi @ np.vstack([x, *lags, d]) + G @ h
    return z[: len(x)], _acting(model, z)


def _actuator_states(design: RigModel, sampler: Sampler) -> Array:
    """The derivative of the law's lags and delay lines in the acting inputs and the history."""
    m = design.setting.inputs
    cases = np.eye(m + sampler.size)
    return np.array([design.actuators.state(v[:m], sampler.schedule(v[m:])) for v in cases]).T


def _target_response(
    config: Configuration, core: ReducedModel, point: Any, load: Array, x: Array
) -> tuple[Array, Array]:
    """As `TargetSelector`, without limits: how the steady state and its input answer to a `load`,
    and to the conserved amounts of the estimate x. This is the loop's integral action."""
    setting, along, identity = config.setting, core.conserved @ core.conserved.T, np.eye(len(x))
    across, free = identity - along, ~config.fixed_inputs
    decay = (
        identity / (_HORIZON * setting.t_end) + along / setting.dt - across @ core.jacobian(*point)
    )
    state = np.linalg.solve(decay, across @ load + along @ x / setting.dt)
    held = [course is not None for course in setting.setpoints]
    if not any(held):
        return state, np.zeros((len(free), x.shape[1]))
    L = np.eye(len(free))[:, free] @ inverse_root(setting.control_weight[np.ix_(free, free)])
    response = np.linalg.solve(decay, across @ core.inputs(*point) @ L)
    C, D = (part[held] for part in core.observation(*point))
    G = C @ response + D @ L
    if len(G) > G.shape[1]:
        weights = np.sqrt(setting.output_weights)[held, None]
    else:
        weights = 1 / np.maximum(np.linalg.norm(G, axis=1, keepdims=True), 1e-300)
    v = -np.linalg.lstsq(weights * G, weights * C @ state, rcond=1e-12)[0]
    return state + response @ v, L @ v
