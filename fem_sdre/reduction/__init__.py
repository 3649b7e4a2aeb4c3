"""The offline stage: a full model in, a reduced one out."""

from fem_sdre.core.fenics import require_fenics

require_fenics()
