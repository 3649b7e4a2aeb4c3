"""The small 2D problem whose models and inputs, as release 1.0 saved them, are in fixtures/."""

import numpy as np
import ufl

import fem_sdre as fs


def problem():
    """It has a term in y, one in grad y and position, one on facets, and a B(x)."""
    return fs.Problem(
        mesh=fs.unit_square(6),
        terms=[
            fs.Term(
                "diffusion",
                lambda u, v: -ufl.inner(ufl.grad(u), ufl.grad(v)),
                lambda y, x: 1 + 0.1 * x[0] * y.dx(1) ** 2,
            ),
            fs.Term("growth", lambda u, v: u * v, lambda y: 1 - y**2),
            fs.Term("loss", lambda u, v: -u * v, lambda y: 1 + y, fs.Box((1, 0), (1, 1))),
        ],
        parameters={"diffusion": 0.5, "growth": 9.0, "loss": 0.5},
        bounds={"growth": (5, 11), "loss": (0, 1)},
        actuators=[
            fs.Actuator(fs.Box((0.1, 0.1), (0.5, 0.6)), lambda y: 1 + y),
            fs.Box((0.6, 0.5), (0.9, 0.9)),
        ],
        outputs=[fs.Box((0.3, 0.3), (0.8, 0.8))],
        dirichlet=[fs.Box((0, 0), (0, 1)), fs.Box((0, 0), (1, 0)), fs.Box((0, 1), (1, 1))],
        control_weight=[0.02, 0.05],
        initial=lambda x: 0.4 * np.sin(2 * x[0]) * np.sin(np.pi * x[1]),
        dt=0.025,
        t_end=0.75,
    )
