"""Where the sensors are, what each measures, and how noisy it is."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from fem_sdre.dynamics import Channel
from fem_sdre.estimation.options import LoopOptions
from fem_sdre.mesh.layout import DYNAMIC, MULTIPLIER, Layout, Sites
from fem_sdre.reduced.basis import require_room
from fem_sdre.support import Array, InputError
from fem_sdre.support.checks import of_type, real_array


def measurable(layout: Layout, names: Any) -> list[int]:
    """The components among the fields that are named, by default those with a capacity."""
    if names is None:
        return layout.playing(DYNAMIC)
    names = names.split(",") if isinstance(names, str) else names
    of_type("measured", names, list | tuple, "a field's name, or a list of them")
    kinds = sorted(
        {k for name in names for k in layout.select(str(name).strip(), "measured field")}
    )
    if not kinds:
        raise InputError("measured must name at least one field.")
    for k in set(kinds) & set(layout.playing(MULTIPLIER)):
        raise InputError(
            f"Sensors cannot measure {layout.components[k].name!r}: it enforces a constraint, and "
            "the reduced model does without it. Measure a field with a capacity."
        )
    return kinds


def stated_sites(channels: Sequence[Channel], layout: Layout) -> Sites:
    """Of a problem's sensors, with NaN for one that has no point, and -1 for a form."""
    nowhere = np.full(layout.nodes.shape[1], np.nan)
    points = np.array([nowhere if c.point is None else c.point for c in channels])
    return Sites(points, np.array([-1 if c.component is None else c.component for c in channels]))


def given_sites(options: LoopOptions, layout: Layout) -> Sites | None:
    """The sensors, if they are given as points. Checks the other ways to give them."""
    sensors, kinds = options.sensors, measurable(layout, options.measured)
    if sensors is None:
        if options.measured is not None:
            raise InputError("measured says what point sensors measure. Give sensors too.")
        return None
    if isinstance(sensors, Integral):
        require_room(sensors, int(layout.ranks.sum(layout.rows(kinds).sum())))  # type: ignore[arg-type]
        return None
    if isinstance(sensors, Mapping):
        if options.measured is not None or not sensors:
            raise InputError("Give sensors as a dict of points by field, and leave out measured.")
        groups = [(measurable(layout, [name]), points) for name, points in sensors.items()]
    else:
        groups = [(kinds, sensors)]
    sites = [_sites(layout, *group) for group in groups]
    return Sites(*(np.concatenate(part) for part in zip(*sites, strict=True)))


def _sites(layout: Layout, kinds: list[int], given: Any) -> Sites:
    points, dimension = real_array("sensors", given), layout.nodes.shape[1]
    points = points[:, None] if points.ndim == 1 and dimension == 1 else points
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        raise InputError(
            f"sensors must be a count, or points of shape (count, {dimension}), not {points.shape}."
        )
    if len(kinds) > 1:
        names = [layout.components[k].name for k in kinds]
        raise InputError(
            f"A sensor measures one of {', '.join(names)}. Say which, as in "
            f"sensors={{{names[0]!r}: points}} or measured={names[0]!r}."
        )
    return Sites(points, np.full(len(points), kinds[0]))


def noise_levels(what: str, given: Any, layout: Layout, kinds: Array) -> Array:
    """One for each of the `kinds`, from one for all, one for each, or a dict by field."""
    if isinstance(given, Mapping):
        by_kind = np.zeros(len(layout.components))
        for name, level in given.items():
            by_kind[layout.select(name, f"field in {what}:")] = level
        return by_kind[kinds]
    found = real_array(what, given)
    if found.shape not in ((), kinds.shape):
        raise InputError(f"{what} must be one number, or {len(kinds)}, not of shape {found.shape}.")
    return np.broadcast_to(found, kinds.shape).copy()
