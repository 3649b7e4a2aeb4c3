"""The model file: NumPy's .npz, with a JSON header and no pickle. See docs/formats.md."""

import json
import zipfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fem_sdre.core.atomic import replacing, require_file
from fem_sdre.core.checks import finite, positive, weight_matrix
from fem_sdre.core.errors import InputError
from fem_sdre.core.model import Setting
from fem_sdre.core.ranks import Array
from fem_sdre.mesh.grid import Grid
from fem_sdre.reduced.basis import Basis
from fem_sdre.reduced.interpolant import Coefficient, Interpolant

FORMAT = "fem_sdre reduced model"
VERSION = 1
_PLAIN = ("initial", "linear", "B", "C", "signature", "probe")
_INTERPOLATED = ("nonlinear", "actuation")


def write(path: str | PathLike[str], fields: Mapping[str, Any]) -> None:
    """Store the fields of a `ReducedModel`."""
    setting, basis = fields["setting"], fields["basis"]
    ranks, grid = basis.ranks, basis.grid
    header = {
        "format": FORMAT,
        "version": VERSION,
        "names": setting.names,
        "known": dict(setting.known),
        "bounds": dict(setting.bounds),
        "dt": setting.dt,
        "t_end": setting.t_end,
        "warnings": fields["warnings"],
    }
    arrays = {name: fields[name] for name in _PLAIN} | {
        "control_weight": setting.control_weight,
        "singular_values": basis.singular_values,
        "modes": ranks.stack_on_first(basis.modes),
        "duals": ranks.stack_on_first(basis.duals),
        "points": ranks.stack_on_first(grid.points),
        "cells": ranks.stack_on_first(grid.cells + ranks.offset(len(grid.points))),
        "rows": ranks.stack_on_first(grid.rows),
        "reference": grid.reference,
    }
    for kind in _INTERPOLATED:
        header[kind] = [{"owner": p.owner, "tree": p.coefficient.tree} for p in fields[kind]]
        for k, part in enumerate(fields[kind]):
            arrays[f"{kind}{k}_modes"] = part.coefficient.modes
            arrays[f"{kind}{k}_data"] = part.coefficient.data
            arrays[f"{kind}{k}_tensor"] = part.tensor
            if part.left is not None:
                arrays[f"{kind}{k}_left"] = part.left
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)

    def store() -> None:
        require_file(Path(path))
        with replacing(Path(path)) as stream:
            np.savez(stream, **arrays)

    ranks.on_first(store)


def read(path: str | PathLike[str]) -> dict[str, Any]:
    """The fields of a `ReducedModel`, checked."""
    remedy = "Make it again with 'fem-sdre reduce'."
    try:
        stream = open(path, "rb")  # noqa: SIM115  (only opening has this message)
    except OSError as error:
        raise InputError(f"Cannot read the model {path}: {error.strerror}.") from None
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            header = json.loads(_member(archive, "header.npy").tobytes().decode())
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError("its header names another format")
            if header["version"] <= VERSION:
                arrays = {name[:-4]: _member(archive, name) for name in archive.namelist()}
                return _fields(header, arrays)
    except Exception as error:  # damage surfaces as almost any error of zipfile, NumPy or json
        detail = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is not a fem_sdre model, or is truncated or damaged ({detail}). {remedy}"
        ) from None
    raise InputError(
        f"{path} has format version {header['version']}, which is newer than the version "
        f"{VERSION} that this fem_sdre reads. Upgrade fem_sdre."
    )


def _member(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):  # reaching the end also verifies the checksum
            raise ValueError(f"{name} is too long")
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise ValueError(f"{name} does not hold finite numbers")
    return array


def _require_shapes(arrays: Mapping[str, Array], **shapes: tuple[int, ...]) -> None:
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")


def _fields(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    (size, rank), inputs = arrays["modes"].shape, arrays["B"].shape[1]
    setting = _setting(header, weight_matrix("the weight", arrays["control_weight"], inputs))
    grid = Grid(*(arrays[name] for name in ("points", "cells", "rows", "reference")))
    _require_shapes(
        arrays,
        duals=(size, rank),
        initial=(rank,),
        probe=(rank,),
        linear=(len(setting.names), rank, rank),
        B=(rank, inputs),
        C=(len(arrays["C"]), rank),
        signature=(rank, len(setting.names) + inputs),
        rows=(len(grid.points),),
        cells=(len(grid.cells), len(grid.reference)),
        singular_values=(max(rank, len(arrays["singular_values"])),),
    )
    if not np.array_equal(np.unique(grid.rows[grid.rows >= 0]), np.arange(size)) or not (
        0 <= grid.cells.min() <= grid.cells.max() < len(grid.points)
    ):
        raise ValueError("its grid does not match its modes")
    fields: dict[str, Any] = {name: arrays[name] for name in _PLAIN}
    shapes = {"nonlinear": (len(setting.names), (rank, rank)), "actuation": (inputs, (rank, 1))}
    for kind, (owners, shape) in shapes.items():
        fields[kind] = tuple(
            _interpolant(entry, f"{kind}{k}", arrays) for k, entry in enumerate(header[kind])
        )
        for part in fields[kind]:
            if not 0 <= part.owner < owners or part.matrix(np.zeros(rank)).shape != shape:
                raise ValueError("an interpolant does not match its model")
    return fields | {
        "setting": setting,
        "basis": Basis(arrays["modes"], arrays["duals"], arrays["singular_values"], grid),
        "warnings": tuple(map(str, header["warnings"])),
    }


def _setting(header: Mapping[str, Any], control_weight: Array) -> Setting:
    known = {name: finite(name, value) for name, value in header["known"].items()}
    bounds = {
        name: (finite(name, low), finite(name, high))
        for name, (low, high) in header["bounds"].items()
    }
    if sorted([*known, *bounds]) != sorted(header["names"]):
        raise ValueError("its parameters do not match its terms")
    dt, t_end = positive("dt", header["dt"]), positive("t_end", header["t_end"])
    return Setting(tuple(header["names"]), known, bounds, control_weight, dt, t_end)


def _interpolant(entry: Mapping[str, Any], name: str, arrays: Mapping[str, Array]) -> Interpolant:
    coefficient = Coefficient(entry["tree"], arrays[f"{name}_modes"], arrays[f"{name}_data"])
    tensor, left = arrays[f"{name}_tensor"], arrays.get(f"{name}_left")
    return Interpolant(int(entry["owner"]), coefficient, tensor, left)
