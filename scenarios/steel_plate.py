"""A radiating steel plate in SI units, with two heaters and two setpoints that step.

rho c T' = k lap T - (2 / d) (h (T - T0) + emissivity sigma (T^4 - T0^4)) + gain * heaters

The plate is 0.3 m by 0.2 m and 2 mm thick, with one edge clamped to a frame at 300 K. The inputs
are the heaters' powers in watts. Its emissivity is unknown, and so is the share of that power which
reaches it.
"""

from mpi4py import MPI

from dolfinx.mesh import create_rectangle
from ufl import grad, inner

import fem_sdre as fs

THICKNESS, ROOM, SIGMA = 0.002, 300.0, 5.670374e-8
HEATERS = [fs.Box((0.06, 0.04), (0.14, 0.16)), fs.Box((0.2, 0.04), (0.28, 0.16))]
PROBES = [fs.Box((0.08, 0.08), (0.12, 0.12)), fs.Point((0.24, 0.1))]


def problem(cells: int = 30, dt: float = 4) -> fs.Problem:
    per_watt = 1 / (0.08 * 0.12 * THICKNESS)
    return fs.Problem(
        mesh=create_rectangle(MPI.COMM_WORLD, [(0, 0), (0.3, 0.2)], (cells, 2 * cells // 3)),
        capacity=7850 * 490,
        terms=[
            fs.Term("conductivity", lambda T, v: -inner(grad(T), grad(v))),
            fs.Term("convection", lambda T, v: -2 / THICKNESS * (T - ROOM) * v),
            fs.Term("emissivity", lambda T, v: -2 / THICKNESS * SIGMA * (T**4 - ROOM**4) * v),
        ],
        parameters={"conductivity": 45, "convection": 8, "emissivity": 0.7, "gain": 0.85},
        bounds={"emissivity": (0.3, 0.95), "gain": (0.6, 1.0)},
        dirichlet=[fs.Dirichlet(fs.Box((0, 0), (0, 0.2)), ROOM)],
        actuators=[fs.Actuator(heater, per_watt, gain="gain") for heater in HEATERS],
        outputs=[
            fs.Output(PROBES[0], setpoint=lambda t: 450 if t < 400 else 550),
            fs.Output(PROBES[1], setpoint=lambda t: 500 if t < 800 else 580),
        ],
        control_weight=0.02,
        steady=450,
        initial=ROOM,
        scheme="second-order",
        dt=dt,
        t_end=1200,
    )
