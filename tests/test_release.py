"""What release 1.0 offered. Later releases may add to these lists, and never take from them."""

import csv
import inspect
import io
import json
import re
import subprocess
import sys
import tarfile

import numpy as np
import plate
import pytest
from support import ROOT, python, relative, run_examples

import fem_sdre as fs

FIXTURES = ROOT / "tests" / "fixtures"
SIGNATURES = {
    "Actuator": lambda region, coefficient=None: 0,
    "Boundary": lambda within=None: 0,
    "Box": lambda lower, upper: 0,
    "Controller": (
        lambda model, *, sensors=None, sensor_noise=0.0, max_input=None, forgetting=1.0,
        initial_guess=None, known=None: 0
    ),
    "Controller.step": lambda self, measurement, applied=None: 0,
    "Estimate": lambda mean, std: 0,
    "Group": lambda key, dim=None: 0,
    "LqrSolution": lambda gain, residual: 0,
    "Problem": (
        lambda *, mesh, terms, parameters=..., bounds=..., actuators, outputs, control_weight,
        initial, dt, t_end, dirichlet=None, degree=1, lumped=False, samples=(): 0
    ),
    "Problem.values": lambda self, time: 0,
    "ReducedModel.place_sensors": lambda self, count: 0,
    "ReducedModel.save": lambda self, path: 0,
    "Result.distance": lambda self, reference: 0,
    "Result.summary": lambda self: 0,
    "Term": lambda name, form, coefficient=None, region=None: 0,
    "advection": lambda cells=100, amplitude=0.2, grid="unit", upwind=False: 0,
    "allen_cahn": lambda cells=100, amplitude=0.2, grid="unit": 0,
    "collect_snapshots": lambda problem, kind=None, *, progress=None: 0,
    "load_model": lambda path: 0,
    "lqr_gain": lambda A, B, C, R, E=None: 0,
    "plot_estimate": lambda result, name, axes, label="estimate": 0,
    "plot_state": lambda result, axes: 0,
    "read_mesh": lambda path, comm=...: 0,
    "reduce": (
        lambda problem, *, snapshots=None, rank=None, deim=None, deim_points=None, progress=None: 0
    ),
    "run": (
        lambda problem, *, controller="reduced", plant="full", known=False, model=None,
        snapshots=None, rank=None, deim=None, deim_points=None, regression=None,
        regressor_noise=0.0, sensor_noise=0.0, sensors=None, max_input=None, forgetting=1.0,
        initial_guess=None, hold=None, seed=0, keep_states=False, out=None, progress=None: 0
    ),
    "unit_square": lambda cells, comm=...: 0,
    "upwind": lambda name, direction, coefficient=None: 0,
}  # fmt: skip
"""A default of ... stands for one that has no literal."""
BASES = {
    "InputError": ValueError,
    "NumericalError": RuntimeError,
    "RiccatiError": fs.NumericalError,
    "NotStabilisableError": fs.RiccatiError,
    "SdreWarning": UserWarning,
}
OFFLINE_FLAGS = {
    "--set": "",
    "--json": "",
    "--out": "",
    "--snapshots": "lqr uncontrolled sdre lqr+adjoint sampled",
    "--rank": "",
    "--deim": "coefficient rows",
    "--deim-points": "",
}
RUN_FLAGS = OFFLINE_FLAGS | {
    "--controller": "reduced full lqr none",
    "--plant": "full reduced",
    "--regression": "weak strong",
    "--hold": "gain input",
    **dict.fromkeys(["--known", "--model", "--regressor-noise", "--sensor-noise", "--sensors"], ""),
    **dict.fromkeys(["--max-input", "--forgetting", "--seed"], ""),
}


def test_every_name_is_still_exported():
    names = {name.partition(".")[0] for name in SIGNATURES} | set(BASES)
    assert len(names) == 28 and names <= set(fs.__all__)
    assert all(issubclass(getattr(fs, name), base) for name, base in BASES.items())


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_order_and_defaults(name):
    owner, _, method = name.partition(".")
    found = getattr(getattr(fs, owner), method) if method else getattr(fs, owner)
    now, then = (inspect.signature(f).parameters for f in (found, SIGNATURES[name]))
    assert [key for key in now if key in then] == list(then)
    for place, (key, old) in enumerate(then.items()):
        assert now[key].kind == old.kind
        assert old.kind == old.KEYWORD_ONLY or list(now)[place] == key
        if old.default is ...:
            assert now[key].default is not old.empty
        elif old.default is not old.empty:
            assert now[key].default == old.default
    assert all(new.default is not new.empty for key, new in now.items() if key not in then)


