"""Checks of the options that `Controller` and `run` share."""

from typing import Any

import numpy as np

from fem_sdre.core.checks import positive, real_array
from fem_sdre.core.errors import InputError
from fem_sdre.core.ranks import Array
from fem_sdre.reduced.model import ReducedModel


def input_limit(max_input: Any, inputs: int) -> Array | None:
    if max_input is None:
        return None
    limit = real_array("max_input", max_input)
    if limit.shape not in ((), (inputs,)) or (limit <= 0).any():
        raise InputError(f"max_input must be a positive number, or {inputs}, not {max_input!r}.")
    return limit


def forgetting_factor(value: Any) -> float:
    if positive("forgetting", value) > 1:
        raise InputError(f"forgetting must lie in (0, 1], where 1 forgets nothing, not {value!r}.")
    return float(value)


def sensor_points(sensors: Any, dimension: int) -> Array:
    points = real_array("sensors", sensors)
    points = points[:, None] if points.ndim == 1 and dimension == 1 else points
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        raise InputError(
            f"sensors must be a count, or points of shape (count, {dimension}), not {points.shape}."
        )
    return points


def reduced_guess(model: ReducedModel, guess: Any) -> Array:
    """From a function of coordinates, from nodal values, or from the model's initial state."""
    if guess is None:
        return model.initial
    nodes = model.nodes
    with model.basis.ranks.together():
        if callable(guess):
            guess = guess(np.pad(nodes, ((0, 0), (0, 3 - nodes.shape[1]))).T)
        values = real_array("initial_guess", guess)
        if values.shape not in ((), (len(nodes),)):
            raise InputError(f"initial_guess must give {len(nodes)} values, not {values.shape}.")
    return model.basis.project(np.broadcast_to(values, len(nodes)))
