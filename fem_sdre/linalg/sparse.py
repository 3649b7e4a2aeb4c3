"""PETSc matrices and linear solvers that act on NumPy arrays of local rows.

A system is solved by sparse LU, or by GMRES with algebraic multigrid if it is large. It is scaled
first where necessary: by its diagonal, or by Sinkhorn-Knopp equilibration before an LU with
pivoting.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse

from fem_sdre.linalg.failures import set_up_failure, solve_failure
from fem_sdre.linalg.multigrid import Coarsening, multigrid_options
from fem_sdre.support import Array, InputError, NumericalError, Ranks
from fem_sdre.support.backend import PETSc

_LARGEST_LU = {2: 150_000, 3: 15_000}
"""The most unknowns for LU, by the mesh's dimension. Beyond them, fill-in is too costly."""
_FASTEST_LU = {2: 25_000, 3: 3_000}  # beyond these, multigrid is faster where it converges well
_PER_DIGIT = 10
"""GMRES iterations per digit. Multigrid that needs more gives way to LU, if that is affordable."""
FALLBACK = "fallback"
"""The key, in a solver's options, of the LU options that take over if multigrid is slow."""
_PLAIN_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
"""PETSc's own LU is the fastest, but runs on one rank and does not pivot."""
_PIVOTING_LU = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,  # per cent of spare room: a saddle point delays many pivots
}
_COORDINATES = "data", "row", "col"
_BLOCKED = 3000  # rows: with more, a product with many columns at once takes half the time
_BLANKS: WeakValueDictionary[int, Array] = WeakValueDictionary()
_UNSCALED = np.ones(1)
_MODERATE = 1e4  # diagonals within this factor of one are far from PETSc's absolute thresholds
# A sweep of equilibration moves a saddle point's blocks only by the ratio of their sizes.
_SWEEPS, _SETTLED = 300, 0.1  # the most sweeps, and the change of a logarithm that ends them
_BACKWARD_ERROR = 1e-10  # more than this, and elimination without pivoting has been unstable


def _by_column(operation: Callable[[Any, Any], None], vectors: tuple[Any, Any], X: Array) -> Array:
    """Apply a PETSc `operation(source, target)` to each column of X, which may be complex."""
    if X.dtype.kind == "c":
        return _by_column(operation, vectors, X.real) + 1j * _by_column(operation, vectors, X.imag)
    source, target = vectors
    X, result = np.asfortranarray(X, float), np.empty(X.shape, order="F")
    for column, out in [(X, result)] if X.ndim == 1 else zip(X.T, result.T, strict=True):
        source.placeArray(column)
        target.placeArray(out)
        try:
            operation(source, target)
        finally:
            source.resetArray()
            target.resetArray()
    return result


def local_rows(mat: Any) -> scipy.sparse.csr_array:
    """A copy of this rank's rows of an AIJ matrix, with global column numbers."""
    starts, columns, values = mat.getValuesCSR()
    shape = (len(starts) - 1, mat.getSize()[1])
    return scipy.sparse.csr_array((values, columns, starts), shape=shape)


def from_rows(rows: Any, comm: Any) -> Any:
    """The square PETSc matrix of which this rank holds `rows`, a SciPy matrix."""
    rows = scipy.sparse.csr_array(rows)
    rows.sum_duplicates()
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=arrays, comm=comm)


def same_pattern(a: Any, b: Any) -> bool:
    """Whether two AIJ matrices store the same entries in this rank's rows."""
    return all(map(np.array_equal, a.getValuesCSR()[:2], b.getValuesCSR()[:2]))


def summed(*parts: Any) -> scipy.sparse.csr_array:
    """The sum of SciPy matrices. It stores every entry that any of them stores, zero or not.

    PETSc's own sum will not do: where the pattern grows, a later LU can crash on stale inodes.
    """
    entries = [part.tocoo() for part in parts]
    values, *at = (np.concatenate([getattr(e, key) for e in entries]) for key in _COORDINATES)
    total = scipy.sparse.csr_array((values, at), shape=parts[0].shape)
    total.sum_duplicates()  # SciPy 1.13.0 leaves them, and ``pip install --no-deps`` admits it
    return total


