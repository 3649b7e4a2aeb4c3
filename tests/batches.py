"""Two batches on plants that share no code with the product, and an optimiser for one of them."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_square
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.sparse import csr_array
from ufl import grad, inner

import fem_sdre as fs

CURE_CELLS, CURE_DT, CURE_STEPS = 40, 30.0, 160


def cure_rate(t, z, u, conductivity, heat):
    """By finite volumes about the vertices. z is (T, a, M, the cost so far)."""
    n, h = CURE_CELLS + 1, 0.012 / CURE_CELLS
    T, a, M = z[:n], z[n : 2 * n], z[2 * n]
    widths = h * np.r_[0.5, np.ones(n - 2), 0.5]
    fluxes = np.r_[300 * (M - T[0]), -conductivity * np.diff(T) / h, 0.0]
    reaction = 2e5 * np.exp(-8000 / T) * (1 - a)
    warming = (-np.diff(fluxes) / widths + heat * reaction) / 1.8e6
    mould = (1000 * u - fluxes[0] - 30 * (M - 300)) / 2e4
    return np.r_[warming, reaction, mould, (widths @ a / 0.012 - 1) ** 2 + 0.001 * u**2]


def cure(controller, conductivity=0.45, heat=2.4e8, seed=0):
    """The cost, the highest temperature also between the samples, and the inputs. The controller
    reads the mould and the far side, with 0.5 K of noise."""
    n, random = CURE_CELLS + 1, np.random.default_rng(seed)
    z, hottest, inputs = np.r_[np.full(n, 300.0), np.zeros(n), 300.0, 0.0], 300.0, []
    for _ in range(CURE_STEPS):
        readings = z[[2 * n, n - 1]] + 0.5 * random.standard_normal(2)
        inputs.append(controller.step({"mould": readings[0], "far": readings[1]})[0])
        path = solve_ivp(
            *(cure_rate, (0, CURE_DT), z, "LSODA", np.linspace(0, CURE_DT, 7)),
            args=(inputs[-1], conductivity, heat),
            rtol=1e-7,
            atol=1e-7,
        ).y
        z, hottest = path[:, -1], max(hottest, path[:n].max())
    return z[-1], hottest, np.array(inputs)


PLATE_HEATERS = ((0.0, 0.0), (0.25, 0.25)), ((0.5, 0.5), (1.0, 0.75))
PLATE_INPUTS = {"min_input": 0, "max_input": 40, "max_rate": 100}
PLATE_CELLS, PLATE_DT, PLATE_STEPS, PLATE_HOTTEST = 12, 0.025, 60, 1.35


def ramp(time):
    return min(time, 1.0)


def plate_problem(cells=PLATE_CELLS, **changes):
    """A plate with two heaters and a nonlinear loss. Its mean follows a ramp."""
    arguments = {
        "mesh": create_unit_square(MPI.COMM_WORLD, cells, cells),
        "terms": [
            fs.Term("k", lambda T, v: -inner(grad(T), grad(v))),
            fs.Term("loss", lambda T, v: -(T + T**2) * v),
        ],
        "parameters": {"k": 0.3, "loss": 0.4},
        "dirichlet": [],
        "actuators": [fs.Box(*corners) for corners in PLATE_HEATERS],
        "outputs": [fs.Output(fs.Box((0, 0), (1, 1)), reference=ramp)],
        "limits": [fs.Limit(upper=PLATE_HOTTEST)],
        "control_weight": 1e-5,
        "initial": 0,
        "dt": PLATE_DT,
        "t_end": PLATE_DT * PLATE_STEPS,
        "scheme": "second-order",
    }
    return fs.Problem(**arguments | changes)


class Plate:
    """Linear triangles on the same mesh, assembled here, and small Runge-Kutta steps. It carries
    the derivatives in all inputs along."""

    def __init__(self, n=PLATE_CELLS):
        x = np.array([(i / n, j / n) for j in range(n + 1) for i in range(n + 1)])
        first = [j * (n + 1) + i for j in range(n) for i in range(n)]
        cells = np.array([(k, k + s, k + n + 2) for k in first for s in (1, n + 1)])
        M, K, area = np.zeros((len(x), len(x))), np.zeros((len(x), len(x))), 0.5 / n**2
        B, midpoints = np.zeros((len(x), 2)), np.zeros((3 * len(cells), len(x)))
        for c, cell in enumerate(cells):
            slopes = np.linalg.inv(np.column_stack([x[cell], np.ones(3)]))[:2]
            K[np.ix_(cell, cell)] += area * slopes.T @ slopes
            M[np.ix_(cell, cell)] += area * (1 + np.eye(3)) / 12
            midpoints[3 * c : 3 * c + 3, cell] = (1 - np.eye(3)) / 2
            centre = x[cell].mean(axis=0)
            B[cell] += [area / 3 * ((a < centre) & (centre < b)).all() for a, b in PLATE_HEATERS]
        self._A, self._B = np.linalg.solve(M, -0.3 * K - 0.4 * M), np.linalg.solve(M, B)
        self._P, self._N = csr_array(midpoints), -0.4 * area / 3 * np.linalg.inv(M)
        self._mean = M.sum(axis=0)

    def _rate(self, Z, push):
        """Of the state in the first column, and of its derivatives in the others."""
        values = self._P @ Z
        squares = values[:, :1] * values * np.r_[1, np.full(Z.shape[1] - 1, 2)]
        return self._A @ Z + self._N @ (self._P.T @ squares) + push

    def simulate(self, inputs, derivatives=False, parts=14):
        """The residuals whose squares add up to the cost, and the temperatures at each sample. Each
        has its value first, and then its derivatives."""
        columns, h = 1 + inputs.size * derivatives, PLATE_DT / parts
        Z, residuals, temperatures = np.zeros((len(self._A), columns)), [], []
        simpson = h / 3 * np.r_[1, np.tile([4, 2], parts // 2)[:-1], 1]
        for k, u in enumerate(inputs):
            U = np.column_stack([u, np.eye(2, columns - 1, 2 * k)])
            residuals += [*np.sqrt(1e-5 * PLATE_DT) * U]
            for j, weight in enumerate(simpson):
                miss = self._mean @ Z - ramp(k * PLATE_DT + j * h) * np.eye(1, columns)[0]
                residuals.append(np.sqrt(weight) * miss)
                if j < parts:
                    Z = Z + h * self._rate(Z + h / 2 * self._rate(Z, self._B @ U), self._B @ U)
            temperatures.append(Z)
        return np.array(residuals), np.vstack(temperatures)

    def judge(self, inputs):
        """The cost and the highest temperature."""
        residuals, temperatures = self.simulate(inputs, parts=56)
        return float(np.square(residuals).sum()), temperatures.max()

    def optimum(self):
        """The best inputs, by SciPy's SLSQP with every node limited at every sample."""
        size, most = 2 * PLATE_STEPS, PLATE_INPUTS["max_rate"] * PLATE_DT
        change = np.eye(size) - np.eye(size, k=-2)
        u = np.zeros(size)
        for _ in range(6):  # Gauss-Newton, in coordinates that make the Hessian the identity
            R, T = self.simulate(u.reshape(-1, 2), derivatives=True, parts=28)
            L = np.linalg.inv(np.linalg.qr(R[:, 1:], mode="r"))
            G = np.vstack([T[:, 1:], change, -change, np.eye(size), -np.eye(size)]) @ L
            room = [PLATE_HOTTEST - T[:, 0], most - change @ u, most + change @ u]
            room = np.concatenate([*room, PLATE_INPUTS["max_input"] - u, u])
            free, rows = -L.T @ R[:, 1:].T @ R[:, 0], np.arange(len(T), len(G))
            v = np.zeros(size)
            while True:
                v = _nearest(free, G[rows], room[rows], v)
                excess = (G @ v - room)[: len(T)].reshape(PLATE_STEPS, -1)
                worst = excess.argmax(axis=1) + excess.shape[1] * np.arange(PLATE_STEPS)
                if excess.max() < 1e-6:
                    break
                rows = np.union1d(rows, worst[excess.max(axis=1) > 0])
            u = u + L @ v
            if abs(L @ v).max() < 1e-2:
                return u.reshape(-1, 2)
        raise AssertionError("the reference optimum has not converged")


def _nearest(point, G, room, start):
    norms = np.linalg.norm(G, axis=1)
    G, room = G / norms[:, None], room / norms
    limit = {"type": "ineq", "fun": lambda v: room - G @ v, "jac": lambda v: -G}
    found = minimize(
        lambda v: (np.square(v - point).sum() / 2, v - point),
        start,
        jac=True,
        method="SLSQP",
        constraints=limit,
        options={"ftol": 1e-14},
    )
    return found.x
