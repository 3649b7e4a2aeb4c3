"""Batches, against plants and optima that share no code with the product."""

import json
import pickle
from dataclasses import replace
from functools import cache

import batches
import numpy as np
import pytest
import tank
from support import ROOT, python, rod, scenario

import fem_sdre as fs
from fem_sdre.planning import sqp

HEATER = {"min_input": 0, "max_input": 10, "max_rate": 0.02}


@pytest.mark.parametrize("rate_weight", [0, 0.002])
def test_a_linear_batch_meets_its_optimum(rate_weight):
    result = fs.run(tank.problem(rate_weight=rate_weight), **tank.INPUTS, substeps=4)
    best = tank.optimum(rate_weight)
    cost, firsts = tank.judge(result.inputs[:, 0], rate_weight)
    assert cost == pytest.approx(tank.judge(best, rate_weight)[0], rel=3e-3)
    assert result.cost == pytest.approx(cost, rel=3e-3)
    assert firsts.max() == pytest.approx(1.2, abs=1e-3) and result.violation[0] < 1e-3
    assert abs(np.diff(result.inputs[:, 0], prepend=0)).max() <= 0.8 + 1e-12
    assert result.target_outputs[:, 0] == pytest.approx([*map(tank.reference, result.times)])
    assert not result.warnings and "batch" in result.no_margins


def own_loop(controller, times, gain=1.3, between=lambda controller: controller):
    """The states and the inputs of the two tanks, read with noise at those times."""
    x, random, rows = np.zeros(2), np.random.default_rng(0), []
    for now, later in zip(times, times[1:], strict=False):
        controller = between(controller)
        u = controller.step({"q": x[1] + 0.01 * random.standard_normal()}, time=now)
        x = tank.advance(x, u, later - now, gain)
        rows.append([*x, *u])
    return np.array(rows)


EVEN = tank.DT * np.arange(tank.STEPS + 1)


def test_a_saved_batch_runs_in_a_loop_with_uneven_samples(tmp_path):
    tank.learning_model().save(tmp_path / "model")
    controller = fs.Controller(fs.load_model(tmp_path / "model"), **tank.INPUTS)
    times = EVEN + 0.06 * np.sin(7 * np.arange(len(EVEN)))
    p, q, u = own_loop(controller, times).T
    assert (abs(np.diff(u)) <= 4 * np.minimum(np.diff(times[:-1]), tank.DT) + 1e-12).all()
    assert abs(q - [*map(tank.reference, times[1:])])[8:-3].max() < 0.06 and p.max() < 1.21
    estimate = controller.parameters["gain"]
    assert abs(estimate.mean - 1.3) < 3 * estimate.std < 0.1 and controller.target is None


def test_a_pickled_controller_goes_on_with_the_same_inputs():
    first, second = (fs.Controller(tank.learning_model(), **tank.INPUTS) for _ in range(2))
    copied = own_loop(second, EVEN[:10], between=lambda own: pickle.loads(pickle.dumps(own)))
    assert np.array_equal(own_loop(first, EVEN[:10]), copied)


def test_after_its_end_a_batch_returns_the_inputs_to_zero_at_their_rate():
    controller = fs.Controller(tank.learning_model(), **tank.INPUTS)
    assert controller.step([1.0], applied=[2.0], time=6.0) == pytest.approx(1.2)
    assert any("batch ended" in warning for warning in controller.warnings)


def test_a_batch_starts_from_what_the_last_has_learnt(tmp_path):
    first = fs.Controller(tank.learning_model(), **tank.INPUTS)
    before = own_loop(first, EVEN)
    told = fs.Controller(tank.learning_model(), **tank.INPUTS, known={"gain": 1.3})
    best = own_loop(told, EVEN)
    estimates = {name: value._asdict() for name, value in first.parameters.items()}
    (tmp_path / "summary.json").write_text(json.dumps({"parameters": estimates}))
    for prior in (first, first.parameters, tmp_path):
        second = fs.Controller(tank.learning_model(), **tank.INPUTS, prior=prior)
        assert second.parameters["gain"].mean == pytest.approx(first.parameters["gain"].mean)
    after = own_loop(second, EVEN)
    assert abs(after - best)[:8, 1].max() < 0.5 * abs(before - best)[:8, 1].max()


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"gian": (1, 0.1)}, "Unknown parameter in prior: 'gian'"),
        ({"gain": 1}, r"must be \(mean, std\)"),
        ({"gain": (2, 0.1)}, "outside its bounds"),
        ({"gain": (1, -1)}, "zero or positive"),
        ("no such file", "Cannot read the prior"),
        (ROOT / "README.md", "not the summary.json"),
        (3, "prior must be a result"),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises(fs.InputError, match=message):
        fs.Controller(tank.learning_model(), prior=prior)


