"""Imports FEniCSx, PETSc and SLEPc in an order that works, and checks the DOLFINx build.

If they are missing or unsuitable, the `ImportError` says how to install them. On several MPI ranks,
importing this module also makes an uncaught exception abort all ranks.
"""

import os
import sys
from typing import Any

from fem_sdre.support.lockstep import abort
from fem_sdre.support.native import conda_compiler

__all__ = ["MPI", "PETSc", "SLEPc", "basix", "dolfinx", "ufl"]
_HELP = """This needs FEniCSx (DOLFINx 0.11 with petsc4py and slepc4py, real scalars): {why}.
Get it with conda:
    conda install -c conda-forge fenics-dolfinx=0.11 petsc4py slepc4py "libblas=*=*openblas"
or with pip, on Linux x86-64 and Python 3.12 or newer, from a checkout of fem_sdre:
    pip install '.[wheels]'
A saved reduced model runs without it: see fem_sdre.load_model."""

if int(os.environ.get("MPI_LOCALNRANKS", "1")) > (os.cpu_count() or 1):
    # With more ranks than cores, MPICH's busy waiting starves the ranks that have work.
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "300")
if _compiler := conda_compiler():
    os.environ.setdefault("CC", _compiler)  # for FFCx

try:
    from mpi4py import MPI  # first, or the wheels do not find libmpi

    import basix.ufl
    import dolfinx.io
    import ufl
    from petsc4py import PETSc
    from slepc4py import SLEPc
except (ImportError, RuntimeError) as error:
    options = os.environ.get("PETSC_OPTIONS", "").strip()
    if options and type(error).__module__.startswith("petsc4py"):
        raise ImportError(f"PETSc could not start with the options {options}.") from None
    raise ImportError(_HELP.format(why=error)) from None
_scalar = dolfinx.default_scalar_type.__name__
if dolfinx.__version__.split(".")[:2] != ["0", "11"] or _scalar != "float64":
    raise ImportError(_HELP.format(why=f"found {dolfinx.__version__} with {_scalar}"))


def _end_all_ranks(*exception: Any) -> None:
    """An exception hook that aborts all ranks, which would otherwise wait for the failed one."""
    sys.__excepthook__(*exception)
    abort(MPI.COMM_WORLD, 1)


if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:
    sys.excepthook = _end_all_ranks
