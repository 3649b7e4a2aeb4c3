"""The subcommand fit, on logs of a bar whose one mode has a closed form."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from support import python

import fem_sdre as fs
from fem_sdre.cli.loading import load_problem
from fem_sdre.cli.log_files import LogFormat, load_logs

PROBLEM = """
import numpy as np
from dolfinx.mesh import create_unit_interval
from mpi4py import MPI
import fem_sdre as fs

def problem(flow=False):
    return fs.Problem(
        mesh=create_unit_interval(MPI.COMM_WORLD, 8),
        degree=2,
        terms=[fs.Term("k", lambda T, v: -T.dx(0) * v.dx(0))]
        + [fs.Term("flow", lambda T, v: -T.dx(0) * v)] * flow,
        bounds={"k": (0.01, 1)} | ({"flow": (-1, 1)} if flow else {}),
        actuators=[fs.Actuator(fs.Box(0, 1), name="heater")],
        sensors={"a": fs.Point(0.25), "b": fs.Point(0.5)},
        initial=lambda x: np.sin(np.pi * x[0]),
    )
"""
T = np.arange(30) / 20
NOISE = np.random.default_rng(0).normal(0, 1e-3, (2, len(T)))
A, B = np.outer([0.5**0.5, 1], np.exp(-0.1 * np.pi**2 * T)) + NOISE


def write(name, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    Path(name).write_text("\n".join([header, *rows]).lstrip() + "\n")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bar.py").write_text(PROBLEM)
    write("log.csv", "time,heater,a [K],b", T, 0 * T, A, B)
    write("one.txt", "", T, A, 0 * T)
    write("two.txt", "", T, B)


def loaded(word, *columns, **form):
    found = load_logs([word], columns, load_problem("bar.py", []).setting, LogFormat(**form))
    return found.logs[word], found


def test_it_fits_selects_validates_and_writes(cli):
    write("hot.csv", "time,heater,b", T, 0 * T, B + 0.05)
    line = "fit bar.py log.csv --set flow=true --select --validate hot.csv --out out"
    status, out, err = cli(*line.split())
    assert status == 0 and "Searching" in err and "Validating" in err
    assert all(word in out for word in ("dropped", "selected", "log.csv", "hot.csv"))
    saved = json.loads(Path("out/fit.json").read_text())
    assert saved["version"] == 1 and saved["selected"] == []
    assert saved["parameters"]["k"]["mean"] == pytest.approx(0.1, rel=3e-3)
    assert f"{saved['parameters']['k']['mean']:.6g}" in out
    assert saved["validations"][0]["rms"] == {"b": pytest.approx(0.05, abs=1e-3)}


def test_two_experiments_as_json_with_the_readers_warnings(summary):
    write("fill.csv", "time,heater,a", T, 0 * T, np.where(T == 0.5, -9999, A))
    found = summary("fit", "bar.py", "log.csv", "fill.csv")
    assert [log["outliers"] for log in found["logs"]] == [{"a": 0, "b": 0}, {"a": 1}]
    assert sum("logger's mark" in text for text in found["warnings"] + found["notes"]) == 1
    assert found["parameters"]["k"]["mean"] == pytest.approx(0.1, rel=3e-3)


def test_a_failed_validation_keeps_the_fit(cli, monkeypatch):
    def fail(*_, **__):
        raise fs.NumericalError("It blew up.")

    monkeypatch.setattr(fs.Fit, "validate", fail)
    status, _, err = cli("fit", "bar.py", "log.csv", "--validate", "log.csv", "--out", "out")
    assert status == 1 and "fails on log.csv: It blew up." in err and "ended as Fit(k=" in err
    assert "It blew up." in json.loads(Path("out/fit.json").read_text())["warnings"][-1]


def test_digits_are_a_position_unless_a_header_has_that_name():
    write("n.csv", "time,heater,3,probe,remark", T, 0 * T, A, B, [1, "x"] * 15)
    log, _ = loaded("n.csv", "a=3", "b=probe")
    assert log == fs.Log({"heater": (T, 0 * T), "a": (T, A), "b": (T, B)})
    assert loaded("log.csv", "a=3")[0]["a"][1].tolist() == B.tolist()


def test_files_join_into_one_experiment():
    Path("two.txt").rename("2+:x.txt")
    columns = "a=one.txt:1", "b=./2+:x.txt:1", "heater=2"
    assert loaded("one.txt+2+:x.txt", *columns)[0] == loaded("log.csv")[0]


def test_joined_files_share_the_earliest_date():
    def dates(first):
        return [f"{first + timedelta(minutes=k):%d/%m/%Y %H:%M:%S}" for k in range(len(T))]

    write("late.csv", "a,when", A, dates(datetime(2024, 2, 1, 0, 5)))
    write("early.csv", "b,when,heater", B, dates(datetime(2024, 1, 31, 23, 55)), 0 * T)
    log, found = loaded("late.csv+early.csv", time="1", time_unit=1 / 60, date_order="dmy")
    assert log["a"][0] == pytest.approx(10 + np.arange(30)) and not found.warnings
    assert log["b"][0] == pytest.approx(np.arange(30))


def test_joined_clocks_without_dates_get_a_warning():
    write("x.csv", "time,a", ["12:00:00", "12:00:10"], [1, 2])
    write("y.csv", "time,b,heater", ["12:00:05", "12:00:15"], [1, 2], [0, 0])
    assert "its own first row" in loaded("x.csv+y.csv")[1].warnings[0]


def test_the_decimal_mark_reaches_the_reader():
    Path("d.csv").write_text("time\theater\ta\n0\t0\t1,234\n1\t0\t2,345\n")
    assert loaded("d.csv", decimal=",")[0]["a"][1].tolist() == [1.234, 2.345]
    assert loaded("d.csv", decimal=".")[0]["a"][1].tolist() == [1234, 2345]


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("", "LOG"),
        ("absent.csv", "absent.csv"),
        ("absent.csv+log.csv", "absent.csv:"),
        ("log.csv log.csv", "twice"),
        ("log.csv --validate absent.csv", "absent.csv"),
        ("log.csv --validate two.txt", "two.txt has no column for 'heater'. Its columns are 0, 1"),
        ("log.csv --column a", "NAME=HEADER"),
        ("log.csv --column c=1", "Valid: a, b, heater"),
        ("log.csv --column a=probe", "'probe'"),
        ("log.csv --column a=9", "no column 9"),
        ("log.csv --column a=1 --column a=2", "two headers"),
        ("one.txt+two.txt --column a=1 --column heater=2", "--column a=one.txt:1"),
        ("log.csv+two.txt", "two.txt has no column"),
        ("log.csv --time clock", "'clock'"),
        ("log.csv --time-unit 1/0", "invalid ratio"),
        ("log.csv --time-unit -1", "positive"),
        ("log.csv --decimal x", "decimal mark"),
        ("log.csv --date-order dym", "Valid: "),
        ("log.csv --start cold", "Valid: initial, steady, free"),
        ("log.csv --select", "bounds hold zero"),
        ("log.csv --out log.csv", "Cannot write"),
        ("estimates.csv --out .", "not from an earlier fit"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, arguments, phrase):
    Path("estimates.csv").write_text(Path("log.csv").read_text())
    status, out, err = cli("fit", "bar.py", *arguments.split())
    assert (status, out) == (2, "") and err.startswith("error:") and phrase in err, err


@pytest.mark.slow
def test_two_ranks_fit_and_refuse_as_one(summary):
    line = "fit", "bar.py", "log.csv", "--validate", "log.csv"
    done = python("-m", "fem_sdre", *line, "--out", "out", "--json", ranks=2)
    found = json.loads(done.stdout)
    assert done.returncode == 0 and found == json.loads(Path("out/fit.json").read_text())
    assert found["parameters"]["k"] == pytest.approx(summary(*line)["parameters"]["k"], rel=1e-3)
    done = python("-m", "fem_sdre", *line, "--column", "a=probe", ranks=2)
    assert done.returncode == 2 and done.stderr.count("error:") == 1
