"""The method of snapshots (Sirovich, 1987): chooses the trajectories behind the POD basis.

The main runs are LQR closed loops with the gains of parameter samples, or one uncontrolled or SDRE
run. Further runs cover unstable modes and inputs that those have missed, the user's own starts and
setpoints, the signals' ranges, and the upsets.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fem_sdre.dynamics import Parameters, Progress, Setting, SteadyStates, Target
from fem_sdre.dynamics.trajectory import Trajectory
from fem_sdre.full.constraints import Constraints
from fem_sdre.full.gains import require_stabilisable
from fem_sdre.full.model import FullModel
from fem_sdre.full.serial_copy import SerialCopy, serial_copy_of
from fem_sdre.linalg.replicated import from_first
from fem_sdre.offline import samples as sampling
from fem_sdre.offline.adjoints import add_adjoints
from fem_sdre.offline.options import Offline
from fem_sdre.offline.runs import Runner
from fem_sdre.offline.samples import Sample
from fem_sdre.offline.signals import cover_signals
from fem_sdre.offline.snapshot_run import Run, open_plant
from fem_sdre.offline.store import Store
from fem_sdre.offline.task_farm import MOST_UNKNOWNS, Job
from fem_sdre.offline.upsets import Upsets, default_disturbance, input_sizes
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError, NumericalError, WarningLog
from fem_sdre.support.noise import normal

_FEW = 2
"""The number of gains by default: the plant's own, and a distant sample's. More show little that is
new."""


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Compressed snapshots of `problem`, from `collect_snapshots`. They stay distributed."""

    problem: Problem
    store: Store
    upsets: Upsets | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def main(self) -> Array:
        return np.array([record.main for record in self.store.records])

    @property
    def singular_values(self) -> Array:
        values = [pod.decomposition(self.main)[1] for pod in self.store.pods.values()]
        return np.sort(np.concatenate(values))[::-1]


