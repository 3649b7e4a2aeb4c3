"""Small problems that between them use every feature of a problem statement.

This is also a problem file: --set kind=NAME chooses one.
"""

from mpi4py import MPI

import dolfinx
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


def furnace():
    """Kelvins, an unknown activation energy and gain, a wall as input, a load and a setpoint."""
    return rod(
        24,
        capacity=lambda x: 2 + x[0],
        terms=[
            DIFFUSION,
            fs.Term("reaction", lambda T, v, *, energy: ufl.exp(energy * (1 / 600 - 1 / T)) * v),
            fs.Term("load", lambda T, v, x: -x[0] * v),
        ],
        parameters={
            "diffusion": 2,
            "reaction": 900,
            "energy": 4000,
            "load": lambda t: 300 + 100 * min(t, 0.5),
            "gain": 0.8,
        },
        bounds={"energy": (3000, 4600), "gain": (0.6, 1.1)},
        dirichlet=[fs.Dirichlet(fs.Boundary(), 520)],
        actuators=[fs.Actuator(fs.Point(1), dirichlet=1, gain="gain")],
        outputs=[fs.Output(fs.Box(0.4, 0.7), setpoint=lambda t: 600 + 10 * (t >= 1)), fs.Norm()],
        control_weight=0.1,
        steady=560,
        initial=None,
        disturbance=lambda x: 20 * np.sin(np.pi * x[0]),
        scheme="second-order",
        t_end=2,
    )


def ring():
    """Periodic along one axis, with a point actuator and a point output."""
    return rod(
        mesh=unit_mesh("triangle", 8),
        periodic=[0],
        terms=[DIFFUSION, GROWTH, fs.Term("transport", lambda y, v: -(1 + y) * y.dx(0) * v)],
        parameters={"diffusion": 0.2, "growth": 2.5, "transport": 1},
        bounds={"growth": (1, 3), "transport": (0.5, 2)},
        actuators=[fs.Point((0.97, 0.45))],
        outputs=[fs.Point((0.3, 0.55)), fs.Norm(weight=0.5)],
        initial=lambda x: 0.3 * np.sin(np.pi * x[1]) * (1 + np.cos(2 * np.pi * x[0])),
        dt=0.04,
    )


def nerve():
    """FitzHugh-Nagumo: one field does not diffuse, and is a thousand times smaller."""
    return rod(
        16,
        fields={"V": fs.Field(degree=2), "w": fs.Field(capacity=2)},
        terms=[
            fs.Term("diffusion", lambda y, v: -y.V.dx(0) * v.V.dx(0)),
            fs.Term("excitation", lambda y, v: (y.V - y.V**3 / 3) * v.V),
            fs.Term("coupling", lambda y, v: -1e3 * y.w * v.V),
            fs.Term("recovery", lambda y, v: (0.8e-3 * y.V - 0.3 * y.w) * v.w),
            fs.Term("current", lambda y, v: v.V),
        ],
        parameters={
            "diffusion": 0.3,
            "excitation": 1,
            "coupling": 1,
            "recovery": 1,
            "current": 0.4,
        },
        bounds={"excitation": (0.7, 1.2), "recovery": (0.7, 1.5)},
        dirichlet=[],
        actuators=[fs.Actuator(fs.Box(0.1, 0.4), field="V")],
        outputs=[fs.Norm(field="V"), fs.Output(fs.Box(0, 1), "w", weight=1e6)],
        initial={"V": lambda x: 0.5 + 0.4 * np.cos(np.pi * x[0])},
        dt=0.1,
        t_end=8,
    )


def cavity(cells=5):
    """An enclosed flow, whose lid and a body force are the inputs."""
    lid = fs.Box((0, 1), (1, 1))

    def sliding(x):
        return 16 * x[0] ** 2 * (1 - x[0]) ** 2, 0 * x[0]

    return rod(
        mesh=unit_mesh("triangle", cells),
        fields={"u": fs.Field(degree=2, vector=True), "p": fs.Field(capacity=0)},
        terms=[
            fs.Term("viscosity", lambda y, v: -ufl.inner(ufl.grad(y.u), ufl.grad(v.u))),
            fs.Term("inertia", lambda y, v: -ufl.dot(ufl.grad(y.u) * y.u, v.u)),
            fs.Term("pressure", lambda y, v: y.p * ufl.div(v.u) + ufl.div(y.u) * v.p),
        ],
        parameters={"viscosity": 0.03, "inertia": 1, "pressure": 1},
        bounds={"viscosity": (0.02, 0.05)},
        dirichlet=[fs.Dirichlet(fs.Boundary(), lambda x: np.multiply(sliding(x), x[1]))],
        actuators=[
            fs.Actuator(lid, dirichlet=sliding),
            fs.Actuator(fs.Box((0.2, 0.2), (0.6, 0.4)), (1, 0.5)),
        ],
        outputs=[fs.Norm()],
        initial=None,
        disturbance={"u": (lambda x: np.sin(2 * np.pi * x[1]), 0)},
        control_weight=0.01,
        scheme="second-order",
        dt=0.05,
        t_end=1.5,
    )


