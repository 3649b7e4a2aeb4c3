"""Time stepping by a diagonally implicit Runge-Kutta scheme, with forward sensitivities."""

import math
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics.extrapolation import Extrapolation, extrapolation_for
from fem_sdre.dynamics.fallback import EulerSteps, is_resolved
from fem_sdre.dynamics.model import Model, Storage, coupled_move
from fem_sdre.dynamics.newton import StageSolver
from fem_sdre.dynamics.schedule import Inputs, pieces
from fem_sdre.dynamics.schemes import SCHEMES, Scheme
from fem_sdre.dynamics.system import Flow, Forcing, M, Sensors, System
from fem_sdre.support import Array, NumericalError


class Substep(NamedTuple):
    """From `start` over the time `dt`, with the state, parameters and input of each stage. If
    the step `fell_back` on implicit Euler, its stages lie on the straight line to its end."""

    dt: float
    start: Array
    states: list[Array]
    parameters: list[Array]
    inputs: list[Array]
    fell_back: bool = False


def stage_drift(model: Model, scheme: Scheme, parameters: Sequence[Array]) -> Array | None:
    """What boundary data that change add to each stage, from the parameters of all stages. A
    scheme of first order does without."""
    if model.coupling is None or len(parameters) == 1:
        return None
    move = coupled_move(model, parameters[0], parameters[-1])
    return np.asarray(scheme.gamma / (1 - scheme.gamma) * move)


def explicit_part(
    model: Model,
    scheme: Scheme,
    x: Array,
    earlier: Sequence[Array],
    mu: Array,
    u: Array,
    drift: Array | None,
) -> tuple[Array, Array | float]:
    """The base of the stage that follows the `earlier` ones of a step from x, and what it carries
    over from them. If a capacity depends on the state, the stages are those of the enthalpy."""
    storage = model.storage
    if storage is None or not storage.nonlinear:
        return scheme.base(x, earlier) if drift is None else scheme.base(x, earlier) + drift, 0.0
    try:
        carried = scheme.carry * storage.stored(x, earlier[0], mu, u) if earlier else 0.0
    except NumericalError as error:
        raise NumericalError(f"In the implicit step, {error}.") from None
    return x, carried if drift is None else carried + storage.times(x, mu, u, drift)