class SnapshotCollector:
    """Collects one snapshot set of the given `kind`, compressed to the relative `tolerance`."""

    def __init__(
        self,
        problem: Problem,
        model: FullModel,
        kind: str,
        options: Offline,
        tolerance: float,
        progress: Progress,
    ) -> None:
        self._stack = ExitStack()
        self._problem, self._model, self._setting, self._kind = problem, model, model.setting, kind
        self._options, self._progress = options, progress
        self._brief = kind == "lqr" and options.snapshots is None and tolerance > 1e-10
        self.log, self.notes = WarningLog(speak=False), list[str]()
        self._starts = [model.space.state("Each of starts", s) for s in _each(options.starts)]
        self._others = [self._setting.with_setpoints(row) for row in _each(options.setpoints)]
        self._nominal = nominal = sampling.nominal_target(model)
        at = nominal.state, nominal.parameters, nominal.input
        lifts = np.zeros((model.space.size, model.space.driven))
        if model.constrained and model.space.driven:
            with closing(Constraints(model, *at)) as constraints:
                lifts = constraints.input_response()
        w = model.boundary_inputs(nominal.parameters, nominal.input)
        self.store = Store(model, nominal.state - lifts @ w, lifts, tolerance)
        self.runner = Runner(model, self.store, progress)
        self._start = model.start(nominal) - nominal.state
        """The start's deviation from the nominal target, or a default one if that is zero."""
        self._shift: Array | None = None
        if not model.norm(self._start) > 1e-9 * model.norm(nominal.state):
            self._shift = self._start = default_disturbance(model, nominal)
        self._samples: list[Sample] = []

    def collect(self) -> Snapshots:
        with self._stack:
            if self._kind in ("uncontrolled", "sdre"):
                self.follow_truth()
            else:
                self.follow_samples()
            self.follow_extras()
            if self._setting.signals:
                cover_signals(self.runner, self._central(), self._samples, self._start, self.log)
            self.excite_inputs()
            upsets = self.follow_upsets()
        self.store.discount_targets()
        if (time := self.runner.blow_up) is not None:
            self.notes.append(f"A snapshot trajectory blew up at t = {time:g}, and ends there.")
        return Snapshots(self._problem, self.store, upsets, self.log.messages, (*self.notes,))

    def _plant_data(self, sample: Sample | None) -> tuple[Parameters, Target | None]:
        """The parameters of a sample's plant, and a target on its branch. The plant is the true
        one, with None for the target, unless the set is "sampled"."""
        if sample is None or self._kind != "sampled":
            return self._problem.values, None
        unknown = sample.target.parameters[self._setting.unknown]
        return partial(self._setting.complete, unknown), sample.target

    @cached_property
    def _serial(self) -> SerialCopy | None:
        model, x = self._model, self._nominal.state + self._start
        if model.ranks.size == 1 or model.space.unknowns > MOST_UNKNOWNS:
            return None
        return self._stack.enter_context(serial_copy_of(self._problem, model, x))

    def _sharing(self, runs: Sequence[tuple[Sample | None, Run]]) -> AbstractContextManager[None]:
        plants = ((run, *self._plant_data(sample)) for sample, run in runs)
        jobs = (Job(run, mu, near or self._truth.targets(0.0)) for run, mu, near in plants)
        return self.runner.sharing(self._serial if len(runs) > 1 else None, jobs)

    @contextmanager
    def _plant(self, sample: Sample | None, setting: Setting | None = None) -> Iterator[Trajectory]:
        parameters, near = self._plant_data(sample)
        if near is None and setting is None:
            yield self._truth
        else:
            with open_plant(self._model, parameters, near, self.runner.tolerance, setting) as plant:
                yield plant

    @cached_property
    def _truth(self) -> Trajectory:
        """The true plant. All runs use this one trajectory, and so share its factorisation."""
        plant = open_plant(self._model, self._problem.values, None, self.runner.tolerance)
        return self._stack.enter_context(plant)

    def _responses(self, span: float) -> Array:
        """How far each input moves the state in one implicit Euler step of the length `span`."""
        model, nominal = self._model, self._nominal
        at = nominal.state + self._start, nominal.parameters, nominal.input
        moves = np.zeros((len(nominal.state), len(nominal.input)))
        with suppress(NumericalError), closing(model.linearise(*at, span)) as solver:
            moves = solver.solve(span * model.inputs(*at))
            if self.store.lifts.shape[1]:  # what an input moves at once is no part of the state
                gains = self._setting.amplification(nominal.parameters)
                moves -= self.store.lifts[:, : len(nominal.input)] * gains
        return moves

    @cached_property
    def _moves(self) -> Array:
        return self._responses(self._setting.dt)

    def _dither(self) -> Array:
        return input_sizes(self._model, self._moves, self._start, self.runner.largest_input)

    def follow_truth(self) -> None:
        """Runs the true plant once, under SDRE feedback or without control."""
        with closing(self._model.gain_solver()) as solver, self._plant(None) as plant:

            def sdre(plant: Trajectory) -> Array:
                return solver.gain(plant.state, plant.target)

            gain = sdre if self._kind == "sdre" else None
            self.runner.follow(plant, Run(gain, self._shift, whole=True))

    def follow_samples(self) -> None:
        """Runs the LQR gains of the sampled linearisations, on the true plant or the samples'
        own."""
        setting = self._setting
        values = sampling.choose_samples(self._problem, setting, self._kind)
        targets = sampling.find_targets(self._model, self._nominal, values)
        found = [target for target in targets if target is not None] or [self._nominal]
        most = _FEW if self._brief else 0
        tried = sampling.farthest_first(self._truth.targets(0.0), found) if most else found
        check = self._require_stabilisable
        if not most:  # or else the plant's own gain comes first, and is the test
            check()
        self._samples = sampling.find_gains(
            self._model, tried, self._start, self._progress, most, check
        )
        if len(self._samples) == most:
            tried = tried[: tried.index(self._samples[-1].target)]
        failed = self._follow_gains()
        self._add_targets(found)
        self._excite_unstable_modes(max(self._samples, key=lambda sample: sample.rate))
        if self._kind == "lqr+adjoint":
            for k, sample in enumerate(self._samples):
                self._progress("Adjoints", k, len(self._samples))
                add_adjoints(self._model, self.store, sample, self._start)

        usable = [sample.target for sample in (*self._samples, *failed)]
        unsteady = [mu for mu, target in zip(values, targets, strict=True) if target is None]
        unstabilised = [target.parameters for target in tried if target not in usable]
        for why, lost in {
            "have no steady state": unsteady,
            "cannot be stabilised by these actuators": unstabilised,
            "fail in their first step": [sample.target.parameters for sample in failed],
        }.items():
            if lost:
                message = (
                    f"{len(lost)} of the {len(values)} snapshot samples {why} and were left out "
                    f"({sampling.listing(setting, values, lost)})."
                )
                if why.startswith("cannot") and self._kind != "sampled":
                    self.notes.append(message)  # the true plant is known to be none of them
                else:
                    self.log.add(why, f"{message} If the plant cannot be there, narrow the bounds.")

    def _require_stabilisable(self) -> None:
        """Refuses a true plant that no feedback can hold, whatever the samples allow."""
        if self._kind != "sampled":
            target = self._truth.targets(0.0)
            try:
                require_stabilisable(self._model, target, target.state + self._start)
            except NumericalError as error:
                raise type(error)(f"At t = 0: {error}") from None

    def _follow_gains(self) -> list[Sample]:
        """Runs each sample's gain. Drops the samples whose runs failed, and returns them."""
        model, samples, shift = self._model, self._samples, self._shift
        runs = [(sample, Run(sample.gain, shift)) for sample in samples]
        # Too few do not show how the plant answers other inputs, nor what a wrong target does.
        others = samples if len(samples) < 4 else samples[: 0 if model.at_rest else 1]
        others = samples[:1] if self._brief else others
        runs += [(sample, Run(2 * sample.gain, shift)) for sample in others]
        runs += [(sample, Run(sample.gain, shift, delay=3)) for sample in others]
        self.runner.total, failed = len(runs), {}
        if self._kind != "sampled":
            self._truth.targets(0.0)  # its failure is no sample's
        with self._sharing(runs):
            for k, (sample, run) in enumerate(runs):
                try:
                    with self._plant(sample) as plant:
                        self.runner.follow(plant, run)
                except (NumericalError, InputError) as error:
                    if k < len(samples):
                        failed[k] = error
        if len(failed) == len(samples):
            where = " Check the bounds, from which they are drawn." * bool(self._setting.bounds)
            raise type(failed[0])(f"{failed[0]} Every snapshot sample fails so.{where}")
        self._samples = [sample for k, sample in enumerate(samples) if k not in failed]
        return [samples[k] for k in failed]

    def _add_targets(self, targets: list[Target]) -> None:
        """Stores the targets that an estimate may lead to: at the samples and the ends of the
        bounds."""
        model, setting = self._model, self._setting
        if model.at_rest and not setting.has_setpoints and not self._others:
            return
        times = setting.moments(200 if setting.varying or setting.has_setpoints else 1)
        middle = (setting.lower + setting.upper) / 2
        distinct = {
            (setting.complete(middle, t).tobytes(), setting.setpoints_at(t).tobytes()): t
            for t in times
        }
        times = np.array(list(distinct.values()))
        times = times[np.unique(np.rint(np.linspace(0, len(times) - 1, 5)).astype(int))]
        requests = [(t, setting.setpoints_at(t)) for t in times]
        requests += [(0.0, other.setpoints_at(0.0)) for other in self._others]
        ends = [
            np.where(np.arange(len(middle)) == j, bound, middle)
            for j in range(min(len(middle), 6))
            for bound in (setting.lower, setting.upper)
        ]
        starts = [(t, t.parameters[setting.unknown]) for t in targets]
        with closing(SteadyStates(model)) as steady:
            for near, unknown in starts + [(self._nominal, end) for end in ends]:
                steady.resume(near)
                for time, setpoints in requests:
                    with suppress(NumericalError, InputError):
                        self.store.add_target(steady.at(setting.complete(unknown, time), setpoints))

    def _excite_unstable_modes(self, sample: Sample) -> None:
        """Adds runs from unstable modes that the snapshots lack, as they do when the start has
        another symmetry."""
        model, W, K = self._model, sample.unstable, sample.gain
        for draw in range(min(W.shape[1], 6)):
            # A random field's projection does not depend on which eigenvectors were found.
            noise = model.mass(normal(model.space.layout.keys, draw))
            mix = W @ model.ranks.dot(W, noise)
            if self.store.outside(mix, 1e-3) > 0.05 and not model.constrained:
                shift = self._start + 0.3 * mix * model.norm(self._start) / model.norm(mix)
                self._try(sample, [Run(K, shift), Run(2 * K, shift, delay=3)])

    def _try(self, sample: Sample | None, runs: list[Run]) -> None:
        self.runner.total += len(runs)
        jobs = [(sample, run) for run in runs]
        with suppress(NumericalError), self._plant(sample) as plant, self._sharing(jobs):
            for run in runs:
                with suppress(NumericalError):
                    self.runner.follow(plant, run)

    def _central(self) -> Sample:
        """The sample nearest to the middle of the bounds."""
        model, setting = self._model, self._setting
        if not self._samples:
            self._samples = sampling.find_gains(model, [self._nominal], self._start, self._progress)
        width = setting.upper - setting.lower
        offsets = [
            (s.target.parameters - setting.middle)[setting.unknown] / width for s in self._samples
        ]
        return self._samples[
            from_first(model.ranks, int, np.argmin(np.linalg.norm(offsets, axis=1)))
        ]

    def follow_extras(self) -> None:
        """Runs the user's own starts and setpoints. A failure for the central sample is an
        error."""
        if not (self._starts or self._others):
            return
        model, central = self._model, self._central()
        for sample in [central, *(s for s in self._samples[:3] if s is not central)]:
            gain = sample.gain
            self.runner.total += len(self._starts) + len(self._others)
            with suppress(*(() if sample is central else (NumericalError, InputError))):
                with self._plant(sample) as plant:
                    here = plant.targets(0.0).state
                    for start in self._starts:
                        self.runner.follow(plant, Run(gain, start - here * (not model.relative)))
                for setting in self._others:
                    with self._plant(sample, setting) as plant:
                        self.runner.follow(plant, Run(gain, here - plant.targets(0.0).state))

    def excite_inputs(self) -> None:
        """Adds a run with random inputs if the snapshots lack the response to an input, or there
        are setpoints or limits. With those, it also stores the inputs' steady responses."""
        setting, most = self._setting, 0.7 if self._kind == "uncontrolled" else 0.05
        used = [x for x in self._moves.T if self._model.norm(x)]
        steered = setting.has_setpoints or bool(setting.limits)
        if any(self.store.outside(x, 1e-5) > most for x in used) or steered:
            sample = self._samples[0] if self._samples else None
            gain = sample.gain if sample else None
            self._try(sample, [Run(gain, self._start, dither=self._dither())])
        for x in self._responses(1e4 * setting.t_end).T if steered else ():
            self.store.add(x)

    def follow_upsets(self) -> Upsets | None:
        """Adds the snapshots of the upsets, unless the options leave them out."""
        named = self._options.snapshots is not None and self._kind != "sampled"
        if self._options.upsets == 0 or (named and self._options.upsets is None):
            return None
        sample = self._central()
        upsets = Upsets(self._model, self.store, self._options.upsets)
        upsets.add_adjoints(self._nominal, self._samples)
        upsets.add_input_moments(self._nominal)
        shifts, dither = enumerate(upsets.shifts(self._start), start=1), self._dither()
        runs = [Run(sample.gain, shift, main=False, dither=dither, seed=k) for k, shift in shifts]
        self._try(sample, runs)
        return upsets


def _each(given: Any) -> list[Any]:
    return [] if given is None else list(given)
