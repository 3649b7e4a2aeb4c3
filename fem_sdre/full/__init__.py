"""The finite element model, on DOLFINx and PETSc."""

import fem_sdre.core.backend  # noqa: F401
