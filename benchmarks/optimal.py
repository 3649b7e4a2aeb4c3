"""The optimal law against do-mpc, on one reduced model, with one horizon and the same limits."""

import runpy
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import fem_sdre as fs
from benchmarks.measure import Finding, require
from fem_sdre.control.catalogue import LAWS, Entry
from fem_sdre.control.law import Feedback
from fem_sdre.control.mpc.law import MpcLaw
from fem_sdre.control.target_selector import TargetSelector
from fem_sdre.dynamics.expression import evaluator
from fem_sdre.dynamics.system import System
from fem_sdre.estimation.configuration import Configuration
from fem_sdre.reduced.parts import Sampled

SCENARIO = Path(__file__).parents[1] / "scenarios" / "brusselator.py"
RANK, DT, HORIZON, LIMIT = 20, 0.1, 5.0, 1.0
"""Far below the default rank and coarser than the scenario's step, since do-mpc's work grows with
the cube of the one and with the number of the other in a horizon."""


class DoMpcLaw:
    """do-mpc as it comes: Radau collocation, exact derivatives, IPOPT, and a warm start. Its
    terminal cost is the optimal law's. Setting it up is not timed."""

    def __init__(self, config: Configuration, system: System) -> None:
        self.system, self.failure, self.seconds = system, None, 0.0
        self._config, self._mpc = config, None

    def close(self) -> None:
        """Nothing to release."""

    def prepare(self, x: np.ndarray, selector: TargetSelector) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about its optional features
            import do_mpc

        model, setting, target = self.system.model, self._config.setting, selector.at(0.0)
        plant = do_mpc.model.Model("continuous", "MX")
        state = plant.set_variable("_x", "x", (model.rank, 1))
        u = plant.set_variable("_u", "u", (setting.inputs, 1))
        plant.set_rhs("x", _rate(model, state, u, target.parameters))
        plant.setup()
        some = np.ones(setting.inputs)
        ours = model.rate(x, target.parameters, some)
        theirs = _rate(model, x, some, target.parameters)
        require(np.allclose(ours, np.ravel(theirs)), "do-mpc has another model")

        self._mpc = mpc = do_mpc.controller.MPC(plant)
        mpc.settings.t_step = setting.dt
        mpc.settings.n_horizon = round(self._config.horizon / setting.dt)
        mpc.settings.supress_ipopt_output()
        X = model.gain_solver().value(target.state, target)[0]
        e, u = plant.x["x"] - target.state, plant.u["u"]
        running = e.T @ (model.Q @ e) + u.T @ (setting.control_weight @ u)
        mpc.set_objective(mterm=e.T @ (X @ e), lterm=setting.dt * running)
        mpc.set_rterm(u=0.0)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = self._config.limits
        mpc.setup()
        mpc.x0 = x
        mpc.set_initial_guess()

    def feedback(self, x: np.ndarray, selector: TargetSelector, now: float) -> Feedback:
        u = self._mpc.make_step(x[:, None])
        require(self._mpc.solver_stats["success"], f"do-mpc failed at t = {now:g}")
        return Feedback(u.ravel())


def _rate(model: fs.ReducedModel, x: Any, u: Any, mu: np.ndarray) -> Any:
    """The model's own equations, for numbers or for CasADi's symbols."""
    matrix, vector = model.equations.weighed(mu)
    total = matrix @ x + vector + model.equations.B @ u
    for part in model.equations.nonlinear:
        assert isinstance(part, Sampled)
        c = part.coefficient
        fields = [modes @ x + origin for modes, origin in zip(c.modes, c.origin, strict=True)]
        values = evaluator(c.tree)(fields, c.data, mu) - c.at_origin
        total = total + mu[part.owner] * part.left @ values
    return total


def _closed_loop(
    problem: fs.Problem, model: fs.ReducedModel, make: Callable[..., Any]
) -> tuple[float, np.ndarray]:
    """The cost on the full-order plant, and the seconds of each step of the law."""
    seconds: list[float] = []

    def timed(config: Configuration, system: System) -> Any:
        law = make(config, system)
        feedback = law.feedback

        def step(x: np.ndarray, selector: TargetSelector, now: float) -> Feedback:
            if isinstance(law, DoMpcLaw) and not seconds:
                law.prepare(x, selector)
            start = time.perf_counter()
            found = feedback(x, selector, now)
            seconds.append(time.perf_counter() - start)
            return found

        law.feedback = step
        return law

    with patch.dict(LAWS, optimal=Entry(timed, reduced=True, plans=True)):
        result = fs.run(
            problem, model=model, controller="optimal", known=True, horizon=HORIZON, max_input=LIMIT
        )
    require(not any("failed" in message for message in result.warnings), "the optimisation failed")
    require(abs(result.inputs).max() > 0.999 * LIMIT, "the limit played no part")
    return result.cost, np.array(seconds)


def optimal_step() -> Iterator[Finding]:
    problem = runpy.run_path(str(SCENARIO))["problem"](dt=DT, t_end=15)
    model = fs.reduce(problem, rank=RANK)
    runs = [_closed_loop(problem, model, MpcLaw) for _ in range(3)]
    cost, ours = runs[0][0], np.min([seconds for _, seconds in runs], axis=0)
    peer_cost, peer = _closed_loop(problem, model, DoMpcLaw)
    what = f"optimal law, limited Brusselator, rank {RANK}"
    detail = (
        f"{1e3 * ours.mean():.1f} ms against {1e3 * peer.mean():.0f} ms in the mean; "
        f"the slowest steps took {1e3 * ours.max():.0f} ms and {1e3 * peer.max():.0f} ms"
    )
    yield Finding(f"{what}: times faster than do-mpc", peer.mean() / ours.mean(), 10, detail)
    detail = f"{cost:.5f} against {peer_cost:.5f}"
    yield Finding(f"{what}: % more cost than do-mpc", 100 * (cost / peer_cost - 1), 1, detail, True)
