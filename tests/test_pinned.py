"""What release 1.1 offered and saved, as tools/pin_release.py recorded it, once and for all."""

import csv
import json
import pickle

import numpy as np
import plate
import pytest
from matplotlib.figure import Figure
from support import ROOT, relative
from surface import flags, signatures

import fem_sdre as fs

PINNED = ROOT / "tests" / "fixtures" / "1.1"
SURFACE = json.loads((PINNED / "surface.json").read_text())
CONTROLLERS = sorted(path.stem for path in PINNED.glob("controller-*.pickle"))


def load(name):
    return pickle.loads((PINNED / f"{name}.pickle").read_bytes())


def test_names_keep_their_arguments_in_order_with_their_defaults():
    present = signatures()
    for name, then in SURFACE["signatures"].items():
        now = [  # an argument that was needed may have gained a default
            bare if (bare := " ".join(argument.split()[:2])) in then else argument
            for argument in present[name]
        ]
        assert set(then) <= set(now), name
        positional = [argument for argument in then if "POSITIONAL" in argument]
        assert now[: len(positional)] == positional, name
        assert all(len(new.split()) > 2 for new in set(now) - set(then)), f"{name} needs more"


def test_flags_keep_their_choices():
    present = flags()
    for flag, choices in SURFACE["flags"].items():
        assert set(choices) <= set(present[flag]), flag


@pytest.mark.parametrize("again", [False, True], ids=["loaded", "pickled again"])
@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_pickled_controller_goes_on_from_its_estimates(name, again, continuous_gain):
    controller, then = load(name), np.load(PINNED / f"{name}.npz")
    controller = pickle.loads(pickle.dumps(controller)) if again else controller
    assert type(controller) is fs.Controller
    findings = [
        [text.split(". ")[0] for text in own] for own in (controller.warnings, then["warnings"])
    ]
    assert findings[0] == findings[1]  # the advice that follows may have grown
    assert np.array([*controller.parameters.values()]) == pytest.approx(then["estimates"], 1e-9)
    assert controller.setpoints == pytest.approx(then["setpoints"], nan_ok=True)
    assert controller.state == pytest.approx(then["state"], abs=1e-9)
    target = [] if controller.target is None else controller.target
    assert target == pytest.approx(then["target"], abs=1e-9)

    applied = [None, *then["inputs"]]  # the readings answer to those, and not to the new ones
    inputs = np.array(
        [controller.step(y, u) for y, u in zip(then["readings"], applied, strict=False)]
    )
    assert relative(inputs, then["inputs"]) < 0.02
    (means, stds), found = then["last_estimates"].T, np.array([*controller.parameters.values()])
    assert (abs(found[:, 0] - means) <= 0.5 * stds + 1e-12).all()
    assert found[:, 1] == pytest.approx(stds, rel=0.3)


def test_a_pickled_model_is_the_saved_one(tmp_path):
    load("model").save(tmp_path / "again.npz")
    fs.load_model(PINNED / "model.npz").save(tmp_path / "saved.npz")
    again, saved = np.load(tmp_path / "again.npz"), np.load(tmp_path / "saved.npz")
    assert sorted(again) == sorted(saved)
    assert json.loads(bytes(again["header"])) == json.loads(bytes(saved["header"]))
    assert all(np.array_equal(again[name], saved[name]) for name in saved if name != "header")


@pytest.mark.parametrize("again", [False, True], ids=["loaded", "pickled again"])
def test_a_pickled_result_is_whole(again):
    result = pickle.loads(pickle.dumps(load("result"))) if again else load("result")
    then = json.loads((PINNED / "summary.json").read_text())
    assert type(result) is fs.Result and result.summary().items() >= then.items()
    history = np.genfromtxt(PINNED / "history.csv", delimiter=",", skip_header=1)
    assert result.norms == pytest.approx(history[:, 2]) and result.distance(result) == 0
    left, right = Figure().subplots(1, 2)
    fs.plot_state(result, left)
    fs.plot_estimate(result, "growth", right)
    assert left.collections and right.lines[0].get_xdata()[-1] == result.times[-1]


def test_the_other_things_that_are_returned_still_load():
    others = load("others")
    then = json.loads((PINNED / "comparison.json").read_text())
    assert others["comparison"].summary().items() >= then.items()
    assert others["estimate"] == load("result").parameters["growth"]
    assert type(others["error"]) is fs.NotStabilisableError
    assert others["gain"].gain == pytest.approx(1 + 2**0.5)
    assert relative(others["state_space"].gain, fs.state_space(load("model")).gain) < 1e-6


def test_result_files_keep_their_keys_and_columns(tmp_path):
    fs.run(plate.problem(), sensors=5, sensor_noise=0.002, out=tmp_path)
    fs.compare(plate.problem(), known=True, out=tmp_path / "comparison")

    def require_keys(now, then):
        for key, value in then.items():
            assert type(now[key]) is type(value), key
            if isinstance(value, dict):
                require_keys(now[key], value)

    for path in (tmp_path / "summary.json", tmp_path / "comparison" / "comparison.json"):
        require_keys(*(json.loads(file.read_text()) for file in (path, PINNED / path.name)))
    now, then = (
        next(csv.reader((folder / "history.csv").read_text().splitlines()))
        for folder in (tmp_path, PINNED)
    )
    assert now[: len(then)] == then
