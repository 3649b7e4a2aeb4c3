"""An unstable rod, controlled by its value at one end: the plant of PDEControlGym.

y' = y_xx + 50 cos(8 arccos x) y on (0, 1), with y(0) = 0 and y(1) = u. The start does not match
the first input, so the cost converges only at first order in the cell size.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_interval
from ufl import acos, cos, grad, inner

import fem_sdre as fs


def problem(cells: int = 400, dt: float = 0.002) -> fs.Problem:
    return fs.Problem(
        mesh=create_unit_interval(MPI.COMM_WORLD, cells),
        terms=[
            fs.Term("diffusion", lambda y, v: -inner(grad(y), grad(v))),
            fs.Term("reaction", lambda y, v, x: cos(8 * acos(x[0])) * y * v),
        ],
        parameters={"diffusion": 1, "reaction": 50},
        bounds={"reaction": (35, 60)},
        dirichlet=[fs.Point(0)],
        actuators=[fs.Actuator(fs.Point(1), dirichlet=1)],
        outputs=[fs.Norm()],
        control_weight=0.1,
        initial=lambda x: 5 * np.sin(np.pi * x[0]),
        scheme="second-order",
        dt=dt,
        t_end=1,
    )