def film():
    """Fourth order, with a cubic in the equation of the field without capacity."""
    return rod(
        24,
        fields={"c": fs.Field(), "m": fs.Field(capacity=0)},
        terms=[
            fs.Term("mobility", lambda y, v: -y.m.dx(0) * v.c.dx(0)),
            fs.Term("potential", lambda y, v: (y.c**3 - y.c - y.m) * v.m),
            fs.Term("tension", lambda y, v: y.c.dx(0) * v.m.dx(0)),
        ],
        parameters={"mobility": 0.5, "potential": 1, "tension": 0.06},
        bounds={"mobility": (0.3, 0.8), "tension": (0.04, 0.09)},
        dirichlet=[],
        actuators=[fs.Box(0.05, 0.3), fs.Box(0.6, 0.8)],
        outputs=[fs.Norm()],
        initial={"c": lambda x: 0.1 + 0.4 * np.cos(np.pi * x[0])},
        dt=0.04,
    )


GENERAL = {kind.__name__: kind for kind in (furnace, ring, nerve, cavity, film)}
KINDS = {
    "flux_rod": flux_rod,
    "quadrilaterals": quadrilaterals,
    "tetrahedra": lambda: solid("tetrahedron", 5),
    "hexahedra": lambda: solid("hexahedron", 4),
    "bracket": bracket,
}


def problem(kind="bracket"):
    return (KINDS | GENERAL)[kind]()


def channel():
    """A puff that a Poiseuille flow carries 3 m down a channel, at a Peclet number of 300."""
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (3, 1)], (48, 16))
    flow = fs.Term("flow", lambda y, v, x: -4 * x[1] * (1 - x[1]) * y.dx(0) * v)
    return rod(
        mesh=mesh,
        terms=[DIFFUSION, flow, GROWTH, CUBIC],
        parameters={"diffusion": 0.01, "flow": 1.0, "growth": 0.8, "cubic": -1},
        bounds={"diffusion": (0.005, 0.03), "flow": (0.6, 1.5), "growth": (0, 1.2)},
        dirichlet=[fs.Box((0, 0), (0, 1)), fs.Box((0, 0), (3, 0)), fs.Box((0, 1), (3, 1))],
        actuators=[fs.Box((0.8, 0.2), (1.1, 0.8)), fs.Box((1.8, 0.2), (2.1, 0.8))],
        outputs=[fs.Box((1.2, 0), (1.7, 1)), fs.Box((2.4, 0), (3, 1))],
        initial=lambda x: np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.45) ** 2) / 0.03),
        dt=0.04,
        t_end=3,
    )


def pendulums():
    """A chain of them, upside down: a wave whose fast modes are hardly damped."""
    return rod(
        fields={"w": fs.Field(), "s": fs.Field()},
        terms=[
            fs.Term("motion", lambda y, v: y.s * v.w - 0.002 * y.s.dx(0) * v.s.dx(0)),
            fs.Term("tension", lambda y, v: -y.w.dx(0) * v.s.dx(0)),
            fs.Term("gravity", lambda y, v: ufl.sin(y.w) * v.s),
        ],
        parameters={"motion": 1, "tension": 1, "gravity": 12},
        bounds={"tension": (0.7, 1.4), "gravity": (8, 14)},
        dirichlet=[fs.Boundary()],
        actuators=[fs.Actuator(fs.Box(0.1, 0.37), field="s")],
        outputs=[fs.Norm()],
        initial={"w": lambda x: 0.5 * np.sin(np.pi * x[0])},
        scheme="second-order",
        dt=0.04,
        t_end=6,
    )


WEIGHT = 0.1


def stirred(reaction, **changes):
    """Insulated, and driven alike everywhere: the scalar equation y' = reaction(y) + u."""
    arguments = {
        "terms": [DIFFUSION, fs.Term("reaction", lambda y, v: reaction(y) * v)],
        "parameters": {"diffusion": 1, "reaction": 1},
        "bounds": {},
        "dirichlet": [],
        "actuators": [fs.Box(0, 1)],
        "outputs": [fs.Norm()],
        "control_weight": WEIGHT,
        "scheme": "second-order",
    }
    return rod(4, **arguments | changes)


def runaway(y):
    return y + y**3


def step_up(t):
    return 1.0 if t < 2.99 else 3.0


def heater(setpoint=step_up):
    outputs = [fs.Output(fs.Box(0, 1), setpoint=setpoint)]
    return stirred(lambda y: -y, outputs=outputs, initial=1, scheme="euler", dt=0.05, t_end=6)
