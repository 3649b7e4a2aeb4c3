"""What SDRE would cost from a state: a baseline that a plan should not fall far behind."""

import numpy as np

from fem_sdre.control.mpc import tuning
from fem_sdre.control.mpc.ilqr import Limits
from fem_sdre.dynamics import DenseModel, System
from fem_sdre.dynamics.rosenbrock import Reference
from fem_sdre.riccati.dense.sampled import SampledRiccati
from fem_sdre.support import Array


def sdre_cost(
    system: System[DenseModel], x: Array, reference: Reference, limits: Limits, enough: float
) -> float:
    """The cost of some simulated steps, plus SDRE's own estimate of the rest. It stops as soon as
    that sum is `enough`, which is nearly always before the first step."""
    model, dt, spent = system.model, system.model.setting.dt, 0.0
    solver, sampled = model.gain_solver(), SampledRiccati(dt, system.scheme, system.substeps)
    for _ in range(tuning.INTERVALS):
        e, (K, X) = x - reference.state, sampled.solve(solver.frozen(x, reference.target))[:2]
        if (total := spent + abs(float(e @ X @ e))) >= enough:
            break
        interval = system.interval(x, np.clip(reference.input - K @ e, *limits), reference, dt)
        x, spent = interval.end, spent + interval.cost
    return total
