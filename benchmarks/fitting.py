"""The fit: its speed against SciPy's least squares, its error bars, and its choice of terms."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from ufl import grad, inner

import fem_sdre as fs
from benchmarks.measure import ROOT, Finding, best_of, require
from fem_sdre.dynamics import Forcing
from fem_sdre.dynamics.stepper import SteppedSystem
from fem_sdre.full.model import FullModel
from fem_sdre.support.threads import single_thread

sys.path.insert(0, str(ROOT / "tests"))
import logged
import measured

PLATE = {f"k{j}": k for j, k in enumerate((0.04, 0.11, 0.06, 0.09, 0.03, 0.14))}
PLATE |= {"loss": 0.4, "cubic": 0.15, "left": 1.3, "right": 0.7}


def _plate() -> fs.Problem:
    """Six patches of their own conductivity, a cubic loss, and two heaters of unknown strength."""
    corners = product((0, 1 / 3, 2 / 3), (0, 0.5))
    patches = [fs.Box((x, y), (x + 1 / 3, y + 0.5)) for x, y in corners]
    terms = [
        fs.Term(f"k{j}", lambda T, v: -inner(grad(T), grad(v)), region=patch)
        for j, patch in enumerate(patches)
    ]
    terms += [fs.Term("loss", lambda T, v: -T * v), fs.Term("cubic", lambda T, v: -(T**3) * v)]
    heaters = {"left": fs.Box((0.1, 0.2), (0.3, 0.6)), "right": fs.Box((0.6, 0.5), (0.9, 0.8))}
    points = product((0.1, 0.37, 0.63, 0.9), (0.15, 0.5, 0.85))
    return fs.Problem(
        mesh=fs.unit_square(99),
        terms=terms,
        bounds={name: (0.02, 0.2) if name[0] == "k" else (0.1, 2) for name in PLATE},
        dirichlet=[],
        actuators=[fs.Actuator(box, gain=name, name=f"u {name}") for name, box in heaters.items()],
        sensors={f"s{k}": fs.Point(x) for k, x in enumerate(points)},
        initial=0,
        scheme="second-order",
        dt=0.02,
        t_end=10,
    )


def _simulate(
    model: FullModel, times: np.ndarray, inputs: np.ndarray, mu: Callable[[float], np.ndarray]
) -> np.ndarray:
    """The readings of our full model, with one second-order step from each time to the next."""
    x, sensors = model.initial, model.sensors()
    readings = [sensors.values(x, inputs[0], mu(times[0]))]
    with closing(SteppedSystem(model, "second-order", 1, 1e-9)) as system:
        for u, (t0, t1) in zip(inputs, pairwise(times), strict=False):
            x = system.advance(x, Forcing(u, mu), t0, t1)[-1].states[-1]
            readings.append(sensors.values(x, u, mu(t1)))
    return np.array(readings)


def plate_log() -> tuple[fs.Problem, fs.Log, np.ndarray, np.ndarray]:
    problem, random, times = _plate(), np.random.default_rng(0), 0.02 * np.arange(500)
    inputs = random.uniform(0, 15, (20, 2)).repeat(25, axis=0)
    with single_thread(), FullModel(problem) as model:
        mu = np.array([PLATE[name] for name in model.setting.names])
        readings = _simulate(model, times, inputs, lambda _: mu)
    readings += 0.01 * readings.std() * random.standard_normal(readings.shape)
    columns = zip([*problem.probes, "u left", "u right"], [*readings.T, *inputs.T], strict=True)
    return problem, fs.Log({name: (times, values) for name, values in columns}), inputs, readings


def fit_speed() -> Iterator[Finding]:
    problem, log, inputs, readings = plate_log()
    fs.fit(problem, log.between(0, 1))  # compiles the forms, as the peer's are
    ours, fit = best_of(1, partial(fs.fit, problem, log))
    start, count = time.perf_counter(), 0
    with single_thread(), FullModel(problem) as model:
        ends = np.log([model.setting.lower, model.setting.upper])

        def residuals(z: np.ndarray) -> np.ndarray:
            nonlocal count
            count += 1
            return (_simulate(model, log["s0"][0], inputs, lambda _: np.exp(z)) - readings).ravel()

        found = least_squares(residuals, ends.mean(axis=0), bounds=ends, diff_step=1e-5)
        theirs = dict(zip(model.setting.names, np.exp(found.x), strict=True))
    peer, gap = time.perf_counter() - start, abs(logged.scores(fit, theirs)).max()
    require(gap < 1, f"the two minima lie {gap:.2g} deviations apart")
    detail = (
        f"{ours:.1f} s against {peer:.0f} s for {count} simulations; {gap:.2g} deviations apart"
    )
    yield Finding("fit of ten parameters on 10,000 unknowns: times faster", peer / ours, 10, detail)


def fit_battery() -> Iterator[Finding]:
    if not measured.LOGS.is_dir():
        print(f"battery: skipped, since {measured.LOGS} is absent", file=sys.stderr)
        return
    problem, log = measured.battery()
    ours, fit = best_of(2, partial(fs.fit, problem, log))
    known = {"dt": 1.1, "t_end": log.end, "bounds": {}}
    with single_thread(), FullModel(replace(fit.problem, **known)) as model:
        mu, air = model.setting.middle, np.equal(model.setting.names, "air")

        def parameters(time: float) -> np.ndarray:
            return np.where(air, np.interp(time, *log["air"]), mu)

        at = model, log["core"][0], log["heat"][1][:, None], parameters
        one = best_of(2, partial(_simulate, *at))[0]
    detail = f"{ours:.1f} s, and {one:.2f} s for a simulation"
    yield Finding("fit of the battery, in simulations", ours / one, 10, detail, at_most=True)


def fit_rows() -> Iterator[Finding]:
    """The input changes in every row."""
    problem, seconds = logged.problem(logged.around(logged.ALLEN_CAHN)), []
    for rows in (500, 5000):
        log = logged.log(logged.ALLEN_CAHN, rows=rows, drive=None)
        times = log["s0"][0]
        log |= fs.Log({"u": (times, 1e-3 * np.random.default_rng(0).standard_normal(rows))})
        seconds.append(best_of(2, partial(fs.fit, problem, log))[0])
    detail = f"{seconds[0]:.1f} s for 500 rows, and {seconds[1]:.1f} s for 5,000"
    yield Finding("fit of ten times the rows", seconds[1] / seconds[0], 12, detail, at_most=True)


def fit_coverage(draws: int = 200) -> Iterator[Finding]:
    """Two plants take turns. The width is that of a bar over the errors' root mean square."""
    plants = logged.HEAT, logged.BURGERS
    for memory, rows in ((0.0, 101), (0.9, 201)):
        errors, bars = np.zeros((2, draws, 2))
        for k in range(draws):
            truth = plants[k % 2]
            log = logged.log(truth, memory=memory, seed=1000 + k, rows=rows)
            fit = fs.fit(logged.problem(logged.around(truth)), log)
            bars[k] = [estimate.std for estimate in fit.parameters.values()]
            errors[k] = logged.scores(fit, truth) * bars[k]
        held = (abs(errors) < 1.96 * bars).mean(axis=0)
        widths = np.ravel(
            [np.median(bars[k::2], 0) / np.sqrt(np.mean(errors[k::2] ** 2, 0)) for k in (0, 1)]
        )
        what = f"fit under noise of correlation {memory}"
        yield Finding(f"{what}: coverage", held.min(), 0.9, f"by parameter {held}")
        yield Finding(f"{what}: width", widths.max(), 2, f"by parameter {widths.round(2)}", True)


