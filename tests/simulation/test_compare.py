"""compare: every law from one offline stage."""

import json
from inspect import signature

import pytest
from support import ROOT, python, rod

import fem_sdre as fs

BRATU = ROOT / "scenarios" / "bratu.py", "--set", "cells=20", "--set", "dt=0.01"
CONTROLLERS = {"none": "none", "lqr": "lqr", "sdre": "reduced", "optimal": "optimal"}


def test_each_row_is_the_run_with_those_options_and_there_is_one_offline_stage():
    problem, stages = rod(20, t_end=1), []
    options = {"sensors": 4, "sensor_noise": 1e-3, "max_input": 2, "seed": 5, "rank": 6}
    found = fs.compare(problem, **options, progress=lambda *a: stages.append(a))
    offline = [stage for stage in stages if "(" not in stage[0]]
    assert offline and stages[: len(offline)] == offline and found.rank == 6
    assert not any(name.startswith("Snapshots") for name, *_ in stages[len(offline) :])
    for law, row in found.summary()["laws"].items():
        alone = fs.run(problem, controller=CONTROLLERS[law], **options)
        numbers = [alone.cost, alone.decay, abs(alone.inputs).max()]
        assert [row["cost"], row["decay"], row["largest_input"]] == pytest.approx(numbers, rel=1e-6)
        assert (row["seconds_per_step"] > 0) == (law != "none") and row["error"] is None


def test_a_law_that_blows_up_is_a_row(cli, tmp_path):
    status, out, _ = cli("compare", *BRATU, "--known", "--horizon", 0.3, "--out", tmp_path)
    rows = {line.split()[0]: line.split()[1:] for line in out.splitlines()[:7] if line.strip()}
    assert status == 0 and rows["none"] == ["failed"] and "none failed. At t = " in out
    laws = json.loads((tmp_path / "comparison.json").read_text())["laws"]
    assert list(laws) == list(CONTROLLERS) and laws["none"]["cost"] is None
    assert float(rows["optimal"][0]) == pytest.approx(laws["optimal"]["cost"], rel=1e-5)
    assert laws["optimal"]["cost"] == pytest.approx(0.25315, rel=0.03)
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_when_all_fail_the_warnings_and_the_plot_remain(cli, tmp_path):
    status, out, err = cli(
        "compare", *BRATU, "--known", "--max-input", 5, "--out", tmp_path, "--json"
    )
    assert status == 0 and all(row["error"] for row in json.loads(out)["laws"].values())
    assert err.count("warning: optimal: At t = 0 the optimisation failed") == 1
    assert (tmp_path / "comparison.png").exists()


def test_the_regression_is_for_the_laws_that_learn():
    found = fs.compare(rod(20, t_end=0.5), regressor_noise=0.03)
    learnt = [law for law, result in found.results.items() if result.stds.any()]
    assert learnt == ["sdre", "optimal"] and "optimal=" in repr(found)


def test_bad_input_is_refused_before_the_offline_stage(cli, tmp_path):
    (tmp_path / "file").touch()
    for flags in (
        ["--controller", "lqr"],
        ["--horizon", "-1"],
        ["--max-input", "-1"],
        ["--out", tmp_path / "file"],
        ["--model", tmp_path / "absent.npz"],
    ):
        status, _, err = cli("compare", *BRATU, *flags)
        assert status == 2 and "Snapshots" not in err, err
    assert "controller" not in signature(fs.compare).parameters


@pytest.mark.slow
def test_two_ranks_give_the_serial_table(summary):
    arguments = "compare", *BRATU, "--max-input", 25, "--first-input", "prior"
    done = python("-m", "fem_sdre", *arguments, "--json", ranks=2)
    assert done.returncode == 0, done.stderr
    ours, serial = json.loads(done.stdout)["laws"], summary(*arguments)["laws"]
    assert ours["none"]["error"] and serial["optimal"]["cost"]
    for law, row in serial.items():
        assert (ours[law]["cost"] or 0) == pytest.approx(row["cost"] or 0, rel=1e-4)
