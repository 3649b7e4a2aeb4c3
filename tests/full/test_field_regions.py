"""Fields on a part of the mesh, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from rig_parts import FLUID, LEFT, MIDDLE, RIGHT, SOLID, cooled_block, exchange, wall
from scipy.optimize import brentq
from support import unit_mesh

import fem_sdre as fs
from fem_sdre.full.model import FullModel


def rates(problem, solid, fluid):
    """The sum of each field's equations, at a state."""
    with FullModel(replace(problem, initial={"solid": solid, "fluid": fluid})) as model:
        rate = model.rate(model.initial, model.typical, np.zeros(model.setting.inputs))
        return [rate[model.space.layout.labels == name].sum() for name in ("solid", "fluid")]


@pytest.mark.parametrize(("degree", "cells"), [(1, 16), (2, 4)])
def test_a_solid_beside_its_coolant_converges_to_its_closed_form(degree, cells):
    """The mode is cos(s x) in the solid and sin(f (1 - x)) in the fluid, with 2 s^2 = f^2."""

    def mismatch(f):
        s = f / 2**0.5
        return 1 / (2 * s * np.tan(s / 2)) - np.tan(f / 2) / f - 1 / 3

    exact = -(brentq(mismatch, 0.1, 3) ** 2)
    systems = [fs.state_space(wall(cells=n, degree=degree)) for n in (cells, 2 * cells)]
    coarse, fine = (abs(np.linalg.eigvals(s.A).real.max() / exact - 1) for s in systems)
    assert fine < 1e-3 and np.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.15)
    assert len(systems[0].A) == degree * cells + 1


def test_a_mean_a_source_and_the_steady_range_are_the_fields_own():
    """The source q sends q / 2 through the fluid and the interface."""
    outputs = [fs.Output(fs.Box(0, 1), "solid", setpoint=1)]
    found = fs.inspect(wall(degree=2, outputs=outputs, dirichlet=[fs.Dirichlet(RIGHT, 0, "fluid")]))
    q = 1 / (1 / 4 + 1 / 6 + 1 / 24)
    assert found.inputs == pytest.approx([q])
    assert found.steady["solid"] == pytest.approx((q * 5 / 12, q * (5 / 12 + 1 / 16)))
    x = found.fields["solid"].function_space.tabulate_dof_coordinates()[:, 0]
    assert (np.isnan(found.fields["solid"].x.array) == (x > 0.51)).all()


def test_each_summand_counts_where_its_fields_live():
    both = fs.Term(None, lambda y, v: v.solid / y.solid + ufl.ln(y.fluid) * v.fluid)
    losses = fs.Term(
        None, lambda y, v: -y.solid * v.solid - y.fluid * v.fluid, region=fs.Boundary()
    )
    problem = wall(both, losses, dirichlet=[], steady={"solid": 1, "fluid": 1})
    assert rates(problem, 2, 5) == pytest.approx([9 + 0.5 / 2 - 2, -9 + 0.5 * np.log(5) - 5])


def test_the_branches_of_a_conditional_count_where_their_fields_live():
    def either(y, v, x):
        return ufl.conditional(ufl.lt(x[0], 0.25), v.solid / y.solid, 2 * (v.solid + v.fluid))

    problem = wall(fs.Term(None, either), dirichlet=[], steady={"solid": 1})
    assert rates(problem, 2, 2) == pytest.approx([0.25 / 2 + 0.25 * 2, 0.5 * 2])


def test_a_functional_is_taken_where_its_fields_live():
    with FullModel(cooled_block()) as model:
        y, found = model.integrals.y, []
        model.space.load(model.guess)
        for integrand in (y.tank, 9e4 / y.solid, y.tank**2 / y.fluid):
            found.append(
                fem.assemble_scalar(fem.form(model.integrals.over(None, integrand, "it").form))
            )
    assert found == pytest.approx([300, 150, 150])


def test_a_gradient_and_a_normal_belong_to_the_fields_side():
    mesh = unit_mesh("interval", 8)
    n = ufl.FacetNormal(mesh)

    def total(form):
        terms = [fs.Term(None, form, region=MIDDLE)]
        problem = wall(mesh=mesh, terms=terms, parameters={}, dirichlet=[])
        return rates(problem, lambda x: 2 * x[0], lambda x: 7 * x[0])

    assert total(lambda y, v: n[0] * (v.solid + v.fluid)) == pytest.approx([1, -1])
    fluxes = lambda y, v: ufl.dot(ufl.grad(y.solid + y.fluid), n) * (v.fluid - v.solid)  # noqa: E731
    assert total(fluxes) == pytest.approx([5, -5])
    with pytest.raises(fs.InputError, match="live on different sides"):
        total(lambda y, v: n[0] * y.solid * v.fluid)


def test_a_nonlinear_exchange_conserves_energy_in_2d():
    interface = fs.Box((0, 0.5), (1, 0.5))
    radiation = fs.Term(None, exchange, lambda y: y.solid**2 + 1 / y.fluid, interface)
    problem = replace(cooled_block(), terms=[radiation], parameters={}, bounds={}, disturbance=None)
    flux = 9 * 1.5 + 3 * np.log(2) - 1  # the integral of (9 + 1 / f) (3 - f), for f = 1 + x
    assert rates(problem, 3, lambda x: 1 + x[0]) == pytest.approx([-flux, flux], rel=1e-6)


def test_a_field_inside_another_and_a_part_of_the_mesh_without_any():
    fields = {"solid": fs.Field(region=fs.Box(0, 0.25)), "fluid": fs.Field(region=SOLID)}
    problem = wall(fields=fields, terms=[fs.Term("h", exchange)], parameters={"h": 3}, dirichlet=[])
    assert rates(problem, 2, 6) == pytest.approx([3, -3])


def test_a_box_that_cuts_cells_takes_whole_ones_and_says_so():
    fields = {"solid": fs.Field(region=fs.Box(0, 0.47)), "fluid": fs.Field(region=fs.Box(0.47, 1))}
    with pytest.warns(fs.SdreWarning, match="cuts cells"):
        found = fs.inspect(wall(fields=fields))
    assert found.eigenvalues == pytest.approx(fs.inspect(wall()).eigenvalues)


def test_periodic_sides_join_a_field_only_where_it_lives_on_both():
    fields = {"solid": fs.Field(region=fs.Box(0, 0.25) | FLUID), "fluid": fs.Field(region=FLUID)}
    system = fs.state_space(wall(fields=fields, periodic=[0], dirichlet=[]))
    assert [(system.node_fields == name).sum() for name in ("solid", "fluid")] == [7, 5]


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda: wall(fs.Term("h", exchange)), "'solid' and 'fluid', which share no cell"),
        (lambda: wall(fs.Term("h", exchange, region=LEFT)), "has no part where"),
        (lambda: wall(outputs=[fs.Output(FLUID, "solid")]), "has no part where"),
        (lambda: wall(outputs=[fs.Output(fs.Point(0.7), "solid")]), "region of the field 'solid'"),
        (lambda: wall(dirichlet=[fs.Dirichlet(RIGHT, 1, "solid")]), "region of the field 'solid'"),
        (lambda: wall(fields={"solid": fs.Field(region=LEFT)}), "must be made of cells"),
        (
            lambda: wall(fs.Term("h", lambda y, v: ufl.avg(y.solid.dx(0) * v.solid), None, MIDDLE)),
            "lives on both sides",
        ),
    ],
)
def test_what_misses_a_field_is_refused(problem, message):
    with pytest.raises(fs.InputError, match=message):
        fs.inspect(problem())
