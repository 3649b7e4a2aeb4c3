"""The finite element model, on DOLFINx and PETSc."""

from fem_sdre.core.fenics import require_fenics

require_fenics()
