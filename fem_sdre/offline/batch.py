"""The snapshots of a batch, which come from the batch itself.

A basis needs the plan, and a plan needs a basis. So exploring inputs give a first, rough model, and
the full model follows that one's plan to give the next, until plan and plant agree (as in Afanasiev
and Hinze's adaptive POD, 2001). The last plan is then followed at other parameters, signals, sizes
and starts too.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import InputRange, Parameters, Progress, Target
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.dynamics.trajectory import Trajectory
from fem_sdre.full.constraints import Constraints
from fem_sdre.linalg.replicated import from_first
from fem_sdre.offline.options import Offline
from fem_sdre.offline.projection import Reducer
from fem_sdre.offline.samples import draw_samples
from fem_sdre.offline.snapshots import Snapshots
from fem_sdre.offline.store import Store
from fem_sdre.offline.upsets import Upsets
from fem_sdre.planning.policy import BatchPolicy, plan_batch
from fem_sdre.problem.statement import Problem
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support import Array, InputError, NumericalError, length

_ROUNDS, _AGREED = 4, 0.03
"""The most plans, and the relative distance of the plant from one at which it will do."""
_ROUGH_RANK = 16
"""Of the models that plan, with two more modes for each input."""
_SIZES = 0.6, 1.1, 0.85, 1.0
"""The further runs follow the plan at these multiples of its size."""
_DITHER, _SWITCHES = 0.3, 16
"""They add random inputs of this share of the plan's, which switch so many times."""
_ASTRAY = 3.0
"""Such a run ends once an output is so many times farther from its reference than the start."""

Rule = Callable[[Trajectory], Array]
"""The input of the plant's next step."""


class BatchRun(NamedTuple):
    """A `whole` one is not ended when it goes astray."""

    rule: Rule
    parameters: Parameters
    start: Array | None = None
    whole: bool = False


