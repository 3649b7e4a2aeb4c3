"""From a model file's header and arrays to the fields of a model. Raises on any mismatch."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fem_sdre.dynamics import SCHEMES, Band, Channel, Quantity, Setting, Signal, Table
from fem_sdre.dynamics.expression import leaves
from fem_sdre.dynamics.limits import rate_matrix
from fem_sdre.mesh.grid import Grid
from fem_sdre.mesh.layout import ALGEBRAIC, DYNAMIC, MULTIPLIER, Component, Layout
from fem_sdre.reduced.basis import Basis
from fem_sdre.reduced.capacities import ExplicitEquations, ReducedCapacity, ReducedMass
from fem_sdre.reduced.coefficient import Coefficient
from fem_sdre.reduced.equations import Equations
from fem_sdre.reduced.limits import LimitPoints
from fem_sdre.reduced.parts import Interpolant, Part, Quadratic, Sampled
from fem_sdre.reduced.readout import Readout
from fem_sdre.support import Array, require_choice
from fem_sdre.support.checks import finite, not_negative, positive, weight_matrix, whole

MODEL_ARRAYS = {n: n for n in ("initial", "C", "offset", "Q", "gram", "reference", "probe")}
MODEL_ARRAYS |= {"signature": "signature", "jolt": "feedthrough_cost", "spread": "covariance_root"}
"""The field of the model that each of these arrays of the file holds."""
FLAGS = ("relative", "at_rest", "bulk", "trained", "warnings", "notes")
GROUPS = ("nonlinear", "actuation")
Header = Mapping[str, Any]
Arrays = Mapping[str, Array]


def _require_shapes(arrays: Arrays, prefix: str = "", /, **shapes: tuple[int, ...]) -> None:
    for name, shape in shapes.items():
        if (found := arrays[prefix + name].shape) != shape:
            raise ValueError(f"{prefix}{name} has shape {found}, not {shape}")


def _require_indices(array: Array, lowest: int, end: int) -> None:
    if array.dtype.kind not in "iu" or not lowest <= array.min() <= array.max() < end:
        raise ValueError("its grid does not match its modes")


def unpack(header: Header, arrays: Arrays) -> dict[str, Any]:
    (size, rank), (rows, inputs) = arrays["modes"].shape, arrays["B"].shape
    setting = _setting(header, arrays, inputs - len(header["boundary"]))
    layout = _layout(header, arrays, size)
    setting = _with_rig(setting, header, layout.nodes.shape[1])
    count, outputs, columns = len(setting.names), len(setting.setpoints), rows + layout.driven
    if not 0 < rank <= rows or layout.driven not in (0, inputs):
        raise ValueError("its equations do not match its modes")
    _require_shapes(
        arrays,
        duals=(size, rank),
        origin=(size,),
        readout=(size, outputs),
        extra=(size, columns - rank),
        scales=(rows,),
        singular_values=(len(arrays["singular_values"]),),
        **dict.fromkeys(("importance", "initial", "probe"), (rank,)),
        C=(outputs, columns),
        offset=(outputs,),
        Q=(columns, columns),
        gram=(rank, rank),
        jolt=(layout.driven, layout.driven),
        spread=(rank, arrays["spread"].shape[-1]),
        reference=(count,),
        signature=(rows, count + inputs),
    )
    if setting.boundary:
        _require_shapes(arrays, coupling=(rank, len(setting.boundary)))
    for name in header["trained"]:
        require_choice("parameter", name, setting.names)
    equations = _equations(header, arrays, "", rows, columns)
    if header["capacities"] or "mass_fixed" in arrays:
        equations = ExplicitEquations.of(equations, _mass(header, arrays, rank, columns))
    vectors = (arrays[name] for name in ("origin", "extra", "scales", "importance", "readout"))
    return {field: arrays[name] for name, field in MODEL_ARRAYS.items()} | {
        "setting": setting,
        "basis": Basis(
            arrays["modes"], arrays["duals"], arrays["singular_values"], layout, *vectors
        ),
        "equations": equations,
        "coupling": arrays["coupling"] if setting.boundary else None,
        "readout": _readout(header, arrays, columns) if setting.sensors else None,
        "limit_points": tuple(_points(arrays, k, columns) for k in range(len(setting.limits))),
        "degree": math.inf
        if header["degree"] is None
        else not_negative("degree", header["degree"]),
        "trained": _ranges(header["trained"]),
        **{name: bool(header[name]) for name in ("relative", "at_rest")},
        "bulk": not_negative("bulk", header["bulk"]),
        "truncation_error": not_negative("leftover", header["leftover"]),
        **{name: tuple(map(str, header[name])) for name in ("warnings", "notes")},
    }


def _equations(header: Header, arrays: Arrays, prefix: str, rows: int, columns: int) -> Equations:
    count, inputs = len(arrays["reference"]), arrays["B"].shape[1]
    shapes = {"linear": (count, rows, columns), "constant": (count, rows), "B": (rows, inputs)}
    _require_shapes(arrays, prefix, **shapes)
    groups = {
        group: _parts(header, arrays, prefix + group, owners, (rows, columns))
        for group, owners in zip(GROUPS, (count, inputs), strict=True)
    }
    linear, constant, B = (arrays[prefix + name] for name in shapes)
    return Equations(linear, constant, B=B, **groups)


def _parts(header: Header, arrays: Arrays, group: str, owners: int, shape: tuple[int, int]) -> Any:
    parts = tuple(_part(entry, f"{group}{k}_", arrays) for k, entry in enumerate(header[group]))
    state, mu = np.zeros((shape[1], 1)), arrays["reference"]
    for part in parts:
        shapes = part.value(state[:, 0], mu).shape, part.slope(state, np.ones(1), mu).shape
        if not 0 <= part.owner < owners or shapes != (shape[:1], shape):
            raise ValueError("an interpolant does not match its model")
    return parts


def _mass(header: Header, arrays: Arrays, rank: int, columns: int) -> ReducedMass:
    _require_shapes(arrays, "mass_", fixed=(rank, rank), signature=(rank, rank))
    parts, state, mu = [], np.zeros(columns), arrays["reference"]
    for k, entry in enumerate(header["capacities"]):
        coefficient = _coefficient(entry, prefix := f"capacity{k}_", arrays)
        count, points = coefficient.origin.shape
        shapes = {"modes": (count, points, columns), "tensor": (points, rank, rank)}
        _require_shapes(arrays, prefix, limits=(2,), **shapes)
        part = ReducedCapacity(coefficient, arrays[prefix + "tensor"], arrays[prefix + "limits"])
        inner = {header["names"][j] for j in leaves(entry["tree"], "parameter")}
        if not (0 < part.limits[0] < part.limits[1] and inner <= {*header["trained"]}):
            raise ValueError("a capacity does not match its model")
        part.values(state[:, None], mu)  # fails if the tree reads what is not there
        parts.append(part)
    pieces = np.concatenate([[arrays["mass_fixed"]], *(part.tensor for part in parts)])
    pieces = pieces * np.outer(arrays["scales"][:rank], 1 / arrays["scales"][:rank])
    sizes = np.linalg.eigvalsh(pieces + pieces.transpose(0, 2, 1))
    total = np.linalg.eigvalsh(pieces.sum(axis=0) + pieces.sum(axis=0).T)
    if not (parts and total[0] > 0 and (sizes[:, 0] >= -1e-8 * sizes[:, -1] - 1e-14).all()):
        raise ValueError("its mass matrix is not positive definite")
    return ReducedMass(arrays["mass_fixed"], tuple(parts), arrays["mass_signature"])


def _readout(header: Header, arrays: Arrays, columns: int) -> Readout:
    count = len(header["sensors"])
    shapes = {"H": (count, columns), "offset": (count,), "signature": (count,)}
    _require_shapes(arrays, "sensor_", **shapes)
    balanced = "balance_B" in arrays or "balance_nonlinear" in header
    return Readout(
        **{name: arrays[f"sensor_{name}"] for name in shapes},
        parts=_parts(header, arrays, "reading", count, (1, columns)),
        balance=_equations(header, arrays, "balance_", count, columns) if balanced else None,
    )


def _points(arrays: Arrays, number: int, columns: int) -> LimitPoints:
    prefix = f"limit{number}_"
    count = max(len(arrays[prefix + "H"]), 1)
    shapes = {"H": (count, columns), "offset": (count,), "error": (count,), "gap": ()}
    _require_shapes(arrays, prefix, signature=(columns + 1, 2), **shapes)
    H, offset, error, gap, signature = (arrays[prefix + name] for name in LimitPoints._fields)
    return LimitPoints(H, offset, error, not_negative("a gap", float(gap)), signature)


def _band(entry: Header) -> Band:
    ends = (x if x is None else finite("a limit", x) for x in (entry["lower"], entry["upper"]))
    band = Band(str(entry["field"]), *ends)
    bounds = [bound for _, bound in band.sides]
    if not bounds or np.any(np.diff(bounds) <= 0):
        raise ValueError("a limit is empty")
    return band


def _with_rig(setting: Setting, header: Header, dimension: int) -> Setting:
    def quantity(value: Any, check: Any) -> Quantity:
        return value if value in setting.shown else check("a lag or an offset", value)

    def channel(entry: Header) -> Channel:
        noise, point, kind = entry["noise"], entry["point"], entry["component"]
        if point is not None and len(point) != dimension:
            raise ValueError("a sensor does not match its mesh")
        return Channel(
            str(entry["name"]),
            quantity(entry["lag"], not_negative),
            not_negative("a delay", entry["delay"]),
            quantity(entry["offset"], finite),
            None if noise is None else not_negative("a noise", noise),
            None if point is None else tuple(finite("a point", x) for x in point),
            None if kind is None else range(len(header["components"]))[kind],
        )

    if len(header["actuators"]) not in (0, setting.inputs):
        raise ValueError("its actuators do not match")
    ranges = _ranges(
        {signal["name"]: (signal["low"], signal["high"]) for signal in header["signals"]}
    )
    for name in ranges:
        require_choice("signal", name, setting.known)
    positions = range(len(setting.names))
    setting = replace(
        setting,
        actuators=tuple(map(channel, header["actuators"])),
        sensors=tuple(map(channel, header["sensors"])),
        signals=tuple(Signal(name, *ends) for name, ends in ranges.items()),
        boundary=tuple((positions[j], finite("boundary data", x)) for j, x in header["boundary"]),
    )
    setting.require_lags()
    return setting


def _ranges(pairs: Header) -> dict[str, tuple[float, float]]:
    return {name: (finite(name, low), finite(name, high)) for name, (low, high) in pairs.items()}


def _setting(header: Header, arrays: Arrays, inputs: int) -> Setting:
    def course(name: str, value: Any) -> Any:
        if not isinstance(value, dict):
            return finite(name, value)
        _require_shapes(arrays, **{value["table"]: (max(len(arrays[value["table"]]), 1), 3)})
        return Table(arrays[value["table"]], positive("dt", value["dt"]))

    known = {name: course(name, value) for name, value in header["known"].items()}
    bounds, names = _ranges(header["bounds"]), tuple(header["names"])
    if sorted([*known, *bounds]) != sorted(set(names)) or len(set(names)) < len(names):
        raise ValueError("its parameters do not match its terms")
    if any(low >= high for low, high in bounds.values()):
        raise ValueError("its bounds are reversed")
    setpoints = tuple(s if s is None else course("a setpoint", s) for s in header["setpoints"])
    weights = tuple(not_negative("a weight", weight) for weight in header["output_weights"])
    gains = tuple(whole("a gain", gain, -1) for gain in header["gains"])
    if len(weights) != len(setpoints) or len(gains) != inputs or max(gains) >= len(names):
        raise ValueError("its outputs or actuators do not match")
    require_choice("scheme", header["scheme"], SCHEMES)
    times = positive("dt", header["dt"]), positive("t_end", header["t_end"])
    if not 1 <= times[1] / times[0] <= 1e8:
        raise ValueError("its times do not match")
    R = weight_matrix("the weight", arrays["control_weight"], inputs)
    references = tuple(c if c is None else course("a reference", c) for c in header["references"])
    if len(references) not in (0, len(weights)):
        raise ValueError("its references do not match its outputs")
    return Setting(
        *(names, known, bounds, R, *times, header["scheme"], setpoints, weights, gains),
        limits=tuple(map(_band, header["limits"])),
        references=references,
        rate_weight=rate_matrix(arrays.get("rate_weight"), inputs),
    )


def _layout(header: Header, arrays: Arrays, size: int) -> Layout:
    components, dimension = [], arrays["nodes"].shape[1]
    _require_shapes(arrays, nodes=(size, dimension), kinds=(size,))
    _require_indices(arrays["kinds"], 0, len(header["components"]))
    for k, entry in enumerate(header["components"]):
        parts = "points", "cells", "rows", "reference", "held", "driven"
        grid = Grid(*(arrays[f"grid{k}_{name}"] for name in parts))
        count, (corners, tdim) = len(grid.points), grid.reference.shape
        _require_shapes(
            arrays,
            f"grid{k}_",
            points=(count, dimension),
            cells=(len(grid.cells), corners),
            rows=(count,),
            held=(count,),
            driven=(count, arrays["grid0_driven"].shape[1]),
        )
        _require_indices(grid.cells, 0, count)
        _require_indices(grid.rows, -1, size)
        require_choice("role", entry["role"], (DYNAMIC, ALGEBRAIC, MULTIPLIER))
        if not (0 < tdim <= dimension <= 3 and grid.is_lagrange()):
            raise ValueError("its cells are no Lagrange elements")
        components.append(Component(str(entry["name"]), str(entry["field"]), entry["role"], grid))
    return Layout(tuple(components), arrays["nodes"], arrays["kinds"])


def _coefficient(entry: Header, prefix: str, arrays: Arrays) -> Coefficient:
    modes, data = arrays[prefix + "modes"], arrays[prefix + "data"]
    shapes = {"origin": modes.shape[:2], "scales": modes.shape[:1]}
    _require_shapes(arrays, prefix, data=(len(data), modes.shape[1]), **shapes)
    if len(modes) > 200:
        raise ValueError("a term has too many components")
    own = arrays[prefix + "origin"], arrays[prefix + "scales"], arrays["reference"]
    coefficient = Coefficient(entry["tree"], modes, data, *own)
    if not (np.isfinite(data).all() or np.isfinite(coefficient.at_origin).all()):
        raise ValueError(f"{prefix}data does not hold finite numbers where its term needs them")
    return coefficient


def _part(entry: Header, prefix: str, arrays: Arrays) -> Part:
    owner = whole("an owner", entry["owner"], 0)
    if entry["kind"] == "quadratic":
        return Quadratic(owner, arrays[prefix + "tensor"])
    coefficient = _coefficient(entry, prefix, arrays)
    if entry["kind"] == "sampled":
        return Sampled(owner, coefficient, arrays[prefix + "left"])
    require_choice("kind of term", entry["kind"], ["factored"])
    return Interpolant(owner, coefficient, arrays[prefix + "tensor"], arrays.get(prefix + "left"))
