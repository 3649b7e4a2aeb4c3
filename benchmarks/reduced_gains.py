"""Reduced gains against Slycot, and the online stage against SciPy and against itself."""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import scipy.linalg
from slycot import sb02md

import fem_sdre as fs
from benchmarks.measure import BUILT_IN, GAIN_ERROR, Finding, best_of, relative_error, require
from fem_sdre.dynamics.model import Target
from fem_sdre.riccati.dense.solvers import WarmRiccati, inverse_root

Equations = tuple[list[np.ndarray], np.ndarray, np.ndarray]


@cache
def _reduced(name: str, rank: int, cells: int = 100) -> tuple[fs.Problem, fs.ReducedModel]:
    """The adjoint snapshots are there to hold as many directions as the paper's ranks."""
    problem = BUILT_IN[name](cells=cells)
    model = fs.reduce(problem, snapshots="lqr+adjoint", rank=rank)
    require(model.rank == rank, f"{name} has rank {model.rank}, not {rank}")
    return problem, model


def _equations(problem: fs.Problem, model: fs.ReducedModel) -> Equations:
    run = fs.run(problem, model=model, known=True, plant="reduced", keep_states=True)
    target = Target(model.guess, np.zeros(model.setting.inputs), problem.values(0), zero=True)
    operators = [model.operator(model.basis.project(x), target) for x in run.states[:-1]]
    return operators, model.equations.B @ inverse_root(model.setting.control_weight), model.Q


def _ours(operators: list[np.ndarray], B: np.ndarray, Q: np.ndarray) -> list[np.ndarray]:
    solver = WarmRiccati()
    return [solver.solve(A, B, Q) @ B for A in operators]


def _slycot(operators: list[np.ndarray], B: np.ndarray, Q: np.ndarray) -> list[np.ndarray]:
    G = B @ B.T
    return [sb02md(len(A), A.copy(), G, Q.copy(), "C")[0] @ B for A in operators]


def _scipy(operators: list[np.ndarray], B: np.ndarray, Q: np.ndarray) -> list[np.ndarray]:
    return [scipy.linalg.solve_continuous_are(A, B, Q, np.eye(B.shape[1])) for A in operators]


def reduced_gains() -> Iterator[Finding]:
    for name, rank in (("allen-cahn", 19), ("advection", 19), ("advection", 84)):
        equations = _equations(*_reduced(name, rank))
        # In turns, since the machine's speed changes within a second.
        rounds = [[best_of(1, partial(f, *equations)) for f in (_ours, _slycot)] for _ in range(15)]
        ours, peer = np.min([[seconds for seconds, _ in pair] for pair in rounds], axis=0)
        gains, exact = (found for _, found in rounds[0])
        error = max(map(relative_error, gains, exact))
        require(error <= GAIN_ERROR, f"{name} at rank {rank}: the gain is off by {error:.1e}")
        detail = f"{1e3 * ours:.1f} ms against {1e3 * peer:.0f} ms; error {error:.1e}"
        what = f"reduced gains, {name}, rank {rank}: times faster than Slycot"
        yield Finding(what, peer / ours, 5, detail)


def _online(problem: fs.Problem, model: fs.ReducedModel) -> float:
    result = fs.run(problem, model=model, plant="reduced")
    error = abs(result.means[-1] / problem.values(0) - 1).max()
    require(error < 1e-3 and result.decay < 0.05, f"the parameters are off by {error:.1e}")
    return result.seconds["online"]


def online_stage() -> Iterator[Finding]:
    for name in BUILT_IN:
        case = _reduced(name, 19)
        ours = min(_online(*case) for _ in range(5))
        peer, _ = best_of(5, partial(_scipy, *_equations(*case)))
        detail = f"{1e3 * ours:.0f} ms against {1e3 * peer:.0f} ms"
        what = f"online stage, {name}, rank 19: times faster than 120 SciPy solves"
        yield Finding(what, peer / ours, 1, detail)
    cases = _reduced("allen-cahn", 19), _reduced("allen-cahn", 19, cells=316)
    small, large = np.min([[_online(*case) for case in cases] for _ in range(5)], axis=0)
    detail = f"{1e3 * large:.0f} ms against {1e3 * small:.0f} ms"
    yield Finding("online stage: time on 10 times the unknowns", large / small, 1.2, detail, True)
