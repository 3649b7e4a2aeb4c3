"""Public measured logs, against NumPy's reader with each file's layout spelt out."""

import numpy as np
import pytest
from support import DATA

import fem_sdre as fs

LOGS = DATA / "logs"
pytestmark = pytest.mark.skipif(not LOGS.is_dir(), reason=f"the measured logs are not in {LOGS}")
WELLS = [*(f"dalem_p{r}" for r in (30, 60, 90, 120)), "piezometer_h30", "piezometer_h90"]


@pytest.mark.parametrize(
    ("name", "layout", "first"),
    [
        *((f"aquifer/{well}.txt", {}, "head") for well in WELLS),
        ("borehole/Beier_Smith_Spitler_2011_SandBox.txt", {"skiprows": 2}, "1"),
        ("insulation/Black-Copper_q50_Temp.csv", {"skiprows": 2, "delimiter": ","}, "Temperature"),
        (
            "insulation/Black-Insulation_q50_Temp.csv",
            {"skiprows": 2, "delimiter": ","},
            "Temperature_x_5-72mm",
        ),
    ],
)
def test_tables(name, layout, first):
    times, *columns = np.loadtxt(LOGS / name, **layout).T
    log = fs.read_log(LOGS / name)
    assert np.array_equal(log[first][1], columns[0]) and log.notes == ()
    assert np.array_equal([*log.values()], [(times, column) for column in columns])


def test_the_wall():
    path = LOGS / "wall" / "DataOWall.csv"
    cells = np.loadtxt(path, str, delimiter=",", skiprows=3)
    dates = cells[:, 0].astype("datetime64[s]")
    times = (dates - dates[0]).astype(float)
    log = fs.read_log(path)
    assert [*log] == ["Q_in", "Q_out", "T_int", "T_ext"] and log.origin == dates[0].item()
    assert np.array_equal([*log.values()], [(times, c) for c in cells[:, 1:].astype(float).T])


def test_a_matlab_file_is_refused_by_name():
    with pytest.raises(fs.InputError, match="MATLAB file"):
        fs.read_log(LOGS / "battery" / "Temperature_data.mat")
