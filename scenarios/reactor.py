"""A 3D reactor whose core would ignite, held at its operating point by its jacket and its lid.

fem-sdre run scenarios/reactor.py --out results/reactor
"""

from pathlib import Path

import numpy as np
from ufl import exp, grad, inner

import fem_sdre as fs

MESH = Path(__file__).parents[1] / "meshes" / "reactor.msh"


def problem() -> fs.Problem:
    core = fs.Group("core")
    return fs.Problem(
        mesh=fs.read_mesh(MESH),
        terms=[
            fs.Term("conduction", lambda u, v: -inner(grad(u), grad(v))),
            fs.Term("flow", lambda u, v: -u.dx(2) * v),
            fs.Term("reaction", lambda u, v: u * v, lambda y: exp(y / (1 + y**2)), region=core),
        ],
        parameters={"conduction": 0.3, "flow": 0.5, "reaction": 7.0},
        bounds={"conduction": (0.2, 0.6), "flow": (0, 1), "reaction": (2, 10)},
        actuators=[fs.Group("jacket"), fs.Group("lid")],
        outputs=[core, fs.Group("lid")],
        dirichlet=[fs.Group("base")],
        control_weight=[1.0, 0.5],
        initial=lambda x: 0.3 * np.sin(np.pi * x[2] / 1.4) * (1 - x[0] ** 2 - x[1] ** 2),
        dt=0.025,
        t_end=2,
    )


if __name__ == "__main__":
    fs.run(problem(), out="results/reactor")
