"""The public logs of ../shared/data, each with its model and the fit that others made of it."""

from mpi4py import MPI

import numpy as np
import scipy.io
from dolfinx.mesh import create_interval
from scipy.integrate import cumulative_trapezoid
from support import DATA
from ufl import exp

import fem_sdre as fs

LOGS = DATA / "logs"


def conduction(T, v):
    return -T.dx(0) * v.dx(0)


def graded(inner, outer, cells):
    mesh = create_interval(MPI.COMM_WORLD, cells, (np.log(inner), np.log(outer)))
    mesh.geometry.x[:, 0] = np.exp(mesh.geometry.x[:, 0])
    return mesh


def aquifer(thickness, flow, files, time_unit, **bounds):
    well, far = 0.2, 3e4
    terms = [
        fs.Term("k", conduction),
        fs.Term(
            None, lambda h, v: -flow / (2 * np.pi * well * thickness) * v, region=fs.Box(well, well)
        ),
    ]
    if "c" in bounds:
        terms.append(fs.Term(None, lambda h, v, *, c: -h * v / (c * thickness)))
    problem = fs.Problem(
        mesh=graded(well, far, 40),
        symmetry="cylindrical",
        degree=2,
        capacity="Ss",
        terms=terms,
        bounds={"k": (5, 500), "Ss": (1e-6, 1e-3), **bounds},
        dirichlet=[fs.Box(far, far)],
        sensors={f"h{r}": fs.Point(r) for r in files},
        initial=0,
    )
    logs = [
        fs.read_log(LOGS / "aquifer" / name, {f"h{r}": 1}, time_unit=time_unit)
        for r, name in files.items()
    ]
    return problem, fs.Log({name: log[name] for log in logs for name in log})


def korendijk():
    return aquifer(7, 788, {r: f"piezometer_h{r}.txt" for r in (30, 90)}, 1 / 1440)


def dalem():
    return aquifer(37, 761, {r: f"dalem_p{r}.txt" for r in (30, 60, 90, 120)}, 1, c=(30, 5000))


def battery(cycle=1):
    files = ("Temperature_data", "T_data"), ("Voltage_current_data", "VC_data")
    T, VC = (
        scipy.io.loadmat(LOGS / "battery" / f"{file}.mat")[f"{name}_{cycle}"]
        for file, name in files
    )
    T = T[T[:, 0] <= VC[-1, 0]]
    energy = cumulative_trapezoid(VC[:, 1] * (VC[:, 2] - 3.3), VC[:, 0], initial=0)
    heat = np.diff(np.interp(T[:, 0], VC[:, 0], energy)) / np.diff(T[:, 0])
    times, radius = T[:, 0] - T[0, 0], 0.0129
    columns = {name: (times, T[:, k]) for k, name in enumerate(("surface", "core", "air"), 1)}
    problem = fs.Problem(
        mesh=create_interval(MPI.COMM_WORLD, 20, (0, radius)),
        symmetry="cylindrical",
        degree=2,
        capacity=fs.Capacity(lambda T, *, cp: 2107 * cp),
        terms=[
            fs.Term("k", conduction),
            fs.Term("h", lambda T, v, *, air: (air - T) * v, region=fs.Box(radius, radius)),
        ],
        bounds={"k": (0.1, 2), "cp": (300, 3000), "h": (5, 100)},
        signals=["air"],
        dirichlet=[],
        actuators=[fs.Actuator(fs.Box(0, radius), 1 / 3.4219e-5, name="heat")],
        sensors={
            "core": fs.Sensor(fs.Point(0), noise=0.1),
            "surface": fs.Sensor(fs.Point(radius), noise=0.1),
        },
        initial=T[0, 1:3].mean(),
    )
    return problem, fs.Log(columns | {"heat": (times[:-1], heat)})


