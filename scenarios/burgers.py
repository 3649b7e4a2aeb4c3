"""Burgers' equation with growth on a ring, under three actuators.

y' = 0.005 y_xx - (y^2 / 2)_x + 0.3 y on a ring of length 1.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_interval
from ufl import grad, inner

import fem_sdre as fs


def problem(cells: int = 300, dt: float = 0.05) -> fs.Problem:
    return fs.Problem(
        mesh=create_unit_interval(MPI.COMM_WORLD, cells),
        periodic=[0],
        terms=[
            fs.Term("viscosity", lambda y, v: -inner(grad(y), grad(v))),
            fs.Term("transport", lambda y, v: y**2 / 2 * v.dx(0)),
            fs.Term("growth", lambda y, v: y * v),
        ],
        parameters={"viscosity": 0.005, "transport": 1, "growth": 0.3},
        bounds={"viscosity": (0.004, 0.008), "growth": (0.2, 0.35)},
        actuators=[fs.Box(k / 3, (k + 1) / 3) for k in range(3)],
        outputs=[fs.Norm()],
        control_weight=10,
        initial=lambda x: 0.5 * np.sin(2 * np.pi * x[0]) ** 2 * (x[0] < 0.5),
        scheme="second-order",
        dt=dt,
        t_end=30,
    )
