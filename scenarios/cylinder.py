"""The wake of a cylinder, calmed by turning the cylinder, at an unknown Reynolds number.

u' + (u . grad) u = viscosity lap u - grad p and div u = 0, on [-10, 20] x [-10, 10] around a
cylinder of diameter 1. The inflow is 1, the sides slip and the outflow is free. The input is the
cylinder's rate of rotation. With `taps`, all that is measured is the lift and four wall pressures.
"""

from pathlib import Path

import numpy as np
from ufl import FacetNormal, div, dot, grad, inner, sym

import fem_sdre as fs

MESHES = Path(__file__).parents[1] / "meshes"
NAVIER_STOKES = [
    fs.Term("viscosity", lambda y, v: -inner(grad(y.u), grad(v.u))),
    fs.Term("inertia", lambda y, v: -dot(dot(grad(y.u), y.u), v.u)),
    fs.Term("incompressibility", lambda y, v: y.p * div(v.u) + div(y.u) * v.p),
]
TAYLOR_HOOD = {"u": fs.Field(degree=2, vector=True), "p": fs.Field(capacity=0)}


def wall_sensors(wall: fs.Group, normal: FacetNormal) -> dict[str, fs.Sensor]:
    """The lift and four pressure taps, each with noise of 1% of the dynamic pressure."""

    def lift(y, *, viscosity):
        return y.p * normal[1] - 2 * viscosity * dot(sym(grad(y.u)), normal)[1]

    taps = {f"tap {a}": 0.5 * np.exp(1j * np.radians(a)) for a in (45, 135, 225, 315)}
    sensors = {n: fs.Sensor(fs.Point((z.real, z.imag)), "p", noise=0.005) for n, z in taps.items()}
    return {"lift": fs.Sensor(wall, form=lift, total=True, noise=0.005)} | sensors


def problem(reynolds: float = 60, fine: bool = False, taps: bool = False) -> fs.Problem:
    wall = fs.Group("cylinder")
    mesh = fs.read_mesh(MESHES / ("cylinder_fine.msh" if fine else "cylinder.msh"))
    return fs.Problem(
        mesh=mesh,
        fields=TAYLOR_HOOD,
        terms=NAVIER_STOKES,
        parameters={"viscosity": 1 / reynolds, "inertia": 1, "incompressibility": 1},
        bounds={"viscosity": (60 / 80 / reynolds, 60 / 45 / reynolds)},
        dirichlet=[
            fs.Dirichlet(fs.Group("inlet"), (1, 0)),
            fs.Dirichlet(fs.Group("sides"), (None, 0)),
            wall,
        ],
        actuators=[fs.Actuator(wall, dirichlet=lambda x: (-x[1], x[0]))],
        sensors=wall_sensors(wall, FacetNormal(mesh.mesh)) if taps else None,
        outputs=[fs.Norm()],
        control_weight=10,
        steady={"u": (1, 0)},
        disturbance={"u": (0, lambda x: 0.5 * np.exp(-((x[0] - 2) ** 2) - x[1] ** 2))},
        scheme="second-order",
        dt=0.2,
        t_end=80,
    )
