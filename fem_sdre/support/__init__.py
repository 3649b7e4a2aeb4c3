"""Shared infrastructure: errors, input checks, options, MPI, threads, files and compiling C.

Other rooms take the names below, which nearly every module needs, from here.
"""

from fem_sdre.support.errors import (
    InputError,
    Interrupted,
    NotStabilisableError,
    NumericalError,
    RiccatiError,
    SdreWarning,
    WarningLog,
    require_choice,
)
from fem_sdre.support.ranks import FEW, SERIAL, Array, Ranks, length
from fem_sdre.support.state import Stateful, all_or_nothing
