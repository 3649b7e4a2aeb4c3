"""What each fault would have done to the readings of the last few steps: its signature.

The steps' linearisations give the joint distribution of those readings on a healthy rig. A fault
that began at one of the steps adds its signature, times unknown sizes, to them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from fem_sdre.estimation import tuning
from fem_sdre.estimation.filter_bank import FilterBank, Observation
from fem_sdre.estimation.measurement_update import correct
from fem_sdre.estimation.process_noise import NoiseModel
from fem_sdre.estimation.square_root import root_of
from fem_sdre.estimation.time_update import Transition
from fem_sdre.support import Array

SENSOR, ACTUATOR, MODEL, DISTURBANCE = "sensor", "actuator", "model", "disturbance"
Cause = tuple[str, int]
"""One of those kinds, and the number of the sensor or of the actuator. A passing disturbance, which
is an upset or more process noise, is no fault."""


class WindowStep(NamedTuple):
    """One step of the filter. `prior` is its best filter before the readings, and `gap` has the
    readings less those `expected` of the state z, with NaN for any that is missing. `acting` has
    the inputs as they reached the PDE."""

    time: float
    step: Transition | None
    prior: FilterBank
    z: Array
    theta: Array
    gap: Array
    expected: Array
    variances: Array
    acting: Array


class Signatures(NamedTuple):
    """Candidates with one `cause` each. `shapes`[i] has columns whose sizes are independent, with
    one standard deviation, which is at most `largest`. It began at the step `onsets`[i]."""

    causes: list[Cause]
    onsets: Array
    shapes: Array
    largest: float = np.inf
    passing: bool = False


class Evidence(NamedTuple):
    """The stacked readings less their mean on a healthy rig, and their covariance there. The
    `signatures` are made only if they are asked for."""

    gap: Array
    covariance: Array
    signatures: Callable[[], list[Signatures]]


def evidence(
    window: tuple[WindowStep, ...], data: Observation, noise: NoiseModel, load: Array, B: Array
) -> Evidence:
    """`data` is the last step's measurement model, `load` that step's derivative in a force, and
    the columns of B are the actuators' forces. They serve for all steps."""
    count, first = len(window), window[0].prior
    gaps = _open_loop_gaps(window, data)
    sensors, rest, mixing = _channels(window, gaps, data, noise)

    def mixed(rows: Array) -> Array:
        return np.concatenate([rows[sensors], mixing @ rows[rest]])

    H, G, gap = mixed(data.H), mixed(data.G), mixed(gaps.T).T
    variances = np.array([sample.variances for sample in window]).T
    variances = np.concatenate([variances[sensors], mixing**2 @ variances[rest]]).T.ravel()
    kicks = np.zeros((count, count, *H.shape))  # how a move of z at one step shows at each step
    for j in reversed(range(count)):
        if j + 1 < count and (step := window[j + 1].step) is not None:
            kicks[j] = kicks[j + 1] @ step.T
        kicks[j, j] = H
    seen = np.isfinite(gap.ravel())
    kicks, variances = kicks.reshape(count, -1, H.shape[1])[:, seen], variances[seen]

    direct = [first.S[0], *(sample.step.G for sample in window[1:] if sample.step)]
    noises = [first.P[0], *_noises(window, noise)]
    learnt = kicks @ np.array(direct)
    spread = (learnt.sum(axis=0) + np.tile(G, (count, 1))[seen]) @ np.linalg.inv(first.R[0])
    covariance = (kicks @ np.array(noises) @ kicks.mT).sum(axis=0) + spread @ spread.T
    covariance += np.diag(variances + 1e-10 * covariance.diagonal())

    @cache
    def signatures() -> list[Signatures]:
        found = _of_sensors(window, sensors, len(H), seen) + _of_disturbances(kicks, noise)
        if count == 1:
            return found
        wrong, noisier = [(MODEL, 0)] * (count - 1), np.diag(np.sqrt(variances))[None]
        found.append(Signatures(wrong[:1], np.zeros(1, int), noisier))
        if G.shape[1]:
            found.append(Signatures(wrong, np.arange(1, count), _since(learnt)[1:], 1.0))
        return found + _of_forces(window, kicks, noise, load, B)

    return Evidence(gap.ravel()[seen], covariance, signatures)


def refiltered(window: tuple[WindowStep, ...], data: Observation, noise: NoiseModel) -> FilterBank:
    """The first step's filter, after it has taken in the window's readings once more."""
    bank, noises = window[0].prior, iter(_noises(window, noise))
    for k, sample in enumerate(window):
        if k and (step := sample.step) is not None:
            bank = bank.moved(step.about, sample.theta, sample.z, step.T, step.G)
            level = np.maximum(bank.level, sample.prior.level)
            bank = bank._replace(P=bank.P + next(noises), level=level)
        values = sample.gap + data.H @ sample.z
        readings = Observation(values, data.H, data.G, sample.theta, sample.variances)
        bank = correct(bank, 0, readings, np.isnan(values)).bank
    return bank


def _noises(window: tuple[WindowStep, ...], noise: NoiseModel) -> list[Array]:
    """Each later step's process noise. A fault makes the filter louder, which must not hide it."""
    found, level = [], int(window[0].prior.level[0])
    for sample in window[1:]:
        assert sample.step is not None
        level = max(level, int(sample.prior.level[0]))
        loudness = sample.step.samples * tuning.LEVEL_RATIO ** (-2.0 * level)
        found.append(sample.step.common + loudness * noise.process)
    return found