def test_if_the_optimisation_fails_the_last_plan_goes_on(monkeypatch):
    options = tank.INPUTS | {"known": {"gain": 1.3}}
    first, second = (fs.Controller(tank.learning_model(), **options) for _ in range(2))
    usual = own_loop(first, EVEN[:6])

    def fail(*arguments):
        raise fs.NumericalError("a test has broken it")

    def broken(controller):
        if controller.state.any():
            monkeypatch.setattr(sqp, "solve_plan", fail)
        return controller

    assert own_loop(second, EVEN[:6], between=broken) == pytest.approx(usual, abs=0.3)
    assert any("went on as last planned" in warning for warning in second.warnings)


def test_an_unstable_plant_follows_its_reference():
    output = fs.Output(fs.Box(0.5, 0.8), reference=lambda time: 0.2 * np.cos(2 * time))
    result = fs.run(rod(12, outputs=[output], control_weight=1e-4, dt=0.05), known=True)
    assert abs(result.outputs - result.target_outputs)[5:-5].max() < 0.01


def test_what_a_batch_cannot_do_is_refused_by_name():
    problem, model = tank.problem(), tank.learning_model()
    calls = {
        "'reduced' does not plan ahead.*a batch or a Limit": lambda: fs.run(
            problem, controller="reduced"
        ),
        "'sdre' does not plan ahead": lambda: fs.Controller(model, law="sdre"),
        "A batch has no setpoints": lambda: fs.Controller(model, setpoints=[1]),
        "no margins: a batch": lambda: fs.Controller(model).margins(),
        "come from the batch itself": lambda: fs.reduce(problem, snapshots="lqr"),
        "probing could breach": lambda: fs.Controller(model, probing=0.02),
        "Give each output a reference": lambda: replace(
            problem, outputs=[*problem.outputs, fs.Norm()]
        ),
        "The reference of output 1 must be": lambda: tank.problem(
            outputs=[fs.Output(None, "q", reference="high")]
        ),
        "which was a batch": lambda: fs.run(
            tank.problem(outputs=[fs.Output(None, "q")]), model=model
        ),
    }
    for message, call in calls.items():
        with pytest.raises(fs.InputError, match=message):
            call()


@cache
def cure_model():
    return fs.reduce(scenario("cure"), **HEATER)


@pytest.mark.slow
def test_the_cure_with_known_parameters(summary):
    flags = "--min-input", 0, "--max-input", 10, "--max-rate", 0.02, "--substeps", 4, "--known"
    found = summary("run", ROOT / "scenarios" / "cure.py", *flags)
    assert 0.999 < found["cost"] / 1357.7 < 1.02 and found["violation"][0] < 0.5
    assert found["warnings"] == []


@pytest.mark.slow
def test_the_cure_of_the_most_dangerous_resin():
    truth = {"conductivity": 0.36, "heat": 2.88e8}
    first = fs.Controller(cure_model(), **HEATER)
    cost, hottest, inputs = batches.cure(first, **truth)
    assert hottest < 441 and abs(np.diff(inputs, prepend=0)).max() <= 0.6 + 1e-12
    best = batches.cure(fs.Controller(cure_model(), **HEATER, known=truth), **truth)[0]
    assert cost < 1.1 * best


@pytest.mark.slow
def test_a_plate_follows_a_ramp_with_a_limit_on_its_hot_spot():
    plate, result = batches.Plate(), fs.run(batches.plate_problem(), **batches.PLATE_INPUTS)
    cost, hottest = plate.judge(result.inputs)
    assert cost == pytest.approx(plate.judge(plate.optimum())[0], rel=0.02)
    assert hottest == pytest.approx(batches.PLATE_HOTTEST, abs=0.005)


@pytest.mark.slow
def test_two_ranks_agree_with_one(tmp_path):
    runs = [python(ROOT / "tests" / "limits_on_ranks.py", tmp_path, ranks=n) for n in (1, 2)]
    assert [done.returncode for done in runs] == [0, 0], runs[0].stderr + runs[1].stderr
    one, two = (json.loads(done.stdout) for done in runs)
    for name in one:
        assert two[name] == pytest.approx(one[name], rel=5e-3, abs=2e-4), name
