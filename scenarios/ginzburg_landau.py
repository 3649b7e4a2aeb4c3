"""The complex Ginzburg-Landau equation as two real fields: a model of a wake's instability.

With A = p + i q:  A' = -(2 + 0.4 i) A_x + (1 - i) A_xx + (0.37 - 0.005 x^2 - 0.1 |A|^2) A.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_interval
from ufl import exp

import fem_sdre as fs


def along(p, q, v):
    """The test function's product with p + i q."""
    return p * v.p + q * v.q


def problem(cells: int = 250, dt: float = 0.05) -> fs.Problem:
    def transport(y, v):
        px, qx = y.p.dx(0), y.q.dx(0)
        return along(-2 * px + 0.4 * qx, -2 * qx - 0.4 * px, v)

    def diffusion(y, v):
        px, qx = y.p.dx(0), y.q.dx(0)
        return -(px + qx) * v.p.dx(0) - (qx - px) * v.q.dx(0)

    def nozzle(y, x):
        return exp(-((x[0] + 2.01498) ** 2) / 0.32)

    return fs.Problem(
        mesh=create_interval(MPI.COMM_WORLD, cells, (-25, 25)),
        fields={"p": fs.Field(degree=2), "q": fs.Field(degree=2)},
        terms=[
            fs.Term("transport", transport),
            fs.Term("diffusion", diffusion),
            fs.Term("growth", lambda y, v: along(y.p, y.q, v)),
            fs.Term("confinement", lambda y, v, x: -(x[0] ** 2) * along(y.p, y.q, v)),
            fs.Term("saturation", lambda y, v: -(y.p**2 + y.q**2) * along(y.p, y.q, v)),
        ],
        parameters={
            "transport": 1,
            "diffusion": 1,
            "growth": 0.37,
            "confinement": 0.005,
            "saturation": 0.1,
        },
        bounds={"growth": (0.3, 0.42), "saturation": (0.05, 0.2)},
        dirichlet=[fs.Boundary()],
        actuators=[fs.Actuator(fs.Box(-25, 25), nozzle, field=name) for name in "pq"],
        outputs=[fs.Norm()],
        control_weight=1 / 49,
        initial={"p": lambda x: 0.5 * np.exp(-((x[0] + 8) ** 2) / 4)},
        scheme="second-order",
        dt=dt,
        t_end=30,
    )
