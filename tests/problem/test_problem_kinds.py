"""Every controller and estimator on each kind of problem that a user may state."""

from dataclasses import replace

import numpy as np
import pytest
from kinds import KINDS
from support import errors

import fem_sdre as fs
from fem_sdre.full.space import Space


@pytest.mark.parametrize("kind", KINDS)
def test_all_controllers_and_estimators(kind):
    problem = KINDS[kind]()
    model = fs.reduce(problem)
    sdre = fs.run(problem, controller="full", known=True)
    assert sdre.decay < 0.1
    assert fs.run(problem, controller="lqr").cost == pytest.approx(sdre.cost, rel=0.2)
    for reduced in (model, fs.reduce(problem, deim="rows")):
        second = fs.run(problem, model=reduced, known=True, plant="reduced")
        assert second.cost == pytest.approx(sdre.cost, rel=2e-3)

    late = fs.run(problem, controller="full", regression="strong")
    for result in (
        late,
        fs.run(problem, model=model),
        fs.run(problem, model=model, controller="full"),
    ):
        assert errors(result, problem).max() < 5e-3
        assert result.cost == pytest.approx(late.cost, rel=5e-3)
        assert result.warnings == ()

    smooth = replace(problem, scheme="second-order")  # the filter takes time to be continuous
    sparse = fs.run(smooth, model=model, sensors=6, sensor_noise=1e-3, substeps=2)
    assert sparse.decay < 0.15
    assert (abs(sparse.means[-1] - problem.values(0)) <= 5 * sparse.stds[-1]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_point_evaluation_between_nodes(kind):
    """Every element holds the linear functions, so x_1 is interpolated exactly."""
    space = Space(replace(KINDS[kind](), dirichlet=[]))
    grid, random = space.layout.components[0].grid, np.random.default_rng(0)
    corners = grid.points[grid.cells[random.integers(len(grid.cells), size=5)]]
    points = np.einsum("cn,cng->cg", random.dirichlet(np.ones(corners.shape[1]), 5), corners)
    sampler = grid.probe(points, space.size, space.ranks).weights
    assert sampler @ space.layout.nodes[:, 0] == pytest.approx(points[:, 0], abs=1e-8)
