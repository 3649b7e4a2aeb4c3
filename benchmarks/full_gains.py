"""Full-order gains, and the whole default command, against pyMOR's RADI."""

import time
from collections.abc import Iterator
from contextlib import closing
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse
from pymor.core.logger import set_log_levels
from pymor.solvers.matrix_equations.equations import RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver
from slycot import sb02md

import fem_sdre as fs
from benchmarks.measure import (
    BUILT_IN,
    GAIN_ERROR,
    Finding,
    best_of,
    command,
    relative_error,
    require,
)
from benchmarks.problems import WIDER
from fem_sdre.full.model import FullModel
from fem_sdre.simulation.inspection import first_target

SAMPLED_STEPS = (0, 5, 20, 50, 85, 119)
REFERENCE_COSTS = {"allen-cahn": 0.11362, "advection": 0.15702}
DENSE, COLUMNS = 1500, 2000
"""The most unknowns for a dense reference, and the most columns of RADI's factor. With many outputs
its shifts can stall, and it would take hours to give up."""


def _scipy(matrix: Any) -> scipy.sparse.csc_matrix:
    starts, columns, values = matrix.mat.getValuesCSR()
    return scipy.sparse.csr_matrix((values, columns, starts)).tocsc()


def _radi(
    A: Any, E: Any, B: np.ndarray, C: np.ndarray, R: np.ndarray, tol: float
) -> tuple[np.ndarray, bool]:
    """The gain, and whether RADI was stopped short of `tol`."""
    equation, most = RiccatiEquation.from_matrices(A, E, B, C, R=R, trans=True), COLUMNS // len(C)
    Z = equation.solve_lr(RADIRiccatiSolver(radi_tol=tol, radi_maxiter=most)).to_numpy()
    return np.linalg.solve(R, (B.T @ Z) @ (E.T @ Z).T), Z.shape[1] >= most * len(C)


def _exact(A: Any, E: Any, B: np.ndarray, C: np.ndarray, R: np.ndarray) -> np.ndarray:
    if len(B) <= DENSE:
        A, B = (np.linalg.solve(E.toarray(), part) for part in (A.toarray(), B))
        weighted = np.linalg.solve(R, B.T)
        return weighted @ sb02md(len(A), A, B @ weighted, C.T @ C, "C")[0]
    gain, stopped = _radi(A, E, B, C, R, 1e-11)
    require(not stopped, "RADI gave no reference gain")
    return gain


def _ours(problem: fs.Problem, states: np.ndarray, tol: float = GAIN_ERROR) -> list[np.ndarray]:
    """From the problem alone: spaces, assembly and factorisations are all timed."""
    with FullModel(problem) as model, closing(model.gain_solver(tol)) as solver:
        target = first_target(problem, model, None)
        return [solver.gain(x, target) for x in states]


@cache
def _compare(name: str) -> tuple[float, float, str]:
    """Our seconds and RADI's for the whole trajectory, and how they were found."""
    set_log_levels({"pymor": "ERROR"})
    problem = (BUILT_IN | WIDER)[name]()
    states = fs.run(problem, controller="full", known=True, keep_states=True).states[:-1]
    steps = SAMPLED_STEPS if name in BUILT_IN else SAMPLED_STEPS[::2]
    ours, gains = best_of(3, partial(_ours, problem, states))
    with FullModel(problem) as model:
        target = first_target(problem, model, None)
        B = model.inputs(target.state, target.parameters, target.input)
        fixed = _scipy(model.M), B, model.costs.C, problem.setting.control_weight
        operators = [_scipy(model.operator(states[i], target)) for i in steps]
    exact = [_exact(A, *fixed) for A in operators]
    finer = _ours(problem, states, 0.01 * GAIN_ERROR)  # for the steps between those
    error = max(map(relative_error, [*gains, *(gains[i] for i in steps)], [*finer, *exact]))
    require(error <= GAIN_ERROR, f"{name}: our gain is off by {error:.1e}")
    for tol in 10 ** -np.arange(1, 11, 0.5):
        seconds, worst = [], 0.0
        for A, K in zip(operators, exact, strict=True):
            start = time.perf_counter()
            gain, stopped = _radi(A, *fixed, tol)
            seconds.append(time.perf_counter() - start)
            worst = max(worst, relative_error(gain, K))
            if worst > GAIN_ERROR and not stopped:
                break
        else:
            break
    peer = float(np.median(seconds)) * len(states)
    how = f"at tolerance {tol:.0e}" if worst <= GAIN_ERROR else "stopped, so it needs longer still"
    return ours, peer, f"errors {error:.1e} and {worst:.1e}, RADI {how}"


def _gains(targets: dict[str, float]) -> Iterator[Finding]:
    for name, target in targets.items():
        ours, peer, how = _compare(name)
        detail = f"{ours:.2f} s against {peer:.0f} s; {how}"
        yield Finding(f"full gains, {name}: times faster than RADI", peer / ours, target, detail)


def full_gains() -> Iterator[Finding]:
    return _gains({"allen-cahn": 100, "advection": 70})


def wider_gains() -> Iterator[Finding]:
    return _gains(dict.fromkeys(WIDER, 30))


def whole_command() -> Iterator[Finding]:
    for name in BUILT_IN:
        peer = _compare(name)[1]
        summary = min((command(name) for _ in range(3)), key=lambda summary: summary["wall"])
        require(abs(summary["cost"] / REFERENCE_COSTS[name] - 1) < 3e-3, f"{name}'s cost")
        detail = f"{summary['wall']:.1f} s against {peer:.0f} s"
        what = f"default command, {name}: times faster than 120 RADI solves"
        yield Finding(what, peer / summary["wall"], 3, detail)