class BatchCollector:
    """Collects snapshots to the relative `tolerance`, for inputs within that range."""

    def __init__(
        self,
        problem: Problem,
        reducer: Reducer,
        options: Offline,
        inputs: InputRange,
        tolerance: float,
        progress: Progress,
    ) -> None:
        self._problem, self._reducer, self._options = problem, reducer, options
        self._inputs, self._tolerance, self._progress = inputs, tolerance, progress
        self._model = model = reducer.model
        self._setting = setting = model.setting
        if options.snapshots not in (None, "sampled") or options.setpoints is not None:
            raise InputError(
                "A batch has no steady target, and its snapshots come from the batch itself. Leave "
                "out snapshots and setpoints."
            )
        self._starts = [model.space.state("Each of starts", s) for s in options.starts or ()]
        self._middle = partial(setting.complete, setting.middle[setting.unknown])
        guess = Target(model.guess, np.zeros(setting.inputs), model.typical)
        self._rest = Target(model.consistent_state(model.guess, guess), guess.input, model.typical)
        self._at = self._rest.state, model.typical, guess.input
        self._lifts = np.zeros((model.space.size, model.space.driven))
        if model.constrained and model.space.driven:
            with closing(Constraints(model, *self._at)) as constraints:
                self._lifts = constraints.input_response()
        wanted = np.array([setting.references_at(time) for time in setting.moments(100)])
        misses = np.nan_to_num(wanted - model.outputs(*self._at))
        self._misses = np.take_along_axis(misses, abs(misses).argmax(axis=0)[None], axis=0)[0]
        """The farthest that each reference gets from the output's start."""
        self._room = -self._worst(*self._at)

    def collect(self) -> Snapshots:
        runs, notes = self._exploring(), list[str]()
        store, planned = self._simulate(runs, 1e-7), None
        rough = Offline(rank=_ROUGH_RANK + 2 * self._setting.inputs)
        for k in range(_ROUNDS):
            self._progress("Planning the batch", k, _ROUNDS)
            model = self._reducer.reduce(self._snapshots(store), rough, lambda *_: None)
            try:
                policy = self._model.ranks.on_first(partial(plan_batch, model, self._inputs))
                planned, misses = (model, policy), list[float]()
                runs = [BatchRun(self._rule(*planned, 1.0, 0, misses), self._middle, whole=True)]
                store = self._simulate([*runs, *self._variants(*planned)[:1]], 1e-7)
            except NumericalError as error:
                notes.append(f"Planning the batch for its snapshots failed: {error}.")
                break
            if max(self._model.ranks.everyones(max(misses))) <= _AGREED:
                break
        runs += self._variants(*planned) if planned else []
        store, upsets = self._simulate(runs, self._tolerance), None
        if self._options.upsets != 0:
            upsets = Upsets(self._model, store, self._options.upsets)
            upsets.add_adjoints(self._rest, [])
        return self._snapshots(store, upsets, *notes)

    def _snapshots(self, store: Store, upsets: Upsets | None = None, *notes: str) -> Snapshots:
        store.discount_targets()
        return Snapshots(self._problem, store, upsets, (), notes)

    def _worst(self, x: Array, mu: Array, u: Array) -> Array:
        """Each limit's largest excess."""
        own = [excess.max(initial=-np.inf) for excess in self._model.excess(x, mu, u)]
        return np.max(self._model.ranks.everyones(own), axis=0)

    def _exploring(self) -> list[BatchRun]:
        """Steps and random inputs. By the linearised model, each input alone would take the plant
        as far as a reference or a limit, whichever is nearer."""
        model, (x, mu, u), span = self._model, self._at, self._setting.t_end / 3
        with closing(model.linearise(x, mu, u, span)) as solver:
            moves = solver.solve(span * model.inputs(x, mu, u))
        sizes, before = [], (model.outputs(x, mu, u), model.excess(x, mu, u))
        for move, unit in zip(moves.T, np.eye(len(u)), strict=True):
            effects = model.outputs(x + move, mu, unit) - before[0]
            pairs = zip(model.excess(x + move, mu, unit), before[1], strict=True)
            reach = [model.ranks.stack(abs(a - b)).max() for a, b in pairs]
            with np.errstate(all="ignore"):
                ratios = abs(np.r_[self._misses / effects, self._room / reach])
            size = ratios[(ratios > 0) & np.isfinite(ratios)].min(initial=np.inf)
            sizes.append((size if size < np.inf else 1.0) * (np.sign(effects @ self._misses) or 1))
        height = np.clip(np.array(sizes) / len(u) ** 0.5, self._inputs.lower, self._inputs.upper)
        rules: list[Rule] = [
            lambda plant: height * (2 * plant.steps < self._setting.steps),
            lambda plant: height * (0.5 + 0.5 * self._dither(1, plant.steps)),
        ]
        return [BatchRun(rule, self._middle) for rule in rules]

    def _dither(self, seed: int, step: int) -> Array:
        """Between -1 and 1."""
        switch = step * _SWITCHES // self._setting.steps
        return np.random.default_rng([seed, switch]).uniform(-1, 1, self._setting.inputs)

    def _rule(
        self, model: ReducedModel, policy: BatchPolicy, size: float, seed: int, misses: list[float]
    ) -> Rule:
        """The plan at that `size`, with its feedback, and with a dither unless the `seed` is 0. It
        adds its relative distances from the plan to the `misses`."""
        r, nodes = model.rank, policy.course.nodes
        heights = abs(nodes[:, r:-1]).max(axis=0)
        heights = _DITHER * bool(seed) * np.maximum(heights, 0.1 * heights.max())
        u = change = 0 * heights

        def rule(plant: Trajectory) -> Array:
            nonlocal u, change
            u = u * bool(plant.steps)
            for k in np.flatnonzero(policy.course.steps[:-1] == plant.steps):
                x = model.basis.project(plant.state)
                change = policy.change(int(k), x, u, size)
                misses.append(length(x - nodes[k, :r]) / length(model.covariance_root))
            u = np.clip(u + change, self._inputs.lower, self._inputs.upper)
            return from_first(
                plant.model.ranks, np.add, u, heights * self._dither(seed, plant.steps)
            )

        return rule

    def _variants(self, model: ReducedModel, policy: BatchPolicy) -> list[BatchRun]:
        setting, rule = self._setting, partial(self._rule, model, policy)
        samples = draw_samples(setting, max(len(_SIZES), min(2 * len(setting.unknown), 8)))
        runs = []
        for k in range(max(len(samples), 2)):
            mu = partial(setting.complete, samples[k % len(samples), setting.unknown])
            runs.append(BatchRun(rule(_SIZES[k % len(_SIZES)], k + 1, []), mu))
        for name, *ends in setting.signals:
            for end in ends:
                mu = partial(self._with_signal, name, end)
                runs.append(BatchRun(rule(1.0, len(runs) + 1, []), mu))
        return runs + [BatchRun(rule(1.0, 0, []), self._middle, x, True) for x in self._starts]

    def _with_signal(self, name: str, value: float, time: float) -> Array:
        return np.where(np.equal(self._setting.names, name), value, self._middle(time))

    def _simulate(self, runs: list[BatchRun], tolerance: float) -> Store:
        """It is an error if the first run's first step fails."""
        model, rest = self._model, self._rest
        w = model.boundary_inputs(rest.parameters, rest.input)
        store = Store(model, rest.state - self._lifts @ w, self._lifts, tolerance)
        for k, run in enumerate(runs):
            self._progress("Snapshots", k, len(runs))
            with suppress(*[NumericalError] * bool(k)):
                self._follow(run, store)
        return store

    def _follow(self, run: BatchRun, store: Store) -> None:
        model, setting, rest = self._model, self._setting, self._rest

        def targets(time: float) -> Target:
            return (
                Target(rest.state, rest.input, run.parameters(time)) if setting.boundary else rest
            )

        system = SteppedSystem(model, setting.scheme, 1, max(store.tolerance / 10, 1e-13))
        with closing(Trajectory(system, run.parameters, targets)) as plant:
            if run.start is not None:
                plant.restart(model.consistent_state(run.start + model.relative * rest.state, rest))
            store.add_state(plant.state, plant.input, plant.target)
            for step in range(setting.steps):
                try:
                    plant.advance(run.rule(plant))
                except NumericalError as error:
                    if step:
                        return
                    raise NumericalError(f"In a snapshot at t = 0: {error}") from None
                store.add_state(plant.state, plant.input, plant.target)
                if not run.whole and step >= setting.steps // 8 and self._astray(plant):
                    return

    def _astray(self, plant: Trajectory) -> bool:
        at = plant.state, plant.target.parameters, plant.input
        misses = abs(self._model.outputs(*at) - self._setting.references_at(plant.time))
        far = (misses > _ASTRAY * abs(self._misses)) & (self._misses != 0)
        return bool(far.any() or ((self._worst(*at) > self._room / 2) & (self._room > 0)).any())
