"""An oscillating reactor, held at its steady state: the Brusselator.

a' = Da a_xx + 2 - 6.45 a + a^2 b and b' = Db b_xx + 5.45 a - a^2 b on (0, 1).
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_interval
from ufl import grad, inner

import fem_sdre as fs


def problem(cells: int = 80, dt: float = 0.02, t_end: float = 20, length: float = 1) -> fs.Problem:
    """A reactor of another `length` has both diffusions divided by its square."""
    Da, Db = 0.008 / length**2, 0.004 / length**2
    return fs.Problem(
        mesh=create_unit_interval(MPI.COMM_WORLD, cells),
        fields={"a": fs.Field(), "b": fs.Field()},
        terms=[
            fs.Term("Da", lambda y, v: -inner(grad(y.a), grad(v.a))),
            fs.Term("Db", lambda y, v: -inner(grad(y.b), grad(v.b))),
            fs.Term("feed", lambda y, v: v.a),
            fs.Term("drain", lambda y, v: -y.a * v.a),
            fs.Term("conversion", lambda y, v: y.a * (v.b - v.a)),
            fs.Term("catalysis", lambda y, v: y.a**2 * y.b * (v.a - v.b)),
        ],
        parameters={"Da": Da, "Db": Db, "feed": 2, "drain": 1, "conversion": 5.45, "catalysis": 1},
        bounds={"Da": (0.625 * Da, 1.5 * Da), "catalysis": (0.8, 1.3)},
        dirichlet=[fs.Dirichlet(fs.Boundary(), {"a": 2, "b": 2.725})],
        actuators=[fs.Actuator(fs.Box(0.2, 0.5), field="a")],
        outputs=[fs.Norm()],
        control_weight=0.1,
        steady={"a": 2, "b": 2.725},
        disturbance={"a": lambda x: 0.3 * np.sin(np.pi * x[0])},
        scheme="second-order",
        dt=dt,
        t_end=t_end,
    )
