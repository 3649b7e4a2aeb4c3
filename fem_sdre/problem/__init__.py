"""What a user states: terms, regions and the built-in problems."""

from fem_sdre.core.fenics import require_fenics

require_fenics()
