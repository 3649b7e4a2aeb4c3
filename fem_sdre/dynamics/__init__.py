"""Dynamical systems: their interface, their integrators and their steady states.

Other rooms take the interface from here. Only those that make a system name an integrator.
"""

from fem_sdre.dynamics.channels import UNIT, Channel, Quantity, Signal, term_label
from fem_sdre.dynamics.limits import Band, Inequalities, InputOptions, InputRange
from fem_sdre.dynamics.model import (
    DenseModel,
    Frozen,
    GainSolver,
    Model,
    Parameters,
    Progress,
    Storage,
    Target,
    coupled_move,
    line_rule,
    no_progress,
    parameter_step,
)
from fem_sdre.dynamics.schedule import Inputs, Schedule, last_input, pieces
from fem_sdre.dynamics.schemes import CONTINUOUS, SCHEMES
from fem_sdre.dynamics.setting import NUDGE, Course, Setting, Table, value_at
from fem_sdre.dynamics.steady import SteadyStates
from fem_sdre.dynamics.system import Flow, Forcing, Reading, Sensors, System
