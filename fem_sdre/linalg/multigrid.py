"""Smoothed aggregation algebraic multigrid (PETSc's GAMG), as a preconditioner for GMRES.

This module chooses its options, and keeps the coarse spaces of one set-up so that similar matrices
can reuse them.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from fem_sdre.support import Array, Ranks
from fem_sdre.support.backend import PETSc

_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_richardson_scale": 1.6,  # any factor below 2 converges, and this smooths best
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
"""One l1-Jacobi step. It smooths as well as a Chebyshev step, needs no eigenvalues, and is the same
on any number of ranks."""
_PLANE = {"pc_gamg_threshold": 0.02}
_SPACE = {"pc_gamg_threshold": 0.01, "pc_gamg_threshold_scale": 0.0}
"""The thresholds for dropping weak couplings in 2D and in 3D, which saves iterations. In 3D only
the finest level can afford it, and only for many solves: the coarse matrices grow fourfold."""
_ALIKE = 0.1
"""Rows that differ by less than this share of the diagonal would get much the same aggregates."""
ROUGH = 0.01
"""From this tolerance up, 3D set-ups drop no couplings. Only a Riccati solver's shifted systems are
solved so loosely, and each serves only some tens of solves."""


def multigrid_options(dimension: int, rtol: float, iterations: int) -> dict[str, Any]:
    """PETSc options for GMRES with GAMG, on a mesh of this dimension."""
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
        """Discard the coarse spaces unless they suit `mat`. GAMG aggregates by each row divided by
        its diagonal entry, so those must be close to the old ones."""
        if self:
            alike = (abs(_stencils(mat) - self._stencils) <= _ALIKE).all()
            if not all(Ranks(mat.comm.tompi4py()).everyones(alike)):
                self.close()

    def install(self, pc: Any) -> dict[str, Any]:
        """Make `pc` a multigrid cycle on these coarse spaces. Returns the options it needs."""
        pc.setType("mg")
        pc.setMGLevels(len(self._restrictions) + 1)
        for level, restriction in enumerate(self._restrictions, start=1):
            pc.setMGInterpolation(level, interpolation := restriction.transpose(PETSc.Mat()))
            interpolation.destroy()
        return {"pc_type": "mg", "pc_mg_galerkin": "both"}

    def finish(self, pc: Any) -> None:
        """Call this after the set-up of `pc`. An empty coarsening takes its coarse spaces.

        The cycle then also interpolates with the restriction matrices, transposed: their rows are
        long, and a product takes a third of the time.
        """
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
    """A fingerprint of the rows: the product with a fixed random vector, over the diagonal."""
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
    """The coarsenings that a model's matrices share, one for each choice of GAMG's options."""

    def __init__(self) -> None:
        self._kept: defaultdict[Any, Coarsening] = defaultdict(Coarsening)

    def close(self) -> None:
        for coarsening in self._kept.values():
            coarsening.close()

    def lend(self, options: dict[str, Any], mat: Any = None) -> Coarsening:
        """The coarsening for these options. It is emptied if it does not suit a given `mat`."""
        coarsening = self._kept[tuple(item for item in options.items() if "gamg" in item[0])]
        if mat is not None and options["pc_type"] == "gamg":
            coarsening.keep_if_suited(mat)
        return coarsening
