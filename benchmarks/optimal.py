"""The optimal law against do-mpc, on one reduced model, with one horizon and the same limits."""

import runpy
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import fem_sdre as fs
from benchmarks.measure import Finding, require
from fem_sdre.control.catalogue import LAWS, Entry
from fem_sdre.control.law import Feedback
from fem_sdre.control.mpc.constrained import ConstrainedLaw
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
RATE, HIGHEST, PEAK = 2.0, 2.7, fs.Box(0.25, 0.45)
"""Of the input, and of the field a, which would rise to 2.84 there. A limit on all nodes would make
do-mpc several times slower, and the optimal law hardly at all."""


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
        mpc.prepare_nlp()
        if self._config.max_rate is not None:
            self._limit_state_and_rate()
        mpc.create_nlp()
        mpc.x0 = x
        mpc.set_initial_guess()

    def _limit_state_and_rate(self) -> None:
        """At the ends of the steps, and at the optimal law's own points."""
        mpc, change = self._mpc, self._config.input_range.change
        limit, before = self.system.model.inequalities[0], mpc.opt_p["_u_prev"]
        for k in range(mpc.settings.n_horizon):
            u, x = mpc.opt_x["_u", k, 0], mpc.opt_x["_x", k + 1, 0, -1]
            mpc.nlp_cons += [u - before, limit.rows @ x]
            mpc.nlp_cons_lb += [-change, np.full(len(limit.rows), -np.inf)]
            mpc.nlp_cons_ub += [change, -limit.offsets]
            before = u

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
    problem: fs.Problem, model: fs.ReducedModel, make: Callable[..., Any], **options: Any
) -> tuple[fs.Result, np.ndarray]:
    """The run on the full-order plant, and the processor's seconds in each step of the law."""
    seconds: list[float] = []

    def timed(config: Configuration, system: System) -> Any:
        law = make(config, system)
        feedback = law.feedback

        def step(x: np.ndarray, selector: TargetSelector, now: float) -> Feedback:
            if isinstance(law, DoMpcLaw) and not seconds:
                law.prepare(x, selector)
            start = time.process_time()
            found = feedback(x, selector, now)
            seconds.append(time.process_time() - start)
            return found

        law.feedback = step
        return law

    with patch.dict(LAWS, optimal=Entry(timed, reduced=True, plans=True)):
        options |= {"known": True, "horizon": HORIZON, "max_input": LIMIT}
        result = fs.run(problem, model=model, controller="optimal", **options)
    require(not any("failed" in message for message in result.warnings), "the optimisation failed")
    require(abs(result.inputs).max() > 0.999 * LIMIT, "the limit played no part")
    return result, np.array(seconds)


def _against_do_mpc(
    what: str, problem: fs.Problem, law: Callable[..., Any], target: float, **options: Any
) -> Iterator[Finding]:
    """Our law runs before and after the peer, and each step counts by its shorter time."""
    model = fs.reduce(problem, rank=RANK)
    turns = [_closed_loop(problem, model, make, **options) for make in (law, DoMpcLaw, law)]
    (result, first), (theirs, peer), (_, second) = turns
    ours = np.minimum(first, second)
    detail = (
        f"{1e3 * ours.mean():.1f} ms against {1e3 * peer.mean():.0f} ms in the mean; "
        f"the slowest steps took {1e3 * ours.max():.0f} ms and {1e3 * peer.max():.0f} ms"
    )
    yield Finding(f"{what}: times faster than do-mpc", peer.mean() / ours.mean(), target, detail)
    detail = f"{result.cost:.5f} against {theirs.cost:.5f}"
    for limit, other in zip(result.scene.limits, theirs.scene.limits, strict=True):
        require(-0.03 < limit.excess < 0.01, f"the limit played no part, or was not kept: {limit}")
        detail += f"; largest excess over the limit {limit.excess:.2g} against {other.excess:.2g}"
    extra = 100 * (result.cost / theirs.cost - 1)
    yield Finding(f"{what}: % more cost than do-mpc", extra, 1, detail, True)


def _brusselator() -> fs.Problem:
    return runpy.run_path(str(SCENARIO))["problem"](dt=DT, t_end=15)


def optimal_step() -> Iterator[Finding]:
    what = f"optimal law, limited Brusselator, rank {RANK}"
    return _against_do_mpc(what, _brusselator(), MpcLaw, 10)


def constrained_step() -> Iterator[Finding]:
    what = f"optimal law, Brusselator with limits on state and rate, rank {RANK}"
    problem = replace(_brusselator(), limits=[fs.Limit(PEAK, "a", upper=HIGHEST)])
    return _against_do_mpc(what, problem, ConstrainedLaw, 20, max_rate=RATE)
