"""A bistable rod far from zero, where SDRE costs a third less than LQR.

y' = 0.5 y_xx + y - y^3 on (-1, 1), with insulated ends.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_interval
from ufl import grad, inner

import fem_sdre as fs


def problem(cells: int = 100, dt: float = 0.01) -> fs.Problem:
    return fs.Problem(
        mesh=create_interval(MPI.COMM_WORLD, cells, (-1, 1)),
        terms=[
            fs.Term("diffusion", lambda y, v: -inner(grad(y), grad(v))),
            fs.Term("growth", lambda y, v: y * v),
            fs.Term("cubic", lambda y, v: -(y**3) * v),
        ],
        parameters={"diffusion": 0.5, "growth": 1, "cubic": 1},
        bounds={"growth": (0.5, 2), "cubic": (0.5, 2)},
        dirichlet=[],
        actuators=[fs.Box(-0.5, 0.2)],
        outputs=[fs.Norm()],
        control_weight=0.1,
        initial=lambda x: 2 + np.cos(2 * np.pi * x[0]) * np.cos(np.pi * x[0]),
        scheme="second-order",
        dt=dt,
        t_end=6,
    )
