"""Finite element matrices built by hand, and dense answers to compare the solvers with."""

from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fem_sdre.linalg.sparse import Sparse, from_rows, solver_options
from fem_sdre.riccati.hautus import UNREACHABLE
from fem_sdre.riccati.low_rank.recycled import RecycledRiccati
from fem_sdre.riccati.pencil import Pencil


@dataclass
class System:
    """E x' = A x + B u, at the cost |C x|^2 + x^T weight x + |u|^2."""

    E: object
    A: object
    B: np.ndarray
    C: np.ndarray = None
    weight: object = None
    shift: float = 1.0
    scales: np.ndarray = None

    def __post_init__(self):
        self.B = self.B.reshape(self.A.shape[0], -1)
        self.C = np.zeros((0, len(self.B))) if self.C is None else np.atleast_2d(self.C)

    @property
    def Q(self):
        return self.C.T @ self.C + (0 if self.weight is None else self.weight.toarray())


def line(cells, length=1.0, ends=slice(1, -1)):
    """The nodes of linear elements, and the matrices of (u, v), (u', v') and (u', v)."""
    h, n = length / cells, cells + 1

    def assemble(element):
        first = np.arange(cells)
        at = np.add.outer([0, 0, 1, 1], first).ravel(), np.add.outer([0, 1, 0, 1], first).ravel()
        return sp.csr_array((np.repeat(element, cells), at), shape=(n, n))[ends, ends]

    elements = h / 6 * np.array([2, 1, 1, 2]), np.array([1, -1, -1, 1]) / h, [-0.5, 0.5, -0.5, 0.5]
    return np.linspace(0, length, n)[ends], *map(assemble, elements)


def times(M, coefficient):
    """The mass matrix with a coefficient."""
    return (sp.diags_array(coefficient) @ M + M @ sp.diags_array(coefficient)) / 2


def box(x, M, low, high):
    return M @ ((low <= x) & (x <= high)).astype(float)


def exact_gain(system):
    A, B = (np.linalg.solve(system.E.toarray(), part) for part in (system.A.toarray(), system.B))
    return B.T @ scipy.linalg.solve_continuous_are(A, B, system.Q, np.eye(B.shape[1]))


def exact_eigenvalues(system):
    values = scipy.linalg.eigvals(system.A.toarray(), system.E.toarray())
    values = values[abs(values) < 1e11]
    return values[np.lexsort((-values.imag, -values.real.astype(np.float32)))]


class Distributed:
    """A system's rows on this rank, as the solvers take them."""

    def __init__(self, system, stack, options):
        comm, n, self._stack = MPI.COMM_WORLD, len(system.B), stack
        self.rows = slice(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)
        options = options or solver_options(n, 1, comm.size, 0, not system.E.diagonal().all())
        keys = np.arange(n, dtype=np.uint64)[self.rows]
        scales = None if system.scales is None else system.scales[self.rows]
        self.pencil = Pencil(self.sparse(system.E), keys, system.shift, options, scales)
        stack.enter_context(closing(self.pencil))
        self.A, self.B, self.C = self.sparse(system.A), system.B[self.rows], system.C[:, self.rows]
        self.weight = None if system.weight is None else self.sparse(system.weight)

    def sparse(self, matrix):
        mat = from_rows(sp.csr_array(matrix)[self.rows], MPI.COMM_WORLD)
        return self._stack.enter_context(closing(Sparse(mat)))


@contextmanager
def distributed(system, options=None):
    with ExitStack() as stack:
        yield Distributed(system, stack, options)


def recycled_gains(systems, tolerance=1e-5, options=None):
    """The gains of a sequence that shares E and the cost, whole on every rank."""
    with distributed(systems[0], options) as first:
        solver = RecycledRiccati(first.pencil, first.C, tolerance, UNREACHABLE, weight=first.weight)
        with closing(solver):
            gains = [solver.gain(first.sparse(s.A), s.B[first.rows]) for s in systems]
        return [first.pencil.ranks.stack(gain.T).T for gain in gains]


