"""Stabilise a nonlinear PDE with State-Dependent Riccati feedback while learning its parameters.

State a `Problem`, then `run` it, or `reduce` it and drive your own plant with a `Controller`.
Names are loaded when first used, so those that need no FEniCSx work without it.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fem_sdre.support.migration import OldModules

__version__ = "1.1.0"
sys.meta_path.append(OldModules())

_MODULES = {
    "support.errors": "InputError NumericalError RiccatiError NotStabilisableError SdreWarning",
    "control.controller": "Controller",
    "estimation.estimator": "Estimate",
    "report.result": "Result",
    "riccati.lqr": "lqr_gain LqrSolution",
    "offline.stage": "collect_snapshots reduce",
    "simulation.run": "run",
    "simulation.compare": "compare",
    "report.comparison": "Comparison",
    "simulation.inspection": "inspect Inspection",
    "simulation.state_space": "state_space StateSpace",
    "problem.builtin": "advection allen_cahn",
    "mesh.tagged": "read_mesh unit_square",
    "problem.regions": "Boundary Box Group Point",
    "problem.statement": "Problem",
    "problem.terms": "Actuator Term upwind",
    "problem.fields": "Dirichlet Field",
    "problem.costs": "Norm Output",
    "reduced.model": "ReducedModel load_model",
    "report.plots": "plot_estimate plot_state",
}
_HOME = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOME)

if TYPE_CHECKING:
    from fem_sdre.control.controller import Controller as Controller
    from fem_sdre.estimation.estimator import Estimate as Estimate
    from fem_sdre.mesh.tagged import read_mesh as read_mesh, unit_square as unit_square
    from fem_sdre.offline.stage import collect_snapshots as collect_snapshots, reduce as reduce
    from fem_sdre.problem.builtin import advection as advection, allen_cahn as allen_cahn
    from fem_sdre.problem.costs import Norm as Norm, Output as Output
    from fem_sdre.problem.fields import Dirichlet as Dirichlet, Field as Field
    from fem_sdre.problem.regions import (
        Boundary as Boundary,
        Box as Box,
        Group as Group,
        Point as Point,
    )
    from fem_sdre.problem.statement import Problem as Problem
    from fem_sdre.problem.terms import Actuator as Actuator, Term as Term, upwind as upwind
    from fem_sdre.reduced.model import ReducedModel as ReducedModel, load_model as load_model
    from fem_sdre.report.comparison import Comparison as Comparison
    from fem_sdre.report.plots import plot_estimate as plot_estimate, plot_state as plot_state
    from fem_sdre.report.result import Result as Result
    from fem_sdre.riccati.lqr import LqrSolution as LqrSolution, lqr_gain as lqr_gain
    from fem_sdre.simulation.compare import compare as compare
    from fem_sdre.simulation.inspection import Inspection as Inspection, inspect as inspect
    from fem_sdre.simulation.run import run as run
    from fem_sdre.simulation.state_space import StateSpace as StateSpace, state_space as state_space
    from fem_sdre.support.errors import (
        InputError as InputError,
        NotStabilisableError as NotStabilisableError,
        NumericalError as NumericalError,
        RiccatiError as RiccatiError,
        SdreWarning as SdreWarning,
    )
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOME:
            raise AttributeError(f"module 'fem_sdre' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"fem_sdre.{_HOME[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
