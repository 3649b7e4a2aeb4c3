"""Terms that are defined only for some states or places, and functions of the wrong arguments."""

import numpy as np
import pytest
import ufl
from support import DIFFUSION, GROWTH, rod
from ufl import conditional, max_value, sqrt

import fem_sdre as fs


def absorbing(rate, **changes):
    arguments = {
        "terms": [DIFFUSION, fs.Term("uptake", lambda y, v, x: -rate(y, x[0]) * v)],
        "parameters": {"diffusion": 1, "uptake": 1},
        "bounds": {},
        "outputs": [fs.Norm()],
        "t_end": 0.25,
    }
    return rod(**arguments | changes)


@pytest.mark.parametrize(
    "rate", [lambda y, x: sqrt(max_value(y, 0)), lambda y, x: max_value(y**0.5, 0)]
)
def test_a_guarded_root_leaves_a_dead_core(rate):
    """y'' = 48 sqrt(y) has the solution (1 - 2 x)^4 up to x = 1/2, and 0 beyond."""
    problem = absorbing(
        rate,
        parameters={"diffusion": 1, "uptake": 48},
        dirichlet=[fs.Dirichlet(fs.Point(0), 1)],
        outputs=[fs.Point(0.25), fs.Point(0.75)],
        steady=1,
    )
    assert fs.inspect(problem).outputs == pytest.approx([1 / 16, 0], abs=1e-3)


@pytest.mark.parametrize("power", [1 / 2, 1 / 3])
def test_the_reduced_model_of_a_dead_core_follows_the_full_one(power):
    problem = absorbing(
        lambda y, x: 40 * max_value(y, 0) ** power,
        dirichlet=[fs.Dirichlet(fs.Point(0), 1)],
        steady=1,
        initial=1,
        dt=0.01,
        t_end=0.1,
    )
    reduced = fs.run(problem, plant="reduced", known=True)
    full = fs.run(problem, controller="full", known=True)
    assert reduced.cost == pytest.approx(full.cost, rel=1e-2)


@pytest.mark.parametrize(
    ("rate", "start"), [(lambda y, x: 3 * y**1.5, 0), (lambda y, x: 5 * ufl.exp(-1 / y), 0.1)]
)
def test_a_state_that_starts_at_the_edge_of_the_domain(rate, start):
    problem = absorbing(
        rate,
        dirichlet=[fs.Dirichlet(fs.Point(0), 1)],
        control_weight=10,
        steady=1,
        initial=start,
        lumped=True,
    )
    reduced = fs.run(problem, plant="reduced", known=True)
    full = fs.run(problem, controller="full", known=True)
    assert reduced.cost == pytest.approx(full.cost, rel=1e-3)


def test_a_capacity_of_the_state_by_the_enthalpy():
    """With H = T + T^3, an insulated rod whose mean enthalpy is 10 ends at T = 2."""

    def form(y, v):
        return -y.T.dx(0) * v.H.dx(0) + (y.H - y.T - y.T**3) * v.T

    problem = rod(
        10,
        fields={"H": fs.Field(), "T": fs.Field(capacity=0)},
        terms=[fs.Term("k", form)],
        parameters={"k": 1},
        bounds={},
        dirichlet=[],
        outputs=[fs.Output(fs.Point(0), "T")],
        initial={"H": lambda x: 10 + np.cos(np.pi * x[0])},
        dt=2,
        t_end=40,
    )
    assert fs.run(problem, controller="none", known=True).outputs[-1] == pytest.approx([2])


def through_a_variable(y, x):
    pair = ufl.variable(ufl.as_vector([y, 2 + y]))
    return ufl.diff(pair[0] ** 2 * ufl.ln(pair[1] - pair[0] / 2), pair)[0]


@pytest.mark.parametrize(
    "rate",
    [
        lambda y, x: max_value(y**1.5, 0),
        lambda y, x: conditional(x > 0.5, sqrt(x - 0.5), 1 + y) * y**3,
        through_a_variable,
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_saved_reduced_model_follows_the_full_one(rate, tmp_path):
    problem = absorbing(rate, initial=lambda x: np.sin(2 * np.pi * x[0]) + 0.3)
    fs.reduce(problem).save(tmp_path / "model")
    reduced = fs.run(problem, model=tmp_path / "model", plant="reduced", known=True)
    full = fs.run(problem, controller="full", known=True)
    assert reduced.cost == pytest.approx(full.cost, rel=1e-3)


def test_a_term_of_weight_zero_does_not_spoil_the_others():
    """A quadratic term is projected from states far outside the logarithm's domain."""
    square = fs.Term("square", lambda y, v: -y * y * v)
    logarithm = fs.Term("log", lambda y, v: ufl.ln(1 - y * y) * v)
    values = {"diffusion": 0.1, "growth": 1, "square": 2, "log": 0.1}
    problem = rod(
        terms=[DIFFUSION, GROWTH, square, logarithm],
        parameters=values,
        bounds={},
        initial=lambda x: 0.9 * np.sin(np.pi * x[0]),
        t_end=0.25,
    )
    reduced = fs.run(problem, plant="reduced", known=True)
    full = fs.run(problem, controller="full", known=True)
    assert reduced.cost == pytest.approx(full.cost, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"dirichlet": [fs.Dirichlet(fs.Point(0), lambda x, t: t)]}, "coordinates alone"),
        ({"initial": lambda x: ufl.sin(x[0])}, "initial must be a NumPy function"),
        ({"capacity": lambda T: ufl.exp(T)}, "function of position"),
        ({"capacity": lambda y: 1 + y**2}, "function of position"),
        ({"capacity": lambda T: np.exp(T)}, "capacity c.T. of the state"),
        ({"terms": [DIFFUSION, fs.Term("uptake", lambda y, v: 1j * y * v)]}, "complex"),
        ({"terms": [DIFFUSION, fs.Term("uptake", lambda y, v: ufl.bessel_J(0.5, y) * v)]}, "whole"),
    ],
)
def test_refusals(changes, phrase):
    with pytest.raises(fs.InputError, match=phrase):
        fs.inspect(absorbing(lambda y, x: y, **changes))
