"""The Controller that users call from their own loop."""

import numpy as np
import pytest
from support import ROOT, python, rod

import fem_sdre as fs

WITHOUT_FENICS = """
import runpy, sys

class OnlyNumPyAndSciPy:
    def find_spec(self, name, path=None, target=None):
        top = name.split(".")[0]
        if top in ("dolfinx", "ufl", "basix", "ffcx", "petsc4py", "slepc4py", "mpi4py"):
            sys.exit(f"{name} was imported")
        if top in ("matplotlib", "rich", "h5py", "psutil", "threadpoolctl"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, OnlyNumPyAndSciPy())
sys.argv = sys.argv[1:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def test_the_own_plant_scenario_needs_only_numpy_and_scipy(cli, tmp_path):
    path = tmp_path / "model.npz"
    assert (
        cli("reduce", "allen-cahn", "--set", "cells=40", "--snapshots", "sampled", "--out", path)[0]
        == 0
    )
    done = python("-c", WITHOUT_FENICS, ROOT / "scenarios" / "own_plant.py", path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Warning") == done.stderr.count("did not determine cubic")
    found = {line.split()[0]: float(line.split()[1]) for line in done.stdout.splitlines()}
    assert found["decay"] < 0.05
    assert [found["diffusion"], found["growth"]] == pytest.approx([0.45, 10.5], rel=0.05)


@pytest.fixture(scope="module")
def recorded():
    problem = rod()
    model = fs.reduce(problem)
    return model, fs.run(problem, model=model, hold="input", keep_states=True)


def test_it_repeats_the_inputs_of_a_simulated_run(recorded):
    model, run = recorded
    controller = fs.Controller(model, scheme="euler")
    assert np.allclose([controller.step(x) for x in run.states[:-1]], run.inputs, atol=1e-10)
    assert controller.parameters["growth"].mean == pytest.approx(6, rel=1e-4)
    assert controller.warnings == ()


@pytest.mark.parametrize("sensors", [None, [0.21, 0.48, 0.77, 0.9]])
def test_missing_readings_are_skipped(recorded, sensors):
    model, run = recorded
    controller = fs.Controller(model, sensors=sensors, scheme="euler")
    random = np.random.default_rng(0)
    order = np.argsort(model.nodes[:, 0])
    for step, x in enumerate(run.states):
        values = (
            x.copy() if sensors is None else np.interp(sensors, model.nodes[order, 0], x[order])
        )
        values[random.random(len(values)) < (1 if step in (0, 9, 10) else 0.2 * (step % 3))] = (
            np.nan
        )
        u = controller.step(values, applied=run.inputs[step - 1])
        if step > 5:
            assert controller.state == pytest.approx(x, abs=2e-3 * abs(x).max())
    assert np.isfinite(u).all()
    assert controller.parameters["growth"].mean == pytest.approx(6, rel=0.01)


def test_known_values_give_an_input_from_the_first_step(recorded):
    model, run = recorded
    exact = fs.run(rod(), controller="full", known=True, hold="input")
    controller = fs.Controller(model, known={"growth": 6, "cubic": -6}, scheme="euler")
    assert controller.step(run.states[0]) == pytest.approx(exact.inputs[0], rel=1e-4)
    assert (
        fs.Controller(model, known={"growth": 6, "cubic": -6}, max_input=0.1).step(run.states[0])
        == -0.1
    )


def test_a_long_decay_does_not_underflow(recorded):
    model, run = recorded
    controller = fs.Controller(model, forgetting=0.9)
    inputs = [controller.step(run.states[5] * 1e-20**k) for k in range(20)]
    assert np.isfinite(inputs).all() and inputs[-1] == 0


def test_bad_input_leaves_the_controller_usable(recorded):
    model, run = recorded
    controller = fs.Controller(model, scheme="euler")
    for measurement, message in (([1, 2], "39 values"), (np.full(39, np.inf), "not finite")):
        with pytest.raises(fs.InputError, match=message):
            controller.step(measurement)
    assert np.allclose([controller.step(x) for x in run.states[:3]], run.inputs[:3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensors": [1.5]}, "outside the mesh"),
        ({"sensors": [[0.5, 0.5]]}, "shape"),
        ({"known": {"grwth": 1}}, "Valid: diffusion, growth, cubic"),
        ({"initial_guess": [1, 2]}, "39 values"),
        ({"max_input": -1}, "positive"),
    ],
)
def test_bad_options(recorded, options, message):
    with pytest.raises(fs.InputError, match=message):
        fs.Controller(recorded[0], **options)


@pytest.mark.parametrize("pack", [lambda values: values, list])
def test_a_masked_reading_is_a_missing_one(recorded, pack):
    def second_input(reading):
        controller = fs.Controller(recorded[0], sensors=[0.2, 0.5, 0.7], sensor_noise=0.002)
        controller.step([0.18, 0.3, 0.24])
        return controller.step(reading)

    masked = pack(np.ma.masked_equal([0.18, -999, 0.24], -999))
    assert second_input(masked) == second_input([0.18, np.nan, 0.24])
    with pytest.raises(fs.InputError, match="masked"):
        fs.Controller(recorded[0], sensors=masked)


@pytest.mark.parametrize("kind", ["furnace", "film"])
@pytest.mark.parametrize("law", ["sdre", "optimal"])
def test_setpoints_and_systems_need_only_numpy_and_scipy(tmp_path, kind, law):
    path = ROOT / "tests" / "fixtures" / f"{kind}-v2.npz"
    lines = f"c = fs.Controller(fs.load_model({str(path)!r}), sensors=3, law={law!r})\n"
    lines += "u = [c.step(c.state[:3])[0] for _ in range(3)][-1]\n"
    (tmp_path / "loop.py").write_text(f"import fem_sdre as fs\n{lines}print(u)")
    done, here = python("-c", WITHOUT_FENICS, tmp_path / "loop.py"), {"fs": fs}
    exec(lines, here)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(here["u"], rel=1e-6)
