"""Algebraic multigrid: its settings, and coarse spaces that several matrices can share."""

from collections import defaultdict
from typing import Any

import numpy as np

from fem_sdre.support.backend import PETSc
from fem_sdre.support.ranks import Array, Ranks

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
_ALIKE = 0.1
"""Of the diagonal: rows that differ by less would get much the same aggregates."""
ROUGH = 0.01
"""Only a Riccati solver's shifts have so loose a tolerance, and each serves some tens of solves."""


def multigrid_options(dimension: int, rtol: float, iterations: int) -> dict[str, Any]:
    options = {"ksp_type": "gmres", "ksp_rtol": rtol, "ksp_max_it": iterations, "pc_type": "gamg"}
    return options | _SMOOTHER | (_PLANE if dimension == 2 else _SPACE if rtol < ROUGH else {})


class Coarsening:
    """The coarse spaces of one GAMG set-up. They suit any matrix with much the same diffusion,
    whose set-up then takes a third of the time."""

    def __init__(self) -> None:
        self._restrictions: list[Any] = []
        self._stencils = np.empty(0)

    def __bool__(self) -> bool:
        return bool(self._restrictions)

    def close(self) -> None:
        while self._restrictions:
            self._restrictions.pop().destroy()

    def keep_if_suited(self, mat: Any) -> None:
        """GAMG goes by each row over its diagonal, so those must be close to the old ones."""
        if self:
            alike = (abs(_stencils(mat) - self._stencils) <= _ALIKE).all()
            if not all(Ranks(mat.comm.tompi4py()).everyones(alike)):
                self.close()

    def install(self, pc: Any) -> dict[str, Any]:
        """Returns the options that the preconditioner then needs."""
        pc.setType("mg")
        pc.setMGLevels(len(self._restrictions) + 1)
        for level, restriction in enumerate(self._restrictions, start=1):
            pc.setMGInterpolation(level, interpolation := restriction.transpose(PETSc.Mat()))
            interpolation.destroy()
        return {"pc_type": "mg", "pc_mg_galerkin": "both"}

    def finish(self, pc: Any) -> None:
        """After the set-up, from which an empty coarsening is filled. The cycle then uses the
        restrictions both ways: their rows are long, and a product takes a third of the time."""
        if not self:
            for level in range(1, pc.getMGLevels()):
                interpolation = pc.getMGInterpolation(level)
                self._restrictions.append(interpolation.transpose(PETSc.Mat()))
                interpolation.destroy()
            self._stencils = _stencils(mat := pc.getOperators()[0])
            mat.destroy()
        for level, restriction in enumerate(self._restrictions, start=1):
            if restriction.size[0] < restriction.size[1]:  # PETSc tells the direction by the shape
                pc.setMGRestriction(level, restriction)
                pc.setMGInterpolation(level, restriction)


def _stencils(mat: Any) -> Array:
    """Each row over its diagonal, times one rough vector."""
    rough, image = mat.createVecs()
    rough.array_w[:] = np.random.default_rng(0).uniform(-1, 1, rough.getLocalSize())
    mat.mult(rough, image)
    mat.getDiagonal(rough)
    with np.errstate(all="ignore"):
        stencils = (image.array_r / rough.array_r).astype(np.float32)
    rough.destroy()
    image.destroy()
    return stencils


class Coarsenings:
    """One for each choice of GAMG's settings, for all the matrices of a model."""

    def __init__(self) -> None:
        self._kept: defaultdict[Any, Coarsening] = defaultdict(Coarsening)

    def close(self) -> None:
        for coarsening in self._kept.values():
            coarsening.close()

    def lend(self, options: dict[str, Any], mat: Any = None) -> Coarsening:
        """It is empty unless it suits `mat`, if that is given."""
        coarsening = self._kept[tuple(item for item in options.items() if "gamg" in item[0])]
        if mat is not None and options["pc_type"] == "gamg":
            coarsening.keep_if_suited(mat)
        return coarsening