def _work_vectors(mat: Any) -> tuple[Any, Any]:
    """Two vectors for `placeArray`. Their own storage is never used, so all share it."""
    sizes = mat.getSizes()[0]
    blank = _BLANKS.setdefault(sizes[0], np.empty(sizes[0]))
    first, second = (PETSc.Vec().createWithArray(blank, sizes, comm=mat.comm) for _ in range(2))
    return first, second


class Stored(NamedTuple):
    """The CSR arrays of this rank's rows of a matrix, in PETSc's two blocks.

    `near` holds the row starts and local column numbers of the diagonal block, and `far` the row
    starts and global column numbers of the off-diagonal block. The `values` follow in that order.
    """

    near: tuple[Array, Array]
    far: tuple[Array, Array]
    values: Array


class Sparse:
    """A square PETSc matrix that multiplies NumPy arrays of local rows.

    It owns `mat`, which `close` destroys. `stored` gives the arrays behind it, if they are known.
    """

    def __init__(self, mat: Any, stored: Stored | None = None) -> None:
        self.mat, self.stored, self._vectors = mat, stored, _work_vectors(mat)
        self.symmetric = False
        """Set by an owner who knows it, since transposed products take twice as long."""

    def close(self) -> None:
        for item in (*self._vectors, self.mat):
            item.destroy()
        self.stored = None

    def __matmul__(self, X: Array) -> Array:
        if X.ndim == 1 or X.dtype.kind == "c" or X.shape[1] < 8 or self.mat.size[0] < _BLOCKED:
            return _by_column(self.mat.mult, self._vectors, X)
        arrays = np.asfortranarray(X, float), np.empty(X.shape, order="F")
        sizes = self.mat.getSizes()[0], (PETSc.DECIDE, X.shape[1])
        source, target = (
            PETSc.Mat().createDense(sizes, array=array.ravel("F"), comm=self.mat.comm)
            for array in arrays
        )
        self.mat.matMult(source, result=target)
        source.destroy()
        target.destroy()
        return arrays[1]

    def transposed_times(self, X: Array) -> Array:
        return self @ X if self.symmetric else _by_column(self.mat.multTranspose, self._vectors, X)

    def transposed(self) -> "Sparse":
        return Sparse(self.mat.transpose(PETSc.Mat()))

    def absolute(self) -> "Sparse":
        return Sparse(from_rows(abs(local_rows(self.mat)), self.mat.comm))

    def scaled(self, rows: Array, columns: Array) -> "Sparse":
        """A copy, diag(rows) A diag(columns)."""
        copy = Sparse(self.mat.copy())
        right, left = copy.mat.createVecs()
        left.array_w[:], right.array_w[:] = rows, columns
        copy.mat.diagonalScale(left, right)
        left.destroy()
        right.destroy()
        return copy

    def diagonal(self) -> Array:
        blank = np.empty(self.mat.getLocalSize()[0])
        return _by_column(lambda _, out: self.mat.getDiagonal(out), self._vectors, blank)

    def absolute_row_sums(self) -> Array:
        starts, _, values = self.mat.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return np.bincount(rows, abs(values), len(starts) - 1).astype(float)


def solver_options(
    unknowns: int, dimension: int, ranks: int, rtol: float, pivoting: bool = False
) -> dict[str, Any]:
    """A direct solver while its fill-in is cheap, and algebraic multigrid beyond that.

    With `pivoting`, as a saddle point needs, it is a direct solver that pivots, at any size.
    """
    direct = dict(_PIVOTING_LU if pivoting or ranks > 1 else _PLAIN_LU)
    if pivoting or dimension < 2:
        return direct
    if unknowns > _LARGEST_LU[dimension]:
        return multigrid_options(dimension, rtol, 300)
    # In 2D a solve by LU costs two cycles, so that accurate solves repay it.
    if unknowns > _FASTEST_LU[dimension] and rtol >= (1e-3 if dimension == 2 else 1e-8):
        return multigrid_options(dimension, rtol, _iterations(rtol)) | {FALLBACK: direct}
    return direct


def _iterations(rtol: float) -> int:
    """The iterations that multigrid is allowed for reaching `rtol`."""
    return round(-_PER_DIGIT * np.log10(rtol))


def _inverse_power_of_two(sizes: Array) -> Array:
    """Powers of two near 1 / `sizes`, which scale without round-off. They are one where a size is
    zero or not finite."""
    return np.ldexp(1.0, -np.frexp(np.where(np.isfinite(sizes), sizes, 0.0))[1])


