"""Loads MPI, and says how to get FEniCSx where it is missing."""

import os
import sys
import time
from importlib import import_module
from types import TracebackType

_HELP = """This needs FEniCSx (DOLFINx 0.11 with petsc4py and slepc4py, real scalars): {why}.
Get it with conda:
    conda install -c conda-forge fenics-dolfinx=0.11 petsc4py slepc4py
or with pip, on Linux x86-64 and Python 3.12 or newer, from a checkout of fem_sdre:
    pip install '.[wheels]'
A saved reduced model runs without it: see fem_sdre.load_model."""


class MissingFenicsError(ImportError):
    """FEniCSx is not installed, or is not a build that the package can use."""


def require_fenics() -> None:
    if int(os.environ.get("MPI_LOCALNRANKS", "1")) > (os.cpu_count() or 1):
        # With more ranks than cores, MPICH's busy waiting starves the ranks that have work.
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
        os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "300")
    try:
        # MPI comes first, or the wheels do not find libmpi.
        MPI, _, _, dolfinx = map(
            import_module, ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc", "dolfinx")
        )
    except (ImportError, RuntimeError) as error:
        raise MissingFenicsError(_HELP.format(why=error)) from None
    scalar = dolfinx.default_scalar_type.__name__
    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11) or scalar != "float64":
        raise MissingFenicsError(_HELP.format(why=f"found {dolfinx.__version__} with {scalar}"))
    if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:
        sys.excepthook = _end_all_ranks


def _end_all_ranks(
    kind: type[BaseException], error: BaseException, trace: TracebackType | None
) -> None:
    """Without this, a script's uncaught error on one rank leaves the others waiting."""
    sys.__excepthook__(kind, error, trace)
    sys.stderr.flush()
    time.sleep(0.1)  # lets the launcher pass the message on
    import_module("mpi4py.MPI").COMM_WORLD.Abort(1)
