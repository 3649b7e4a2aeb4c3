# The public names. __init__.py reads this list too, and loads each name when it is first used.

from fem_sdre.control.controller import Controller as Controller
from fem_sdre.control.margins.result import Margins as Margins
from fem_sdre.estimation.estimator import Estimate as Estimate
from fem_sdre.fitting.fit import fit as fit
from fem_sdre.fitting.logs.log import Log as Log
from fem_sdre.fitting.logs.reader import read_log as read_log
from fem_sdre.fitting.result import Fit as Fit
from fem_sdre.mesh.tagged import read_mesh as read_mesh, unit_square as unit_square
from fem_sdre.offline.stage import collect_snapshots as collect_snapshots, reduce as reduce
from fem_sdre.problem.builtin import advection as advection, allen_cahn as allen_cahn
from fem_sdre.problem.costs import Norm as Norm, Output as Output
from fem_sdre.problem.fields import (
    Capacity as Capacity,
    Dirichlet as Dirichlet,
    Field as Field,
    Ode as Ode,
)
from fem_sdre.problem.limits import Limit as Limit
from fem_sdre.problem.regions import (
    Boundary as Boundary,
    Box as Box,
    Group as Group,
    Point as Point,
)
from fem_sdre.problem.sensors import Sensor as Sensor
from fem_sdre.problem.statement import Problem as Problem
from fem_sdre.problem.terms import Actuator as Actuator, Term as Term, upwind as upwind
from fem_sdre.reduced.model import ReducedModel as ReducedModel, load_model as load_model
from fem_sdre.report.comparison import Comparison as Comparison
from fem_sdre.report.fit_folder import write_fit as write_fit
from fem_sdre.report.fit_plots import plot_fit as plot_fit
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

__version__: str
