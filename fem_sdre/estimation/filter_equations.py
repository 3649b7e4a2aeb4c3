"""The parts of an extended Kalman filter that keep no state: its prior, and its measurement model.

The unknown parameters are theta here, which is -1 and 1 at their bounds, and has a standard normal
prior.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import DenseModel, Parameters, SteadyStates, System, Target
from fem_sdre.estimation import tuning
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.filter_bank import FilterBank, Innovation, Observation
from fem_sdre.estimation.joint import with_prior
from fem_sdre.estimation.measurement_update import Correction
from fem_sdre.estimation.multiple_model import ModelSet
from fem_sdre.estimation.process_noise import NoiseModel, Truncation
from fem_sdre.estimation.time_update import Prediction
from fem_sdre.rig.model import RigModel, core_of
from fem_sdre.support import Array, InputError, NumericalError


class LinearData(NamedTuple):
    """values = H x + noise of variance one."""

    values: Array
    H: Array


class Outset(NamedTuple):
    """How a loop began: the parameters `mu` and the `setpoints` then, the `input` that acted, and
    whether the plant may have been `resting` under it. The guess was `distance` from the target."""

    mu: Array
    setpoints: Array
    input: Array
    resting: bool
    distance: Array


class FilterEquations:
    """`covariance` gives that of the measurement noise, from the state's distance to the target,
    and `resolution` is the error of the state that one reading leaves."""

    def __init__(
        self,
        system: System[DenseModel],
        config: Configuration,
        covariance: Callable[[Array], Array],
        resolution: float,
        truncation: Truncation,
    ) -> None:
        self.model, self.core, self.measure = system.model, core_of(system.model), system.measure
        self.config, self._covariance = config, covariance
        loads = np.zeros((len(self.core.guess), 0)) if config.loads is None else config.loads
        self.noise = NoiseModel(system.model, loads, truncation)
        self.models = ModelSet(self.noise, resolution)
        lower, upper = config.setting.lower, config.setting.upper
        self.middle, self.half = (lower + upper) / 2, (upper - lower) / 2
        mean, std = config.prior or (self.middle, self.half)
        self.learnt = (mean - self.middle) / self.half, std / self.half
        """Theta's prior mean and deviation, which an earlier run may have given."""
        self.exact = system.measure is None and not covariance(0 * self.core.guess).any()
        self.forgets, self._identity = config.forgetting < 1 and len(lower) > 0, np.eye(len(lower))

    def parameters(self, theta: Array) -> Parameters:
        return partial(self.config.setting.complete, self.middle + self.half * theta)

    def filled(self, mu: Array, theta: Array) -> Array:
        """With theta in the place of the unknown parameters."""
        mu = mu.copy()
        mu[..., self.config.setting.unknown] = self.middle + self.half * theta
        return mu

    def outset(self, time: float, before: Array | None) -> tuple[Outset, Array]:
        """At that time, after the input `before`, if it is known. Also the target."""
        setting, guess, rest = (
            self.config.setting,
            self.config.guess,
            np.zeros(self.config.setting.inputs),
        )
        mu, setpoints = self.parameters(0 * self.half)(time), setting.setpoints_at(time)
        target = Target(self.core.guess, rest, mu)
        with suppress(NumericalError, InputError):  # the law says so, if there is no target
            target = SteadyStates(self.core).at(mu, setpoints)
        acting = before if before is not None else rest if setting.sluggish else target.input
        resting = before is not None and bool(before.any()) and guess is None
        first = self.core.start(target) if guess is None else guess
        return Outset(mu, setpoints, acting, resting, first - target.state), target.state

    def prior(self, outset: Outset, theta: Array) -> FilterBank:
        """The first filters, linearised about theta."""
        core, guess, u = self.core, self.config.guess, outset.input
        steady, held = SteadyStates(core), SteadyStates(core, (u, u))
        first = core.start(Target(core.guess, u, outset.mu))
        moves = guess is None and (core.start(Target(core.guess + 1, u, outset.mu)) != first).any()
        first, moved = first if guess is None else guess, None
        if moves:
            with suppress(NumericalError, InputError):
                first = core.start(steady.at(self.filled(outset.mu, theta), outset.setpoints))
            moved = lambda mu: core.start(steady.at(mu, outset.setpoints))  # noqa: E731
        bank = self._first(outset, theta, first, moved, outset.distance)
        if outset.resting:
            with suppress(NumericalError):
                rested = lambda mu: held.at(mu, np.nan * outset.setpoints).state  # noqa: E731
                x = rested(self.filled(outset.mu, theta))
                bank = bank.joined(self._first(outset, theta, x, rested, 0 * x))
        return bank if self.config.prior is None else with_prior(bank, *self.learnt)

    def _first(
        self,
        outset: Outset,
        theta: Array,
        x: Array,
        moved: Callable[[Array], Array] | None,
        e: Array,
    ) -> FilterBank:
        """Filters about the PDE's state x, which is e from the target, and is `moved` by other
        parameters. The actuators and the sensors are at rest."""
        noise, model = self.noise, self.model
        a, S = np.zeros(noise.count), np.zeros((noise.count, len(theta)))
        a[noise.core] = x
        with suppress(NumericalError, InputError):
            for j, step in enumerate(0.01 * self._identity if moved else ()):
                assert moved is not None
                S[noise.core, j] = (moved(self.filled(outset.mu, theta + step)) - x) / 0.01
        bank = self.models.first(a - S @ theta, S, e, self.config.setting.batch)
        if not isinstance(model, RigModel):
            return bank
        at, T, G = (x, self.filled(outset.mu, theta), outset.input), np.eye(len(a)), 0 * S
        T[noise.x, noise.core], G[noise.x] = model.settling(*at)
        new = np.concatenate([model.settled(*at), a[noise.d]])
        return bank.moved(a, theta, new, T, G * self.half)

    def faded(self, bank: FilterBank, t0: float, t1: float) -> FilterBank:
        if not self.forgets:
            return bank
        keep = self.config.forgetting ** self.config.setting.samples(t0, t1)
        return bank.faded(keep, self._identity)

    def linearised(
        self, y: Array | LinearData, z: Array, theta: Array, mu: Array, u: Array, centre: Array
    ) -> Observation:
        """The measurement model for the augmented state, about z and theta."""
        x, core, count = z[self.noise.x], z[self.noise.core], self.noise.count
        if isinstance(y, LinearData):
            G, H = np.zeros((len(y.H), len(theta))), y.H @ np.eye(len(core), count)
            return Observation(y.values, H, G, theta, np.eye(len(G)))
        covariance = self._covariance(core - centre)
        if self.measure is None:
            H = np.eye(len(core), count)
            return Observation(y, H, np.zeros((len(H), len(theta))), theta, covariance)
        values, H, G, _ = self.measure(x, u, mu)
        whole = np.zeros((len(values), count))
        whole[:, : len(x)] = H
        return Observation(y - values + H @ x, whole, G * self.half, theta, covariance)

    def widened(
        self, prediction: Prediction, found: Correction, fixed: bool = False
    ) -> tuple[FilterBank, Innovation | None]:
        """An innovation that fails the chi-squared test adds filters for its possible causes."""
        bank, innovation, used, excess, _ = found
        if innovation is None or used is None or excess <= 1:
            return bank, innovation
        predicted, common, direct, samples, *_ = prediction
        if fixed:  # a wrong theta may misfit by far more than the level of noise accounts for
            excess = tuning.LEVEL_RATIO ** (2 * tuning.QUIETEST)
        others = self.models.alternatives(predicted, direct if self.forgets else None, excess)
        others, more = self.models.disturbed(others, common, samples).corrected(used, fixed)
        both = Innovation(*(np.concatenate(pair) for pair in zip(innovation, more, strict=True)))
        return bank.joined(others), both
