"""The files and pictures of a fit, from one whose numbers are made up here."""

import csv
import errno
import json
from unittest.mock import patch

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from support import rod

import fem_sdre as fs
from fem_sdre.fitting.replay import Curve, Validation, misfits
from fem_sdre.report import fit_page
from fem_sdre.report.fit_study import FitStudy
from fem_sdre.support import atomic

ODD = "=1+$x^$,[/b]"


def curve(count=50, miss=0.01):
    """The readings miss the model by +-`miss` in turn, and the eighth is wild."""
    times, wild = np.linspace(0, 1, count), np.arange(count) == 7
    measured = np.sin(times) + miss * (-1) ** np.arange(count)
    return Curve(times, np.where(wild, -9999, measured), np.sin(times), wild)


def made_up(*logs):
    parameters = {"k": fs.Estimate(2.0, 0.1), ODD: fs.Estimate(-3.0, 0.5)}
    correlation = np.array([[1, -0.25], [-0.25, 1]])
    remarks = (f"Mind {ODD}.",), ()
    rest = (), (), rod(), "initial", None, 1.0
    return fs.Fit(parameters, correlation, misfits(logs), *remarks, logs, *rest)


def rows(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return [*csv.DictReader(stream)]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def blank_page():
    with patch.object(fit_page, "fit_figure", lambda _: Figure(figsize=(1, 1))):
        yield


def test_the_files_hold_the_numbers_and_no_formula(tmp_path):
    check = Validation({"T": 0.03}, {"T": curve(20, 0.03)}, ("One is wild.",))
    fs.write_fit(made_up({ODD: curve()}), tmp_path, validations={ODD: check}, names=["@a"])
    saved = json.loads((tmp_path / "fit.json").read_text())
    assert saved["version"] == 1 and saved["warnings"][1] == f"{ODD}: One is wild."
    assert saved["validations"][0]["rms"] == {"T": pytest.approx(0.03)}
    estimate = rows(tmp_path / "estimates.csv")[1]
    assert [*estimate.values()] == [f"parameter:{ODD}", "-3.0", "0.5", "-0.25", "1.0"]
    readings = rows(tmp_path / "residuals.csv")
    assert [row["log"] for row in readings] == ["fit:@a"] * 50 + [f"validation:{ODD}"] * 20
    assert [k for k, row in enumerate(readings) if row["outlier"] == "1"] == [7, 57]
    assert readings[0]["sensor"] == f"sensor:{ODD}" and float(readings[0]["residual"]) == 0.01
    assert imread(tmp_path / "report.png").shape[1] == 1400


def test_only_an_earlier_fit_is_replaced(tmp_path, blank_page):
    (tmp_path / "notes.csv").write_text("mine")
    fs.write_fit(made_up({"T": curve()}, {"T": curve()}), tmp_path)
    fs.write_fit(made_up({"T": curve()}), tmp_path)
    assert len(rows(tmp_path / "residuals.csv")) == 50 and len(contents(tmp_path)) == 5
    (tmp_path / "fit.json").write_text("[1]")
    before = contents(tmp_path)
    with pytest.raises(fs.InputError, match="not from an earlier fit"):
        fs.write_fit(made_up({"T": curve(20)}), tmp_path)
    assert contents(tmp_path) == before and before["notes.csv"] == b"mine"


def test_a_full_disk_leaves_the_earlier_fit_whole(tmp_path, blank_page):
    fs.write_fit(made_up({"T": curve()}), tmp_path)
    before, opened = contents(tmp_path), []

    def open_three(*arguments):
        opened.append(arguments)
        if len(opened) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        return open(*arguments)

    full = patch.object(atomic, "open", open_three, create=True)
    with full, pytest.raises(fs.InputError, match=r"fit\.json: No space"):
        fs.write_fit(made_up({"T": curve(20)}), tmp_path)
    assert contents(tmp_path) == before


def test_a_long_series_is_thinned_and_an_outlier_sits_at_the_edge():
    axes = Figure().subplots()
    fs.plot_fit(made_up({"T": curve()}, {"T": curve(200_000)}), "T", axes, log=1, residuals=True)
    lines = {line.get_label(): line for line in axes.lines}
    drawn, (low, high) = lines["measured"].get_ydata(), axes.get_ylim()
    assert len(drawn) < 10_000 and (drawn.min(), drawn.max()) == pytest.approx((-0.01, 0.01))
    assert -0.02 < low < high < 0.02 and lines["outlier"].get_ydata().tolist() == [low]


def test_of_many_series_the_page_draws_the_worst():
    fit = made_up({f"s{k}": curve(miss=0.01 * (k + 1)) for k in range(26)})
    titles = "".join(a.get_title() for a in fit_page.fit_figure(FitStudy.of(fit, (), None)).axes)
    assert [k for k in range(26) if f"\ns{k}:" not in titles] == [0, 1]


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda fit, path: fs.write_fit(path, fit), "an fs.Fit"),
        (lambda fit, path: fs.write_fit(fit, None), "a folder"),
        (lambda fit, path: fs.write_fit(fit, path, names=["a", "b"]), "each of the 1"),
        (lambda fit, path: fs.write_fit(fit, path, validations=fs.Log({"T": ([0], [1])})), "valid"),
        (lambda fit, path: fs.plot_fit(fit, "U", None), "Valid: T"),
        (lambda fit, path: fs.plot_fit(fit, "T", None, log=1), "no log 1"),
    ],
)
def test_bad_arguments(tmp_path, call, phrase):
    with pytest.raises(fs.InputError, match=phrase):
        call(made_up({"T": curve()}), tmp_path)
