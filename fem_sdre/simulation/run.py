"""A simulated experiment: fills the slots of the closed loop, runs it and keeps its results."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from fem_sdre.control import tuning
from fem_sdre.control.law import RiccatiLaw
from fem_sdre.control.policy import Policy
from fem_sdre.core.checks import whole
from fem_sdre.core.errors import InputError, RiccatiError, WarningLog
from fem_sdre.core.model import Progress, no_progress
from fem_sdre.core.noise import point_keys
from fem_sdre.core.ranks import Array
from fem_sdre.core.threads import single_thread
from fem_sdre.core.trajectory import Plant
from fem_sdre.estimation import measurement
from fem_sdre.estimation.estimator import Estimator, Known
from fem_sdre.estimation.strong import StrongRegression
from fem_sdre.estimation.weak import WeakRegression
from fem_sdre.full.model import FullModel
from fem_sdre.offline.projection import Reducer, attach
from fem_sdre.offline.snapshots import Snapshots
from fem_sdre.offline.stage import reduce_model
from fem_sdre.problem.statement import Problem, require_problem
from fem_sdre.reduced.model import ReducedModel, load_model
from fem_sdre.report.folder import ResultFolder
from fem_sdre.report.result import Result
from fem_sdre.simulation.loop import closed_loop
from fem_sdre.simulation.options import LoopOptions, OfflineOptions


def run(
    problem: Problem,
    *,
    controller: str = "reduced",
    plant: str = "full",
    known: bool = False,
    model: ReducedModel | str | PathLike[str] | None = None,
    snapshots: str | Snapshots | None = None,
    rank: int | None = None,
    deim: str | None = None,
    deim_points: int | None = None,
    regression: str | None = None,
    regressor_noise: float = 0.0,
    sensor_noise: float = 0.0,
    sensors: int | ArrayLike | None = None,
    max_input: ArrayLike | None = None,
    forgetting: float = 1.0,
    initial_guess: Callable[[Array], ArrayLike] | ArrayLike | None = None,
    hold: str | None = None,
    seed: int = 0,
    keep_states: bool = False,
    out: str | PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Simulate the plant under u = -K(x; mu) x, while the unknown parameters mu are learnt.

    controller: "reduced" or "full" SDRE, "lqr" (one full-order gain, parameters known), or "none".
    plant: "full" or "reduced".
    known: use the true parameters, and learn nothing.
    model: a reduced model or its file, in place of the offline stage.
    snapshots, rank, deim, deim_points, progress: as for `reduce`.
    regression: "weak" (the default) or the paper's "strong".
    regressor_noise: the paper's noise, 0.03 for 3%. It implies the strong regression.
    sensor_noise, sensors, max_input, forgetting, initial_guess: as for `Controller`.
    hold: over a step, the "gain" (as in the paper, and the default where it can be) or the "input".
    seed: of all noise. The draws do not depend on the number of ranks.
    keep_states: keep the state at every time in the result.
    out: a folder for summary.json, history.csv, report.png and the fields for ParaView.
    """
    offline = OfflineOptions(snapshots, rank, deim, deim_points)
    options = LoopOptions(
        controller=controller,
        plant=plant,
        known=known,
        regression=regression,
        regressor_noise=regressor_noise,
        sensor_noise=sensor_noise,
        sensors=sensors,
        max_input=max_input,
        forgetting=forgetting,
        hold=hold,
        seed=seed,
        initial_guess=initial_guess,
    )
    if model is not None and offline.given:
        raise InputError(f"A given model replaces the offline stage: leave out {offline.given[0]}.")
    require_problem(problem).values(0.0)
    start, progress = time.perf_counter(), progress or no_progress
    with single_thread(), FullModel(problem) as full, ExitStack() as stack:
        experiment = _Experiment(problem, full, options)
        reducer = Reducer(full) if experiment.needs_reduced and model is None else None
        if model is not None:
            with full.ranks.together():
                saved = model if isinstance(model, ReducedModel) else load_model(model)
            experiment.use(attach(saved, full))
        folder = None if out is None else stack.enter_context(ResultFolder(out, full))
        experiment.require_stabilisable()
        if reducer is not None:
            experiment.use(reduce_model(problem, full, reducer, offline, progress))
        result = experiment.simulate(start, keep_states, folder, progress)
        if folder is not None:
            folder.finish(result, np.array([problem.values(t) for t in result.times]))
    return result


