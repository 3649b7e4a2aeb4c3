"""Algebraic multigrid: its settings, and coarse spaces that several matrices can share."""

from typing import Any

_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_richardson_scale": 1.6,  # any factor below 2 converges, and this smooths best
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
"""As good as a Chebyshev step. It needs no eigenvalues, and is the same on any number of ranks."""
_PLANE = {"pc_gamg_threshold": 0.02}
_SPACE = {"pc_gamg_threshold": 0.01, "pc_gamg_threshold_scale": 0.0}
"""Dropping weak couplings saves iterations. In 3D only the finest level can afford it, and only
for many solves: the coarse matrices grow fourfold."""
ROUGH = 0.01
"""Only a Riccati solver's shifts have so loose a tolerance, and each serves some tens of solves."""


def multigrid_options(dimension: int, rtol: float, iterations: int) -> dict[str, Any]:
    options = {"ksp_type": "gmres", "ksp_rtol": rtol, "ksp_max_it": iterations, "pc_type": "gamg"}
    return options | _SMOOTHER | (_PLANE if dimension == 2 else _SPACE if rtol < ROUGH else {})


class Coarsening:
    """The interpolations of one GAMG set-up. They suit any matrix with much the same diffusion,
    whose set-up then takes a third of the time."""

    def __init__(self) -> None:
        self._interpolations: list[Any] = []

    def __bool__(self) -> bool:
        return bool(self._interpolations)

    def close(self) -> None:
        while self._interpolations:
            self._interpolations.pop().destroy()

    def take_from(self, pc: Any) -> None:
        self.close()
        self._interpolations = [pc.getMGInterpolation(k) for k in range(1, pc.getMGLevels())]

    def give_to(self, pc: Any) -> dict[str, Any]:
        """Returns the options that the preconditioner then needs."""
        pc.setType("mg")
        pc.setMGLevels(len(self._interpolations) + 1)
        for level, interpolation in enumerate(self._interpolations, start=1):
            pc.setMGInterpolation(level, interpolation)
        return {"pc_type": "mg", "pc_mg_galerkin": "both"}