def _equilibration(matrix: Sparse, ranks: Ranks) -> tuple[Array, Array]:
    """Factors that bring the sums of all rows and columns near one, by Sinkhorn's iteration."""

    def inverse(sums: Array) -> Array:
        return 1 / np.where(np.isfinite(sums) & (sums > 1e-300), sums, 1.0)

    columns = np.ones(len(matrix.diagonal()))
    with closing(matrix.absolute()) as sizes:
        for _ in range(_SWEEPS):
            rows = inverse(sizes @ columns)
            last, columns = columns, inverse(sizes.transposed_times(rows))
            if not ranks.sum(float((abs(np.log(columns / last)) > _SETTLED).any())):
                break
    return _inverse_power_of_two(1 / rows), _inverse_power_of_two(1 / columns)


class Solver:
    """A linear solver for a matrix that it owns. PETSc options under `prefix` override `defaults`.

    The matrix is scaled first, so that no result depends on units. An LU factorisation without
    pivoting is tested, and replaced by one with pivoting if it fails. Multigrid reuses the `shared`
    coarse spaces, or stores its own there if there are none yet.
    """

    def __init__(
        self, mat: Any, prefix: str, defaults: dict[str, Any], shared: Coarsening | None = None
    ) -> None:
        self._matrix, self._prefix, self._vectors = Sparse(mat), prefix, _work_vectors(mat)
        self._ranks, self._ksp = Ranks(mat.comm.tompi4py()), PETSc.KSP()
        self._rows = self._columns = _UNSCALED
        self._factor = 1.0
        options = PETSc.Options()
        if options.getString(prefix + "pc_type", defaults["pc_type"]) != defaults["pc_type"]:
            # Another preconditioner needs an iteration around it, unless the user says otherwise.
            defaults = {"ksp_type": "gmres", "ksp_rtol": 1e-6, "ksp_max_it": 2000}
        self._fallback = defaults.get(FALLBACK)
        self._overridden = any(key.startswith(prefix) for key in options.getAll())
        if self._overridden:
            # The user's settings are meant for one method, and nothing replaces it.
            defaults = defaults | {"ksp_max_it": 300} if self._fallback else defaults
            self._fallback = shared = None
        try:
            try:
                self._prepare({key: defaults[key] for key in defaults if key != FALLBACK}, shared)
            except NumericalError:
                if not self._fall_back():
                    raise
        except (InputError, NumericalError, MemoryError):
            self.close()
            raise

    def _fall_back(self) -> bool:
        """Replace multigrid by LU. Returns whether that is allowed."""
        direct, self._fallback = self._fallback, None
        if direct is not None:
            self._prepare(direct)
        return direct is not None

    def _prepare(self, defaults: dict[str, Any], shared: Coarsening | None = None) -> None:
        """Scale and set up. Use LU with pivoting if it is asked for, or if plain LU fails."""
        self.direct = defaults.get("pc_type") == "lu"
        if defaults != _PIVOTING_LU:
            self._scale_diagonal()
            if defaults != _PLAIN_LU:
                self._set_up(defaults, None if self.direct else shared)
                return
            with suppress(MemoryError):  # at a dense row, PETSc may reserve room for n such rows
                if self._matrix.diagonal().all():
                    self._set_up(defaults)
                    if self._is_accurate():
                        return
        self._scale(*_equilibration(self._matrix, self._ranks))
        self._set_up(_PIVOTING_LU)

    def _scale(self, rows: Array, columns: Array) -> None:
        """Scale a copy of the matrix, which may share its values with an array of the caller's."""
        with closing(self._matrix) as unscaled:
            self._matrix = unscaled.scaled(rows, columns)
        self._rows, self._columns = self._rows * rows, self._columns * columns

    def _scale_diagonal(self) -> None:
        """Bring a very large or small diagonal near one, by symmetric scaling. Multigrid gets one
        factor for all rows, which keeps constants near its null space."""
        sizes = abs(self._matrix.diagonal())
        if not self.direct:
            sizes[:] = min(self._ranks.everyones(sizes[sizes > 0].min(initial=np.inf)))
        if self._ranks.sum(float(((sizes > _MODERATE) | (sizes < 1 / _MODERATE)).any())):
            factors = _inverse_power_of_two(np.sqrt(sizes))
            self._scale(factors, factors)
            self._factor = max(self._ranks.everyones(factors.max(initial=0.0)))

    def _set_up(self, defaults: dict[str, Any], shared: Coarsening | None = None) -> None:
        mat, prefix, options = self._matrix.mat, self._prefix, PETSc.Options()
        self._ksp.destroy()
        self._ksp = PETSc.KSP().create(mat.comm)
        self._ksp.setOperators(mat)
        self._ksp.setOptionsPrefix(prefix)
        if shared:
            kept = {key: value for key, value in defaults.items() if "gamg" not in key}
            defaults = kept | shared.install(self._ksp.getPC())
        # Each matrix is set up once, and the workspace for doing it again would double multigrid.
        wanted = {prefix + key: value for key, value in defaults.items()} | {"mat_product_clear": 1}
        ours = [key for key in wanted if not options.hasName(key)]
        accepted = False
        try:
            for key in ours:
                options[key] = wanted[key]
            self._ksp.setFromOptions()
            accepted = True
            self._ksp.setUp()
        except PETSc.Error as error:
            raise set_up_failure(error, self._ksp, self._overridden, accepted) from None
        finally:
            for key in ours:
                del options[key]
        if shared is not None:
            shared.finish(self._ksp.getPC())

    def _is_accurate(self) -> bool:
        """Whether one solve, with a rough right-hand side, is backward stable in every row."""
        rhs = np.cos(np.arange(self._vectors[0].getLocalSize()))
        try:
            x = _by_column(partial(self._checked, self._ksp.solve), self._vectors, rhs)
        except NumericalError:
            return False
        excess = abs(self._matrix @ x - rhs) / _BACKWARD_ERROR - abs(rhs)
        if (excess <= abs(self._matrix.diagonal() * x)).all():  # spares reading all the entries
            return True
        return bool((excess <= abs(local_rows(self._matrix.mat)) @ abs(x)).all())

    def close(self) -> None:
        for item in (self._ksp, *self._vectors):
            item.destroy()
        self._matrix.close()

    def free_workspace(self) -> None:
        """Free the default GMRES's Krylov vectors, which take as much room as the matrix."""
        if not (self.direct or self._overridden):
            self._ksp.setType("preonly")
            self._ksp.setType("gmres")

    @contextmanager
    def tightened(self, rtol: float) -> Iterator[None]:
        """Within this context, iterate at least to `rtol`, with enough steps allowed for that."""
        ksp = self._ksp
        usual, _, _, steps = ksp.getTolerances()
        ksp.setTolerances(rtol=min(rtol, usual), max_it=max(steps, _iterations(rtol)))
        try:
            yield
        finally:
            if ksp is self._ksp:  # unless LU has taken over
                ksp.setTolerances(rtol=usual, max_it=steps)

    def solve(self, rhs: Array, enough: float = 0.0) -> Array:
        """Solve for each column of `rhs`. The default multigrid also stops once its preconditioned
        residual, which is about the error, is shorter than `enough`."""
        if not (self.direct or self._overridden):
            self._ksp.setTolerances(atol=max(enough / self._factor, 1e-300))
        return self._solve(rhs, transposed=False)

    def solve_transposed(self, rhs: Array) -> Array:
        return self._solve(rhs, transposed=True)

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        try:
            if transposed:
                return self._apply(self._ksp.solveTranspose, self._columns, self._rows, rhs)
            return self._apply(self._ksp.solve, self._rows, self._columns, rhs)
        except NumericalError:
            if not self._fall_back():
                raise
        return self._solve(rhs, transposed)

    def _apply(self, solve: Any, before: Array, after: Array, rhs: Array) -> Array:
        operation = partial(self._checked, solve)
        if before is _UNSCALED:
            return _by_column(operation, self._vectors, rhs)
        solution = _by_column(operation, self._vectors, (before * rhs.T).T)
        np.multiply(solution.T, after, out=solution.T)
        return solution

    def _checked(self, solve: Any, rhs: Any, solution: Any) -> None:
        solve(rhs, solution)
        if self._ksp.getConvergedReason() < 0:
            raise solve_failure(self._ksp)