def _since(effects: Array) -> Array:
    """For each step, the sum of the effects of that step and of all later ones."""
    return np.cumsum(effects[::-1], axis=0)[::-1]


def _open_loop_gaps(window: tuple[WindowStep, ...], data: Observation) -> Array:
    """The readings less their prediction from the first step's prior, with a row for each step."""
    z, theta, gaps = window[0].prior.a[0], window[0].prior.mean[0], []
    for k, sample in enumerate(window):
        if k and (step := sample.step) is not None:
            z = sample.z + step.T @ (z - step.about) + step.G @ (theta - sample.theta)
        gaps.append(sample.gap - data.H @ (z - sample.z) - data.G @ (theta - sample.theta))
    return np.array(gaps)


def _channels(
    window: tuple[WindowStep, ...], gaps: Array, data: Observation, noise: NoiseModel
) -> tuple[Array, Array, Array]:
    """The sensors that are tried one by one, the rest, and the few sums that stand for the rest.
    Of many sensors, those with the largest innovations are tried."""
    known, few = np.isfinite(gaps), tuning.FEW_SENSORS
    sensors = np.flatnonzero(known.any(axis=0))
    if len(sensors) <= few:
        return sensors, sensors[:0], np.zeros((0, 0))
    sizes = np.sqrt(np.maximum(window[-1].variances, 1e-300))
    worst = np.nan_to_num(abs(np.array([sample.gap for sample in window]))).max(axis=0) / sizes
    sensors = np.sort(np.argsort(-worst)[: few // 2])
    rest = np.setdiff1d(np.flatnonzero(known[known.any(axis=1)].all(axis=0)), sensors)
    seen = data.H[rest] / sizes[rest, None] @ (noise.process_root + 1e-3 * noise.loose_root)
    U = np.linalg.svd(seen, full_matrices=False)[0][:, : few - len(sensors)]
    return sensors, rest, U.T / sizes[rest]


def _of_sensors(
    window: tuple[WindowStep, ...], sensors: Array, channels: int, seen: Array
) -> list[Signatures]:
    """A spike, an offset, a drift, a wrong gain with an offset, and errors of any course."""
    count, steps = len(window), np.arange(len(window))
    times = np.array([sample.time for sample in window])
    after = 1.0 * (steps >= steps[:, None])
    drift = after * (times - np.append(times[0], times[:-1])[:, None])
    expected = np.array([sample.expected[sensors] for sample in window]).T
    moves = after * (expected[:, None] - expected[:, :, None])
    moves /= np.maximum(abs(moves).max(axis=2, keepdims=True), 1e-300)
    courses = [
        np.eye(count)[..., None],
        after[..., None],
        drift[..., None],
        np.stack([np.broadcast_to(after, moves.shape), moves], axis=-1),
        after[..., None] * np.eye(count),
    ]
    causes, found = [(SENSOR, int(k)) for k in sensors for _ in steps], []
    for kind, course in enumerate(courses):
        shapes = np.zeros((len(sensors), count, count, channels, course.shape[-1]))
        own = np.arange(len(sensors))
        shapes[own, :, :, own] = course
        shapes = shapes.reshape(len(causes), count * channels, course.shape[-1])[:, seen]
        found.append(Signatures(causes, np.tile(steps, len(sensors)), shapes, passing=kind == 0))
    return found


def _of_disturbances(kicks: Array, noise: NoiseModel) -> list[Signatures]:
    """An upset at any step, and more process noise from one of a few steps on."""
    count, cause = len(kicks), (DISTURBANCE, 0)
    onsets = np.unique([0, count // 3, 2 * count // 3])
    louder = np.array([root_of(C) for C in _since(kicks @ noise.process @ kicks.mT)[onsets]])
    upsets = kicks @ noise.upset_root
    return [
        Signatures([cause] * count, np.arange(count), upsets, tuning.LARGEST_UPSET),
        Signatures([cause] * len(onsets), onsets, louder, 1.0),
    ]


def _of_forces(
    window: tuple[WindowStep, ...], kicks: Array, noise: NoiseModel, load: Array, B: Array
) -> list[Signatures]:
    """A change of an actuator's gain, a new load, and a load that is older than the window."""
    lengths = np.array([0.0, *(s.step.samples for s in window[1:] if s.step is not None)])
    pushes = kicks[..., noise.x] @ load * (lengths / (lengths[-1] or 1.0))[:, None, None]
    acting, onsets = np.array([s.acting for s in window])[:, None], np.arange(1, len(window))
    weak = _since(pushes @ B * acting)[1:].transpose(2, 0, 1).reshape(-1, kicks.shape[1], 1)
    causes = [(ACTUATOR, j) for j in range(B.shape[1]) for _ in onsets]
    forces, reach = _since(pushes @ noise.process_root[noise.x])[1:], abs(load).sum() / len(load)
    state, largest = reach * kicks[0] @ noise.process_root, tuning.LARGEST_UPSET / reach
    older = np.array([np.hstack([steps * state, forces[0]]) for steps in tuning.LOAD_AGES])
    return [
        Signatures(causes, np.tile(onsets, B.shape[1]), weak, 1.0),
        Signatures([(MODEL, 0)] * len(onsets), onsets, forces, largest),
        Signatures([(MODEL, 0)] * len(older), np.zeros(len(older), int), older, largest),
    ]
