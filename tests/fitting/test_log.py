"""A log as an object: its checks, its cuts and its joins."""

import pickle
from datetime import datetime

import numpy as np
import pytest

import fem_sdre as fs

LOG = fs.Log({"T1 [degC]": ([0, 1, 2, 3], [5, 6, 7, 8]), "u": ([0, 2, 2, 9], [0, 0, 1, 1])})


def lists(pair):
    return [array.tolist() for array in pair]


def test_it_copies_sorts_and_drops_gaps():
    times = np.array([3.0, 1, 1, 2, 0])
    log = fs.Log({"y": (times, np.ma.array([1, 9, 2, np.nan, 5], mask=[0, 0, 0, 0, 1]))})
    times[:] = 0
    assert lists(log["y"]) == [[1, 1, 3], [9, 2, 1]]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({}, "at least one"),
        ([1, 2], "a dict"),
        ({1: ([0], [0])}, "a string"),
        ({"y": [0, 1, 2]}, "a pair"),
        ({"y": ([0, 1], [0])}, "equally long"),
        ({"y": ([[0]], [[0]])}, "one-dimensional"),
        ({"y": ([np.nan], [0])}, "not finite"),
        ({"y": ([0], [np.inf])}, "not finite"),
        ({"y": ([0], ["warm"])}, "real numbers"),
        ({"y": (np.array(["2024-01-01"], "datetime64[D]"), [0])}, "timedelta64"),
    ],
)
def test_bad_columns(columns, cause):
    with pytest.raises(fs.InputError, match=cause):
        fs.Log(columns)


def test_names():
    assert lists(LOG["T1"]) == lists(LOG["T1 [degC]"])
    assert "T1" in LOG and "U" not in LOG and 0 not in LOG and LOG.get("v") is None
    with pytest.raises(KeyError, match=r"^The log has no column 'v'. Valid: 'T1 \[degC\]', 'u'"):
        LOG["v"]
    twice = fs.Log({"T (K)": ([0], [1]), "T (C)": ([0], [2])})
    assert "T" not in twice
    with pytest.raises(fs.InputError, match="several"):
        twice["T"]


def test_a_cut_keeps_its_times_and_the_rows_outside():
    cut = LOG.between(0.5, 2)
    assert (LOG.start, LOG.end, cut.start, cut.end) == (0, 9, 0.5, 2)
    assert lists(cut["u"]) == [[2, 2], [0, 1]]
    assert lists(cut.between(0, 1).uncut("T1")) == lists(LOG["T1"])
    assert cut.between(0, np.inf) == cut != LOG
    assert LOG.between(4, np.inf).end == 9 and lists(LOG.between(4, np.inf)["T1"]) == [[], []]
    for window, cause in {(2, 1): "t0 < t1", (10, 11): "no row", (np.nan, 1): "finite"}.items():
        with pytest.raises(fs.InputError, match=cause):
            LOG.between(*window)


def test_joins():
    other = fs.Log({"air": ([0, 1, 5], [1, 2, 3])})
    joined = LOG.between(1, 9) | other.between(0, 4)
    assert [*joined] == ["T1 [degC]", "u", "air"] and (joined.start, joined.end) == (1, 4)
    assert lists(joined["air"]) == [[1], [2]] and LOG | LOG == LOG
    with pytest.raises(fs.InputError, match="Both logs have a column 'u'"):
        LOG | fs.Log({"u": ([0], [0])})
    with pytest.raises(fs.InputError, match="do not overlap"):
        LOG.between(0, 1) | other.between(2, 6)


def test_joining_logs_that_start_on_different_dates_warns():
    a, b = (fs.Log({n: ([0], [1])}, origin=datetime(2024, 1, d)) for n, d in (("a", 1), ("b", 2)))
    with pytest.warns(fs.SdreWarning, match="different dates"):
        a | b


def test_it_is_read_only_even_after_a_pickle():
    cut = LOG.between(1, 2)
    copy = pickle.loads(pickle.dumps(cut))
    assert copy == cut and copy.start == 1
    assert not any(a.flags.writeable for a in (*LOG["u"], *copy["u"], *copy.uncut("u")))
    with pytest.raises(AttributeError):
        copy.start = 0
