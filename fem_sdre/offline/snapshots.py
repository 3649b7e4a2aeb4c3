"""The snapshot sets: which trajectories the reduced model learns from."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from fem_sdre.core.errors import NumericalError, RiccatiError, WarningLog
from fem_sdre.core.model import Progress, Setting, l2_norm
from fem_sdre.core.noise import normal
from fem_sdre.core.ranks import Array
from fem_sdre.core.trajectory import Trajectory
from fem_sdre.full.model import FullModel
from fem_sdre.offline.pod import IncrementalPod
from fem_sdre.problem.statement import Problem

_SAMPLE_REACH = 1e-3
"""A mesh that barely breaks a symmetry leaves a reach below this, and a useless, huge gain."""
_GROWTH = 10.0
"""A trajectory is followed until it has grown this much: the controller will not go there."""

Feedback = Callable[[Trajectory], Array | None]


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Compressed snapshots of `problem`, from `collect_snapshots`. They stay distributed."""

    problem: Problem
    pod: IncrementalPod
    states: Array
    """Which snapshots are states of the plant, and not of its adjoint."""
    warnings: tuple[str, ...]

    @property
    def singular_values(self) -> Array:
        return self.pod.singular_values


def draw_samples(setting: Setting, count: int) -> Array:
    """A Latin hypercube in the bounds: of 50 fixed draws, the one most evenly spread."""
    if not len(setting.unknown):
        return setting.complete(np.empty(0))[None]
    random = np.random.default_rng(0)
    levels = np.tile((np.arange(count) + 0.5) / count, (len(setting.unknown), 1))

    def closest_pair(design: Array) -> float:
        return np.linalg.norm(design[:, None] - design, axis=2)[np.triu_indices(count, 1)].min()

    design = max((random.permuted(levels, axis=1).T for _ in range(50)), key=closest_pair)
    width = setting.upper - setting.lower
    return np.array([setting.complete(setting.lower + width * row) for row in design])


def collect(
    problem: Problem, model: FullModel, kind: str, tolerance: float, progress: Progress
) -> Snapshots:
    collector = _Collector(problem, model, tolerance, progress)
    if kind == "uncontrolled":
        collector.follow_truth([lambda plant: None], whole=True)
    elif kind == "sdre":
        with closing(model.gain_solver()) as solver:
            collector.follow_truth(
                [lambda plant: solver.gain(plant.state, problem.values(plant.time))], whole=True
            )
    else:
        collector.follow_samples(kind)
    return Snapshots(problem, collector.pod, np.array(collector.states), collector.log.messages)


