"""Steady states of any model, unstable ones too, with or without setpoints.

Damped Newton comes first, then natural-parameter continuation, and last pseudo-transient
continuation.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics.model import LinearSolver, Model, Target
from fem_sdre.dynamics.newton import yardsticks
from fem_sdre.dynamics.steady_limits import breached_limits, respecting, within_range
from fem_sdre.linalg.replicated import from_first
from fem_sdre.support import Array, InputError, NumericalError, Stateful, length

_TOLERANCE, _ROUND_OFF = 1e-12, 1e-7
"""Relative to the state: the error to reach, and the most that may be left where Newton stalls."""
_HORIZONS = 1e4, 1e9
"""Newton takes implicit steps of so many times t_end. The first is short enough to keep what
the PDE conserves, where the Jacobian is singular. The second serves a far slower plant."""
_REACH = 1e-9
"""A steady response below this share of an output's size is round-off."""
_Pair = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class _Ask:
    """F(x, mu, u) + load = 0, with the outputs at those `setpoints` that are not NaN."""

    mu: Array
    setpoints: Array
    load: Array | float
    confined: bool = False
    """Whether the limits on the state count."""


class _Response(NamedTuple):
    """The steady response of the `state` to each input; the outputs' derivative `C` in the state;
    their steady response `G`; and the `scales` against which an entry of G is round-off."""

    state: Array
    C: Array
    G: Array
    scales: Array


