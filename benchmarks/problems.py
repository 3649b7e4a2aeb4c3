"""Problems beyond the paper's, so that no solver is tuned to those two alone."""

from dataclasses import replace
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_cube
from ufl import grad, inner

import fem_sdre as fs
from benchmarks.measure import ROOT

DIFFUSION = fs.Term("diffusion", lambda y, v: -inner(grad(y), grad(v)))
GROWTH = fs.Term("growth", lambda y, v: y * v)
CUBIC = fs.Term("cubic", lambda y, v: y * v, lambda y: y**2)


def _patches(across: int, up: int) -> list[fs.Box]:
    cell = np.array([1 / across, 1 / up])
    corners = product(range(across), range(up))
    return [fs.Box(cell * np.add(at, 0.2), cell * np.add(at, 0.8)) for at in corners]


def _plate(cells: int, **changes: Any) -> fs.Problem:
    return replace(fs.allen_cahn(cells), samples=(), **changes)


def logistic() -> fs.Problem:
    return _plate(
        100,
        terms=[DIFFUSION, fs.Term("growth", GROWTH.form, lambda y: 1 - y)],
        parameters={"diffusion": 0.3, "growth": 9},
        bounds={},
        actuators=[_patches(3, 3)[k] for k in (0, 5, 7)],
    )


def many_signals() -> fs.Problem:
    return _plate(32, actuators=_patches(5, 4), outputs=_patches(10, 5))


def cube(cells: int = 20) -> fs.Problem:
    return fs.Problem(
        mesh=create_unit_cube(MPI.COMM_WORLD, cells, cells, cells),
        terms=[DIFFUSION, GROWTH, CUBIC],
        parameters={"diffusion": 0.35, "growth": 11, "cubic": -11},
        bounds={"diffusion": (0.3, 0.6), "growth": (5, 13), "cubic": (-15, 0)},
        actuators=[fs.Box((0.25, 0.25, 0.125), (0.625, 0.75, 0.5))],
        outputs=[fs.Box((0.5, 0.25, 0.5), (0.75, 0.75, 0.75))],
        control_weight=0.01,
        initial=lambda x: 0.2 * np.sin(np.pi * x).prod(axis=0),
        dt=0.025,
        t_end=3,
    )


def unstructured() -> fs.Problem:
    """Degree 2, on the mesh around the cylinder."""
    return fs.Problem(
        mesh=fs.read_mesh(ROOT / "meshes" / "cylinder_fine.msh"),
        degree=2,
        terms=[DIFFUSION, GROWTH, CUBIC],
        parameters={"diffusion": 20, "growth": 2.6, "cubic": -3},
        actuators=[fs.Box((4, -4), (9, 1)), fs.Box((-6, 0), (-2, 5))],
        outputs=[fs.Box((2, 1), (8, 5)), fs.Box((10, -5), (15, 0))],
        control_weight=0.01,
        initial=lambda x: 0.4 * np.exp(-((x[0] - 9) ** 2 + x[1] ** 2) / 12),
        dt=0.025,
        t_end=3,
    )


def oscillator() -> fs.Problem:
    """FitzHugh-Nagumo on the square, with one growing pair of modes."""

    def diffusion(y: Any, v: Any) -> Any:
        return -inner(grad(y.a), grad(v.a)) - 0.5 * inner(grad(y.b), grad(v.b))

    start = fs.allen_cahn(2).initial
    return _plate(
        60,
        fields={"a": fs.Field(), "b": fs.Field()},
        terms=[
            fs.Term("diffusion", diffusion),
            fs.Term("growth", lambda y, v: (y.a - y.a**3) * v.a),
            fs.Term("coupling", lambda y, v: y.a * v.b - y.b * v.a),
        ],
        parameters={"diffusion": 0.2, "growth": 7, "coupling": 9},
        bounds={},
        dirichlet=[fs.Boundary()],
        actuators=[fs.Actuator(fs.Box((0.2, 0.3), (0.5, 0.6)), field="a")],
        outputs=[fs.Output(fs.Box((0.4, 0.4), (0.8, 0.7)), name) for name in "ab"],
        initial={"a": start},
    )


WIDER = {
    "three inputs, logistic": logistic,
    "20 inputs, 50 outputs": many_signals,
    "cube": cube,
    "degree 2, unstructured": unstructured,
    "two fields, oscillating": oscillator,
}
