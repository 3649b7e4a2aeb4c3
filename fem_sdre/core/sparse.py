"""PETSc matrices and linear solvers that act on NumPy arrays of local rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_sdre.core.backend import PETSc
from fem_sdre.core.errors import InputError, NumericalError
from fem_sdre.core.ranks import Array

_PLANE_MULTIGRID = {"pc_gamg_threshold": 0.02, "mg_levels_ksp_max_it": 1}
"""Faster than GAMG's defaults in 2D. In 3D its coarse matrices would be too dense."""


def _by_column(operation: Callable[[Any, Any], None], vectors: tuple[Any, Any], X: Array) -> Array:
    source, target = vectors
    result = np.empty(X.shape, order="F")
    for column, out in [(X, result)] if X.ndim == 1 else zip(X.T, result.T, strict=True):
        source.array_w[:] = column
        operation(source, target)
        out[:] = target.array_r
    return result


class Sparse:
    """A square PETSc matrix, which `close` destroys."""

    def __init__(self, mat: Any) -> None:
        self.mat = mat
        self._vectors = mat.createVecs()

    def close(self) -> None:
        for item in (*self._vectors, self.mat):
            item.destroy()

    def __matmul__(self, X: Array) -> Array:
        return _by_column(self.mat.mult, self._vectors, X)

    def transposed_times(self, X: Array) -> Array:
        return _by_column(self.mat.multTranspose, self._vectors, X)

    def transposed(self) -> "Sparse":
        return Sparse(self.mat.transpose(PETSc.Mat()))

    def absolute_row_sums(self) -> Array:
        starts, _, values = self.mat.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return np.bincount(rows, abs(values), len(starts) - 1)


def solver_options(unknowns: int, dimension: int, ranks: int, rtol: float) -> dict[str, Any]:
    """A direct solver while its fill-in is cheap, and algebraic multigrid beyond that."""
    if dimension > 1 and unknowns > (150_000 if dimension == 2 else 15_000):
        options = {"ksp_type": "gmres", "ksp_rtol": rtol, "ksp_max_it": 300, "pc_type": "gamg"}
        return options | (_PLANE_MULTIGRID if dimension == 2 else {})
    if ranks == 1 and dimension:  # PETSc's own is the fastest, but does not pivot
        return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
    return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Solver:
    """Solves with a matrix that it owns. PETSc options under `prefix` override `defaults`."""

    def __init__(self, mat: Any, prefix: str, defaults: dict[str, Any]) -> None:
        self._mat, self._prefix, self._vectors = mat, prefix, mat.createVecs()
        self._ksp = PETSc.KSP().create(mat.comm)
        self._ksp.setOperators(mat)
        self._ksp.setOptionsPrefix(prefix)
        options = PETSc.Options()
        if options.getString(prefix + "pc_type", defaults["pc_type"]) != defaults["pc_type"]:
            # Another preconditioner needs an iteration around it, unless the user says otherwise.
            defaults = {"ksp_type": "gmres", "ksp_rtol": 1e-6, "ksp_max_it": 2000}
        # Each matrix is set up once, and the workspace for doing it again would double multigrid.
        wanted = {prefix + key: value for key, value in defaults.items()} | {"mat_product_clear": 1}
        ours = [key for key in wanted if not options.hasName(key)]
        try:
            for key in ours:
                options[key] = wanted[key]
            self._ksp.setFromOptions()
            self._ksp.setUp()
        except PETSc.Error as error:
            self.close()
            reason = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
            raise InputError(f"PETSc refused the solver options -{prefix}*: {reason}") from None
        finally:
            for key in ours:
                del options[key]

    def close(self) -> None:
        for item in (self._ksp, *self._vectors, self._mat):
            item.destroy()

    def solve(self, rhs: Array) -> Array:
        return _by_column(self._solve, self._vectors, rhs)

    def _solve(self, rhs: Any, solution: Any) -> None:
        self._ksp.solve(rhs, solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            raise NumericalError(
                f"A linear solve failed with PETSc's reason {names.get(reason, reason)}; "
                f"the options -{self._prefix}ksp_type and -{self._prefix}pc_type choose its method"
            )