def wall():
    flux = lambda T, *, R: -T.dx(0) / R  # noqa: E731
    problem = fs.Problem(
        mesh=create_interval(MPI.COMM_WORLD, 30, (0, 1)),
        degree=2,
        capacity="C",
        terms=[fs.Term(None, lambda T, v, *, R: conduction(T, v) / R)],
        bounds={"R": (0.1, 2), "C": (5e4, 2e6)},
        signals=["T_int", "T_ext"],
        dirichlet=[fs.Dirichlet(fs.Point(0), "T_int"), fs.Dirichlet(fs.Point(1), "T_ext")],
        sensors={
            "Q_in": fs.Sensor(fs.Point(0), form=flux),
            "Q_out": fs.Sensor(fs.Point(1), form=flux),
        },
    )
    return problem, fs.read_log(LOGS / "wall" / "DataOWall.csv")


def borehole(hours=np.inf):
    path, inner = LOGS / "borehole" / "Beier_Smith_Spitler_2011_SandBox.txt", 0.063
    log = fs.read_log(path, {"inlet": 1, "outlet": 2, "power": 3})
    fluid = log["inlet"][0], (log["inlet"][1] + log["outlet"][1]) / 2

    def grout_to_sand(y, v, *, Rb):
        return 2 / Rb * (y.grout - y.T) * (v.T - v.grout) / (2 * np.pi * inner)

    problem = fs.Problem(
        mesh=graded(inner, 3, 30),
        symmetry="cylindrical",
        fields={"T": fs.Field(2, capacity=2.55e6), "fluid": fs.Ode("Cf"), "grout": fs.Ode("Cg")},
        terms=[
            fs.Term("k", lambda y, v: conduction(y.T, v.T)),
            fs.Term(None, lambda y, v, *, Rb: 2 / Rb * (y.fluid - y.grout) * (v.grout - v.fluid)),
            fs.Term(None, grout_to_sand, region=fs.Box(inner, inner)),
        ],
        bounds={"k": (0.5, 10), "Rb": (0.03, 0.6), "Cf": (1e3, 3e4), "Cg": (5e3, 2e5)},
        dirichlet=[],
        actuators=[fs.Actuator(None, 1056 / 18.3, field="fluid", name="power")],
        sensors={"mean": fs.Sensor(None, "fluid")},
        initial=dict.fromkeys(("T", "fluid", "grout"), 22.09),
    )
    return problem, fs.Log({"mean": fluid, "power": log["power"]}).between(0, 3600.0 * hours)


def insulation():
    depths = {"a": 5.72e-3, "b": 11.44e-3, "c": 17.16e-3}
    log = fs.read_log(
        LOGS / "insulation" / "Black-Insulation_q50_Temp.csv", {"a": 1, "b": 2, "c": 3}
    )
    q = [5, 35, 90, 150, 210, 270], 5e4 * np.array([0.9401, 0.9598, 0.9831, 0.9946, 0.9987, 1])

    def face(T, v, *, q):
        return (0.95 * (q + 5.670e-8 * (289**4 - T**4)) - 10 * (T - 298)) * v

    problem = fs.Problem(
        mesh=create_interval(MPI.COMM_WORLD, 40, (0, 0.0286)),
        degree=2,
        capacity=256 * 1070,
        terms=[
            fs.Term("k0", lambda T, v, *, b: exp(b * (T - 533.15) / 1000) * conduction(T, v)),
            fs.Term(None, face, region=fs.Box(0, 0)),
            fs.Term("h", lambda T, v: (291 - T) * v, region=fs.Box(0.0286, 0.0286)),
        ],
        bounds={"k0": (0.02, 0.3), "b": (0.2, 3), "h": (3, 100)},
        signals=["q"],
        dirichlet=[],
        sensors={name: fs.Point(x) for name, x in depths.items()},
        initial=290.3,
    )
    return problem, log | fs.Log({"q": q})


def pooled(curves):
    errors = np.concatenate([curve.model - curve.measured for curve in curves.values()])
    return np.sqrt(np.mean(errors**2))
