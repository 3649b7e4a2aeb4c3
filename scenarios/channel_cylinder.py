"""Steady flow past a cylinder in a channel: Schäfer and Turek's case 2D-1, at Reynolds number 20.

Run as a script, it prints the drag, the lift and the pressure difference of the steady state.
"""

from mpi4py import MPI

import numpy as np
import ufl
from cylinder import MESHES, NAVIER_STOKES, TAYLOR_HOOD
from dolfinx import fem

import fem_sdre as fs

VISCOSITY, MEAN_SPEED, DIAMETER = 1e-3, 0.2, 0.1


def problem() -> fs.Problem:
    def inflow(x):
        return 6 * MEAN_SPEED * x[1] * (0.41 - x[1]) / 0.41**2

    wall = fs.Group("cylinder")
    return fs.Problem(
        mesh=fs.read_mesh(MESHES / "channel_cylinder.msh"),
        fields=TAYLOR_HOOD,
        terms=NAVIER_STOKES,
        parameters={"viscosity": VISCOSITY, "inertia": 1, "incompressibility": 1},
        dirichlet=[fs.Dirichlet(fs.Group("inlet"), (inflow, 0)), fs.Group("walls"), wall],
        actuators=[fs.Actuator(wall, dirichlet=lambda x: (0.2 - x[1], x[0] - 0.2))],
        outputs=[fs.Norm()],
        control_weight=1e-5,
        disturbance={"u": (0, lambda x: 0.05 * np.exp(-((x[0] - 0.4) ** 2) / 0.01))},
        scheme="second-order",
        dt=0.1,
        t_end=8,
    )


def coefficients() -> tuple[float, float, float]:
    """The forces are the momentum equation's residual, tested with one on the cylinder."""
    fields = fs.inspect(problem(), modes=1).fields
    u, p = fields["u"], fields["p"]
    v, forces = fem.Function(u.function_space), []
    residual = ufl.inner(p * ufl.Identity(2) - VISCOSITY * ufl.grad(u), ufl.grad(v))
    form = fem.form((residual - ufl.dot(ufl.grad(u) * u, v)) * ufl.dx)
    for axis in np.eye(2):
        v.interpolate(lambda x, e=axis: np.outer(e, np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.0501))
        forces.append(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(form)))
    nodes, owned = p.function_space.tabulate_dof_coordinates(), p.x.index_map.size_local
    front, back = (
        MPI.COMM_WORLD.allreduce(
            p.x.array[:owned][np.hypot(nodes[:owned, 0] - x, nodes[:owned, 1] - 0.2) < 1e-9].sum()
        )
        for x in (0.15, 0.25)
    )
    drag, lift = 2 * np.array(forces) / (MEAN_SPEED**2 * DIAMETER)
    return drag, lift, front - back


if __name__ == "__main__":
    found = coefficients()
    if MPI.COMM_WORLD.rank == 0:
        print("drag {:.6f}\nlift {:.7f}\npressure_difference {:.7f}".format(*found))
