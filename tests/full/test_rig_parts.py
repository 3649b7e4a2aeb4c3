"""Symmetries, ODE states and field regions through the whole chain: reduction, learning, the model
file, the report, and two ranks."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from rig_parts import FLUID, RIGS, answers, cooled_block, pellet, wall
from support import ROOT, python

import fem_sdre as fs


@pytest.mark.parametrize("name", RIGS)
def test_the_reduced_model_controls_and_learns_as_the_full_one(name, tmp_path):
    problem = RIGS[name]()
    fs.reduce(problem).save(tmp_path / "model")
    full = fs.run(problem, controller="full", regression="strong")
    reduced = fs.run(problem, model=tmp_path / "model")
    assert reduced.cost == pytest.approx(full.cost, rel=1e-3)
    assert reduced.means[-1] == pytest.approx(list(problem.parameters.values()), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGS)
def test_no_law_beats_the_optimal_one(name):
    problem = RIGS[name]()
    model, laws = fs.reduce(problem), ("optimal", "reduced", "lqr", "none")
    long = replace(problem, t_end=8 * problem.t_end)
    best, *others = (fs.run(long, model=model, controller=c, known=True).cost for c in laws)
    assert best < 1.01 * min(others) and max(others[:2]) < others[2]


def test_a_saved_model_reads_an_ode_and_knows_the_regions(tmp_path):
    problem = cooled_block()
    fs.reduce(problem).save(tmp_path / "model")
    model = fs.load_model(tmp_path / "model")
    assert list(model.node_fields).count("tank") == 1
    sensors = {"tank": [[0.3, 0.9]], "solid": [[0.1, 0.1], [0.9, 0.4]]}
    result = fs.run(problem, model=model, sensors=sensors, sensor_noise=1e-4)
    assert result.means[-1] == pytest.approx(list(problem.parameters.values()), rel=0.05)
    with pytest.raises(fs.InputError, match="outside the region of the field 'solid'"):
        fs.Controller(model, sensors={"solid": [[0.5, 0.9]]})


def test_a_model_of_another_symmetry_is_refused():
    with pytest.raises(fs.InputError, match="made for another"):
        fs.run(replace(pellet(), symmetry="cylindrical"), model=fs.reduce(pellet()))


def test_an_ode_is_drawn_over_time():
    result = fs.run(cooled_block(), controller="none", keep_states=True)
    fs.plot_state(result, axes := Figure().add_subplot(), "tank")
    times, values = axes.lines[0].get_data()
    assert times == pytest.approx(result.times)
    assert values == pytest.approx(result.states[:, result.node_fields == "tank"][:, 0])


def test_nothing_is_drawn_outside_a_region():
    fields = {"solid": fs.Field(region=fs.Box(0, 0.25) | FLUID), "fluid": fs.Field(region=FLUID)}
    result = fs.run(wall(fields=fields, initial={"solid": 1}), controller="none")
    for name, drawn in (("solid", [0, 1, 4, 5, 6, 7]), ("fluid", [4, 5, 6, 7])):
        fs.plot_state(result, axes := Figure().add_subplot(), name)
        x, values = axes.lines[0].get_data()
        assert 8 * x[:-1][np.isfinite(np.diff(values))] == pytest.approx(drawn)


@pytest.mark.slow
def test_two_ranks_give_the_same(tmp_path):
    (tmp_path / "two").mkdir()
    done = python(ROOT / "tests" / "rig_parts.py", tmp_path / "two", ranks=2)
    assert done.returncode == 0, done.stderr
    two = json.loads(done.stdout.splitlines()[-1])
    for name, numbers in answers(tmp_path).items():
        assert two[name] == pytest.approx(numbers, rel=1e-5), name
        moved = fs.run(RIGS[name](), model=tmp_path / "two" / name)
        assert moved.cost == pytest.approx(numbers[4], rel=1e-5)
