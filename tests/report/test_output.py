"""The result folder, also when a run fails or is interrupted."""

import csv
import json
import signal
import subprocess
import time
from dataclasses import replace
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from support import CUBIC, DIFFUSION, GROWTH, command_line, rod

import fem_sdre as fs

BLOWS_UP = {"parameters": {"diffusion": 0.5, "growth": 6, "cubic": 6}}


def history(folder):
    with open(folder / "history.csv", newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_the_files_hold_the_result(tmp_path):
    result = fs.run(fs.allen_cahn(12), out=tmp_path / "a b")
    folder = tmp_path / "a b"
    assert len(list(folder.iterdir())) == 5
    assert json.loads((folder / "summary.json").read_text()) == result.summary()
    rows = history(folder)
    squares = sum(float(row[f"output:{k}"]) ** 2 for row in rows for k in (1, 2, 3, 4))
    effort = sum(0.05 * float(row["input:1"]) ** 2 for row in rows)
    assert len(rows) == 121 and 0.025 * (squares + effort) == pytest.approx(result.cost)
    assert float(rows[-1]["mean:cubic"]) == result.parameters["cubic"].mean
    assert imread(folder / "report.png").std() > 0.05

    frames = ElementTree.parse(folder / "fields.xdmf").findall(".//Grid[Time]")
    assert float(frames[-1].find("Time").get("Value")) == pytest.approx(3) and len(frames) == 121
    assert all([part.tag for part in frame[:2]] == ["Topology", "Geometry"] for frame in frames)
    with h5py.File(folder / "fields.h5") as file:
        last = file[frames[-1].find("Attribute/DataItem").text.split(":")[1]][:, 0]
    assert np.sort(last[last != 0]) == pytest.approx(np.sort(result.final_state))


def test_degree_2_replaces_an_earlier_result_whole(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    fs.run(rod(), controller="none", out=tmp_path)
    fs.run(rod(8, degree=2, t_end=0.1), controller="none", out=tmp_path)
    frames = ElementTree.parse(tmp_path / "fields.pvd").findall(".//DataSet")
    assert len(frames) == 5 and all((tmp_path / frame.get("file")).is_file() for frame in frames)
    assert not (tmp_path / "fields.xdmf").exists() and (tmp_path / "notes.txt").exists()
    assert len(list(tmp_path.iterdir())) == 6
    fs.run(rod(), controller="none", out=tmp_path)
    assert not (tmp_path / "fields").exists() and not (tmp_path / "fields.pvd").exists()


def test_names_stay_text(tmp_path):
    names = ['=1+1, "a"', "$\\x$ [red]\nμ"]
    terms = [DIFFUSION, replace(GROWTH, name=names[0]), replace(CUBIC, name=names[1])]
    values = {"diffusion": 0.5, names[0]: 6, names[1]: -6}
    fs.run(rod(terms=terms, parameters=values, bounds=dict.fromkeys(names, (-9, 9))), out=tmp_path)
    last = history(tmp_path)[-1]
    assert [float(last[f"mean:{name}"]) for name in names] == pytest.approx([6, -6], rel=1e-3)
    assert all(column[0].isalpha() for column in last)


def test_a_failed_run_keeps_its_history_and_spares_an_earlier_result(tmp_path):
    def fail(folder):
        with pytest.raises(fs.NumericalError):
            fs.run(rod(**BLOWS_UP), controller="none", out=tmp_path)
        summary = json.loads((folder / "summary.json").read_text())
        assert summary["complete"] is False and "Newton" in summary["error"]
        assert 10 < len(history(folder)) < 81

    fail(tmp_path)
    fs.run(rod(), out=tmp_path)
    before = contents(tmp_path)
    fail(tmp_path / "incomplete")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_keeps_its_history(tmp_path, problem_file, number):
    path, out = problem_file(("t_end=3", "t_end=30000")), tmp_path / "out"
    line = command_line("-m", "fem_sdre", "run", path, "--controller", "none", "--out", out)
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        draft = out / "incomplete" / "history.csv"
        while process.poll() is None and not (draft.exists() and draft.stat().st_size > 5000):
            time.sleep(0.05)
        process.send_signal(number)
        err = process.communicate(timeout=120)[1]
    folder = draft.parent if number == signal.SIGKILL else out
    assert process.returncode in (130, -signal.SIGKILL) and "Traceback" not in err
    assert json.loads((folder / "summary.json").read_text())["complete"] is False
    assert len(history(folder)) > 10
