"""The full-order model and its low-rank Riccati solver, on DOLFINx, PETSc and SLEPc."""

from fem_sdre.core.fenics import require_fenics

require_fenics()
