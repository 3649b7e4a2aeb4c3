"""Rigs with a symmetry, ODE states or fields on a region. As a script, it prints the numbers that
must not depend on the number of ranks."""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from support import scenario, unit_mesh
from ufl import exp, grad, inner

import fem_sdre as fs

LEFT, MIDDLE, RIGHT = fs.Box(0, 0), fs.Box(0.5, 0.5), fs.Box(1, 1)
CONTROL = {"control_weight": 0.1, "dt": 0.05, "t_end": 1}


def conduction(name, factor="k"):
    return fs.Term(factor, lambda y, v: -inner(grad(y[name]), grad(v[name])))


def exchange(y, v):
    return (y.fluid - y.solid) * (v.solid - v.fluid)


SOLID, FLUID = fs.Box(0, 0.5), fs.Box(0.5, 1)
CONDUCTION = conduction("solid"), conduction("fluid", None)


def wall(*terms, cells=8, degree=1, **changes):
    """A solid with k = 2 that is insulated on the left, and a fluid that is held on the right."""
    arguments = {
        "mesh": unit_mesh("interval", cells),
        "fields": {
            "solid": fs.Field(degree, region=SOLID),
            "fluid": fs.Field(degree, region=FLUID),
        },
        "terms": [*CONDUCTION, fs.Term("h", exchange, region=MIDDLE), *terms],
        "parameters": {"k": 2, "h": 3},
        "dirichlet": [RIGHT],
        "actuators": [fs.Actuator(fs.Box(0, 1), field="solid")],
        "outputs": [fs.Norm()],
    }
    return fs.Problem(**arguments | CONTROL | changes)


def pellet():
    """A reacting sphere in a bath."""
    return fs.Problem(
        mesh=unit_mesh("interval", 8),
        symmetry="spherical",
        fields={"bath": fs.Ode(3), "T": fs.Field(2)},
        terms=[
            conduction("T"),
            fs.Term("heat", lambda y, v: y.T * v.T, lambda y: exp(-(y.T**2))),
            fs.Term("h", lambda y, v: (y.T - y.bath) * (v.bath - v.T), region=fs.Boundary()),
            fs.Term(None, lambda y, v: -(y.bath + y.bath**3) * v.bath),
        ],
        parameters={"k": 1, "heat": 1, "h": 2},
        bounds={"heat": (0.5, 2)},
        dirichlet=[],
        actuators=[fs.Actuator(None, 5)],
        outputs=[fs.Norm()],
        initial={"T": lambda x: 0.5 * (1 - x[0] ** 2 / 2), "bath": 0.3},
        **CONTROL,
    )


def recycle(cells=16):
    """An algebraic recycle r = a(1) / 2 feeds the left end, and the integral m of a^2 slows the
    growth."""
    return fs.Problem(
        mesh=unit_mesh("interval", cells),
        fields={"a": fs.Field(2), "r": fs.Ode(0), "m": fs.Ode(0)},
        terms=[
            conduction("a"),
            fs.Term("growth", lambda y, v: (1 - y.m) * y.a * v.a),
            fs.Term(None, lambda y, v: (y.r - y.a) * v.a, region=LEFT),
            fs.Term(None, lambda y, v: -y.r * v.r - y.m * v.m),
            fs.Term(None, lambda y, v: y.a / 2 * v.r, region=RIGHT),
            fs.Term(None, lambda y, v: y.a**2 * v.m),
        ],
        parameters={"k": 0.5, "growth": 1},
        bounds={"growth": (0.5, 2)},
        dirichlet=[],
        actuators=[fs.Box(0, 0.5)],
        outputs=[fs.Norm()],
        initial={"a": lambda x: 0.5 + 0.2 * x[0]},
        **CONTROL,
    )


def cooled_block(shape="triangle"):
    """A reacting solid in kelvin, beside a coolant that flows from a mixing tank."""
    return fs.Problem(
        mesh=unit_mesh(shape, 6),
        fields={
            "solid": fs.Field(capacity=2, region=fs.Box((0, 0), (1, 0.5))),
            "fluid": fs.Field(2, region=fs.Box((0, 0.5), (1, 1))),
            "tank": fs.Ode(),
        },
        terms=[
            conduction("solid"),
            conduction("fluid"),
            fs.Term(None, lambda y, v: -y.fluid.dx(0) * v.fluid),
            fs.Term(None, lambda y, v: (y.tank - y.fluid) * v.fluid, region=fs.Box((0, 0), (0, 1))),
            fs.Term(None, lambda y, v: (300 - y.tank) * v.tank),
            fs.Term("heat", lambda y, v: exp(5 - 1500 / y.solid) * v.solid),
            fs.Term("h", exchange, region=fs.Box((0, 0.5), (1, 0.5))),
        ],
        parameters={"k": 0.5, "heat": 5, "h": 3},
        bounds={"heat": (3, 7)},
        dirichlet=[],
        actuators=[fs.Actuator(None), fs.Actuator(fs.Box((0, 0), (0.5, 1)), field="solid")],
        outputs=[fs.Norm()],
        steady={"solid": 300, "fluid": 300, "tank": 300},
        disturbance={"solid": lambda x: 5 * np.cos(np.pi * x[0]) + 5, "tank": 2},
        **CONTROL,
    )


def tube_and_tank():
    return replace(scenario("tube_and_tank", cells=12), t_end=3)


RIGS = {rig.__name__: rig for rig in (pellet, recycle, cooled_block, tube_and_tank)}


def answers(folder):
    found = {}
    for name, rig in RIGS.items():
        problem = rig()
        model = fs.reduce(problem)
        model.save(folder / name)
        noise = {"sensor_noise": 1e-3, "process_noise": 1e-3}
        found[name] = [
            model.rank,
            len(fs.load_model(folder / name).nodes),
            fs.inspect(problem, modes=1).eigenvalues[0].real,
            fs.run(problem, controller="full", known=True).cost,
            fs.run(problem, model=folder / name, out=folder / f"{name} report").cost,
            fs.run(problem, model=model, sensors=4, **noise).cost,
        ]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", fs.SdreWarning)
    found = answers(Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
