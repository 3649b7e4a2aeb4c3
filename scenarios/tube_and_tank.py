"""A tubular reactor whose outflow returns through a stirred tank. The loop runs away, and the
tank's feed holds it.

fem-sdre run scenarios/tube_and_tank.py --out results/tube_and_tank
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_interval
from ufl import grad, inner

import fem_sdre as fs

INLET, OUTLET = fs.Box(0, 0), fs.Box(1, 1)


def problem(cells: int = 40) -> fs.Problem:
    return fs.Problem(
        mesh=create_unit_interval(MPI.COMM_WORLD, cells),
        fields={"a": fs.Field(degree=2), "z": fs.Ode(capacity=2)},
        terms=[
            fs.Term("dispersion", lambda y, v: -inner(grad(y.a), grad(v.a))),
            fs.Term(None, lambda y, v: -y.a.dx(0) * v.a),
            fs.Term("growth", lambda y, v: y.a * v.a),
            fs.Term(None, lambda y, v: (y.z - y.a) * v.a, region=INLET),
            fs.Term(None, lambda y, v: -y.z * v.z),
            fs.Term("recycle", lambda y, v: y.a * v.z, region=OUTLET),
        ],
        parameters={"dispersion": 0.02, "growth": 0.5, "recycle": 0.8},
        bounds={"growth": (0.2, 0.8), "recycle": (0.5, 1)},
        dirichlet=[],
        actuators=[fs.Actuator(None, field="z")],
        outputs=[fs.Norm()],
        control_weight=1,
        initial={"a": lambda x: np.sin(np.pi * x[0]) ** 2, "z": 1},
        dt=0.1,
        t_end=15,
    )


if __name__ == "__main__":
    fs.run(problem(), out="results/tube_and_tank")
