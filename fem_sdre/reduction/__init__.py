"""The offline stage: a full model in, a reduced one out."""

from fem_sdre.fenics import require_fenics

require_fenics()
