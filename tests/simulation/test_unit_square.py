"""Both built-in problems on the true unit square, against mesh-converged reference costs."""

from functools import cache

import numpy as np
import pytest
from support import EXAMPLE, errors

import fem_sdre as fs

pytestmark = pytest.mark.slow
RUNS = {
    "uncontrolled": {"controller": "none"},
    "lqr": {"controller": "lqr"},
    "sdre": {"controller": "full", "known": True, "keep_states": True},
    "late": {"controller": "full", "regression": "strong"},
}
REFERENCES = {
    (fs.allen_cahn, 0.2): (0.56658, 0.10838, 0.10790, 0.11362),
    (fs.advection, 0.2): (4.8704, 0.14474, 0.14484, 0.15702),
    (fs.advection, 1): (8.5423, 2.9554, 2.7814, 2.8799),
}


@cache
def problem_of(make, height, cells=100):
    return make(cells=cells, amplitude=height)


@cache
def result_of(make, height, name, cells=100):
    return fs.run(problem_of(make, height, cells), **RUNS[name])


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize(("make", "height"), REFERENCES)
def test_reference_costs(make, height, name):
    reference = dict(zip(RUNS, REFERENCES[make, height], strict=True))[name]
    tolerance = 3e-3 if make is fs.allen_cahn else 5e-3
    assert result_of(make, height, name).cost == pytest.approx(reference, rel=tolerance)


@pytest.mark.parametrize("name", RUNS)
def test_costs_converge_at_second_order(name):
    coarse, middle, fine = (result_of(fs.allen_cahn, 0.2, name, n).cost for n in (20, 40, 80))
    assert np.log2((middle - coarse) / (fine - middle)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("make", [fs.allen_cahn, fs.advection])
def test_reduced_algorithms(make):
    problem = problem_of(make, 0.2)
    model, sdre, late = fs.reduce(problem), *(result_of(make, 0.2, n) for n in ("sdre", "late"))
    second = fs.run(problem, model=model, plant="reduced", known=True, keep_states=True)
    assert second.distance(sdre) <= 2e-3
    assert second.cost == pytest.approx(sdre.cost, rel=1e-4)
    for result in (
        fs.run(problem, model=model),
        fs.run(problem, model=model, plant="reduced", regression="strong"),
    ):
        assert errors(result, problem).max() < 1e-3
        assert result.cost == pytest.approx(late.cost, rel=1e-3)
        assert result.warnings == ()


def test_the_example_file_runs_as_it_stands(summary):
    found = summary("run", EXAMPLE)
    assert found["unknowns"] == 63**2
    assert found["decay"] < 0.05
    assert found["parameters"]["growth"]["mean"] == pytest.approx(11, rel=1e-3)
    assert found["parameters"]["cubic"]["mean"] == pytest.approx(-11, rel=1e-3)
    assert 0 < found["seconds"]["gain"] < found["seconds"]["online"]