class _Collector:
    def __init__(
        self, problem: Problem, model: FullModel, tolerance: float, progress: Progress
    ) -> None:
        self._problem, self._model, self._progress = problem, model, progress
        self._newton, self._brief = max(tolerance / 10, 1e-13), tolerance > 1e-10
        self.pod = IncrementalPod(model.mass, len(model.initial), model.ranks, tolerance)
        self.states: list[bool] = []
        self.log = WarningLog(speak=False)
        self._start = model.initial if model.ranks.norm(model.initial) else self._disturbance()
        self._done, self._total, self._peak = 0, 1, 0.0

    def _disturbance(self) -> Array:
        """Stands in for a zero initial state: a small response to the inputs and outputs."""
        model, zero = self._model, self._model.initial
        mu = model.setting.complete((model.setting.lower + model.setting.upper) / 2)
        no_input = np.zeros(len(model.setting.control_weight))
        with closing(model.linearise(zero, mu, no_input, model.setting.dt)) as solver:
            x = solver.solve(np.hstack([model.inputs(zero), model.C.T]))
        x = x @ (1 / np.maximum(model.ranks.sum(abs(x).sum(axis=0)), 1e-300))
        return 0.01 * x / max(model.ranks.everyones(abs(x).max(initial=0.0)))

    def _add(self, x: Array, is_state: bool = True) -> float:
        new = self.pod.add(x)
        self.states += [is_state] * (len(self.pod.lengths) - len(self.states))
        return new

    def _follow(self, plant: Trajectory, feedback: Feedback, whole: bool, start: Array) -> None:
        steps, familiar = self._model.setting.steps, 0
        plant.restart(start)
        self._add(plant.state)
        for step in range(steps):
            self._progress("Snapshots", self._done * steps + step, self._total * steps)
            try:
                plant.advance(gain=feedback(plant))
            except NumericalError as error:
                if step == 0 or isinstance(error, RiccatiError):
                    raise type(error)(f"In a snapshot at t = {plant.time:g}: {error}") from None
                when = f"t = {plant.time:g}"
                self.log.add("short", f"A snapshot trajectory blew up at {when}, and ends there.")
                break
            # A sample's run ends once it repeats what the others have shown.
            seen = self._add(plant.state) < 10 * self.pod.tolerance and plant.norm < self._peak
            familiar, self._peak = familiar + 1 if seen else 0, max(self._peak, plant.norm)
            repeats = self._brief and familiar >= 8 and step >= steps // 3
            if not whole and (repeats or plant.norm > _GROWTH * plant.initial_norm):
                break
        self._done += 1

    def follow_truth(self, feedbacks: list[Feedback], whole: bool = False) -> None:
        self._total = len(feedbacks)
        with self._plant(None) as plant:
            for feedback in feedbacks:
                self._follow(plant, feedback, whole, self._start)

    def _plant(self, mu: Array | None) -> closing[Trajectory]:
        """The model at `mu`, or the true plant."""
        values = self._problem.values if mu is None else lambda time: mu
        return closing(Trajectory(self._model, values, self._newton))

    def follow_samples(self, kind: str) -> None:
        """LQR gains of the sampled linearisations, on the true plant or on the samples' own."""
        gains, least_stable = self._gains(self._samples(kind))
        runs = [(mu, _constant(K)) for mu, K in gains]
        if len(runs) < 4:  # too few to show how the plant answers other inputs
            runs += [(mu, _constant(2 * K)) for mu, K in gains]
            runs += [(mu, _constant(K, late=3)) for mu, K in gains]
        if kind == "sampled":
            self._total = len(runs)
            for mu, feedback in runs:
                with self._plant(mu) as plant:
                    self._follow(plant, feedback, False, self._start)
        else:
            self.follow_truth([feedback for _, feedback in runs])
        self._stir(kind, *least_stable)
        if kind == "lqr+adjoint":
            for k, (mu, K) in enumerate(gains):
                self._progress("Adjoints", k, len(gains))
                self._adjoint(mu, K)

    def _stir(self, kind: str, mu: Array, K: Array, W: Array) -> None:
        """A symmetric start never shows an unstable mode of another symmetry. Add runs that do."""
        model = self._model
        for draw in range(min(W.shape[1], 6)):
            # A random field's projection does not depend on which eigenvectors were found.
            mix = W @ model.ranks.dot(W, model.node_volumes * normal(model.keys, draw))
            if self.pod.outside(mix, 1e-3) > 0.05:
                start = self._start + 0.3 * mix * l2_norm(model, self._start) / l2_norm(model, mix)
                self._total += 2
                with self._plant(mu if kind == "sampled" else None) as plant:
                    for feedback in (_constant(K), _constant(2 * K, late=3)):
                        self._follow(plant, feedback, False, start)

    def _samples(self, kind: str) -> Array:
        setting = self._model.setting
        if kind == "sampled":
            return draw_samples(setting, min(4 + 3 * len(setting.unknown), 16))
        if not self._problem.samples:
            return draw_samples(setting, min(3 + 2 * len(setting.unknown), 12))
        middle = setting.complete((setting.lower + setting.upper) / 2)
        return np.array(
            [
                [sample.get(name, value) for name, value in zip(setting.names, middle, strict=True)]
                for sample in self._problem.samples
            ]
        )

    def _gains(self, samples: Array) -> tuple[list[tuple[Array, Array]], tuple[Array, ...]]:
        """The samples that can be stabilised, with gains just good enough to excite a plant. Also
        the least stable of them, with its gain and its unstable modes."""
        model, names = self._model, self._model.setting.names
        # If no linearisation at zero will do, as where B(0) = 0, the initial state's may.
        for x, reach in ((0 * self._start, _SAMPLE_REACH), (self._start, 1e-3 * _SAMPLE_REACH)):
            gains, left_out, fastest = [], [], -np.inf
            with closing(model.gain_solver(tolerance=0.02, least_reach=reach)) as solver:
                for k, mu in enumerate(samples):
                    self._progress("Sample gains", k, len(samples))
                    try:
                        gains.append((mu, solver.gain(x, mu)))
                    except RiccatiError as error:
                        left_out.append(mu)
                        failure = error
                        continue
                    modes = solver.riccati.modes
                    if modes.rates.max() > fastest:
                        fastest = modes.rates.max()
                        least_stable = *gains[-1], modes.W[:, : modes.unstable]
            if gains:
                break
        else:
            raise type(failure)(f"At t = 0, no snapshot sample has a gain. {failure}")
        if left_out:
            varied = np.flatnonzero(np.ptp(samples, axis=0))
            listing = "; ".join(
                ", ".join(f"{names[j]} = {mu[j]:.4g}" for j in varied) for mu in left_out
            )
            self.log.add(
                "left out",
                f"{len(left_out)} of the {len(samples)} snapshot samples cannot be stabilised by "
                f"these actuators and were left out ({listing}).",
            )
        return gains, least_stable

    def _adjoint(self, mu: Array, K: Array) -> None:
        """-M p' = A^T p - M x with p(T) = 0, along the sample's linear closed loop, in 30 steps."""
        model, zero = self._model, 0 * self._start
        count = min(30, model.setting.steps)
        shift, A = count / model.setting.t_end, model.operator(zero, mu)
        with closing(model.pencil(max(self._newton, 1e-10))) as pencil:
            with closing(A.transposed()) as AT:
                pencil.freeze(AT)
            response = pencil.solve(shift, model.inputs(zero))
            response = response @ np.linalg.inv(np.eye(len(K)) + model.ranks.sum(K @ response))
            states = [self._start]
            for _ in range(count - 1):
                free = pencil.solve(shift, shift * model.mass(states[-1]))
                states.append(free - response @ model.ranks.sum(K @ free))
            pencil.freeze(A)
            p = zero
            while states:
                p = pencil.solve(shift, model.mass(shift * p - states.pop()))
                self._add(p, is_state=False)


def _constant(K: Array, late: int = 0) -> Feedback:
    return lambda plant: K if plant.steps >= late else None
