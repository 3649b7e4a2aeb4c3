"""A chaotic flame front, made flat: Kuramoto and Sivashinsky's equation on a ring of length 22.

y' = -a y_xx - y_xxxx - y y_x, with a = 1 unknown. The field w = y_xx has no capacity. A wave of
number k grows at the rate a k^2 - k^4.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_interval

import fem_sdre as fs

LENGTH = 22.0


def problem(cells: int = 96, dt: float = 0.1, t_end: float = 60) -> fs.Problem:
    def front(x):
        angle = 2 * np.pi * x[0] / LENGTH
        return np.cos(angle) * (1 + np.sin(angle)) + 0.5 * np.sin(3 * angle + 1)

    return fs.Problem(
        mesh=create_interval(MPI.COMM_WORLD, cells, (0, LENGTH)),
        periodic=[0],
        fields={"y": fs.Field(degree=2), "w": fs.Field(degree=2, capacity=0)},
        terms=[
            fs.Term("instability", lambda y, v: y.y.dx(0) * v.y.dx(0)),
            fs.Term("damping", lambda y, v: y.w.dx(0) * v.y.dx(0)),
            fs.Term("transport", lambda y, v: y.y**2 / 2 * v.y.dx(0)),
            fs.Term("curvature", lambda y, v: -y.w * v.w - y.y.dx(0) * v.w.dx(0)),
        ],
        parameters={"instability": 1, "damping": 1, "transport": 1, "curvature": 1},
        bounds={"instability": (0.85, 1.25)},
        dirichlet=[],
        actuators=[fs.Box(k * LENGTH / 7, (k + 0.6) * LENGTH / 7) for k in range(7)],
        outputs=[fs.Norm()],
        control_weight=1,
        initial={"y": front},
        scheme="second-order",
        dt=dt,
        t_end=t_end,
    )