def _sindy(truth: dict[str, float], seed: int, threshold: float) -> Any:
    """The terms that PySINDy's weak form keeps, from the whole field at the sensors' noise."""
    import pysindy

    times, y = logged.exact(truth, drive=None)
    noisy = y + 0.01 * np.sqrt(np.mean(y**2)) * np.random.default_rng(seed).standard_normal(y.shape)
    np.random.seed(seed)
    library = pysindy.WeakPDELibrary(
        function_library=pysindy.PolynomialLibrary(5, include_bias=False),
        derivative_order=2,
        spatiotemporal_grid=np.stack(np.meshgrid(logged.X, times, indexing="ij"), axis=-1),
        include_bias=True,
        K=200,
    )
    field = [pysindy.AxesArray(noisy.T[..., None], {"ax_spatial": 0, "ax_time": 1, "ax_coord": 2})]
    columns = np.asarray(library.fit(field).transform(field)[0])
    names = [*library.get_feature_names(["y"])]
    ours = ["y_11", "y_1", "1", "y", "y^2", "y^3", "yy_1", "y^2y_1", "y^4", "y^5"]
    columns, rates = columns[:, [*map(names.index, ours)]], library.convert_u_dot_integral(field[0])
    sizes = np.linalg.norm(columns, axis=0)
    fitted = pysindy.STLSQ(threshold, alpha=0).fit(
        columns / sizes, np.asarray(rates) / np.linalg.norm(rates)
    )
    return {name for name, weight in zip(logged.TERMS, fitted.coef_[0], strict=True) if weight}


def fit_terms(seeds: int = 20) -> Iterator[Finding]:
    """PySINDy gets the same ten terms, and the best of several thresholds in hindsight."""
    for name, truth in (("Allen-Cahn", logged.ALLEN_CAHN), ("Burgers", logged.BURGERS)):
        draws = range(100, 100 + seeds)
        logs = (logged.log(truth, 12, seed=seed, drive=None) for seed in draws)
        right = sum(
            set(fs.fit(logged.library(), log, select=True).selected) == set(truth) for log in logs
        )
        peer = {
            t: sum(_sindy(truth, seed, t) == set(truth) for seed in draws) for t in (0.02, 0.1, 0.3)
        }
        detail = f"PySINDy from the whole field, by threshold: {peer}"
        yield Finding(f"true terms of {name}, in {seeds} seeds", right, 0.9 * seeds, detail)
