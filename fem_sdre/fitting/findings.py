"""Says in words what a fit leaves in doubt."""

import numpy as np

from fem_sdre.dynamics import Setting
from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.estimation.identifiability import OPEN, confounded, open_groups, second_minimum
from fem_sdre.fitting.procedure import Optimum
from fem_sdre.fitting.residuals import rms

_MESH = 2e-3
"""The mesh's error matters if it moves an estimate by over its deviation, and by this share."""
_POOR = 0.5
"""A misfit of this share of the readings' spread leaves a quarter of their variance unexplained."""
_UNLIKE, _NOISIER = 10.0, 3.0
"""Ratios that are worth a word: between two sensors' misfits, and of a misfit to a stated noise."""


def warnings_of(solution: Optimum, setting: Setting) -> list[str]:
    cube = UnitCube(setting)
    found = _poor(solution) + _undetermined(solution, cube) + _on_bounds(solution, cube, setting)
    if not solution.best.converged:
        found.append("The search ran out of steps before it converged. Narrow the bounds.")
    found += [second_minimum(cube, cube.values(own.point[: len(cube)])) for own in solution.rivals]
    return (
        found + _mesh(solution, cube) + _weights(solution, setting) + outliers_of(solution, setting)
    )


def notes_of(solution: Optimum, setting: Setting) -> list[str]:
    """Remarks that need no action."""
    notes, doubt, data = [], solution.uncertainty, solution.data
    if doubt.inflation > 4:
        notes.append(
            f"The residuals are not independent: their correlation from one reading to the next is "
            f"{doubt.memory:.3f}. The error bars allow for that, and are about "
            f"{doubt.inflation**0.5:.2g} times as wide as independent ones would give."
        )
    for k, sensor in enumerate(setting.sensors):
        own = (data.sensors == k) & ~data.outliers
        misfit = rms((solution.best.readings - data.values)[own])
        if not (data.sensors == k).any():
            notes.append(f"No log has readings of the sensor {sensor.name!r}.")
        elif sensor.noise and misfit > _NOISIER * sensor.noise:
            notes.append(
                f"The misfit of {sensor.name!r} is {misfit / sensor.noise:.2g} times its noise."
            )
    if solution.mesh_shift is None:
        notes.append(
            "The mesh's error could not be estimated. Fit again on another mesh to see it."
        )
    return notes


def outliers_of(solution: Optimum, setting: Setting) -> list[str]:
    data = solution.data
    return [
        f"{own.sum()} reading(s) of {sensor.name!r} were set aside as outliers, the first at "
        f"t = {data.times[own][0]:g}."
        for k, sensor in enumerate(setting.sensors)
        if (own := data.outliers & (data.sensors == k)).any()
    ]


def _poor(solution: Optimum) -> list[str]:
    """Noise may be as large as the data's swings. A misfit that lasts should not."""
    data, memory = solution.data, solution.uncertainty.memory
    if (share := data.noise / data.spread) < _POOR or memory < 0.5:
        return []
    return [
        f"The fit is poor: the model misses by {share:.0%} of the readings' own spread, and not at "
        "random. Check the terms, the units and the columns, and whether each experiment begins as "
        'assumed. start="free" estimates that.'
    ]


def _undetermined(solution: Optimum, cube: UnitCube) -> list[str]:
    count, advice = len(cube), "Give it a value, or excite it more."
    at = solution.best.point[:count], solution.uncertainty.covariance[:count, :count]
    return [
        confounded(names, clause)
        if names[1:]
        else f"The data do not determine {names[0]}. {advice}"
        for names, clause in open_groups(cube, *at)
    ]


def _on_bounds(solution: Optimum, cube: UnitCube, setting: Setting) -> list[str]:
    z, std = solution.best.point, solution.uncertainty.std
    return [
        f"The estimate of {name} sits on its {side} bound, {bound:g}, so its error bar does not "
        "hold. Widen the bounds, unless that is a limit of nature."
        for j, name in enumerate(cube.names)
        for side, end, bound in zip(("lower", "upper"), (0, 1), setting.bounds[name], strict=True)
        if solution.free[j] and abs(z[j] - end) < 1e-5 and std[j] <= OPEN
    ]


def _mesh(solution: Optimum, cube: UnitCube) -> list[str]:
    if solution.mesh_shift is None:
        return []
    z, shift = solution.best.point[: len(cube)], solution.mesh_shift
    moves, values = shift * cube.slopes(z), cube.values(z)
    matter = (abs(shift) > solution.uncertainty.std[: len(cube)]) & (
        abs(moves) > _MESH * abs(values)
    )
    listed = ", ".join(
        f"{cube.names[j]} from {values[j]:.4g} to {values[j] + moves[j]:.4g}"
        for j in np.flatnonzero(matter)
    )
    message = (
        f"The mesh's error matters: elements of one degree more would move {listed}, which is "
        "more than the error bars allow for. Refine the mesh."
    )
    return [message] if listed else []


def _weights(solution: Optimum, setting: Setting) -> list[str]:
    data, errors = solution.data, solution.best.readings - solution.data.values
    if any(sensor.noise for sensor in setting.sensors):
        return []
    sizes = {k: rms(errors[(data.sensors == k) & ~data.outliers]) for k in np.unique(data.sensors)}
    least, most = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
    if sizes[most] <= _UNLIKE * sizes[least] or sizes[most] < 1e-3 * data.spread:
        return []
    return [
        f"No sensor states its noise, so all count alike. But {setting.sensors[most].name!r} "
        f"misses by {sizes[most]:.2g} and {setting.sensors[least].name!r} by {sizes[least]:.2g}. "
        "If their units differ, give each sensor its noise."
    ]
