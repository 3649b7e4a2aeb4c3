"""Nodal interpolation: evaluates a user's numbers, functions and tuples at the nodes of a grid."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fem_sdre.support import Array, InputError, require_choice


def _called(what: str, function: Callable[..., Any], x: Array) -> Any:
    try:
        inspect.signature(function).bind(x)
    except TypeError:
        raise InputError(
            f"{what} must take the coordinates alone, as in lambda x: x[0]. Only parameters and "
            "setpoints may depend on time. For boundary data g(t), make g a parameter or a signal, "
            'and write fs.Dirichlet(region, "g"), or give a shape with gain="g".'
        ) from None
    except ValueError:
        pass  # no signature to read
    try:
        return function(x)
    except Exception as error:
        raise InputError(
            f"{what} must be a NumPy function of the coordinates x, which has a column for each "
            f"point. It failed: {type(error).__name__}: {error}"
        ) from error


def at_points(what: str, value: Any, points: Array, k: int = 0, count: int = 1) -> Array | None:
    """Evaluates component `k` of a value with `count` components at `points`.

    The value is a number, a function of coordinates or a tuple. The result is None if the tuple has
    None for that component. `what` names the value in errors.
    """
    x = np.ascontiguousarray(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))).T)
    if callable(value) and not len(points):
        return np.empty(0)
    with np.errstate(all="ignore"):
        given = _called(what, value, x) if callable(value) else value
        if count > 1 and (callable(value) or isinstance(value, tuple) or value != 0):
            rows = isinstance(given, tuple | list) or np.ndim(given) == 2
            if not (rows or np.shape(given) == (count,)) or len(given) != count:
                raise InputError(
                    f"{what} is of a vector field, so it must have {count} components."
                )
            given = given[k]
            if callable(given) and len(points):
                given = _called(what, given, x)
            if given is None:
                return None
        elif isinstance(value, tuple):
            if len(value) != 1:
                raise InputError(f"{what} is of a scalar field, but has {len(value)} components.")
            return None if value[0] is None else at_points(what, value[0], points)
    if not len(points):
        return np.empty(0)
    result = np.ma.asarray(given)
    if result.dtype.kind not in "fiub" or result.size not in (1, len(points)):
        raise InputError(
            f"{what} must return one real number for each column of x, "
            f"but gave {result.dtype} values of shape {result.shape} for {len(points)}."
        )
    values = np.broadcast_to(np.ma.filled(result.astype(float), np.nan).ravel(), len(points))
    values = values.copy()
    if not np.isfinite(values).all():
        raise InputError(f"{what} holds values that are masked or not finite.")
    return values


def at_nodes(what: str, state: Any, nodes: Array, kinds: Array, fields: Sequence[str]) -> Array:
    """Evaluates a state, which is a value or a dict of values by field, at `nodes`.

    `kinds` has each node's component, and `fields` each component's field. Whatever the state
    leaves out is zero.
    """
    values = np.zeros(len(nodes))
    if isinstance(state, Mapping):
        for name in state:
            require_choice(f"field in {what}:", name, dict.fromkeys(fields))
    elif len(set(fields)) > 1 and (callable(state) or state):
        raise InputError(f"{what} must be a dict by field: {', '.join(dict.fromkeys(fields))}.")
    for kind, field in enumerate(fields):
        value = state.get(field) if isinstance(state, Mapping) else state
        label = f"{what}[{field!r}]" if isinstance(state, Mapping) else what
        if value is not None:
            rows, k = kinds == kind, kind - fields.index(field)
            found = at_points(label, value, nodes[rows], k, fields.count(field))
            values[rows] = 0.0 if found is None else found
    return values