class _Experiment:
    def __init__(self, problem: Problem, full: FullModel, options: LoopOptions) -> None:
        self._problem, self._full, self._options = problem, full, options
        self._log = WarningLog(speak=full.ranks.rank == 0)
        self._learning = options.identifies and bool(problem.bounds)
        self._filters = options.sensors is not None or (self._learning and not options.is_strong)
        self.needs_reduced = self._filters or "reduced" in (options.controller, options.plant)
        self._reduced: ReducedModel | None = None
        self._limit = tuning.input_limit(options.max_input, len(problem.actuators))
        space, self._points = full.space, None
        if isinstance(options.sensors, int | np.integer):
            if whole("The number of sensors", options.sensors) > space.unknowns:
                raise InputError(f"{options.sensors} sensors do not fit on {space.unknowns} nodes.")
        elif options.sensors is not None:
            self._points = tuning.sensor_points(options.sensors, space.nodes.shape[1])
            space.grid.sampler(self._points, space.size, full.ranks)

    def use(self, reduced: ReducedModel) -> None:
        if self.needs_reduced:
            self._reduced = reduced
            for message in reduced.warnings:
                self._log.add(message, message)

    def require_stabilisable(self) -> None:
        """Asks the plant itself, since a POD basis can miss the mode that no actuator reaches."""
        full = self._full
        if self._options.controller == "none" or not full.ranks.norm(full.initial):
            return
        try:
            rate = full.growth_rate(self._problem.values(0.0))
        except RiccatiError as error:
            raise type(error)(f"At t = 0: {error}") from None
        if rate * full.setting.dt >= 1:
            self._log.add(
                "step",
                f"The plant grows at the rate {rate:.3g}, and implicit Euler damps growth that is "
                f"faster than 1 / dt. Use a dt well below {1 / rate:.2g}.",
            )

    def _sensor(self) -> measurement.Sensor:
        options, reduced = self._options, self._reduced
        noise, seed = options.sensor_noise, options.seed
        if reduced is not None and options.sensors is not None:
            points = (
                reduced.place_sensors(options.sensors) if self._points is None else self._points
            )
            return measurement.point_sensors(noise, seed, reduced.basis, points)
        if not noise:
            return measurement.exact_sensor
        if reduced is not None and options.plant == "reduced" and not options.is_strong:
            return measurement.projected_sensor(noise, seed, reduced.basis)
        return measurement.nodal_sensor(noise, seed, self._keys())

    def _keys(self) -> Array:
        return point_keys(self._full.space.nodes, self._full.ranks)

    def _estimator(self) -> Estimator:
        options, full, truth = self._options, self._full, self._problem.values
        if self._filters:
            assert self._reduced is not None
            guess = tuning.reduced_guess(self._reduced, options.initial_guess)
            known = None if self._learning else truth
            return WeakRegression(
                self._reduced, self._log, options.sensor_noise, options.forgetting, guess, known
            )
        if not self._learning:
            return Known(truth, full.setting.dt)
        if options.sensor_noise:
            self._log.add(
                "strong",
                "The strong regression differentiates the sensor noise, which biases its "
                "estimates badly. Use the weak regression.",
            )
        noise, keep = options.regressor_noise, options.forgetting
        return StrongRegression(full, full.node_volumes, self._keys(), noise, options.seed, keep)

    def _law(self) -> RiccatiLaw | None:
        kind = self._options.controller
        model = self._reduced if kind == "reduced" else self._full
        if kind == "none" or model is None:
            return None
        certain = not self._learning and bool(self._full.ranks.norm(self._full.initial))
        return RiccatiLaw(model, self._log, certain, linear=kind == "lqr")

    def simulate(
        self, start: float, keep_states: bool, folder: ResultFolder | None, progress: Progress
    ) -> Result:
        options, full, reduced = self._options, self._full, self._reduced
        basis, steps = None if reduced is None else reduced.basis, full.setting.steps
        model = reduced if reduced is not None and options.plant == "reduced" else full
        sensor, estimator = self._sensor(), self._estimator()
        rows, states, recording = [], [], 0.0
        with ExitStack() as stack:
            online = time.perf_counter()
            plant = stack.enter_context(closing(Plant(model, self._problem.values)))
            law = self._law()
            if law is not None:
                stack.callback(law.close)
            noise = options.sensor_noise
            policy = Policy(
                full.setting, estimator, law, self._log, self._learning, noise, self._limit
            )
            for row, state in closed_loop(plant, sensor, policy, basis, options.holds_gain):
                pause = time.perf_counter()
                rows.append(row)
                if keep_states:
                    states.append(state.full)
                if folder is not None:
                    folder.record(row, state)
                progress("Control", plant.steps, steps)
                recording += time.perf_counter() - pause
            seconds = {
                "offline": online - start,
                "online": time.perf_counter() - online - recording,
                "gain": 0.0 if law is None else law.seconds,
            }
        times, costs, norms, inputs, outputs, means, stds = map(np.array, zip(*rows, strict=True))
        return Result(
            cost=float(costs[-1]),
            names=full.setting.names,
            times=times,
            norms=norms,
            inputs=inputs[1:],
            outputs=outputs,
            means=means,
            stds=stds,
            unknowns=full.space.unknowns,
            rank=None if reduced is None else reduced.rank,
            seconds=full.ranks.everyones(seconds)[0],
            warnings=self._log.messages,
            nodes=full.space.nodes,
            final_state=state.full,
            states=np.array(states) if keep_states else None,
            _picture=full.space.grid.picture(state.full, full.ranks),
            _ranks=full.ranks,
        )