def test_documented_attributes():
    problem = plate.problem()
    model = fs.load_model(FIXTURES / "plate-rows-v1.npz")
    result = fs.run(problem, model=model, keep_states=True)
    shapes = {
        "times": (31,),
        "norms": (31,),
        "inputs": (30, 2),
        "outputs": (31, 1),
        "means": (31, 3),
        "stds": (31, 3),
        "nodes": (30, 2),
        "final_state": (30,),
        "states": (31, 30),
    }
    assert {name: getattr(result, name).shape for name in shapes} == shapes
    assert result.names == tuple(result.parameters) == ("diffusion", "growth", "loss")
    assert (result.unknowns, result.rank, type(result.warnings)) == (30, 8, tuple)
    assert result.cost > 0 and 0 < result.decay < 1 and result.distance(result) == 0
    assert result.parameters["diffusion"] == fs.Estimate(mean=0.5, std=0)
    assert (model.rank, model.nodes.shape, len(model.warnings)) == (8, (30, 2), 1)
    assert model.deim_points == (8, 8, 5, 8) and model.place_sensors(3).shape == (3, 2)

    controller = fs.Controller(model, sensors=3)
    assert (controller.dt, controller.sensors.shape, controller.state.shape) == (
        0.025,
        (3, 2),
        (30,),
    )
    assert tuple(controller.parameters) == result.names and type(controller.warnings) is tuple
    assert (problem.missing, problem.values(0).tolist()) == ((), [0.5, 9, 0.5])
    assert len(fs.collect_snapshots(problem, "sdre").singular_values) > 3
    assert fs.read_mesh(ROOT / "meshes" / "bracket.msh").mesh.topology.dim == 2


@pytest.mark.parametrize(("command", "flags"), [("run", RUN_FLAGS), ("reduce", OFFLINE_FLAGS)])
def test_flags_and_their_choices(cli, capfd, command, flags):
    with pytest.raises(SystemExit):
        cli(command, "--help")
    listed = dict(re.findall(r"^ +(--[a-z-]+)(?: \{(.*?)\})?", capfd.readouterr().out, re.M))
    for flag, choices in flags.items():
        assert set(choices.split()) <= set(listed[flag].split(",")), flag


def test_keys_and_columns_of_the_result_files(summary, tmp_path):
    found = summary("run", ROOT / "tests" / "plate.py", "--out", tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text()) == found
    assert (found["version"], found["complete"], found["steps"]) == (1, True, 30)
    assert {"cost", "decay", "unknowns", "rank", "warnings"} <= set(found)
    assert {"offline", "online", "gain"} <= set(found["seconds"])
    assert {"mean", "std"} <= set(found["parameters"]["growth"])
    with open(tmp_path / "history.csv", newline="") as stream:
        columns = next(csv.reader(stream))
    estimates = [f"{what}:{name}" for name in found["parameters"] for what in ("mean", "std")]
    assert columns[:12] == ["time", "cost", "norm", "input:1", "input:2", "output:1", *estimates]
    assert {"report.png", "fields.xdmf", "fields.h5"} <= {path.name for path in tmp_path.iterdir()}

    found = summary("reduce", ROOT / "tests" / "plate.py", "--out", tmp_path / "model")
    assert {"unknowns", "rank", "deim_points", "seconds", "warnings"} <= set(found)


@pytest.mark.parametrize("deim", ["coefficient", "rows"])
def test_saved_models_give_the_inputs_that_they_gave(deim, continuous_gain):
    path = FIXTURES / f"plate-{deim}-v1.npz"
    then, problem = np.load(FIXTURES / f"plate-{deim}-v1-inputs.npz"), plate.problem()
    controller = fs.Controller(fs.load_model(path), known={"growth": 9, "loss": 0.5})
    assert relative(np.array([controller.step(x) for x in then["states"]]), then["inputs"]) < 1e-6
    run = fs.run(problem, model=path, known=True, plant="reduced")
    assert relative(run.inputs, then["reduced_plant_inputs"]) < 1e-6
    # The filter is no longer release 1.0's, and weighs the model's own error differently.
    assert relative(fs.run(problem, model=path).inputs, then["learning_inputs"]) < 1e-3


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The manual, the scenarios and the meshes of release 1.0."""
    folder, parts = tmp_path_factory.mktemp("release"), ["README.md", "docs", "scenarios", "meshes"]
    done = subprocess.run(["git", "-C", ROOT, "archive", "24b0fdb", *parts], capture_output=True)
    if done.returncode:
        pytest.skip("this checkout does not have the history back to release 1.0")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", ["README.md", *(f"docs/{n}.md" for n in ("api", "command", "own-pde", "real-plant"))]
)
def test_the_releases_manual_runs_unchanged(release, page, cli, monkeypatch):
    monkeypatch.chdir(release)
    monkeypatch.syspath_prepend(release)
    monkeypatch.delitem(sys.modules, "heater", raising=False)
    assert run_examples(release / page, cli)
    sys.modules.pop("heater", None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "lines",
    [
        *(f"scenarios/{name}.py --cells 12" for name in ("paper_test_1", "paper_test_2")),
        *(f"scenarios/{name}.py --cells 12" for name in ("allen_cahn_control", "snapshot_study")),
        *(f"scenarios/{name}.py" for name in ("bracket", "reactor", "two_patches")),
        "-m fem_sdre reduce allen-cahn --set cells=30 --snapshots sampled --out a.npz;"
        "scenarios/own_plant.py a.npz",
    ],
)
def test_the_releases_scenarios_run_unchanged(release, lines):
    for line in lines.split(";"):
        done = python(*line.split(), cwd=release)
        assert done.returncode == 0, done.stderr
