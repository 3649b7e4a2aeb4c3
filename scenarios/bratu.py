"""Thermal runaway: Bratu's problem, held on its unstable upper branch.

y' = y_xx + 2 exp(y) on (0, 1), zero at both ends. The factor 2 is unknown, and the target moves
with it.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_interval
from ufl import exp, grad, inner

import fem_sdre as fs


def problem(cells: int = 100, dt: float = 0.002) -> fs.Problem:
    return fs.Problem(
        mesh=create_unit_interval(MPI.COMM_WORLD, cells),
        terms=[
            fs.Term("diffusion", lambda y, v: -inner(grad(y), grad(v))),
            fs.Term("reaction", lambda y, v: exp(y) * v),
        ],
        parameters={"diffusion": 1, "reaction": 2},
        bounds={"reaction": (1.5, 2.8)},
        actuators=[fs.Box(0.2, 0.5)],
        outputs=[fs.Norm()],
        control_weight=0.01,
        steady=lambda x: 3 * np.sin(np.pi * x[0]),
        disturbance=lambda x: 0.4 * np.sin(np.pi * x[0]),
        scheme="second-order",
        dt=dt,
        t_end=1,
    )
