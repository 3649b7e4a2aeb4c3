"""The model file: NumPy's .npz, with a JSON header and no pickle. See docs/formats.md."""

import json
import math
import os
import zipfile
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from fem_sdre.dynamics import Setting, Table
from fem_sdre.reduced.archive import read_arrays, read_header
from fem_sdre.reduced.basis import Basis
from fem_sdre.reduced.capacities import ExplicitEquations, ReducedMass
from fem_sdre.reduced.equations import Equations
from fem_sdre.reduced.migration import migrate
from fem_sdre.reduced.parts import Interpolant, Part, Quadratic, Sampled
from fem_sdre.reduced.unpacking import FLAGS, GROUPS, MODEL_ARRAYS, unpack
from fem_sdre.support import Array, InputError
from fem_sdre.support.atomic import replacing, require_file

FORMAT = "fem_sdre reduced model"
VERSION = 3
_KINDS = {Interpolant: "factored", Sampled: "sampled", Quadratic: "quadratic"}


def write(path: str | PathLike[str], fields: Mapping[str, Any]) -> None:
    """Store the fields of a `ReducedModel`."""
    basis, readout = fields["basis"], fields["readout"]
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    header |= {name: fields[name] for name in FLAGS} | {"leftover": fields["truncation_error"]}
    header["degree"] = None if math.isinf(fields["degree"]) else fields["degree"]
    arrays = {name: fields[field] for name, field in MODEL_ARRAYS.items()}
    _pack_setting(fields["setting"], header, arrays)
    _pack_basis(basis, header, arrays)
    _pack_equations(fields["equations"], "", header, arrays)
    header["capacities"] = []
    if isinstance(fields["equations"], ExplicitEquations):
        _pack_mass(fields["equations"].mass, header, arrays)
    if fields["coupling"] is not None:
        arrays["coupling"] = fields["coupling"]
    for k, points in enumerate(fields["limit_points"]):
        arrays |= {f"limit{k}_{name}": np.array(own) for name, own in points._asdict().items()}
    if readout is not None:
        arrays |= {f"sensor_{n}": getattr(readout, n) for n in ("H", "offset", "signature")}
        _pack_parts(readout.parts, "reading", header, arrays)
        if readout.balance is not None:
            _pack_equations(readout.balance, "balance_", header, arrays)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)

    def store() -> None:
        require_file(Path(path))
        with replacing(Path(path)) as stream:
            np.savez(stream, **arrays)

    basis.ranks.on_first(store)


def _pack_equations(
    equations: Equations, prefix: str, header: dict[str, Any], arrays: dict[str, Array]
) -> None:
    arrays |= {prefix + name: getattr(equations, name) for name in ("linear", "constant", "B")}
    for group in GROUPS:
        _pack_parts(getattr(equations, group), prefix + group, header, arrays)


def _pack_mass(mass: ReducedMass, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    arrays |= {"mass_fixed": mass.fixed, "mass_signature": mass.signature}
    for k, part in enumerate(mass.parts):
        header["capacities"].append({"tree": part.coefficient.tree})
        own = {n: getattr(part.coefficient, n) for n in ("modes", "data", "origin", "scales")}
        own |= {"tensor": part.tensor, "limits": part.limits}
        arrays |= {f"capacity{k}_{name}": array for name, array in own.items()}


def _pack_parts(
    parts: Sequence[Part], group: str, header: dict[str, Any], arrays: dict[str, Array]
) -> None:
    header[group] = []
    for k, part in enumerate(parts):
        entry, own = {"owner": int(part.owner), "kind": _KINDS[type(part)]}, dict(vars(part))
        if (coefficient := own.get("coefficient")) is not None:
            entry["tree"] = coefficient.tree
            own |= {n: getattr(coefficient, n) for n in ("modes", "data", "origin", "scales")}
        header[group].append(entry)
        arrays |= {f"{group}{k}_{n}": a for n, a in own.items() if isinstance(a, np.ndarray)}


def _pack_setting(setting: Setting, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    def course(value: Any) -> Any:
        if not isinstance(value, Table):
            return value
        name = f"table{sum(key.startswith('table') for key in arrays)}"
        arrays[name] = value.values
        return {"table": name, "dt": value.dt}

    plain = "names", "dt", "t_end", "scheme", "output_weights", "gains", "boundary"
    header |= {name: getattr(setting, name) for name in plain}
    for name in ("actuators", "sensors", "signals", "limits"):
        header[name] = [entry._asdict() for entry in getattr(setting, name)]
    header["known"] = {name: course(value) for name, value in setting.known.items()}
    header["setpoints"] = [course(value) for value in setting.setpoints]
    header["references"] = [course(value) for value in setting.references]
    if setting.rate_weight is not None:
        arrays["rate_weight"] = setting.rate_weight
    header["bounds"], arrays["control_weight"] = dict(setting.bounds), setting.control_weight


def _pack_basis(basis: Basis, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    ranks, layout = basis.ranks, basis.layout
    arrays |= {name: getattr(basis, name) for name in ("singular_values", "scales", "importance")}
    by_row = "modes", "duals", "origin", "extra", "readout", "nodes"
    rows = {name: getattr(basis, name) for name in by_row}
    rows["kinds"], header["components"] = layout.kinds, []
    for k, (name, field, role, grid) in enumerate(layout.components):
        header["components"].append({"name": name, "field": field, "role": role})
        rows |= {f"grid{k}_{n}": getattr(grid, n) for n in ("points", "rows", "held", "driven")}
        rows[f"grid{k}_cells"] = grid.cells + ranks.offset(len(grid.points))
        arrays[f"grid{k}_reference"] = grid.reference
    arrays |= {name: ranks.stack_on_first(array) for name, array in rows.items()}


def read(path: str | PathLike[str]) -> dict[str, Any]:
    """The fields of a `ReducedModel`, checked."""
    remedy = "Make it again with 'fem-sdre reduce'."
    try:
        stream = open(path, "rb")  # noqa: SIM115  (only opening has this message)
    except OSError as error:
        raise InputError(f"Cannot read the model {path}: {error.strerror}.") from None
    try:
        with stream, zipfile.ZipFile(stream) as archive, np.errstate(all="ignore"):
            header = read_header(archive, os.fstat(stream.fileno()).st_size)
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError("its header names another format")
            if header["version"] <= VERSION:
                arrays = read_arrays(archive)
                migrate(header, arrays)
                return unpack(header, arrays)
    except Exception as error:  # damage surfaces as almost any error of zipfile, NumPy or json
        detail = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is not a fem_sdre model, or is truncated or damaged ({detail}). {remedy}"
        ) from None
    raise InputError(
        f"{path} has format version {header['version']}, which is newer than the version "
        f"{VERSION} that this fem_sdre reads. Upgrade fem_sdre."
    )
