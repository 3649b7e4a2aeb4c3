"""Small problems that between them use every feature of a problem statement.

This is also a problem file: --set kind=NAME chooses one.
"""

import numpy as np
import ufl
from support import CUBIC, DIFFUSION, GROWTH, ROOT, rod, unit_mesh

import fem_sdre as fs


def flux_rod():
    """1D, degree 2, control and output at an end, and a nonlinear boundary term."""
    end = fs.Box(1, 1)
    return rod(
        12,
        degree=2,
        terms=[DIFFUSION, GROWTH, fs.Term("cubic", GROWTH.form, lambda y: y**2, region=end)],
        parameters={"diffusion": 0.5, "growth": 2.5, "cubic": -2.0},
        bounds={"growth": (0, 5), "cubic": (-4, 0)},
        actuators=[end],
        outputs=[end, fs.Box(0.3, 0.6)],
        dirichlet=[fs.Box(0, 0)],
        initial=lambda x: 0.5 * np.sin(np.pi * x[0] / 2),
        t_end=1,
    )


def quadrilaterals():
    """Degree 2, natural boundaries, B(x), two inputs, and a coefficient in grad y and position."""

    def conductivity(y, x):
        return (1 + x[0]) * ufl.sqrt(1 + ufl.inner(ufl.grad(y), ufl.grad(y)))

    return rod(
        mesh=unit_mesh("quadrilateral", 5),
        degree=2,
        terms=[fs.Term("diffusion", DIFFUSION.form, conductivity), GROWTH],
        parameters={"diffusion": 0.3, "growth": 1.0},
        bounds={"diffusion": (0.2, 0.6), "growth": (0, 2)},
        actuators=[
            fs.Actuator(fs.Box((0.1, 0.1), (0.5, 0.45)), lambda y: 1 + ufl.tanh(y)),
            fs.Box((1, 0), (1, 1)),
        ],
        outputs=[fs.Box((0, 0.5), (1, 1))],
        dirichlet=[],
        control_weight=[[0.02, 0.005], [0.005, 0.05]],
        initial=lambda x: 0.3 + 0.2 * np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]),
        t_end=1.5,
    )


def solid(shape, cells):
    """3D, held on one face and controlled through the opposite one."""
    return rod(
        mesh=unit_mesh(shape, cells),
        terms=[DIFFUSION, GROWTH, CUBIC],
        parameters={"diffusion": 0.5, "growth": 2.5, "cubic": -3.0},
        bounds={"growth": (0, 4), "cubic": (-6, 0)},
        actuators=[fs.Boundary(fs.Box((0, 0, 1), (1, 1, 1)))],
        outputs=[fs.Box((0.2, 0.1, 0.4), (0.7, 0.8, 0.9))],
        dirichlet=[fs.Box((0, 0, 0), (1, 1, 0))],
        initial=lambda x: 0.5 * x[2] * (1 + x[0] * x[1]),
        t_end=1,
    )


def bracket():
    """A Gmsh file with materials, Robin cooling, and a conditional coefficient."""
    chip = fs.Group("chip")

    def heating(y):
        return ufl.conditional(ufl.gt(y, 0), 1 + y, 1.0)

    return rod(
        mesh=fs.read_mesh(ROOT / "meshes" / "bracket.msh"),
        terms=[
            DIFFUSION,
            fs.Term("growth", GROWTH.form, heating, region=chip),
            fs.Term("cooling", lambda u, v: -u * v, region=fs.Group(5)),
        ],
        parameters={"diffusion": 1.0, "growth": 9.0, "cooling": 0.3},
        bounds={"growth": (2, 14), "cooling": (0, 1)},
        actuators=[fs.Group("bottom"), fs.Group("left")],
        outputs=[chip],
        dirichlet=[fs.Group("bolt")],
        initial=lambda x: 0.3 * np.exp(-4 * ((x[0] - 0.4) ** 2 + (x[1] - 0.4) ** 2)),
        t_end=1,
    )


KINDS = {
    "flux_rod": flux_rod,
    "quadrilaterals": quadrilaterals,
    "tetrahedra": lambda: solid("tetrahedron", 5),
    "hexahedra": lambda: solid("hexahedron", 4),
    "bracket": bracket,
}


def problem(kind="bracket"):
    return KINDS[kind]()