class SteppedSystem(System[M]):
    """Solves each stage to the relative `tolerance`. Along one trajectory, Newton's method starts
    from an extrapolation of the same stage of the last steps. Where a second-order step fails, or
    lands on a false branch, implicit Euler takes its place."""

    STATE = ("_solver",)

    def __init__(
        self, model: M, scheme: str, substeps: int, tolerance: float, measure: Sensors | None = None
    ) -> None:
        self.model, self.measure = model, measure
        self.scheme, self.substeps = scheme, substeps
        self._setting = replace(model.setting, scheme=scheme)
        self._solver = StageSolver(model, tolerance, cautious=scheme != "euler")
        self._extrapolation = extrapolation_for(model)
        self._recent: list[Extrapolation] = []

    def close(self) -> None:
        self._solver.close()

    def follow(self, x: Array, forcing: Forcing, inputs: Inputs, t0: float, t1: float) -> Array:
        for u, a, b in pieces(inputs, t0, t1):
            x = self.advance(x, forcing._replace(u=u), a, b)[-1].states[-1]
        return x

    def advance(
        self,
        x: Array,
        forcing: Forcing,
        t0: float,
        t1: float,
        K: Array | None = None,
        centre: Array | None = None,
    ) -> list[Substep]:
        """The steps from t0 to t1, under the input u - K x(t). u may also have a row for each stage
        of each substep. Errors are measured against the distance from `centre`."""
        scheme, held = SCHEMES[self.scheme], forcing.u
        samples, stages = self._setting.samples(t0, t1), len(scheme.times)
        cuts = self._setting.cuts(t0)
        count = math.ceil(samples * self.substeps) * cuts
        dt = samples * self._setting.dt / count
        self._solver.centre, self._solver.load = centre, forcing.load
        resized = self._solver.resize(scheme.gamma * dt)
        if resized or not self._recent or self._recent[-1].last is not x:
            self._restart(x)
        mus = [[forcing.mu(t0 + (k + at) * dt) for at in scheme.times] for k in range(count)]
        inputs = [held] * (count * stages) if held.ndim == 1 else held
        path: list[Substep] = []
        for first in range(0, count, cuts):
            start, last = x, first + cuts - 1
            try:
                for k in range(first, last + 1):
                    given = inputs[k * stages : (k + 1) * stages]
                    path.append(self._step(Substep(dt, x, [], mus[k], []), given, K))
                    x = path[-1].states[-1]
            except NumericalError as error:
                if cuts == 1:
                    raise
                # In very short steps the mass matrix undershoots, so the uncut step may succeed.
                euler = self._euler(cuts * dt, mus[last][-1], inputs[(last + 1) * stages - 1], K)
                try:
                    with closing(euler):
                        x, u = euler.step(start)
                except NumericalError:
                    raise error from None
                path[first:] = self._fall_back(dt, start, mus[first : last + 1], x, u)
        return path

    def _restart(self, x: Array) -> None:
        self._recent = [self._extrapolation() for _ in SCHEMES[self.scheme].times]
        self._recent[-1].add(x)

    def _step(self, step: Substep, held: Sequence[Array] | Array, K: Array | None) -> Substep:
        """Fills in the stages of a step, or returns an Euler step in its place."""
        scheme, solver, x = SCHEMES[self.scheme], self._solver, step.start
        damped = slow = False
        drift = stage_drift(self.model, scheme, step.parameters)
        euler_step = partial(self._euler, step.dt, step.parameters[-1], held[-1], K)
        fall_back = partial(self._fall_back, step.dt, step.start, [step.parameters])
        try:
            for mu, given, recent in zip(step.parameters, held, self._recent, strict=True):
                guess = recent.guess()
                at = mu, step.inputs[0] if K is not None and step.inputs else given
                base, carried = explicit_part(
                    self.model, scheme, step.start, step.states, *at, drift
                )
                guesses = x if guess is None else guess, x
                x, u = solver.solve(base, guesses, mu, given, K, carried)
                damped, slow = damped or solver.damped, slow or solver.slow
                recent.add(x)
                step.states.append(x)
                step.inputs.append(u)
        except NumericalError:
            if self.scheme != "euler":
                with suppress(NumericalError), closing(euler_step()) as euler:
                    return fall_back(*euler.step(step.start))[0]
            raise
        if self.scheme == "euler" or not (damped or slow):
            return step
        resolved = is_resolved(self.model, step.start, step.states, scheme.gamma)
        if damped or not resolved:
            with suppress(NumericalError), closing(euler_step()) as euler:
                end, u = euler.step(step.start)
                if euler.is_other_root(step.start, end, x) or (
                    not resolved and euler.leads_astray(step.start, end, x)
                ):
                    return fall_back(end, u)[0]
        return step

    def _euler(self, dt: float, mu: Array, held: Array, K: Array | None) -> EulerSteps:
        solver = StageSolver(self.model, self._solver.tolerance, cautious=True)
        solver.centre, solver.load = self._solver.centre, self._solver.load
        return EulerSteps(self.model, solver, dt, mu, held, K)

    def _fall_back(
        self, dt: float, start: Array, mus: list[list[Array]], end: Array, u: Array
    ) -> list[Substep]:
        """An Euler step as substeps on the line to its `end`, one for each entry of `mus`. The
        equation of the very last stage is then Euler's own."""
        self._solver.close()  # its factorisation may belong to the false branch
        self._restart(end)
        move = (end - start) / len(mus)
        ends = [*(start + k * move for k in range(len(mus))), end]
        return [
            Substep(dt, a, [a + SCHEMES[self.scheme].gamma * move, b], mu, [u, u], fell_back=True)
            for (a, b), mu in zip(pairwise(ends), mus, strict=True)
        ]

    def flow(self, x: Array, forcing: Forcing, t0: float, t1: float, scale: float = 0.0) -> Flow:
        """All derivatives, side by side, go through the same stages as the state."""
        n, setting, path = len(x), self.model.setting, self.advance(x, forcing, t0, t1)
        D = np.eye(n, 2 * n + len(setting.unknown) + forcing.in_input * setting.inputs)
        D = self.differentiate(path, forcing, D, np.eye(n, 2 * n, n))
        return Flow(path[-1].states[-1], D[:, :n], D[:, n : 2 * n], D[:, 2 * n :])

    def differentiate(self, path: list[Substep], forcing: Forcing, D: Array, loads: Array) -> Array:
        """The derivatives of the state at the end of a `path`, from those at its start, D.

        The last columns of D are in the constants of a `Flow`. For each column before them, `loads`
        has the derivative of the load.
        """
        model, scheme = self.model, SCHEMES[self.scheme]
        for substep in path:
            h, stages = scheme.gamma * substep.dt, list[Array]()
            points = list(zip(substep.states, substep.parameters, substep.inputs, strict=True))
            if substep.fell_back:
                h, points = substep.dt, points[-1:]
            for at in points:
                pushes = h * np.hstack([loads, forcing.partials(model, *at)])
                if (storage := model.storage) is None:
                    pushes += model.mass(scheme.base(D, stages))
                    solver = model.linearise(*at, h)
                else:
                    x, (y, mu, u) = substep.start, at
                    pushes -= _stored_slopes(storage, (x, y, mu, u), D, 0 * D, forcing)
                    if stages:
                        first = x, substep.states[0], mu, u
                        pushes += scheme.carry * _stored_slopes(
                            storage, first, D, stages[0], forcing
                        )
                    solver = storage.linearise(x, *at, h)
                with closing(solver):
                    stages.append(solver.solve(pushes))
            D = stages[-1]
        return D


def _stored_slopes(
    storage: Storage, at: tuple[Array, Array, Array, Array], D0: Array, D1: Array, forcing: Forcing
) -> Array:
    """The total derivatives of what is stored between two states, whose own are D0 and D1."""
    slopes, partials = storage.tangent(*at, D0, D1), storage.sensitivities(*at)
    if forcing.in_input:
        partials = np.hstack([partials, storage.inputs(*at)])
    slopes[:, slopes.shape[1] - partials.shape[1] :] += partials
    return slopes
