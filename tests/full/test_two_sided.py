"""Terms that read both sides of inner facets, against closed forms and DOLFINx's own dS."""

import json
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import DIFFUSION, python, unit_mesh
from ufl import avg, jump

import fem_sdre as fs

SLOPE = np.roots([1, 0, 2, -2])[-1].real
"""Of y left of x = 1/2, if y(0) = 0, y(1) = 1, and a sink there takes the cube of that slope."""


def plane(dimension, x):
    return fs.Box((x, 0, 0)[:dimension], (x, 1, 1)[:dimension])


def slab(form, shape="interval", cells=4, **changes):
    """Held at 0 and 1 on two opposite sides, with the form on the plane midway."""
    mesh = unit_mesh(shape, cells)
    d = mesh.geometry.dim
    region = changes.pop("region", plane(d, 0.5))
    arguments = {
        "mesh": mesh,
        "terms": [DIFFUSION, fs.Term("sheet", form, region=region)],
        "parameters": {"diffusion": 1, "sheet": 1},
        "dirichlet": [plane(d, 0), fs.Dirichlet(plane(d, 1), 1)],
        "actuators": [fs.Box((0,) * d, (0.5,) * d)],
        "outputs": [fs.Point((0.5,) * d)],
        "control_weight": 0.01,
        "steady": lambda x: x[0],
        "dt": 0.02,
        "t_end": 0.2,
    }
    return fs.Problem(**arguments | changes)


def sink(y, v):
    return -(y.dx(0)("+") ** 3) * v("-")


def kinked(shape):
    """Its term needs the two sides at the very same point."""

    def form(y, v):
        return -(jump(y.dx(0)) ** 3) * jump(v.dx(0)) / 20 - y("+") * y("-") ** 2 * avg(v)

    return slab(form, shape, disturbance=lambda x: np.sin(np.pi * x[0]) * (0.2 + x[1] * (1 + x[2])))


def test_a_sheet_source():
    assert fs.inspect(slab(lambda y, v: avg(v), "triangle")).outputs == pytest.approx([0.75])


@pytest.mark.parametrize("shape", ["interval", "triangle"])
def test_the_plus_side_is_the_one_of_lower_coordinates(shape):
    assert fs.inspect(slab(sink, shape)).outputs == pytest.approx([SLOPE / 2])


def test_a_region_of_cells_means_the_facets_between_them():
    def penalty(y, v):
        return -ufl.inner(jump(ufl.grad(y)), jump(ufl.grad(v))) / 100

    problem = slab(penalty, "triangle", region=fs.Box((0, 0), (1, 1)), dirichlet=[], steady=0)
    space = fem.functionspace(problem.mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = DIFFUSION.form(y, v) * ufl.dx + penalty(y, v) * ufl.dS, y * v * ufl.dx
    A, M = (fem.assemble_matrix(fem.form(form)).to_dense() for form in forms)
    rates = np.sort(np.linalg.eigvals(np.linalg.solve(M, A)).real)[::-1]
    assert fs.inspect(problem).eigenvalues[:3].real == pytest.approx(rates[:3], abs=1e-6)


def test_the_saved_reduced_model_follows_the_full_one(tmp_path):
    problem = kinked("triangle")
    fs.reduce(problem).save(tmp_path / "model")
    reduced = fs.run(problem, model=tmp_path / "model", plant="reduced", known=True)
    full = fs.run(problem, controller="full", known=True)
    assert reduced.cost == pytest.approx(full.cost, rel=1e-3)


def test_on_two_ranks():
    code = (
        f"import sys; sys.path[:0] = {[str(folder) for folder in Path(__file__).parents[:2]]}\n"
        "from test_two_sided import fs, kinked\n"
        "problem = kinked('triangle')\n"
        "found = fs.run(problem, plant='reduced', known=True).cost\n"
        "if problem.mesh.comm.rank == 0: print(found)"
    )
    done = python("-c", code, ranks=2)
    assert done.returncode == 0, done.stderr
    serial = fs.run(kinked("triangle"), controller="full", known=True)
    assert json.loads(done.stdout) == pytest.approx(serial.cost, rel=1e-3)


@pytest.mark.parametrize(
    ("form", "changes", "phrase"),
    [
        (sink, {"region": None}, "needs a region"),
        (sink, {"region": fs.Boundary()}, "only one side"),
        (sink, {"region": fs.Point(0.5)}, "has none"),
        (sink, {"region": fs.Box(0, 1), "periodic": [0], "dirichlet": []}, "periodic side"),
        (lambda y, v: y.dx(0) * avg(v), {}, "exactly one side"),
        (lambda y, v: -jump(y) * jump(v), {}, "no jump"),
    ],
)
def test_refusals(form, changes, phrase):
    with pytest.raises(fs.InputError, match=f"Term 'sheet'.*{phrase}"):
        fs.inspect(slab(form, **changes))