def heat(cells=100, growth=15.0, centre=0.3, drift=0.0):
    """An unstable rod, heated around `centre`, whose whole state costs."""
    x, M, K, D = line(cells)
    B = 10 * M @ np.exp(-(((x - centre) / 0.1) ** 2))
    return System(M, growth * M - K - drift * D, B, weight=M, shift=3.0)


def boundary_rod(cells=200, height=50.0):
    """y' = y_xx + height cos(8 arccos x) y, where the input is y(1)."""
    x, M, K, _ = line(cells)
    B = cells * np.eye(cells - 1)[-1] / 0.1**0.5
    return System(M, times(M, height * np.cos(8 * np.arccos(x))) - K, B, weight=M, shift=10.0)


def brusselator(cells=80, length=1.0):
    x, M, K, _ = line(cells)
    K = K / length**2
    A = sp.block_array([[4.45 * M - 0.008 * K, 4 * M], [-5.45 * M, -4 * M - 0.004 * K]])
    E = sp.block_diag([M, M])
    return System(E, A, np.r_[box(x, M, 0.2, 0.5), 0 * x] / 0.1**0.5, weight=E, shift=0.5)


def ginzburg_landau(cells=200, growth=0.37):
    x, M, K, D = line(cells, 50.0)
    own, cross = -2 * D - K + times(M, growth - 0.005 * (x - 25) ** 2), 0.4 * D - K
    E, shape = sp.block_diag([M, M]), 7 * M @ np.exp(-((x - 25 + 2.01498) ** 2) / 0.32)
    A = sp.block_array([[own, cross], [-cross, own]])
    return System(E, A, np.kron(np.eye(2), shape[:, None]), weight=E, shift=1 / 3)


def fitzhugh_nagumo(cells=100):
    """The recovery field does not diffuse, so eigenvalues cluster at -0.04."""
    x, M, K, _ = line(cells, ends=slice(None))
    A = sp.block_array([[0.3 * M - 0.02 * K, -M], [0.08 * M, -0.04 * M]])
    E = sp.block_diag([M, M])
    return System(E, A, np.r_[box(x, M, 0.1, 0.4), 0 * x], weight=E, shift=0.2)


def ring(cells, length=1.0):
    """As `line`, with the ends joined."""
    x, *matrices = line(cells, length, ends=slice(None))
    join = sp.eye_array(cells + 1, cells) + sp.eye_array(cells + 1, cells, k=-cells)
    return x[:-1], *(sp.csr_array(join.T @ matrix @ join) for matrix in matrices)


def burgers(time=0.0, cells=120):
    """A bump that travels round a ring, with little viscosity."""
    x, M, K, D = ring(cells)
    place = (x - 0.2 * time) % 1
    y = np.where(place < 0.5, 0.5 * np.sin(2 * np.pi * place) ** 2, 0)
    B = M @ (np.floor(3 * x)[:, None] == np.arange(3)) / 10**0.5
    return System(M, 0.3 * M - 0.005 * K - D @ sp.diags_array(y / 2), B, weight=M, shift=1 / 3)


def kuramoto_sivashinsky(amplitude=0.0, cells=80):
    """On a ring of length 22. The second field, y_xx, has no time derivative."""
    x, M, K, D = ring(cells, 22.0)
    y = amplitude * np.sin(2 * np.pi * x / 22 + amplitude)
    A = sp.block_array([[K - D @ sp.diags_array(y / 2), K], [-K, -M]])
    B = np.column_stack([np.r_[box(x, M, at, at + 2), 0 * x] for at in (0, 5, 12, 17.5)])
    E = sp.block_diag([M, 0 * M])
    return System(E, A, B, weight=E, shift=0.1)


