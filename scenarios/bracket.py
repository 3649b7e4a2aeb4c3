"""Thermal runaway of a chip on an L-shaped bracket, stopped by heat fluxes through two edges.

fem-sdre run scenarios/bracket.py --out results/bracket
"""

from pathlib import Path

import numpy as np
from ufl import grad, inner

import fem_sdre as fs

MESH = Path(__file__).parents[1] / "meshes" / "bracket.msh"


def problem(degree: int = 1) -> fs.Problem:
    chip = fs.Group("chip")
    return fs.Problem(
        mesh=fs.read_mesh(MESH),
        terms=[
            fs.Term("metal", lambda u, v: -inner(grad(u), grad(v)), region=fs.Group("metal")),
            fs.Term("chip", lambda u, v: -inner(grad(u), grad(v)), region=chip),
            fs.Term("heating", lambda u, v: u * v, coefficient=lambda y: 1 + y, region=chip),
            fs.Term("cooling", lambda u, v: -u * v, region=fs.Group("air")),
        ],
        parameters={"metal": 1.0, "chip": 0.4, "heating": 9.0, "cooling": 0.3},
        bounds={"heating": (2, 14), "cooling": (0, 1)},
        actuators=[fs.Group("bottom"), fs.Group("left")],
        outputs=[chip],
        dirichlet=[fs.Group("bolt")],
        control_weight=0.2,
        initial=lambda x: 0.3 * np.exp(-4 * ((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2)),
        dt=0.02,
        t_end=2,
        degree=degree,
    )


if __name__ == "__main__":
    fs.run(problem(), out="results/bracket")
