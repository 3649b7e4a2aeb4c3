"""Cylinders and spheres, against Bessel and sine series."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_interval
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros
from support import DIFFUSION, unit_mesh

import fem_sdre as fs

BIOT = 2.0
SYMMETRIES = "cylindrical", "spherical"


def body(symmetry, cells=8, **changes):
    """Of radius 1, cooled through its surface."""
    arguments = {
        "mesh": unit_mesh("interval", cells),
        "symmetry": symmetry,
        "terms": [DIFFUSION, fs.Term("h", lambda T, v: -T * v, region=fs.Boundary())],
        "parameters": {"diffusion": 1, "h": BIOT},
        "dirichlet": [],
        "actuators": [fs.Box(0, 1)],
        "outputs": [fs.Point(0)],
        "control_weight": 1,
        "dt": 0.01,
        "t_end": 0.2,
    }
    return fs.Problem(**arguments | changes)


def series(symmetry):
    """The wave numbers and the weights of the centre's decay from a uniform 1."""
    if symmetry == "cylindrical":
        ends = zip([0, *jn_zeros(1, 7)], jn_zeros(0, 8), strict=True)
        k = np.array([brentq(lambda k: k * j1(k) - BIOT * j0(k), *pair) for pair in ends])
        return k, 2 * j1(k) / (k * (j0(k) ** 2 + j1(k) ** 2))
    ends = [(n * np.pi + 1e-6, (n + 1) * np.pi - 1e-6) for n in range(8)]
    k = np.array([brentq(lambda k: 1 - k / np.tan(k) - BIOT, *pair) for pair in ends])
    return k, 4 * (np.sin(k) - k * np.cos(k)) / (2 * k - np.sin(2 * k))


@pytest.mark.parametrize("symmetry", SYMMETRIES)
@pytest.mark.parametrize(("degree", "cells"), [(1, 32), (2, 4)])
def test_a_cooled_body_converges_to_its_series(symmetry, degree, cells):
    k, weights = series(symmetry)
    systems = [fs.state_space(body(symmetry, n, degree=degree)) for n in (cells, 2 * cells)]
    coarse, fine = (abs(np.linalg.eigvals(s.A).real.max() / k[0] ** 2 + 1) for s in systems)
    assert fine < 1e-3 and np.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.15)
    centre = (systems[1].C @ expm(0.2 * systems[1].A)).sum()
    assert centre == pytest.approx(weights @ np.exp(-0.2 * k**2), rel=1e-3)


def test_a_spheres_mean_meets_its_setpoint():
    """Under the source q, T = q ((1 - r^2) / 6 + 1 / (3 h)), whose mean is q (1/15 + 1 / (3 h))."""
    outputs = [fs.Output(fs.Box(0, 1), setpoint=1000)]
    found = fs.inspect(body("spherical", degree=2, outputs=outputs))
    assert found.outputs == pytest.approx([1000])
    assert found.inputs == pytest.approx([1000 / (1 / 15 + 1 / (3 * BIOT))])


@pytest.mark.parametrize(
    ("symmetry", "volume"), [("cylindrical", np.pi * 0.3**2), ("spherical", 4 / 3 * np.pi * 0.3**3)]
)
def test_a_box_that_cuts_a_cell_has_its_volume_and_a_point_has_no_weight(symmetry, volume):
    actuators = [fs.Box(0, 0.3), fs.Point(0.3)]
    system = fs.state_space(body(symmetry, 2, actuators=actuators), sparse=True)
    assert system.B.sum(axis=0) == pytest.approx([volume, 1])


def test_a_capacity_and_a_norm_have_the_weight():
    problem = body("spherical", capacity=lambda x: 1 + x[0], outputs=[fs.Norm()])
    system = fs.state_space(problem, sparse=True)
    assert [system.E.sum(), system.Q.sum()] == pytest.approx([4 * np.pi * 7 / 12, 4 * np.pi / 3])


def test_the_default_boundary_leaves_the_axis_free():
    problem = body(
        "cylindrical",
        mesh=unit_mesh("triangle", 6),
        degree=2,
        terms=[DIFFUSION],
        parameters={"diffusion": 1},
        dirichlet=None,
        actuators=[fs.Box((0, 0), (1, 0.5))],
        outputs=[fs.Norm()],
    )
    exact = -(jn_zeros(0, 1)[0] ** 2) - np.pi**2
    assert fs.inspect(problem, modes=1).eigenvalues[0] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mesh": lambda: unit_mesh("triangle", 2)}, "needs a 1D mesh of r alone"),
        ({"mesh": lambda: unit_mesh("tetrahedron", 1), "symmetry": "cylindrical"}, "is 3D"),
        ({"mesh": lambda: create_interval(MPI.COMM_WORLD, 4, (-1, 1))}, "negative radius -1"),
        ({"fields": {"u": fs.Field(vector=True)}}, "the vector field 'u'"),
        ({"lumped": True}, "no mass"),
        ({"periodic": [0]}, "different radii"),
        ({"outputs": [fs.Box(0, 0)]}, "has no area"),
        ({"outputs": [fs.Boundary(fs.Box(0, 0.5))]}, "r = 0 is no boundary"),
        (
            {"terms": [DIFFUSION, fs.Term("h", lambda T, v: ufl.div(ufl.grad(T)) * v)]},
            "div or curl",
        ),
    ],
)
def test_what_a_weight_cannot_serve_is_refused(changes, message):
    changes = {"symmetry": "spherical"} | {k: v() if callable(v) else v for k, v in changes.items()}
    with pytest.raises(fs.InputError, match=message):
        fs.inspect(body(**changes))
