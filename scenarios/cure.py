"""The cure of a thick resin in a heated mould: a batch. The reaction's own heat would take it
to 544 K, far from the mould and long after the heater is off. It must stay below 440 K everywhere.

fem-sdre run scenarios/cure.py --min-input 0 --max-input 10 --max-rate 0.02 --substeps 4 \
    --out results/cure
"""

from mpi4py import MPI

from dolfinx.mesh import create_interval
from ufl import exp, grad, inner

import fem_sdre as fs

THICKNESS = 0.012
RESIN, FACE = fs.Box(0, THICKNESS), fs.Box(0, 0)
HEATER = {"min_input": 0, "max_input": 10, "max_rate": 0.02}


def reaction(y):
    return 2e5 * exp(-8000 / y.T) * (1 - y.a)


def problem(cells: int = 12, hottest: float = 440, dt: float = 30) -> fs.Problem:
    return fs.Problem(
        mesh=create_interval(MPI.COMM_WORLD, cells, (0, THICKNESS)),
        fields={
            "T": fs.Field(degree=2, capacity=1.8e6),
            "a": fs.Field(degree=2),
            "M": fs.Ode(capacity=2e4),
        },
        terms=[
            fs.Term("conductivity", lambda y, v: -inner(grad(y.T), grad(v.T))),
            fs.Term("heat", lambda y, v: reaction(y) * v.T),
            fs.Term(None, lambda y, v: reaction(y) * v.a),
            fs.Term(None, lambda y, v: 300 * (y.M - y.T) * (v.T - v.M), region=FACE),
            fs.Term(None, lambda y, v: -30 * (y.M - 300) * v.M),
        ],
        parameters={"conductivity": 0.45, "heat": 2.4e8},
        bounds={"conductivity": (0.36, 0.54), "heat": (1.92e8, 2.88e8)},
        dirichlet=[],
        actuators=[fs.Actuator(None, 1000, field="M", name="heater")],
        sensors={
            "mould": fs.Sensor(None, "M", noise=0.5),
            "far": fs.Sensor(fs.Point(THICKNESS), "T", noise=0.5),
        },
        outputs=[fs.Output(RESIN, "a", reference=1)],
        limits=[fs.Limit(field="T", upper=hottest)],
        control_weight=0.001,
        initial={"T": 300, "M": 300},
        dt=dt,
        t_end=4800,
        scheme="second-order",
    )


if __name__ == "__main__":
    fs.run(problem(), **HEATER, substeps=4, out="results/cure")
