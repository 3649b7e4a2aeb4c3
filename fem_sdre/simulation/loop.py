"""The closed loop. The paper's four algorithms are four ways to fill its slots."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fem_sdre.control.compensator import Compensator
from fem_sdre.control.diagnostics import parameter_warnings
from fem_sdre.dynamics import NUDGE, SCHEMES, Target
from fem_sdre.dynamics.distances import FieldDistances
from fem_sdre.dynamics.stepper import Substep
from fem_sdre.estimation.measurement import Readings, State
from fem_sdre.report.result import Row
from fem_sdre.simulation.plant import Plant
from fem_sdre.support import Array, NumericalError


def closed_loop(plant: Plant, compensator: Compensator) -> Iterator[tuple[Row, State]]:
    """Yields each time of the run, with the plant's true state."""
    model, setting, law = plant.model, plant.model.setting, compensator.law
    u, applied, euler = np.zeros(setting.inputs), None, setting.scheme == "euler"
    cost = euler * setting.dt / plant.system.substeps * model.loss(plant.deviation, u, plant.target)
    cost = 0.0 if setting.batch else cost
    shown, named = len(setting.shown), bool(compensator.config.stated)
    if len(plant.full.field_rows) > 1:
        plant.distances = FieldDistances(_lengths(plant), plant.deviation, plant.target.state)
    try:
        for step in range(setting.steps + 1):
            state, target = plant.look(), plant.target
            compensator.observe(measured := plant.measure(state), applied, plant.time)
            readings = measured.values if isinstance(measured, Readings) and named else u[:0]

            belief, mu = compensator.estimator.belief, target.parameters
            outputs = model.outputs(plant.state, mu, plant.input)
            aimed = model.outputs(target.state, mu, target.input), target.input
            aimed = (setting.references_at(plant.time), target.input) if setting.batch else aimed
            estimate = belief.mean[:shown], belief.std[:shown]
            yield Row(plant.time, cost, plant.norm, u, outputs, *estimate, *aimed, readings), state

            if step == setting.steps:
                break
            feedback = compensator.decide()
            about = target if euler else plant.targets(plant.time + setting.dt / 2)
            path = plant.follow(feedback, law.system.model if law else None)
            if plant.schedule is not None:  # the effort is that of the command, when it is given
                cost += _effort_of_delay(plant, path, feedback.held, about)
            if setting.rate_weight is not None:
                change = feedback.held - u
                cost += float(change @ setting.rate_weight @ change) / setting.dt
            running = _euler_cost if euler else _second_order_cost
            cost += _batch_cost(plant, path) if setting.batch else running(plant, path, about)
            stages = np.array([u for substep in path for u in substep.inputs])
            applied = stages[0] if len(stages) == 1 else stages
            applied = feedback.held if feedback.gain is None else applied
            weights = np.tile(SCHEMES[setting.scheme].weights, len(path)) / len(path)
            u = applied if applied.ndim == 1 else weights @ stages
        _conclude(plant, compensator)
    except NumericalError as error:
        raise type(error)(f"At t = {plant.time:g}: {error}") from None


def _lengths(plant: Plant) -> Callable[[Array], Array]:
    """The function that gives the L2 norm of each field with a capacity, for the plant's states."""
    full, masks = plant.full, np.array(plant.full.field_rows, float)
    n = len(plant.core.guess)
    if plant.core is full or plant.reduced is None:
        return lambda x: np.sqrt(abs(full.ranks.sum(masks @ (x[:n] * (full.gram @ x[:n])))))
    modes = plant.reduced.basis.modes
    images = full.gram @ modes
    grams = np.array([full.ranks.dot(modes, mask[:, None] * images) for mask in masks])
    return lambda x: np.sqrt(abs(grams @ x[:n] @ x[:n]))


def _remainder(plant: Plant) -> float:
    """The plant's distance from the target, over all that has disturbed it."""
    if plant.distances is None:
        return plant.norm / (plant.challenge or 1.0)
    return plant.distances.remainder()


def _effort(plant: Plant, du: Array) -> float:
    return float(du @ plant.model.setting.control_weight @ du)


def _effort_of_delay(plant: Plant, path: list[Substep], command: Array, target: Target) -> float:
    """That of the command, less that of the earlier ones that have acted in its place."""
    own = _effort(plant, command - target.input)
    return sum(step.dt * (own - _effort(plant, step.inputs[0] - target.input)) for step in path)


def _euler_cost(plant: Plant, path: list[Substep], target: Target) -> float:
    """The paper's sum. The step's last state is held against the target of its own time."""
    total = 0.0
    for substep in path:
        about, u = plant.target if substep is path[-1] else target, substep.inputs[0]
        running = plant.model.loss(substep.states[0] - about.state, u - about.input, about)
        total += substep.dt * (running + _effort(plant, u - target.input))
    return total


def _second_order_cost(plant: Plant, path: list[Substep], target: Target) -> float:
    scheme, total = SCHEMES[plant.system.scheme], 0.0
    loss = partial(plant.model.loss, du=0 * target.input, target=target)
    for substep in path:
        running = scheme.stiff_loss(loss, substep.start, substep.states)
        for weight, x, u in zip(scheme.weights, substep.states, substep.inputs, strict=True):
            running += weight * plant.model.loss(x - target.state, u - target.input, target)
            running += weight * _effort(plant, u - target.input)
        total += substep.dt * running
    return total


def _batch_cost(plant: Plant, path: list[Substep]) -> float:
    """By the scheme's own quadrature. Euler's takes the state as each substep ends."""
    model, setting, scheme = plant.model, plant.model.setting, SCHEMES[plant.system.scheme]
    time, total = plant.time - setting.dt, 0.0
    shares = (*scheme.times[:-1], 1 - NUDGE)
    for substep in path:
        stages = substep.states, substep.parameters, substep.inputs
        for share, weight, x, mu, u in zip(shares, scheme.weights, *stages, strict=True):
            misses = model.outputs(x, mu, u) - setting.references_at(time + share * substep.dt)
            running = np.nan_to_num(misses) ** 2 @ setting.output_weights + _effort(plant, u)
            total += substep.dt * weight * float(running)
        time += substep.dt
    return total


def _conclude(plant: Plant, compensator: Compensator) -> None:
    log, law, setting = compensator.log, compensator.law, compensator.config.setting
    if setting.batch:
        pass  # it has no target to be stabilised at
    elif plant.challenge <= 1e-9 * plant.model.norm(plant.target.state) and not plant.disturbed:
        if plant.target.zero:
            log.add(
                "zero", "The initial state is zero, so nothing moved and nothing could be learnt."
            )
    elif law is not None and (remainder := _remainder(plant)) >= 1:
        if law.failure is not None:
            raise law.failure
        log.add(
            "unstable",
            f"The plant was not stabilised: it ended at {remainder:.3g} times "
            "its initial distance from the target. Try a longer t_end, a smaller dt, or stronger "
            "actuation.",
        )
    for kind, message in parameter_warnings(setting, compensator.estimator).items():
        log.add(kind, message)
