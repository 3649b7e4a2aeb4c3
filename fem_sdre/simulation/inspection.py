"""Linear stability analysis of a problem's target steady state, without a simulation.

It finds the rightmost eigenvalues of the linearisation, and tests whether each mode is controllable
by the actuators and observable in the cost, and how well the sensors see it if it grows.
"""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_sdre.dynamics import Setting, SteadyStates, Target
from fem_sdre.full.dolfinx_export import DolfinxExport
from fem_sdre.full.model import FullModel
from fem_sdre.problem.collective import collective
from fem_sdre.problem.statement import Problem, require_problem
from fem_sdre.riccati.spectra.survey import Mode, eigenspaces, rightmost_first
from fem_sdre.simulation.visibility import Visibility, visibilities
from fem_sdre.support import Array, WarningLog
from fem_sdre.support.checks import whole
from fem_sdre.support.threads import single_thread


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """A problem's target at t = 0 and its linear stability, for the values in `parameters`.

    `modes` has every eigenvalue that does not decay and a few that do, rightmost first. Each is
    (value, reached, seen): whether the actuators reach the mode, and whether the cost sees it.
    `fields` has the target as DOLFINx functions by name. `inputs` are the steady inputs that hold
    it, `outputs` are its outputs, and `readings` what each of the problem's sensors reads there.
    A lag's eigenvalue is among the `modes` if it is as slow as they are.

    If the problem states sensors, `visibility` says how well they see each mode that does not
    decay, as (value, sensed, readings, threshold): whether any sees it, what each reads of it at a
    peak of 1, and the peak at which it rises above their noise.
    """

    unknowns: int
    parameters: dict[str, float]
    modes: tuple[Mode, ...]
    fields: dict[str, Any]
    steady: dict[str, tuple[float, float]]
    """The least and the largest value of each field, over all its components."""
    inputs: Array
    outputs: Array
    warnings: tuple[str, ...]
    readings: dict[str, float] | None = None
    visibility: tuple[Visibility, ...] = ()

    def __repr__(self) -> str:
        return f"Inspection(unknowns={self.unknowns}, rightmost={self.modes[0].value:.6g})"

    @property
    def eigenvalues(self) -> Array:
        return np.array([mode.value for mode in self.modes], dtype=complex)

    def summary(self) -> dict[str, Any]:
        """What ``fem-sdre inspect --json`` prints."""
        return {
            "unknowns": self.unknowns,
            "parameters": dict(self.parameters),
            "eigenvalues": [[mode.value.real, mode.value.imag] for mode in self.modes],
            "reached": [bool(mode.reached) for mode in self.modes],
            "seen": [bool(mode.seen) for mode in self.modes],
            "steady": {name: {"min": a, "max": b} for name, (a, b) in self.steady.items()},
            "inputs": self.inputs.tolist(),
            "outputs": self.outputs.tolist(),
            "readings": dict(self.readings or {}),
            "visibility": [
                {
                    "eigenvalue": [mode.value.real, mode.value.imag],
                    "sensed": mode.sensed,
                    "readings": dict(mode.readings),
                    "threshold": mode.threshold if mode.sensed else None,
                }
                for mode in self.visibility
            ],
            "warnings": list(self.warnings),
        }


@collective
def inspect(
    problem: Problem, *, modes: int = 6, parameters: Mapping[str, float] | None = None
) -> Inspection:
    """Find the target, its rightmost eigenvalues, and which of them feedback can reach and see.

    modes: the least number of eigenvalues to find.
    parameters: values in place of the problem's. A missing true value is the middle of its bounds.
    """
    count = whole("modes", modes)
    with single_thread(), FullModel(require_problem(problem)) as model:
        target, costs = first_target(problem, model, parameters), model.costs
        at = target.state, target.parameters, target.input
        C, A = np.sqrt(costs.weights)[:, None] * costs.C, model.holding(model.jacobian(*at))
        log = WarningLog(speak=model.ranks.rank == 0)
        for message in model.warnings:
            log.add(message, message)
        with closing(model.pencil(1e-10, model.mass_matrix(*at))) as pencil:
            spaces = eigenspaces(pencil, A, model.inputs(*at), C, costs.W, count, log)
            found, visibility = rightmost_first(spaces), visibilities(model, pencil, target, spaces)
        rates = [mode.value.real for mode in found if mode.value.real > 0 and not mode.reached]
        if rates and problem.drives:
            log.add(
                "unreachable",
                f"No actuator reaches {len(rates)} of the growing modes, the fastest at the rate "
                f"{rates[0]:.4g}, so no feedback can hold this target. Add or move an actuator.",
            )
        if rates := [own.value.real for own in visibility if own.value.real and not own.sensed]:
            log.add(
                "unsensed",
                f"No sensor sees {len(rates)} of the growing modes, the fastest at the rate "
                f"{rates[0]:.4g}, so no feedback from these sensors can hold this target. Add or "
                "move a sensor.",
            )
        fields = DolfinxExport(model.space).filled(target.state, model.boundary_inputs(*at[1:]))
        return Inspection(
            model.space.unknowns,
            dict(zip(model.setting.shown, target.parameters.tolist(), strict=False)),
            _with_lags(found, model.setting, target.parameters),
            fields,
            {name: _range(model, field.x.array) for name, field in fields.items()},
            target.input,
            model.outputs(*at),
            log.messages,
            _readings(model, target),
            visibility,
        )


def _with_lags(modes: Sequence[Mode], setting: Setting, mu: Array) -> tuple[Mode, ...]:
    """The cost sees an actuator's lag through the PDE, and never sees a sensor's."""
    lags = [
        Mode(complex(-1 / lag), True, channels is setting.actuators)
        for channels in (setting.actuators, setting.sensors)
        for channel in channels
        if (lag := setting.value(channel.lag, mu)) and -1 / lag >= modes[-1].value.real
    ]
    return tuple(sorted([*modes, *lags], key=lambda mode: -mode.value.real) if lags else modes)


def _readings(model: FullModel, target: Target) -> dict[str, float]:
    setting, mu = model.setting, target.parameters
    values = model.sensors().values(target.state, target.input, mu) if setting.sensors else ()
    pairs = zip(setting.sensors, values, strict=True)
    return {own.name: float(value + setting.value(own.offset, mu)) for own, value in pairs}


def first_target(problem: Problem, model: FullModel, given: Mapping[str, float] | None) -> Target:
    """The target at t = 0. Parameter values in `given` override the problem's."""
    setting = model.setting
    with closing(SteadyStates(model)) as steady:
        return steady.at(setting.chosen(problem.parameters, given), setting.setpoints_at(0.0))


def _range(model: FullModel, values: Array) -> tuple[float, float]:
    values = values[~np.isnan(values)]  # a field has none outside its region
    ends = model.ranks.everyones((values.min(initial=np.inf), values.max(initial=-np.inf)))
    return float(min(end[0] for end in ends)), float(max(end[1] for end in ends))
