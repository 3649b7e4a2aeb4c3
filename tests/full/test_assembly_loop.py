"""The compiled loop over the cells, against DOLFINx's own assembly."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh as meshes
from support import unit_mesh
from ufl import grad, inner

import fem_sdre as fs
from fem_sdre.full import assembly_loop
from fem_sdre.full.model import FullModel

DIFFUSION = fs.Term("diffusion", lambda y, v: -inner(grad(y), grad(v)))


def plate(mesh, *terms, **changes):
    return fs.Problem(
        mesh=mesh,
        terms=[DIFFUSION, *terms],
        parameters={"diffusion": 1} | {term.name: 0.7 for term in terms} | changes.pop("more", {}),
        actuators=[fs.Box((0,) * mesh.geometry.dim, (0.5,) * mesh.geometry.dim)],
        outputs=[fs.Norm()],
        control_weight=1,
        initial=0.1,
        dt=0.1,
        t_end=1,
        **changes,
    )


def solid():
    """With a power, a part on the boundary, and a number of cells that fills no block."""
    cubic = fs.Term("cubic", lambda y, v: y**3 * v)
    radiation = fs.Term("radiation", lambda y, v: -(y**4) * v, region=fs.Boundary())
    return plate(meshes.create_unit_cube(MPI.COMM_WORLD, 3, 3, 3), cubic, radiation, dirichlet=[])


def curved():
    """With degree 2, a user's vector function, a region, a branch and an inner parameter."""
    mesh = meshes.create_unit_square(MPI.COMM_WORLD, 5, 5, meshes.CellType.quadrilateral)
    wind = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))))
    wind.interpolate(lambda x: np.array([x[1], 1 - x[0] ** 2]))

    def burning(y, v, x, *, energy):
        return ufl.conditional(y > 0, ufl.exp(-energy / (1 + y)), ufl.sin(y) * x[0]) * v

    return plate(
        mesh,
        fs.Term("wind", lambda y, v: y * inner(wind, grad(y)) * v),
        fs.Term("burning", burning, region=fs.Box((0.1, 0.3), (0.7, 0.9))),
        degree=2,
        more={"energy": 2},
    )


def ring():
    """A periodic system."""
    return replace(
        plate(meshes.create_unit_interval(MPI.COMM_WORLD, 21)),
        fields={"a": fs.Field(degree=2), "b": fs.Field()},
        terms=[
            fs.Term("diffusion", lambda y, v: -y.a.dx(0) * v.a.dx(0) - y.b * v.b),
            fs.Term("catalysis", lambda y, v: y.a**2 * y.b * (v.a - v.b)),
        ],
        parameters={"diffusion": 1, "catalysis": 2},
        actuators=[fs.Actuator(fs.Box(0.2, 0.5), lambda y: 1 + y.b**2, field="a")],
        initial={"a": 0.1},
        periodic=[0],
        dirichlet=[],
    )


def assembled(problem):
    """Whether the loop served, and what the model then finds at a random state."""
    with FullModel(problem) as model:
        x = np.random.default_rng(0).uniform(-0.5, 0.5, model.space.size)
        at = x, problem.values(0), np.ones(model.setting.inputs)
        found = model.rate(*at), model.jacobian(*at), model.inputs(*at)
        forms = model.varying.residual, model.varying.jacobian
        return [isinstance(form, assembly_loop.AssemblyLoop) for form in forms], found


@pytest.mark.parametrize("make", [solid, curved, ring, lambda: fs.advection(7, upwind=True)])
def test_it_assembles_what_dolfinx_does(make, monkeypatch):
    problem = make()
    used, expected = assembled(problem)
    assert used == [False, False]
    monkeypatch.setattr(assembly_loop, "FEWEST_CELLS", 0)
    used, found = assembled(problem)
    assert used == [True, True]
    for ours, theirs in zip(found, expected, strict=True):
        assert abs(ours - theirs).max() < 1e-13 * abs(theirs).max()


def test_a_run_costs_the_same_without_it(monkeypatch):
    problem = fs.advection(32)
    assert assembled(problem)[0] == [True, True]
    cost = fs.run(problem, controller="full", known=True).cost
    monkeypatch.setenv("FEM_SDRE_SWEEP", "0")
    assert assembled(problem)[0] == [False, False]
    assert fs.run(problem, controller="full", known=True).cost == pytest.approx(cost, rel=1e-7)


def test_dolfinx_assembles_if_the_loop_does_not_compile(monkeypatch):
    problem = fs.allen_cahn(32)
    monkeypatch.setenv("FEM_SDRE_SWEEP", "0")
    expected = assembled(problem)[1]
    monkeypatch.delenv("FEM_SDRE_SWEEP")
    monkeypatch.setattr(assembly_loop.native, "FLAGS", ("--no-such-flag",))
    used, found = assembled(problem)
    assert used == [False, False] and (found[0] == expected[0]).all()


def test_functions_that_differ_only_in_their_blocks_get_different_loops(monkeypatch):
    mesh = fs.unit_square(3)
    velocity = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    flow = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure])))
    flow.sub(0).interpolate(lambda x: np.array([1 + x[1], 1 - x[0] ** 2]))
    v = ufl.TestFunction(fem.functionspace(mesh, pressure))
    monkeypatch.setattr(assembly_loop, "FEWEST_CELLS", 0)
    for wind in (flow.sub(0).collapse(), flow.sub(0)):
        form, found = inner(wind, grad(v)) * ufl.dx, np.zeros(16)
        assembly_loop.compile_loop(form, "the wind").add(found)
        assert found == pytest.approx(fem.assemble_vector(fem.form(form)).array, abs=1e-14)


def mass(shape, degrees):
    element = basix.ufl.mixed_element([basix.ufl.element("Lagrange", shape, k) for k in degrees])
    space = fem.functionspace(unit_mesh(shape, 1), element)
    return inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx


def test_the_large_matrices_of_convection_in_a_box_get_a_loop(monkeypatch):
    """If all 44 x 44 entries were unrolled, the compiler would be stopped."""
    monkeypatch.setattr(assembly_loop, "FEWEST_CELLS", 0)
    form = mass("tetrahedron", [2, 2, 2, 1, 2])
    loop, matrix = assembly_loop.compile_loop(form, "M"), fem.assemble_matrix(fem.form(form))
    found = np.zeros_like(matrix.data)
    loop.add(found, matrix.indptr, loop.places(matrix))
    assert found == pytest.approx(matrix.data, abs=1e-15)


def test_matrices_too_large_for_the_stack_are_left_to_dolfinx(monkeypatch):
    monkeypatch.setattr(assembly_loop, "FEWEST_CELLS", 0)
    monkeypatch.setattr(assembly_loop, "compile_form", lambda *_: "DOLFINx")
    assert assembly_loop.compile_loop(mass("hexahedron", [2] * 10), "M") == "DOLFINx"
