"""The margins of a compensator's loop, with the model as the plant and with others in its range."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from itertools import product

import numpy as np
from scipy.linalg import block_diag, null_space

from fem_sdre.control.compensator import Compensator
from fem_sdre.control.margins.feedback import at_rest, linear_feedback
from fem_sdre.control.margins.nyquist import Crossings, crossings, spectral_radius
from fem_sdre.control.margins.result import WORSE, Margins, WorstMargins
from fem_sdre.control.margins.sampling import (
    LinearSystem,
    Sampler,
    in_series,
    linearised,
    sampled_plant,
)
from fem_sdre.dynamics import Sensors, Target
from fem_sdre.linalg.replicated import from_first
from fem_sdre.reduced.sensors import ReducedSensors
from fem_sdre.rig.instruments import rigged
from fem_sdre.rig.model import core_of
from fem_sdre.support import Array, InputError, NumericalError

_DEVIATIONS = 2.0
_ALL_CORNERS = 3
"""With more unknown parameters than this, only the likely corners of their range are tried."""
_NARROW = 0.1
"""Over this share of a parameter the margins are nearly linear, and so are worst at a corner."""
_SETTLED = 1e-3
"""A parameter that is known to this share of itself and of its bounds' width is not varied."""
_LONG = 10.0
"""Beyond so many samples, the phase at the crossover gives the delay margin well enough. Below, a
fraction of a sample also changes the loop's gain, and the margin is sought on the exact loop."""
_STRIDE, _BISECTIONS = 1.25, 3
_LONGEST_HISTORY = 1000
"""The most commands that may be under way in the dead times. The work grows as their cube."""

Point = tuple[float, ...]
"""Values of the unknown parameters."""


def why_no_margins(compensator: Compensator) -> str | None:
    """None if the loop is one that has them."""
    if compensator.law is None:
        return "there is no controller"
    if compensator.config.setting.batch:
        return "a batch has no steady state"
    if compensator.config.setting.rate_weight is not None:
        return "they are not found for a law that weighs the inputs' rates"
    if compensator.selector is not None and compensator.selector.confined:
        return "the target lies on a Limit, where the law is not linear"
    if compensator.config.holds_gain:
        return 'the gain is held, so the loop is not sampled (hold="input" samples it)'
    if core_of(compensator.law.system.model) is not compensator.reduced:
        return "the law is on the full model (the reduced and the optimal controller have them)"
    return None


def margins_of(compensator: Compensator) -> Margins:
    """At the present estimates and setpoints. Every rank must call it, and it changes nothing."""
    core, selector = compensator.reduced, compensator.selector
    assert core is not None and selector is not None
    ideal = compensator.config.ideal_sensors(partial(ReducedSensors, core))
    setpoints = selector.setpoints(compensator.time)

    def analyse() -> Margins:
        try:
            with np.errstate(all="ignore"):
                return _Analysis(compensator, ideal, setpoints).margins()
        except np.linalg.LinAlgError as error:
            raise NumericalError(
                f"The loop could not be linearised at its target: {error}."
            ) from None

    return from_first(core.basis.ranks, analyse)


