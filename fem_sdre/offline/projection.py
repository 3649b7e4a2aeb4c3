"""From snapshots to a reduced model, and from a saved model back onto a problem."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from fem_sdre.core.errors import InputError, WarningLog
from fem_sdre.core.model import Progress
from fem_sdre.core.ranks import Array
from fem_sdre.full.integrals import Integral
from fem_sdre.full.model import FullModel
from fem_sdre.offline.deim import coefficient_deim, row_deim
from fem_sdre.offline.options import Offline
from fem_sdre.offline.pod import choose_count
from fem_sdre.offline.sampling import PointSampler
from fem_sdre.offline.snapshots import Snapshots
from fem_sdre.reduced.basis import Basis
from fem_sdre.reduced.model import ReducedModel

_TRAINING_STATES = 300


class Reducer:
    """Making one checks, before any long work, that the model can be reduced."""

    def __init__(self, model: FullModel) -> None:
        self.model = model
        self._samplers = {
            integral: PointSampler(model.space, integral)
            for integral in (*model.nonlinear, *model.actuation)
        }

    def reduce(self, snapshots: Snapshots, options: Offline, progress: Progress) -> ReducedModel:
        model, log, values = self.model, WarningLog(speak=False), snapshots.singular_values
        deim, deim_points = options.deim, options.deim_points
        rank = choose_count(values, options.rank, 0.0, log, "", "the rank is {}")
        modes, coordinates = snapshots.pod.modes(rank)
        basis = Basis(modes, model.mass(modes), values, model.space.grid, model.ranks)
        states = _varied(coordinates[:, snapshots.states], _TRAINING_STATES)

        parts = {}
        for k, (integral, sampler) in enumerate(self._samplers.items()):
            progress("DEIM", k, len(self._samplers))
            if deim == "rows" and integral in model.nonlinear and integral.cover.facets is None:
                parts[integral] = row_deim(model, sampler, modes, states, deim_points, log)
            else:
                exact = partial(self._projected, integral, modes)
                parts[integral] = coefficient_deim(sampler, modes, states, exact, deim_points, log)

        zero, linear = np.zeros(rank), np.zeros((len(model.setting.names), rank, rank))
        for term in model.integrals.terms:
            linear[term.owner] += self._projected(term, modes, zero)
        probe = states[:, 0] + states[:, len(states.T) // 3]
        return ReducedModel(
            setting=model.setting,
            basis=basis,
            initial=basis.project(model.initial),
            linear=linear,
            nonlinear=tuple(part for term in model.nonlinear if (part := parts[term])),
            B=model.ranks.dot(modes, model.inputs(modes @ zero)),
            actuation=tuple(part for entry in model.actuation if (part := parts[entry])),
            C=model.outputs(modes),
            signature=_signature(model, modes, probe / 2),
            probe=probe / 2,
            warnings=snapshots.warnings + log.messages,
        )

    def _projected(self, integral: Integral, modes: Array, state: Array) -> Array:
        model, x = self.model, modes @ state
        if integral in model.actuation:
            return model.ranks.dot(modes, model.inputs(x)[:, [integral.owner]])
        return model.ranks.dot(modes, model.term_operator(integral, x) @ modes)


def _varied(states: Array, count: int) -> Array:
    """The `count` states that differ most in shape from their neighbours, and some of the rest."""
    if states.shape[1] <= count:
        return states
    shapes = states / np.linalg.norm(states, axis=0)
    turns = np.sqrt(np.linalg.norm(np.diff(shapes, axis=1, prepend=0), axis=0))
    distance = np.cumsum(turns + 0.5 * turns.mean())
    return states[:, np.unique(np.searchsorted(distance, np.linspace(0, distance[-1], count)))]


def _signature(model: FullModel, modes: Array, probe: Array) -> Array:
    x = modes @ probe
    return model.ranks.dot(modes, np.hstack([model.terms(x), model.inputs(x)]))


def attach(saved: ReducedModel, model: FullModel) -> ReducedModel:
    """`saved` with the rows of `model`, if it has that model's mesh and operators.

    The initial state, the known values, the bounds, the weight and the times are the problem's.
    """
    names, space = model.setting.names, model.space

    def refuse(why: str) -> InputError:
        return InputError(
            f"The reduced model was made for another {why}. Make one for this problem with "
            "'fem-sdre reduce', with the same --set options."
        )

    if saved.setting.names != names:
        raise refuse(f"problem, with the terms {', '.join(saved.setting.names)}")
    if saved.B.shape[1] != len(model.integrals.actuators) or len(saved.C) != len(model.C):
        raise refuse("problem, with other numbers of actuators or outputs")
    source, modes = saved.basis, saved.basis.modes
    size = int(source.ranks.sum(len(modes)))
    if size != space.unknowns:
        raise refuse(f"mesh, degree or boundary, with {size} unknowns and not {space.unknowns}")
    same_rows = source.nodes.shape == space.nodes.shape and np.allclose(
        source.nodes, space.nodes, rtol=1e-13, atol=0
    )
    if not all(model.ranks.everyones(same_rows)):
        nodes, modes = source.ranks.stack(source.nodes), source.ranks.stack(modes)
        if nodes.shape[1] != space.nodes.shape[1]:
            raise refuse("mesh, of another dimension")
        gaps, rows = KDTree(nodes).query(space.nodes)
        if model.ranks.sum(float((gaps > 1e-9 * abs(nodes).max()).any())):
            raise refuse("mesh, whose nodes lie elsewhere")
        modes = modes[rows]
    basis = Basis(modes, model.mass(modes), source.singular_values, space.grid, model.ranks)
    if not np.allclose(basis.project(modes), np.eye(saved.rank), rtol=0, atol=1e-7):
        raise refuse("mesh or quadrature, with another mass matrix")
    labels = [f"term {name!r}" for name in names] + ["actuator"] * saved.B.shape[1] + ["output"]
    now = [*_signature(model, modes, saved.probe).T, model.outputs(modes)]
    for label, ours, theirs in zip(labels, now, [*saved.signature.T, saved.C], strict=True):
        if not np.linalg.norm(ours - theirs) <= 1e-7 * np.linalg.norm(theirs):
            raise refuse(f"problem, with a different {label}")
    return replace(saved, setting=model.setting, basis=basis, initial=basis.project(model.initial))
