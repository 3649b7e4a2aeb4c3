"""Brings the contents of an older model file to the present version."""

from typing import Any

import numpy as np

from fem_sdre.mesh.layout import DYNAMIC
from fem_sdre.support import Array, length


def migrate(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """In place, one version after another."""
    for version, step in enumerate((_from_version_1, _from_version_2), start=1):
        if header["version"] <= version:
            step(header, arrays)


def _from_version_2(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """A PDE with constant capacities, and no rig around it."""
    header.update(actuators=[], sensors=[], signals=[], boundary=[], capacities=[])
    header.update(limits=[], references=[])


def _from_version_1(header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """One scalar field about zero, with factored terms and the Euler scheme."""
    (size, rank), count = arrays["modes"].shape, len(header["names"])
    inputs, outputs = arrays["B"].shape[1], len(arrays["C"])
    if arrays["linear"].shape != (count, rank, rank):
        raise ValueError("its terms do not match its modes")
    header.update(
        scheme="euler",
        setpoints=[None] * outputs,
        output_weights=[1.0] * outputs,
        gains=[-1] * inputs,
        components=[{"name": "y", "field": "y", "role": DYNAMIC}],
        relative=False,
        degree=None,
        at_rest=True,
        bulk=0.0,
        trained={},
        notes=[],
    )
    for name in ("points", "cells", "rows", "reference"):
        arrays[f"grid0_{name}"] = arrays.pop(name)
    points, rows = arrays["grid0_points"], arrays["grid0_rows"]
    if not np.array_equal(np.unique(rows[rows >= 0]), np.arange(size)):
        raise ValueError("its grid does not match its modes")
    nodes = np.empty((size, points.shape[1]))
    nodes[rows[rows >= 0]] = points[rows >= 0]
    shares = arrays["singular_values"] / arrays["singular_values"][0]
    importance = np.sqrt(shares[:rank])
    header["leftover"] = length(shares[rank:]) / length(shares)
    arrays.update(
        nodes=nodes,
        kinds=np.zeros(size, dtype=int),
        grid0_held=np.zeros(len(points)),
        grid0_driven=np.zeros((len(points), 0)),
        origin=np.zeros(size),
        extra=np.zeros((size, 0)),
        readout=arrays["duals"] @ arrays["C"].T,
        scales=np.ones(rank),
        importance=importance,
        constant=np.zeros((count, rank)),
        offset=np.zeros(outputs),
        Q=arrays["C"].T @ arrays["C"],
        gram=np.eye(rank),
        jolt=np.zeros((0, 0)),
        spread=np.diag(max(length(arrays["initial"]), length(arrays["probe"])) * importance),
        reference=np.ones(count),
    )
    for group, kind in (("nonlinear", "factored"), ("actuation", "sampled")):
        for k, entry in enumerate(header[group]):
            name, entry["kind"] = f"{group}{k}", kind
            arrays[f"{name}_origin"] = np.zeros(arrays[f"{name}_modes"].shape[:2])
            arrays[f"{name}_scales"] = np.zeros(len(arrays[f"{name}_modes"]))
            if kind == "sampled":
                arrays[f"{name}_left"] = arrays.pop(f"{name}_tensor")[:, :, 0].T
