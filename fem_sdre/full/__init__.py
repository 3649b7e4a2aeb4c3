"""The finite element model, on DOLFINx and PETSc."""

import fem_sdre.support.backend  # noqa: F401
