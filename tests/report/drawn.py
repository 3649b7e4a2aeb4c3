"""Small problems whose pictures are known. Under mpirun it pickles a result of each."""

import pickle
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from matplotlib.figure import Figure
from support import DIFFUSION, ROOT, rod, unit_mesh
from ufl import div, grad, inner

import fem_sdre as fs
from fem_sdre.report import page, sheets


def without_page():
    """Leaves report.png blank, since drawing it takes longer than these runs."""
    return patch.object(page, "report_figure", lambda *_: Figure(figsize=(1, 1)))


def few_bins():
    return patch.object(sheets, "BINS", {2: 50, 3: 8})


def ramp(x):
    return 1 + sum((k + 1) * x[k] for k in range(len(x)))


def still(mesh, **changes):
    """Diffusion from the state `ramp`, for two steps."""
    ones = np.ones(mesh.geometry.dim)
    arguments = {
        "mesh": mesh,
        "terms": [DIFFUSION, fs.Term("loss", lambda y, v: -y * v)],
        "parameters": {"diffusion": 0.1, "loss": 1},
        "bounds": {},
        "actuators": [fs.Box(0.1 * ones, 0.45 * ones)],
        "outputs": [fs.Box(0.6 * ones, 2 * ones)],
        "dirichlet": [],
        "initial": ramp,
        "t_end": 0.05,
    }
    return rod(**arguments | changes)


def reactor(**changes):
    """Two fields on a line. The first is held at 1, and the second has a setpoint."""
    arguments = {
        "mesh": unit_mesh("interval", 20),
        "fields": {"a": fs.Field(), "b": fs.Field()},
        "terms": [
            fs.Term("mixing", lambda y, v: -y.a.dx(0) * v.a.dx(0) - y.b.dx(0) * v.b.dx(0)),
            fs.Term("rate", lambda y, v: y.a * (v.b - v.a)),
            fs.Term("drain", lambda y, v: -y.b * v.b),
        ],
        "parameters": {"mixing": 0.5, "rate": 2, "drain": 3},
        "bounds": {"rate": (1, 4)},
        "dirichlet": [fs.Dirichlet(fs.Point(0), 1, field="a")],
        "actuators": [fs.Actuator(fs.Box(0.2, 0.5), field="a")],
        "outputs": [fs.Output(fs.Point(0.9), field="b", setpoint=lambda t: 0.5 if t < 1 else 0.6)],
        "control_weight": 1e-3,
        "initial": {"a": 1},
        "dt": 0.05,
        "t_end": 4,
    }
    return fs.Problem(**arguments | changes)


def spin(x):
    """A rigid rotation about the last axis, with the vorticity 2."""
    return (-x[1], x[0], 0 * x[0])[: len(x)]


def whirl(shape="triangle", cells=4):
    """Stokes flow at rest in a vessel that turns."""
    mesh = unit_mesh(shape, cells)
    gdim = mesh.geometry.dim
    walls = tuple(lambda x, k=k: spin(x[:gdim])[k] for k in range(gdim))
    return fs.Problem(
        mesh=mesh,
        fields={"u": fs.Field(degree=2, vector=True), "p": fs.Field(capacity=0)},
        terms=[
            fs.Term("viscosity", lambda y, v: -inner(grad(y.u), grad(v.u))),
            fs.Term("pressure", lambda y, v: y.p * div(v.u) + div(y.u) * v.p),
        ],
        parameters={"viscosity": 1, "pressure": 1},
        dirichlet=[fs.Dirichlet(fs.Boundary(), walls, field="u")],
        actuators=[fs.Actuator(fs.Box([0.2] * gdim, [0.5] * gdim), [1] * gdim)],
        outputs=[fs.Output(fs.Box([0.5] * gdim, [0.8] * gdim))],
        control_weight=1,
        initial={"u": walls},
        dt=0.1,
        t_end=0.2,
    )


def embedded(shape, points, cells):
    """A mesh with fewer dimensions than coordinates."""
    element = basix.ufl.element("Lagrange", shape, 1, shape=(points.shape[1],))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, np.array(cells), ufl.Mesh(element), points)


def bracket():
    return rod(
        mesh=fs.read_mesh(ROOT / "meshes" / "bracket.msh"),
        actuators=[fs.Group("bottom")],
        outputs=[fs.Group("chip")],
        dirichlet=[fs.Group("bolt")],
        t_end=0.05,
    )


def on_any_ranks(folder):
    sensors = {"sensors": {"a": [0.3], "b": [0.7]}, "plant": "reduced", "rank": 8}
    runs = {
        "reactor": (reactor(t_end=0.5), sensors),
        "whirl": (whirl(), {"controller": "none"}),
        "bracket": (bracket(), {"controller": "none"}),
        "solid": (still(unit_mesh("tetrahedron", 3)), {"controller": "none"}),
        "few": (rod(2, t_end=0.05), {"controller": "none"}),
    }
    with without_page():
        found = {name: fs.run(p, out=folder / name, **more) for name, (p, more) in runs.items()}
    with few_bins():
        return found | {"merged": fs.run(still(unit_mesh("triangle", 30)), controller="none")}


if __name__ == "__main__":
    warnings.simplefilter("ignore", fs.SdreWarning)
    results = on_any_ranks(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        (Path(sys.argv[1]) / "results.pickle").write_bytes(pickle.dumps(results))