class SteadyStates(Stateful):
    """Each solve starts from the last, and so follows one branch. Within the inputs' `limits`, a
    target comes as close to its setpoints as it can, and `limited` says if that falls short.
    It also respects the limits on the state, as far as any steady input can, and is `confined` if
    they have moved it. A batch has no steady state: its target is the model's guess, at no input.
    """

    STATE = ("limited", "confined", "_last", "_dt", "_solver", "_response")

    def __init__(
        self, model: Model, limits: _Pair | None = None, tolerance: float = _TOLERANCE
    ) -> None:
        self._model, setting, self._tolerance = model, model.setting, tolerance
        self._limits, self.limited, self.confined = limits, False, False
        self._L = np.linalg.inv(np.linalg.cholesky(setting.control_weight)).T
        self._weights = np.sqrt(setting.output_weights)
        self._no_input, self._dt = np.zeros(setting.inputs), _HORIZONS[0] * setting.t_end
        if limits is not None:  # an input whose limits are equal has no other value
            self._no_input = np.where(np.equal(*limits), limits[0], 0.0)
        self._solver: LinearSolver | None = None
        self._response: _Response | None = None
        self._last: tuple[_Ask, Target] | None = None

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        self._solver = None

    def resume(self, target: Target) -> None:
        """Follow the branch of a target that is known."""
        self._last = _Ask(target.parameters, np.empty(0), np.empty(0)), target

    def at(self, mu: Array, setpoints: Array, load: Array | None = None) -> Target:
        """The steady state at u = 0, or the steady pair that meets the `setpoints`: in least
        squares if they are too many, and with the least input if too few."""
        model, movable = self._model, self._limits is None or np.less(*self._limits).any()
        confined = bool(model.setting.limits and model.setting.inputs and movable)
        ask = _Ask(mu, setpoints, 0.0 if load is None else load, confined)
        if self._last is not None and _same(ask, self._last[0]):
            return self._last[1]
        if model.setting.batch:
            target = Target(model.guess, 0 * self._no_input, mu)
        elif (
            model.at_rest
            and load is None
            and not model.setting.limits
            and not (self._no_input.any() or (abs(setpoints) > 0).any())
        ):
            target = Target(model.guess, self._no_input, mu, zero=True)
        else:
            with np.errstate(all="ignore"):
                x, u = self._search(ask)
                if self._last is None and 0 < np.count_nonzero(~np.isnan(setpoints)) < len(u):
                    x, u = self._least(x, u, ask)
            target = Target(x, u, mu, zero=not (u.any() or model.bulk or model.sizes(x).any()))
        self._last = ask, target
        return target

    def _search(self, ask: _Ask) -> _Pair:
        start, mu = (self._model.guess, self._no_input), ask.mu
        if self._last is not None:
            before = self._last[1]
            start, mu = (before.state, before.input), before.parameters
        if np.isnan(ask.setpoints).all() and not ask.confined:
            start = start[0], self._no_input
        attempts: list[tuple[float, Callable[[], _Pair | None]]] = [
            (self._dt, lambda: self._newton(*start, ask)),
            (_HORIZONS[1] * self._model.setting.t_end, lambda: self._newton(*start, ask)),
            (self._dt, lambda: self._continuation(*start, mu, ask)),
        ]
        if self._last is None:
            attempts += [
                (
                    self._dt,
                    lambda: self._newton(self._model.start(Target(*start, mu)), start[1], ask),
                ),
                (self._dt, lambda: self._relaxation(*start, ask)),
            ]
        if ask.confined:  # no steady state near the limits is no reason to have none
            attempts.append((self._dt, lambda: self._search(replace(ask, confined=False))))
        for dt, attempt in attempts:
            self._dt = dt
            with suppress(NumericalError):
                if found := attempt():
                    return found
            self.close()
        raise NumericalError(self._failure(ask))

    def _least(self, x: Array, u: Array, ask: _Ask) -> _Pair:
        """With inputs to spare, the input has a local minimum near each of the plant's own steady
        states. Unless a guess names one, that into which the plant falls from x competes."""
        model, limited, root = self._model, self.limited, np.linalg.inv(self._L)
        if model.degree <= 1 or model.bulk or model.ranks.norm(model.guess):
            return x, u
        other = self._relaxation(x, self._no_input, ask)
        self.close()
        if other and self.limited <= limited and length(root @ other[1]) < 0.99 * length(root @ u):
            return other
        self.limited = limited
        return x, u

    def _failure(self, ask: _Ask) -> str:
        names, wanted = self._model.setting.shown, ask.setpoints[~np.isnan(ask.setpoints)]
        values = ", ".join(f"{name} = {mu:.4g}" for name, mu in zip(names, ask.mu, strict=False))
        where = "near the guess" if self._last is None else "on the branch of the last one"
        meets = f" that meets the setpoints {', '.join(f'{value:.6g}' for value in wanted)}"
        return (
            f"No steady state{meets if len(wanted) else ''} was found {where}, at {values}: "
            "Newton's method and continuation both failed. There may be none. If there is one, "
            "give a state near it as steady."
        )

    def _factorise(self, x: Array, u: Array, ask: _Ask) -> None:
        self.close()
        self._solver = self._model.linearise(x, ask.mu, u, self._dt)
        self._response = None

    def _correction(self, x: Array, u: Array, ask: _Ask) -> _Pair:
        assert self._solver is not None
        model, held = self._model, ~np.isnan(ask.setpoints)
        defect = model.rate(x, ask.mu, u) + ask.load
        if not model.ranks.norm(defect) < np.inf:
            raise NumericalError("the residual is not finite")
        step = self._solver.solve(self._dt * defect)
        self.confined = False
        if not (held.any() or ask.confined):
            return step, 0 * u
        response = self._response = self._response or self._respond(x, u, ask)
        gap = ask.setpoints - model.outputs(x, ask.mu, u) - model.ranks.sum(response.C @ step)
        wanted = gap[held] + (response.G @ u)[held]
        sizes = abs(ask.setpoints[held]) + abs(gap[held])
        new = self._input_for(response, wanted, held, sizes) if held.any() else self._no_input
        if ask.confined:
            new = self._confined(x + step + response.state @ (new - u), new, ask, wanted)
        return step + response.state @ (new - u), new - u

    def _confined(self, x: Array, u: Array, ask: _Ask, wanted: Array) -> Array:
        """u, or if its steady state x breaches a limit, the input that comes nearest without."""
        assert self._response is not None
        held, root = ~np.isnan(ask.setpoints), np.linalg.inv(self._L)
        limits = breached_limits(self._model, x, ask.mu, u, self._response.state, self._L)
        if limits is None:
            return u
        self.limited, self.confined, weights = False, True, self._weights[held]
        G = weights[:, None] * self._response.G[held]
        rows = np.vstack([G, (1e-3 * np.linalg.norm(G @ self._L) or 1.0) * root])
        cost = rows, np.pad(weights * wanted, (0, len(u)))
        return from_first(self._model.ranks, respecting, limits, u, self._limits, root, cost)

    def _respond(self, x: Array, u: Array, ask: _Ask) -> _Response:
        assert self._solver is not None
        model, ranks = self._model, self._model.ranks
        state = self._solver.solve(self._dt * model.inputs(x, ask.mu, u))
        C, D = model.observation(x, ask.mu, u)
        largest = np.max(ranks.everyones(abs(state).max(axis=0, initial=0.0)), axis=0)
        scales = np.outer(ranks.sum(abs(C).sum(axis=1)), largest) + abs(D)
        return _Response(state, C, ranks.sum(C @ state) + D, scales)

    def _input_for(self, response: _Response, wanted: Array, held: Array, sizes: Array) -> Array:
        G, scales = response.G[held], response.scales[held]
        G = np.where(abs(G) > _REACH * scales, G, 0.0) @ self._L
        lengths = np.linalg.norm(G, axis=1)
        too_many = len(G) > G.shape[1]
        weights = self._weights[held] if too_many else 1 / np.where(lengths > 0, lengths, 1.0)
        v = np.linalg.lstsq(weights[:, None] * G, weights * wanted, rcond=_REACH)[0]
        missed = abs(G @ v - wanted) > 1e-6 * sizes + 1e-6 * lengths * np.linalg.norm(v)
        missed &= lengths == 0 if too_many else True
        if missed.any():
            numbers = " and ".join(str(k + 1) for k in np.flatnonzero(held)[missed])
            how = "at all" if not lengths[missed].any() else "independently"
            raise InputError(
                f"No input reaches the setpoint of output {numbers}: at a steady state, the "
                f"actuators do not move it {how}. Add or move an actuator, or drop a setpoint."
            )
        u, self.limited = self._L @ v, False
        if self._limits is None or (np.clip(u, *self._limits) == u).all():
            return u
        G, weights = G @ np.linalg.inv(self._L), self._weights[held]
        u, self.limited = within_range(G, wanted, weights, u, self._limits, self._L)
        return u

    def _newton(self, x: Array, u: Array, ask: _Ask, tolerance: float = 0.0) -> _Pair | None:
        """Damped, and with an old factorisation for as long as that converges fast."""
        model, count = self._model, np.count_nonzero(~np.isnan(ask.setpoints))
        if not (count or ask.confined or model.ranks.norm(model.rate(x, ask.mu, u) + ask.load)):
            return x, u
        # Least squares and the least input depend on the Jacobian at the solution itself.
        exacting = count not in (0, len(u)) or (ask.confined and len(u) > 1)
        stale, first = self._solver is None, model.sizes(x)
        try:
            step = None if stale or exacting else self._correction(x, u, ask)
            for _ in range(60):
                if fresh := step is None:
                    self._factorise(x, u, ask)
                    step = self._correction(x, u, ask)
                errors = model.sizes(step[0])
                sticks = yardsticks(np.maximum(first, model.sizes(x + step[0])) + model.bulk)
                size = float(np.linalg.norm(errors / sticks))
                if size <= max(tolerance, self._tolerance, 1e-10 * exacting):
                    x, u = x + step[0], u + step[1]
                    if tolerance or self._holds_still(step[1], sticks):
                        return x, u
                    step = None
                    continue
                for share in 0.5 ** np.arange(8 if fresh and size > _ROUND_OFF else 1):
                    trial = x + share * step[0], u + share * step[1]
                    following, ratio = self._progress(trial, ask, sticks * size)
                    if ratio < 1 - share / 4:
                        (x, u), step = trial, None if exacting or ratio > 0.2 else following
                        break
                else:
                    if fresh:  # a field that is zero there has only the others' round-off
                        noise = size <= _ROUND_OFF or length(errors) <= 1e-11 * sticks.max()
                        if not noise:
                            return None
                        x, u = x + step[0], u + step[1]
                        if self._holds_still(step[1], 1e2 * sticks):
                            return x, u
                    step = None
        except (NumericalError, np.linalg.LinAlgError):
            pass
        return None

    def _holds_still(self, change: Array, sticks: Array) -> bool:
        """Whether the inputs have settled too. Their change counts by what it moves."""
        if self._response is None or not change.any():
            return True
        return bool((self._model.sizes(self._response.state @ change) <= _ROUND_OFF * sticks).all())

    def _progress(self, trial: _Pair, ask: _Ask, sticks: Array) -> tuple[_Pair | None, float]:
        try:
            following = self._correction(*trial, ask)
        except NumericalError:
            return None, np.inf
        return following, float(np.linalg.norm(self._model.sizes(following[0]) / sticks))

    def _continuation(self, x: Array, u: Array, mu: Array, ask: _Ask) -> _Pair | None:
        """From the load and the setpoints that make (x, u) steady at mu, to those asked for."""
        load, outputs = -self._model.rate(x, mu, u), self._model.outputs(x, mu, u)
        done, stride = 0.0, 0.25
        for _ in range(100):
            s = min(done + stride, 1.0)
            between = _Ask(
                mu + s * (ask.mu - mu),
                outputs + s * (ask.setpoints - outputs),
                load + s * (ask.load - load),
                ask.confined,
            )
            if found := self._newton(x, u, between, 1e-4):
                (x, u), done, stride = found, s, 1.5 * stride
                if done == 1:
                    return self._newton(x, u, ask)
            elif (stride := (s - done) / 3) < 1e-3:
                break
            else:
                self.close()
        return None

    def _relaxation(self, x: Array, u: Array, ask: _Ask) -> _Pair | None:
        """Follow the PDE with ever longer steps. That passes folds, towards a stable state."""
        horizon, self._dt = self._dt, self._model.setting.dt
        ask, final = _Ask(ask.mu, np.nan * ask.setpoints, ask.load), ask
        try:
            for _ in range(80):
                self._factorise(x, u, ask)
                step = self._correction(x, u, ask)[0]
                moved = self._model.sizes(step) / yardsticks(self._model.sizes(x + step))
                x, self._dt = x + step, self._dt * (1.2 if moved.max() > 0.2 else 2.0)
                if self._dt > horizon:
                    break
        except (NumericalError, np.linalg.LinAlgError):
            return None
        finally:
            self._dt = horizon
            self.close()
        return self._newton(x, u, final)


def _same(ask: _Ask, other: _Ask) -> bool:
    return (
        ask.mu.tobytes() == other.mu.tobytes()
        and ask.setpoints.tobytes() == other.setpoints.tobytes()
        and isinstance(ask.load, float)
        and isinstance(other.load, float)
    )
