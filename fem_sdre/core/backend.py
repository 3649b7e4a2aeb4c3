"""FEniCSx, for the rooms that also work without it: checked, and loaded in the right order."""

from fem_sdre.core.fenics import require_fenics

require_fenics()

from mpi4py import MPI

import basix.ufl
import dolfinx.io
import ufl
from petsc4py import PETSc
from slepc4py import SLEPc

__all__ = ["MPI", "PETSc", "SLEPc", "basix", "dolfinx", "ufl"]
