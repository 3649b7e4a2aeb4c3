"""The closed loop. The paper's four algorithms are four ways to fill its slots."""

from collections.abc import Iterator

import numpy as np

from fem_sdre.control.policy import Policy
from fem_sdre.core.errors import NumericalError
from fem_sdre.core.ranks import Array
from fem_sdre.core.trajectory import Plant
from fem_sdre.estimation.measurement import Sensor, State
from fem_sdre.reduced.basis import Basis
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.report.result import Row


def closed_loop(
    plant: Plant, sensor: Sensor, policy: Policy, basis: Basis | None, hold_gain: bool
) -> Iterator[tuple[Row, State]]:
    """Yields each time of the run, with the plant's true state."""
    model, setting = plant.model, plant.model.setting
    cost, u = 0.0, np.zeros(len(setting.control_weight))
    try:
        for step in range(setting.steps + 1):
            state = State.of(model, plant.state, basis)
            policy.observe(sensor(state, step), u if step else None)

            outputs, belief = model.outputs(plant.state), policy.estimator.belief
            cost += setting.dt * float(outputs @ outputs + u @ setting.control_weight @ u)
            yield Row(plant.time, cost, plant.norm, u, outputs, belief.mean, belief.std), state

            if step == setting.steps:
                break
            if hold_gain:
                u = plant.advance(gain=_for_plant(policy, plant, basis))
            else:
                u = plant.advance(held=policy.held_input())
        _conclude(plant, policy)
    except NumericalError as error:
        raise type(error)(f"At t = {plant.time:g}: {error}") from None


def _for_plant(policy: Policy, plant: Plant, basis: Basis | None) -> Array | None:
    """The policy's gain, as it acts on the plant's own state."""
    K = policy.gain()
    if K is None or policy.law is None or basis is None or policy.law.model is plant.model:
        return K
    if isinstance(plant.model, ReducedModel):
        return basis.ranks.sum(K @ basis.modes)
    return K @ basis.duals.T


def _conclude(plant: Plant, policy: Policy) -> None:
    if not plant.initial_norm:
        policy.log.add(
            "zero", "The initial state is zero, so nothing moved and nothing could be learnt."
        )
    elif policy.law is not None and plant.norm >= plant.initial_norm:
        if policy.law.failure is not None:
            raise policy.law.failure
        policy.log.add(
            "unstable",
            f"The plant was not stabilised: it ended at {plant.norm / plant.initial_norm:.3g} "
            "times its initial norm. Try a longer t_end, a smaller dt, or stronger actuation.",
        )
    for kind, message in policy.doubts().items():
        policy.log.add(kind, message)
