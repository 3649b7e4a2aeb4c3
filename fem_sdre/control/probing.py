"""Where certainty equivalence learns nothing: a plant at rest, and a gain that may be zero."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem_sdre.control.diagnostics import UNDETERMINED, spreads
from fem_sdre.dynamics import CONTINUOUS, Frozen, Model, Target
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.estimation.estimator import Belief
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.riccati.dense.sampled import SampledGain, SampledRiccati
from fem_sdre.riccati.dense.solvers import inverse_root
from fem_sdre.support import Array, InputError, RiccatiError, Stateful, length

_ENOUGH = UNDETERMINED / 4
"""Probing ends once every deviation is below this share of its range, and resumes at twice
that."""
_LEAST_SWITCHES = 10
"""In the time t_end, however slow the loop is."""


class Probing(Stateful):
    """A random binary signal for each input, which switches about once in the closed loop's longest
    time constant.

    Added to an optimal linear law, a signal d costs d H d in each sample, where H is the curvature
    of the cost in the input. That fixes its height: over the time t_end it adds the configuration's
    share of what the problem's start costs, or a typical disturbance if it starts at the target.
    """

    STATE = ("_signal", "_left", "_switches")

    def __init__(self, config: Configuration, model: ReducedModel) -> None:
        self._config, self._model = config, model
        self._signal, self._left, self._switches = np.zeros(config.setting.inputs), 0, 0

    def signal(self, belief: Belief, target: Target, now: float) -> Array:
        """For the next sample. The `target` is the reduced model's."""
        if not self._left:
            limit = _ENOUGH if self._signal.any() or not self._switches else 2 * _ENOUGH
            self._signal, self._left = 0 * self._signal, 1
            if spreads(self._config.setting, belief).max() > limit:
                self._switch(target, now)
        self._left -= 1
        return self._signal

    def _solved(self, x: Array, target: Target) -> tuple[Frozen, SampledGain]:
        frozen = self._model.gain_solver().frozen(x, target).without(self._config.fixed_inputs)
        return frozen, SampledRiccati(self._config.setting.dt, CONTINUOUS, 1).solve(frozen)

    def _usual_cost(self, X: Array, target: Target) -> float:
        """SDRE takes 2 X(x) x as the value's gradient. Its integral from the target to the start
        has one Gauss point, two thirds of the way. X is the solution at the target."""
        upset, start = self._model.covariance_root, self._model.start(target)
        if length(e := start - target.state) <= 1e-3 * length(upset):
            return float(np.trace(upset.T @ X @ upset))
        with suppress(RiccatiError):
            X = self._solved(target.state + 2 / 3 * e, target)[1].X
        return float(e @ X @ e)

    def _switch(self, target: Target, now: float) -> None:
        config, setting = self._config, self._config.setting
        free = ~config.fixed_inputs
        try:
            frozen, (K, X, curvature) = self._solved(target.state, target)
            shape = inverse_root(curvature[np.ix_(free, free)])
        except RiccatiError as error:
            config.log.add("probing", f"At t = {now:g} the plant could not be probed. {error}")
            return
        budget = config.probing * self._usual_cost(X, target) / (setting.steps * free.sum())
        signs = np.random.default_rng(self._switches).choice([-1.0, 1.0], free.sum())
        self._signal = np.eye(len(free))[:, free] @ shape @ signs * math.sqrt(budget)
        slowest = float(abs(np.linalg.eigvals(frozen.A - frozen.B @ K)).min())
        hold = 1 / max(slowest, _LEAST_SWITCHES / setting.t_end)
        self._left, self._switches = math.ceil(hold / setting.dt), self._switches + 1


def probing_for(config: Configuration, model: ReducedModel | None, law: bool) -> Probing | None:
    """None unless it is asked for, and there is something to learn."""
    if not (config.probing and config.learning):
        return None
    if model is None or not law:
        raise InputError(
            "probing needs a controller, and a reduced model to size its signal. Use the weak "
            "regression, or a controller other than full and none."
        )
    if config.setting.batch or config.setting.limits:
        raise InputError(
            "probing could breach a Limit, and is sized at a steady target, which a batch lacks. "
            "Leave it out for this problem."
        )
    return Probing(config, model)


class UnsureGains:
    """Keeps the law's value of an actuator's gain at least a deviation away from zero. At zero the
    law would not act, and so never learn the gain. Near zero it would act without measure."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._gains: list[int] | None = None

    def off_zero(self, belief: Belief) -> Belief:
        if self._gains is None:
            self._gains = self._vanishing(belief.mean)
        if not self._gains:
            return belief
        setting, mean = self._model.setting, belief.mean.copy()
        for j in self._gains:
            lower, upper = setting.bounds[setting.names[j]]
            size = max(abs(mean[j]), belief.doubt[j])
            mean[j] = np.clip(math.copysign(size, mean[j] or upper or lower), lower, upper)
        return replace(belief, mean=mean)

    def _vanishing(self, mu: Array) -> list[int]:
        """The unknown parameters that may be zero, and then leave some actuator without effect."""
        model, setting = self._model, self._model.setting
        zero = (setting.lower <= 0) & (setting.upper >= 0)
        if not zero.any():
            return []
        typical, others = mu.copy(), 1 - np.eye(len(mu))
        typical[setting.unknown[zero]] = np.where(setting.upper, setting.upper, setting.lower)[zero]

        def reach(values: Array) -> Array:
            with np.errstate(all="ignore"):
                B = model.inputs(model.guess, values, np.zeros(setting.inputs))
            return model.ranks.sum(abs(B).sum(axis=0))

        least = 1e-9 * reach(typical)
        return [j for j in setting.unknown[zero] if (reach(typical * others[j]) < least).any()]
