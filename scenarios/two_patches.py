import numpy as np
from ufl import grad, inner

import fem_sdre as fs


def problem(cells: int = 64) -> fs.Problem:
    return fs.Problem(
        mesh=fs.unit_square(cells),
        terms=[
            fs.Term("diffusion", lambda u, v: -inner(grad(u), grad(v))),
            fs.Term("growth", lambda u, v: u * v),
            fs.Term("cubic", lambda u, v: u * v, coefficient=lambda y: y**2),
        ],
        parameters={"diffusion": 0.5, "growth": 11, "cubic": -11},
        bounds={"growth": (0, 15), "cubic": (-15, 0)},
        actuators=[fs.Box((0.125, 0.125), (0.375, 0.375)) | fs.Box((0.625, 0.625), (0.875, 0.875))],
        outputs=[fs.Box((0.375, 0.375), (0.625, 0.625))],
        control_weight=0.05,
        initial=lambda x: 0.2 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
        dt=0.025,
        t_end=3,
    )
