"""The closed loop. The paper's four algorithms are four ways to fill its slots."""

from collections.abc import Iterator

import numpy as np

from fem_sdre.control.controller import Controller
from fem_sdre.core.errors import NumericalError
from fem_sdre.estimation.measurement import State
from fem_sdre.report.result import Row
from fem_sdre.simulation.plant import Plant


def closed_loop(
    plant: Plant, controller: Controller, hold_gain: bool
) -> Iterator[tuple[Row, State]]:
    """Yields each time of the run, with the plant's true state."""
    model, setting, law = plant.model, plant.model.setting, controller.law
    cost, u = 0.0, np.zeros(len(setting.control_weight))
    try:
        for step in range(setting.steps + 1):
            state = plant.look()
            controller.observe(plant.sensor(state, step), u if step else None)

            outputs, belief = model.outputs(plant.state), controller.estimator.belief
            cost += setting.dt * float(outputs @ outputs + u @ setting.control_weight @ u)
            yield Row(plant.time, cost, plant.norm, u, outputs, belief.mean, belief.std), state

            if step == setting.steps:
                break
            u = plant.follow(controller.decide(hold_gain), law.model if law else None)
        _conclude(plant, controller)
    except NumericalError as error:
        raise type(error)(f"At t = {plant.time:g}: {error}") from None


def _conclude(plant: Plant, controller: Controller) -> None:
    log, law = controller.briefing.log, controller.law
    if not plant.initial_norm:
        log.add("zero", "The initial state is zero, so nothing moved and nothing could be learnt.")
    elif law is not None and plant.norm >= plant.initial_norm:
        if law.failure is not None:
            raise law.failure
        log.add(
            "unstable",
            f"The plant was not stabilised: it ended at {plant.norm / plant.initial_norm:.3g} "
            "times its initial norm. Try a longer t_end, a smaller dt, or stronger actuation.",
        )
    for kind, message in controller.doubts().items():
        log.add(kind, message)
