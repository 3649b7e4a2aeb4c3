"""The compatibility check between a saved reduced model and a problem.

It compares the fields, the nodes, the mass matrix, and the projected terms at a probe state. A
model that passes gets its basis reordered to the rows that each rank now owns.
"""

from dataclasses import replace

import numpy as np
import scipy

from fem_sdre.full.model import FullModel
from fem_sdre.mesh.layout import Layout
from fem_sdre.offline.capacities import mass_signature
from fem_sdre.offline.frame import Frame
from fem_sdre.offline.limits import compatible_limits
from fem_sdre.offline.projection import problem_parts
from fem_sdre.offline.sensors import affine_readout
from fem_sdre.reduced.basis import Basis
from fem_sdre.reduced.capacities import ExplicitEquations
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.reduced.readout import Readout
from fem_sdre.support import Array, InputError, length

_OTHER_MASS = "mesh, capacity or quadrature, with another mass matrix"


def _refusal(why: str) -> InputError:
    return InputError(
        f"The reduced model was made for another {why}. Make one for this problem with "
        "'fem-sdre reduce', with the same --set options."
    )


def compatible_model(saved: ReducedModel, model: FullModel) -> ReducedModel:
    """`saved` with the rows of `model`. Raises unless it has that model's mesh and operators.

    The start, the known values, the bounds, the weights, the setpoints, the references, the limits
    and the times are the problem's.
    """
    setting, theirs = model.setting, saved.setting
    if [signal.name for signal in theirs.signals] == [signal.name for signal in setting.signals]:
        setting = replace(setting, signals=theirs.signals)  # the ranges that the basis covers
    if theirs.names != setting.names:
        raise _refusal(f"problem, with the terms {', '.join(theirs.shown)}")
    if (theirs.gains, len(saved.C)) != (setting.gains, len(model.costs.C)):
        raise _refusal("problem, with other numbers of actuators or outputs, or other gains")
    if theirs.batch != setting.batch:
        raise _refusal(f"problem, which was {'a' if theirs.batch else 'no'} batch")
    if theirs.boundary != setting.boundary:
        raise _refusal("problem, with other parameters or ranges in its boundary data")
    frame = Frame(model, _basis(saved.basis, model), saved.reference)
    _require_capacities(saved, frame)
    now, inputs = problem_parts(frame, saved.probe), setting.drives
    labels = [f"term {name or None!r}" for name in setting.names]
    labels += ["actuator"] * inputs + ["output"]
    pairs = zip([*now["signature"].T, now["C"]], [*saved.signature.T, saved.C], strict=True)
    floors = [length(A) * saved.bulk for A in saved.equations.linear] + [0.0] * (inputs + 1)
    for label, (ours, before), floor in zip(labels, pairs, floors, strict=True):
        if not length(ours - before) <= 1e-7 * length(before) + 1e-12 * floor:
            raise _refusal(f"problem, with a different {label} or other boundary data")
    now["limit_points"] = compatible_limits(frame, saved)
    return replace(saved, **now, readout=_readout(saved, frame)).under(setting)


def _require_capacities(saved: ReducedModel, frame: Frame) -> None:
    """Those that vary must have the same formulas, and give the same mass matrix at the probe."""
    storage, equations = frame.model.storage, saved.equations
    mass = equations.mass if isinstance(equations, ExplicitEquations) else None
    ours = [part.tree for part in storage.parts] if storage else []
    if ours != ([part.coefficient.tree for part in mass.parts] if mass else []):
        raise _refusal("problem, with another formula for a capacity")
    if mass is not None:
        change = mass_signature(frame, saved.probe) - mass.signature
        if not length(change) <= 1e-7 * length(mass.signature):
            raise _refusal(_OTHER_MASS)


def _readout(saved: ReducedModel, frame: Frame) -> Readout | None:
    """Affine sensors are projected anew. Others must be those that the model was made with."""
    now, before, sensors = (
        affine_readout(frame, saved.probe),
        saved.readout,
        frame.model.stated_sensors,
    )
    if now is None or sensors is None or not (sensors.functionals or sensors.adjoints is not None):
        return now
    same = before is not None and before.signature.shape == now.signature.shape
    if before is None or not (same and np.allclose(before.signature, now.signature, 1e-7, 1e-12)):
        raise _refusal("problem, with other sensors")
    return before


def _basis(source: Basis, model: FullModel) -> Basis:
    layout, space = model.space.layout, model.space
    ours, theirs = ([c[:3] for c in side.components] for side in (layout, source.layout))
    if ours != theirs:
        raise _refusal(f"problem, with the fields {', '.join(source.layout.fields)}")
    if layout.driven != source.layout.driven:
        raise _refusal("problem, with other Dirichlet actuators")
    size = int(source.ranks.sum(len(source.modes)))
    if size != space.unknowns:
        raise _refusal(f"mesh, degree or boundary, with {size} unknowns and not {space.unknowns}")
    names = "modes", "origin", "extra", *["duals"] * (model.storage is not None)
    arrays = {name: getattr(source, name) for name in names}
    if (rows := _rows(source.layout, layout)) is not None:
        arrays = {name: source.ranks.stack(array)[rows] for name, array in arrays.items()}
    if model.storage is not None:  # its reference mass depends on the start and the bounds
        return replace(source, layout=layout, readout=model.costs.C.T, **arrays)
    scales = source.scales[: source.modes.shape[1]]
    duals = model.mass(arrays["modes"]) / scales**2
    scaled = model.ranks.dot(duals, arrays["modes"]) * scales[:, None] / scales
    if not np.allclose(scaled, np.eye(len(scales)), rtol=0, atol=1e-7):
        raise _refusal(_OTHER_MASS)
    return replace(source, duals=duals, layout=layout, readout=model.costs.C.T, **arrays)


def _rows(source: Layout, layout: Layout) -> Array | None:
    """The position of each of this rank's rows among all ranks' rows of `source`, or None if the
    two layouts have the same order."""
    same = source.nodes.shape == layout.nodes.shape and (
        np.allclose(source.nodes, layout.nodes, rtol=1e-13, atol=0)
        and np.array_equal(source.kinds, layout.kinds)
    )
    if all(layout.ranks.everyones(same)):
        return None
    nodes, kinds = source.ranks.stack(source.nodes), source.ranks.stack(source.kinds)
    if nodes.shape[1] != layout.nodes.shape[1]:
        raise _refusal("mesh, of another dimension")
    size = abs(nodes).max()
    tree = scipy.spatial.KDTree(np.column_stack([nodes, size * kinds]))
    gaps, rows = tree.query(np.column_stack([layout.nodes, size * layout.kinds]))
    if layout.ranks.sum(float((gaps > 1e-9 * size).any())):
        raise _refusal("mesh, whose nodes lie elsewhere")
    return rows
