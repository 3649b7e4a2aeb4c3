"""POD-Galerkin reduction: builds the reduced model from snapshots.

It chooses the basis, projects the affine terms and the cost exactly, leaves the other terms to
`TermProjector`, and checks the interpolation at a state that was no snapshot.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_sdre.dynamics import Progress, term_label
from fem_sdre.full.model import FullModel
from fem_sdre.full.translation import translate
from fem_sdre.mesh.layout import DYNAMIC
from fem_sdre.offline.capacities import project_mass
from fem_sdre.offline.frame import Frame
from fem_sdre.offline.limits import project_limits
from fem_sdre.offline.modes import choose_basis
from fem_sdre.offline.options import Offline
from fem_sdre.offline.sensors import project_sensors
from fem_sdre.offline.snapshots import Snapshots
from fem_sdre.offline.terms import TermProjector, is_quadratic
from fem_sdre.reduced.capacities import ExplicitEquations
from fem_sdre.reduced.equations import Equations
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support import Array, WarningLog, heap, length


class Reducer:
    """Reduces one full model. The constructor checks, before any long work, that the reduced model
    can evaluate every term."""

    def __init__(self, model: FullModel) -> None:
        self.model = model
        for integral in (*model.varying.parts, *model.actuation.parts):
            if integral in model.actuation.parts or not is_quadratic(integral):
                translate(integral, model.integrals, factored=integral.bilinear is not None)
        functionals = model.stated_sensors.functionals.values() if model.stated_sensors else ()
        self._readings = [functional.integral for functional in functionals]
        for integral in self._readings:
            translate(integral, model.integrals)

    def reduce(self, snapshots: Snapshots, options: Offline, progress: Progress) -> ReducedModel:
        model, setting, log = self.model, self.model.setting, WarningLog(speak=False)
        choice = choose_basis(model, snapshots, options.rank, log)
        adjoints = model.stated_sensors.adjoints if model.stated_sensors else None
        frame = Frame(model, choice.basis, model.typical, adjoints)
        heap.release()
        equations = self._equations(frame, TermProjector(frame, choice, options, log), progress)
        frame, balance = replace(frame, adjoints=None), None  # lets go of a copy of the modes
        if adjoints is not None:
            rows = len(choice.basis.scales)
            equations, balance = equations.only(slice(rows)), equations.only(slice(rows, None))
        rank, store = len(choice.covariance_root), snapshots.store
        states = choice.states[:rank]
        largest = np.argmax(np.linalg.norm(states - choice.centres[:rank], axis=0))
        probe = (states[:, largest] + states[:, len(states.T) // 3]) / 2
        integrals = *model.varying.parts, *model.actuation.parts, *self._readings
        inside = {j for part in integrals for j in part.inner}
        inside |= {*(model.storage.inner if model.storage else ())}
        fields = model.space.named(DYNAMIC)
        bulks = [store.bulks[name] / (store.peaks[name] or np.inf) for name in fields]
        parts = problem_parts(frame, probe)
        parts["setting"] = setting.tabulated()
        reduced = ReducedModel(
            **parts,
            equations=equations,
            degree=float(model.degree),
            at_rest=model.homogeneous and not model.ranks.norm(frame.origin),
            bulk=max(bulks) * max(store.peaks[name] for name in fields),
            covariance_root=choice.covariance_root,
            truncation_error=choice.truncation_error,
            trained={setting.names[j]: setting.span(setting.names[j]) for j in sorted(inside)},
            reference=frame.reference,
            probe=probe,
            notes=snapshots.notes,
            readout=project_sensors(frame, choice, probe, balance, log),
            limit_points=project_limits(frame, choice, snapshots),
        )
        _check_interpolation(reduced, log)
        if model.storage is not None:
            mass = project_mass(frame, choice, probe, options.deim_points, log)
            reduced = replace(reduced, equations=ExplicitEquations.of(equations, mass))
        reduced.warnings = (*model.warnings, *snapshots.warnings, *log.messages)
        return reduced

    def _equations(self, frame: Frame, projector: TermProjector, progress: Progress) -> Equations:
        model, affine = self.model, self.model.affine
        count, rows, columns = len(frame.reference), frame.test.shape[1], frame.trial.shape[1]
        linear, B = np.zeros((count, rows, columns)), frame.vector(affine.B)
        constant = frame.vector(affine.terms(frame.origin, np.zeros(model.setting.drives))).T.copy()
        for owner, values in affine.matrices.items():
            linear[owner] = frame.matrix(model.holding(values), affine.lifts.get(owner))
        nonlinear, actuation = [], []
        total = len(model.varying.parts) + len(model.actuation.parts)
        for k, term in enumerate(model.varying.parts):
            progress("DEIM", k, total)
            value, slope, part = projector.term(term)
            constant[term.owner] += value
            linear[term.owner] += slope
            nonlinear += [part] if part else []
        for k, actuator in enumerate(model.actuation.parts, start=len(model.varying.parts)):
            progress("DEIM", k, total)
            B[:, actuator.owner], sampled = projector.actuator(actuator)
            actuation += [sampled] if sampled else []
        return Equations(linear, constant, tuple(nonlinear), B, tuple(actuation))


def problem_parts(frame: Frame, probe: Array) -> dict[str, Any]:
    """The attributes of a reduced model that are cheap to compute again for another problem.
    `signature` has the projected terms and inputs at the state `probe`, for the compatibility
    check."""
    model, basis, costs = frame.model, frame.basis, frame.model.costs
    layout, ranks, modes = model.space.layout, model.ranks, frame.basis.modes
    x, rest = basis.lift(probe), np.zeros(model.setting.inputs)
    columns = model.terms(x, frame.reference, rest), model.effects(x, frame.reference, rest)
    dynamic = modes * layout.rows(layout.playing(DYNAMIC))[:, None] if model.constrained else modes
    driven, first = model.space.driven, basis.extra.shape[1] - model.space.driven
    return {
        "setting": model.setting,
        "basis": basis,
        "relative": model.relative,
        "coupling": None if model.coupling is None else ranks.dot(basis.duals, model.coupling),
        "initial": ranks.dot(basis.duals, model.initial) - basis.shift * (not model.relative),
        "C": ranks.sum(costs.C @ frame.trial) + costs.D @ frame.boundary,
        "offset": costs.outputs(basis.origin, np.zeros(driven)),
        "Q": costs.matrix(frame.trial, frame.boundary),
        "feedthrough_cost": costs.matrix(basis.extra[:, first:], np.zeros((driven, driven))),
        "gram": ranks.dot(dynamic, model.gram @ dynamic),
        "signature": frame.vector(np.hstack(columns)),
    }


def _check_interpolation(model: ReducedModel, log: WarningLog) -> None:
    """Warns if a term's interpolation error exceeds 5% at the probe state, which was no
    snapshot."""
    if len(model.signature) > model.rank:  # the probe lacks its algebraic fields
        return
    equations = model.equations
    state = model.extend(model.probe, model.reference, np.zeros(model.setting.inputs))
    with np.errstate(all="ignore"):
        found = equations.terms(state, model.reference)
    for j in sorted({part.owner for part in equations.nonlinear if part.points}):
        name, exact = model.setting.names[j], model.signature[:, j]
        scale = max(length(exact), length(equations.linear[j] @ state))
        if (error := length(found[:, j] - exact)) > 0.05 * scale > 0:
            log.add(
                name,
                f"The reduced model misses {error / scale:.0%} of {term_label(name)} between the "
                "snapshots. Raise deim_points, or make the term smooth.",
            )
