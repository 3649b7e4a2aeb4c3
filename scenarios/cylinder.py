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
    """The lift and four pressure taps. The noise of each is 1% of the root mean square by which it
    swings when the wake sheds vortices at Reynolds number 60."""

    def lift(y, *, viscosity):
        return y.p * normal[1] - 2 * viscosity * dot(sym(grad(y.u)), normal)[1]

    sensors = {"lift": fs.Sensor(wall, form=lift, total=True, noise=5e-4)}
    for angle, noise in ((45, 2.4e-4), (135, 1.6e-4), (225, 1.6e-4), (315, 2.4e-4)):
        point = 0.5 * np.cos(np.radians(angle)), 0.5 * np.sin(np.radians(angle))
        sensors[f"tap {angle}"] = fs.Sensor(fs.Point(point), "p", noise=noise)
    return sensors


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