def channel(growth=2.0, through_wall=False, m=9):
    """Incompressible flow on a staggered grid, carried along x. One pressure is held at zero.

    The input is a force, and if `through_wall`, also moves fluid from one cell to another.
    """
    _, M, K, D = line(m)
    _, N, L, F = line(m + 1)
    step = sp.eye_array(m, m - 1) - sp.eye_array(m, m - 1, k=-1)
    one, n = sp.eye_array(m), m * (m - 1)
    divergence = sp.csr_array(sp.hstack([sp.kron(step, one), sp.kron(one, step)]))[1:] / m
    mass = sp.block_diag([sp.kron(M, N), sp.kron(N, M)])
    viscous = sp.block_diag([sp.kron(K, N) + sp.kron(M, L), sp.kron(L, M) + sp.kron(N, K)])
    carried = sp.block_diag([sp.kron(D, N), sp.kron(F, M)])
    A = sp.block_array(
        [[growth * mass - 0.01 * viscous - 0.3 * carried, divergence.T], [divergence, None]]
    )
    E = sp.block_diag([mass, sp.csr_array((m * m - 1,) * 2)])
    force = mass @ np.random.default_rng(0).standard_normal((2 * n, 2))
    sources = 0.05 * through_wall * np.eye(m * m - 1)[:, [3, 20]] @ [[1, 0], [-1, 0]]
    return System(E, A, np.vstack([10 * force, sources]), weight=E, shift=1.0)


def constrained_gain(system):
    """By SciPy, in coordinates z for the states x = N z + G u that obey the constraints."""
    E, A, B = system.E.toarray(), system.A.toarray(), system.B
    free = E.diagonal() != 0
    if A[~free][:, ~free].any():
        follow = -np.linalg.solve(A[~free][:, ~free], np.hstack([A[~free][:, free], B[~free]]))
        both, tests = np.zeros((len(B), follow.shape[1])), np.eye(len(B))[:, free]
        both[free, : free.sum()], both[~free] = np.eye(free.sum()), follow
    else:
        rows = np.vstack([A[~free], np.eye(len(B))[~free]])
        tests = scipy.linalg.null_space(rows)
        loads = np.vstack([-B[~free], np.zeros((free.sum(), B.shape[1]))])
        G = np.linalg.solve(np.vstack([rows, tests.T @ E]), loads)
        both = np.hstack([tests, G])
    k = tests.shape[1]
    mass, cost = tests.T @ E @ both[:, :k], both.T @ system.Q @ both
    A, B = (np.linalg.solve(mass, tests.T @ F) for F in (A @ both[:, :k], A @ both[:, k:] + B))
    cost = (cost + cost.T) / 2
    R, S = np.eye(B.shape[1]) + cost[k:, k:], cost[:k, k:]
    X = scipy.linalg.solve_continuous_are(A, B, cost[:k, :k], R, s=S)
    return np.linalg.solve(R, B.T @ X + S.T) @ np.linalg.solve(mass, tests.T @ E)


def plate(m):
    """Minus the Laplacian on m x m inner points, with a ramp and the mean."""
    T = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2
    return sp.kronsum(T, T), sp.eye_array(m * m), np.linspace(0, 1, m * m), np.ones(m * m) / m**2


def membrane(m=12, damping=0.2):
    K, one, ramp, mean = plate(m)
    A = sp.block_array([[None, one], [-K, -damping * K]])
    return System(sp.eye_array(2 * m * m), A, np.r_[0 * ramp, ramp], np.r_[mean, 0 * mean])


def hidden_oscillation(m=11, frequency=40.0, growth=0.5):
    """Two fields rotate into each other and grow. The cost sees only a third, slow one."""
    K, one, ramp, mean = plate(m)
    own, turn = growth * one - 0.02 * K, frequency * one
    A = sp.block_array([[own, turn, None], [-turn, own, None], [None, None, -0.002 * K]])
    B, C = np.r_[ramp, 0 * ramp, ramp], np.r_[0 * mean, 0 * mean, mean]
    return System(sp.eye_array(3 * m * m), A, B, C)


def in_units(system, length=1.0, time=1.0, state=1.0):
    """The same problem with x = state * x_old, which may differ by row. Its gain is the old one
    over `state`."""
    state = state * np.ones(len(system.B))
    S, inverse = sp.diags_array(state), sp.diags_array(1 / state)
    return System(
        E=length * S @ system.E @ inverse,
        A=length / time * S @ system.A @ inverse,
        B=length / time * S @ system.B,
        C=system.C / state,
        weight=None if system.weight is None else inverse @ system.weight @ inverse,
        shift=system.shift / time,
        scales=state if np.ptp(state) else None,
    )