class _Analysis:
    """One linear controller, that of the present estimates, in a loop with various plants."""

    def __init__(self, compensator: Compensator, ideal: Sensors | None, setpoints: Array) -> None:
        config, core, law = compensator.config, compensator.reduced, compensator.law
        assert core is not None and law is not None and compensator.selector is not None
        self._core, self._selector, self._setpoints = core, compensator.selector, setpoints
        self._setting = setting = config.setting
        self._belief = compensator.estimator.belief
        self._model, self._sensors = rigged(core, ideal, config.channels)
        self._delays = np.array([a.delay for a in setting.actuators] or [0.0] * setting.inputs)
        self._late = np.array([c.delay for c in config.channels] or [0.0] * core.rank)
        self._sampler = partial(Sampler, setting.dt, law.system.scheme, law.system.substeps)
        sampler = self._sampler(self._delays, compensator.lateness + setting.dt)
        samples = (self._delays.max() + self._late.max()) / setting.dt
        if samples * setting.inputs > _LONGEST_HISTORY:
            raise InputError(
                f"The dead times last {samples:.0f} samples, which is too many to find the margins "
                f"for {setting.inputs} input(s). Use a larger dt."
            )
        self._target = self._target_at(self._belief.mean, self._selector.target)
        feedback = partial(linear_feedback, compensator, ideal, self._target, sampler)
        self._feedback = feedback(False)
        # Without loads, or with the whole state, the two filters hardly differ in what they allow.
        self._upset = feedback(True) if ideal is not None and config.loads is not None else None
        self._plant = cache(self._linear_plant)
        self._crossings = cache(self._least_crossings)

    def _target_at(self, mu: Array, near: Target | None) -> Target:
        """On the branch of the target `near`, which stands in if there is none."""
        steady = self._selector.steady_states(1e-10)
        if near is None:
            return self._selector.solve(steady, mu, self._setpoints)
        steady.resume(near)
        with suppress(NumericalError, InputError):
            return self._selector.solve(steady, mu, self._setpoints)
        return Target(near.state, near.input, mu, near.zero)

    def _linear_plant(self, point: Point) -> LinearSystem:
        """At its own target. Conserved amounts are left out, since the loop cannot move them."""
        mu, core, model = self._belief.mean.copy(), self._core, self._model
        mu[self._setting.unknown] = point
        target = self._target_at(mu, self._target)
        at = at_rest(model, target.state[: core.rank], mu, target.input)
        A, B, C, D = plant = linearised(model, self._sensors, *at)
        if not all(np.isfinite(part).all() for part in plant):
            raise NumericalError(f"The model's derivatives are not finite at {self._named(point)}.")
        if not core.conserved.size:
            return plant
        N = block_diag(null_space(core.conserved.T), np.eye(len(A) - core.rank))
        return LinearSystem(N.T @ A @ N, N.T @ B, C @ N, D)

    def _sampled(self, point: Point, more_delay: Array | float = 0.0) -> LinearSystem:
        dt = self._setting.dt
        sampler = self._sampler(self._delays + more_delay, self._late.max() + dt)
        return sampled_plant(self._plant(point), sampler, dt, self._late)

    def _least_crossings(self, point: Point) -> Crossings:
        """Too strong an actuator misfits at once, with every command. The bank then takes each
        step for an upset, so that filter's gain margin counts too."""
        plant = self._sampled(point)
        found = crossings(in_series(plant, self._feedback))
        if self._upset is None:
            return found
        return found._replace(gain=min(found.gain, crossings(in_series(plant, self._upset)).gain))

    def _named(self, point: Point) -> dict[str, float]:
        setting = self._setting
        return {setting.names[j]: float(v) for j, v in zip(setting.unknown, point, strict=True)}

    def _figures(self, point: Point) -> Array:
        """Signed so that more is worse."""
        found: Crossings = self._crossings(point)
        return np.array([*found[:-1], found.delays.min()]) * [*WORSE.values()]

    def _delay(self, point: Point) -> float:
        """The least further dead time that makes the loop unstable, in all inputs or in one."""
        dt, m, least = self._setting.dt, self._setting.inputs, np.inf
        guesses, inputs = self._crossings(point).delays, np.vstack([np.ones(m), np.eye(m)])

        def excess(which: Array, samples: float) -> float:
            plant = self._sampled(point, samples * dt * which)
            return spectral_radius(in_series(plant, self._feedback)) - 1

        for k in np.argsort(guesses):
            if not 0 < guesses[k] <= _LONG:
                least = min(least, guesses[k])
            elif guesses[k] < _STRIDE * least:
                least = min(least, _first_root(partial(excess, inputs[k]), guesses[k]))
        return float(least * dt)

    def _others(self, nominal: Point) -> list[Point]:
        """The ends of each parameter's range, and the corners: with many parameters, for each
        figure only the corner of the ends that are worse for it."""
        setting, reach = self._setting, _DEVIATIONS * self._belief.std[self._setting.unknown]
        reach *= reach > _SETTLED * np.minimum(np.abs(nominal), setting.upper - setting.lower)
        ends = np.clip([nominal - reach, nominal + reach], setting.lower, setting.upper).T
        axes = [(*nominal[:j], end, *nominal[j + 1 :]) for j, own in enumerate(ends) for end in own]
        if len(nominal) <= _ALL_CORNERS:
            narrow = (reach < _NARROW * np.abs(nominal)).all()
            return [*product(*ends), *(() if narrow else axes)]
        figures = np.array([self._figures(point) for point in axes])
        corners = np.where(figures[::2] > figures[1::2], ends[:, :1], ends[:, 1:])
        return axes + [tuple(corner) for corner in corners.T]

    def margins(self) -> Margins:
        nominal = tuple(self._belief.mean[self._setting.unknown])
        points = [nominal, *self._others(nominal)]
        worst = [points[k] for k in np.argmax([self._figures(point) for point in points], axis=0)]
        delays = {point: self._delay(point) for point in dict.fromkeys((nominal, worst[-1]))}
        worst[-1] = min(delays, key=delays.__getitem__)
        figures = [abs(float(self._figures(point)[k])) for k, point in enumerate(worst)]
        figures[-1] = delays[worst[-1]]
        at = {name: self._named(point) for name, point in zip(WORSE, worst, strict=True)}
        plant, dt = self._sampled(nominal), self._setting.dt
        return Margins(
            *self._crossings(nominal)[:-1],
            delay=delays[nominal],
            worst=WorstMargins(**dict(zip(WORSE, figures, strict=True)), at=at),
            loop=(*in_series(plant, self._feedback), dt),
            upset_loop=None if self._upset is None else (*in_series(plant, self._upset), dt),
        )


def _first_root(function: Callable[[float], float], guess: float) -> float:
    """Where a function that is negative at 0 first turns positive. The `guess`, if it does not."""
    a, fa, b = 0.0, -np.inf, guess / _STRIDE**1.5
    while (fb := function(b)) < 0:
        a, fa, b = b, fb, _STRIDE * b
        if a > 2 * _LONG:
            return guess
    while b - a > (_STRIDE - 1) / 2**_BISECTIONS * b and b > 1e-9 * guess:
        if (fc := function(c := (a + b) / 2)) < 0:
            a, fa = c, fc
        else:
            b, fb = c, fc
    return b - (b - a) * fb / (fb - fa)
