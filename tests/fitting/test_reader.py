"""A file gives the same log as a clean one, or a message with the line and the cause."""

import warnings
from datetime import UTC, datetime

import pytest

import fem_sdre as fs
from fem_sdre.fitting.logs.source import MAX_BYTES

CLEAN = "time,a,b\n0,1.5,-2\n10,2.5,1250.25\n20,3.5,4\n"
EXPECTED = {"a": [[0, 10, 20], [1.5, 2.5, 3.5]], "b": [[0, 10, 20], [-2, 1250.25, 4]]}
ROWS = CLEAN.partition("\n")[2]


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, encoding="utf-8", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        with warnings.catch_warnings():
            if not options.pop("doubtful", False):
                warnings.simplefilter("error")
            return fs.read_log(path, *arguments, **options)

    return read


def lists(log, names=None):
    return {name: [array.tolist() for array in log[name]] for name in names or log}


def among(line, text=CLEAN):
    """With `line` as line 3."""
    lines = text.split("\n")
    return "\n".join([*lines[:2], line, *lines[2:]])


def at(*times):
    return "time;a\n" + "".join(f"{time};{i}\n" for i, time in enumerate(times))


SAME = {
    **{f"delimiter {d!r}": CLEAN.replace(",", d) for d in (";", "\t", " ", "   ", "|", ", ")},
    **{f"commas, {d!r}": CLEAN.replace(",", d).replace(".", ",") for d in ";\t "},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", ",\n")},
    "no last line end": CLEAN.strip(),
    "padding": CLEAN + "\0" * 500,
    "hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted commas": 'time,a,b\n0,"1,5",-2\n10,"2,5","1.250,25"\n20,"3,5",4\n',
    "thousands": CLEAN.replace("1250.25", '"1,250.25"'),
    "thousands by spaces": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1\xa0250"),
    "minus and Fortran": CLEAN.replace("-", "\u2212").replace("2.5", "0.25D+01"),
    "units in cells": CLEAN.replace(".5,", ".5 °C,"),
    "titles": "Rig 3, run 2\n2024-01-05\nOperator,Ann,\nRate,10,10\n\n" + CLEAN,
    "dated title": "2024-01-05,12:00:00\n" + CLEAN,
    "numbers in the title": "2024,5,1\n" + CLEAN,
    "signs apart": CLEAN.replace("-2", "-  2").replace("3.5", "+ 3.5"),
    "summary": CLEAN + "\nDuration,20,20\n",
    "groups": "Clock,Left,Right\n" + CLEAN,
    "unit rows": "time,a,b\ns,furlong,W/m2\n,Avg,Avg\n" + ROWS,
    "units in headers": "time [s],a (deg C),b / K\n" + ROWS,
    "units and spaces": "time [s] a (deg C) b [K]\n" + ROWS.replace(",", " "),
    "commented header": "% made by hand\n% time, a, b\n" + ROWS.replace(",", " "),
    "aligned tabs": "time\ta\t\tb\n0\t1.5\t\t-2\n10\t\t2.5\t1250.25\n20\t3.5\t4\n",
    "comment": among('# 5,1,1 "odd'),
    "trailing comment": CLEAN.replace("-2", "-2 # start"),
    "repeated header": among("\ufefftime,a,b"),
    "event": among("5,valve 2 opened,"),
    "short event": among("5,restart"),
    "event without a time": among("*** paused for 5 min ***"),
    "event among spaces": among("5 pump 2 switched on", CLEAN.replace(",", " ")),
    "first row an event": "time,a,b\n0,started,\n" + ROWS,
    "remarks": 'time,a,b,note\n0,1.5,-2,"two\nlines"\n10,2.5,1250.25,"stray\n20,3.5,4,5" pipe\n',
    **{f"blank {b}": among(f"5,{b},{b}") for b in ("", "NAN", "#N/A", "---", "9.9E+37", "-inf")},
    "footer": CLEAN + ",,\nTotal,7.5,1252.25\nEnd of file\n",
    "cut-off row": CLEAN + "30,4",
    "cut-off exponent": CLEAN + "30,4.5,1e-",
    "newest first": "time,a,b\n" + "\n".join(ROWS.split()[::-1]),
    "second download": CLEAN + ROWS,
    "LabVIEW": "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2024/01/05\nTime\t10:00:00,5\n"
    "***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t3\t3\t\nDate\t2024/01/05\t2024/01/05\t\n"
    "Y_Unit_Label\tVolts\tVolts\t\nX_Dimension\tTime\tTime\t\nX0\t0,0E+0\t0,0E+0\t\n"
    "Delta_X\t10\t10\t\n***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n"
    + ROWS.replace(",", "\t").replace(".", ","),
    "date and time among spaces": "time a b\n2024-01-05 11:59:50 AM 1.5 -2\n"
    "2024-01-05 12:00:00 PM 2.5 1250.25\n2024-01-05 12:00:10 PM 3.5 4\n",
    "date and time apart": "Datum;Uhrzeit;a;b\n31.12.23;23:59:50;1,5;-2\n"
    "01.01.24;00:00:00;2,5;1250,25\n01.01.24;00:00:10;3,5;4\n",
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_as_a_clean_file(read, name):
    log = read(SAME[name])
    assert len(log) == 2 and lists(log, "ab") == EXPECTED


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    assert [*read(CLEAN.replace(",a", ",Tür °C"), encoding=encoding)] == ["Tür °C", "b"]


@pytest.mark.parametrize(("encoding", "header"), [("cp1251", "Ток"), ("cp932", "温度")])
def test_a_wanted_header_picks_the_code_page(read, encoding, header):
    log = read(CLEAN.replace(",a", f",{header}"), {"a": header}, encoding=encoding)
    assert lists(log)["a"] == EXPECTED["a"]


def test_campbell(read):
    log = read(
        '"TOA5","Mast","CR1000","1234","CR1000.Std.32","CPU:a.CR1","5678","Min"\n'
        '"TIMESTAMP","RECORD","T"\n"TS","RN","Deg C"\n"","","Avg"\n"2024-01-05 23:59:00",0,1.5\n'
        '"2024-01-05 24:00:00",1,"NAN"\n"2024-01-06 00:01:00.5",2,3\n'
    )
    assert lists(log)["T"] == [[0, 120.5], [1.5, 3]]
    assert log.origin == datetime(2024, 1, 5, 23, 59)


def test_hobo(read):
    text = (
        '"Plot Title: 99"\n"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 99)","Stopped"\n'
        "1,01/02/24 11:30:00 PM,4.5,\n2,01/02/24 11:45:00 PM,4.25,\n"
        "3,01/03/24 12:00:00 AM,4.0,\n4,01/03/24 12:00:07 AM,,Logged\n"
    )
    assert lists(read(text, {"T": "Temp"}, "Date Time"))["T"] == [[0, 900, 1800], [4.5, 4.25, 4]]
    with pytest.raises(fs.InputError, match="line 3.*time='Date Time, GMT-05:00'"):
        read(text)


def test_oscilloscopes(read):
    beside = "Record Length,3,,-0.1,5,\nSource,CH1,,0,6,\n,,,0.1,7,\n,,,0.2,8,\n,,,0.3,9,\n"
    assert lists(read(beside, {"v": 4}, 3))["v"] == [[-0.1, 0, 0.1, 0.2, 0.3], [5, 6, 7, 8, 9]]
    numbered = "x-axis,1,2\nsecond,Volt,Volt\n" + ROWS
    assert lists(read(numbered, {"a": "1", "b": "2"})) == EXPECTED


def test_positions_and_the_time_unit(read):
    assert lists(read(ROWS)) == lists(read("0,1,2\n0.0" + ROWS[1:]))
    assert lists(read(ROWS)) == {"1": EXPECTED["a"], "2": EXPECTED["b"]}
    assert lists(read(ROWS, {"y": 0}, 1, 60)) == {"y": [[90, 150, 210], [0, 10, 20]]}
    assert [*read("t,T,T\n" + ROWS)] == ["T (column 1)", "T (column 2)"]
    assert lists(read("t,heater\n0,ON\n1,off\n"))["heater"][1] == [1, 0]


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("t,a,b\n0,1,\n1,,5\n2,2,\n3,,6\n4,3,\n", 0),
        ("t,a,b\n0,1\n1,,5\n2,2\n3,,6\n4,3\n", 0),
        ("time,a,time,b\n0,1,1,5\n2,2,3,6\n4,3,,\n", 0),
        ("time_a,a,time_b,b\n0,1,1,5\n2,2,3,6\n4,3,,\n", 0),
        ("x,y,a,b\n0,1,1,5\n2,3,2,6\n4,NaN,3,NaN\n", {"a": "x", "b": 1}),
        ("t,a,t,b\n23:59:59,1,0:00:00,5\n0:00:01,2,0:00:02,6\n0:00:03,3,,\n", "t"),
    ],
)
def test_a_clock_for_each_column(read, text, time):
    assert lists(read(text, time=time)) == {"a": [[0, 2, 4], [1, 2, 3]], "b": [[1, 3], [5, 6]]}


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (("2024-02-28", "2024-03-01"), [0, 172800]),
        (("2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00"), [0, 60]),
        (("2024-10-27 02:59 CEST", "2024-10-27 02:00 CET"), [0, 60]),
        (("2024-01-01T00:00:00.000001Z", "2024-01-01T00:00:00.000002Z"), [0, 1e-6]),
        (("12/01/2024", "13/01/2024"), [0, 86400]),
        (("1/12/2024 1:00 PM", "1/13/2024 1:00 AM"), [0, 43200]),
        (("01/02/2024 10:00", "01/02/2024 10:01"), [0, 60]),
        (("01/02/2024 23:58", "01/02/2024 23:59", "02/02/2024 00:00"), [0, 60, 120]),
        (("31-Jan-2024 23:59:59", "01-Feb-2024 00:00:01"), [0, 2]),
        (("Fri Jan  5 10:00:00 2024", "Fri Jan  5 10:00:03 2024"), [0, 3]),
        (("20240105T100000", "20240105T100100"), [0, 60]),
        (("23:59:59,5", "00:00:00,5"), [0, 1]),
        (("00:00:01", "23:59:59", "23:59:58"), [0, 1, 3]),
        (("23:00:00", "49:00:00"), [0, 93600]),
        (("59:59.5", "00:00.5"), [0, 1]),
        (("0 days 23:00:00", "2 days 00:00:00"), [0, 90000]),
        ((0, 5, 5, 6), [0, 5, 5, 6]),
    ],
)
def test_times(read, times, seconds):
    assert read(at(*times))["a"][0] == pytest.approx(seconds, rel=1e-12)


def test_options_settle_what_is_ambiguous(read):
    dates = at("01/02/2024 00:00Z", "02/02/2024 00:00Z")
    assert read(dates, date_order="dmy").end == 86400
    assert read(dates, date_order="mdy").origin == datetime(2024, 1, 2, tzinfo=UTC)
    assert [read("0\t1,234\n", decimal=mark)["1"][1][0] for mark in ",."] == [1.234, 1234]
    assert read(at("10:00", "30:00").replace("time", "time (mm:ss)")).end == 1200


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (among("5,about 2,3"), "line 3: 'about 2' in column 'a' is not a number"),
        (among("5,warm,3"), "line 3: 'warm'"),
        (among("5,1_0,3"), "line 3: '1_0'"),
        (among("5,10²,3"), "line 3: '10²'"),
        (among("5,2 mV,3"), "line 3: '2 mV'"),
        ("t,a\n0,about 1\n1,2\n2,3\n", "line 2: 'about 1'"),
        ("t,a\n0,1\n1,2O.5\n2,3\n", "line 3: '2O.5'"),
        ("t,a\n0,1\n1,warm\n2,3\n", "line 3: 'warm'"),
        ("t,a\n0x,1\n1,2\n2,3\n", "line 2: '0x' is not a time"),
        ("t,a\n,1\n1,2\n2,3\n", "line 2: .*no time"),
        (among("5x,2,3"), "line 3: .*'5x' is not a time"),
        (among(",2,3"), "line 3: .*no time"),
        (among("5,2,5,3"), "line 3: the row has 4 cells"),
        ("time,a\n0,5,1,5\n1,5,2,5\n", "line 2: the row has 4 cells"),
        (among("5,2"), "line 3: the row has 2 of 3 cells"),
        (among("5,2").replace(",", " "), "line 3: the row has 2 of 3 cells"),
        (among("time,b,a"), "line 3: this header differs"),
        (among("# time,b,a"), "line 3: this header differs"),
        ("t\ta\n0\t998\n1\t1,002\n", "line 3: '1,002' .* ambiguous"),
        ("t;a\n0,5;1.002\n1,5;1.003\n", "line 2: '1.002' .* ambiguous"),
        ("t;a\n0;1,5\n1;2.5\n", "line 3: '2.5'"),
        (at("01/02/2024", "02/02/2024"), "line 3: .*date_order='dmy' or date_order='mdy'"),
        (at("2023-02-28", "2023-02-29"), "line 3: '2023-02-29' is not a date"),
        (at("10:00:00", "10:61:00"), "line 3: .*not a time of day"),
        (at("10:00", "30:00"), "line 3: .*mm:ss"),
        (at("2024-01-01 10:00Z", "2024-01-01 11:00"), "line 3: .*time zone"),
        (at(0, 1, 2, 0.5, 3), "line 5: the time goes backwards"),
        (at(*(f"2024-10-27 02:{m}" for m in (40, 50, "00", 10))), "line 4: .*daylight saving"),
        (",time,a\n0,0,1\n1,0.5,2\n", "line 2: .*time='time'"),
        ("time,a,time (min),b\n0,1,0,1\n1,1,2,1\n", "may be the clock"),
        ("time,a\n", "line 1: .*no rows"),
        ("", "is empty"),
        (b"PK\x03\x04abc", "workbook"),
        (bytes(range(256)), "not a text file"),
        ("1," * 60_000, "line 1: .*characters"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals(read, text, message):
    with pytest.raises(fs.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (at(*(f"2024-03-31 0{t}" for t in ("1:40", "1:50", "3:00", "3:10"))), "line 4: .*daylight"),
        (at(1.7e9, 1.7e9 + 1), "line 2: .*Unix"),
        (at("00:00", "00:30"), "line 2: .*mm:ss"),
        ("t,sensor,y\n0,A,1\n0,B,5\n1,A,2\n1,B,6\n", "line 3: .*different sensors"),
        ("t,a\n0,1\n1,-9999\n", "line 3: -9999"),
    ],
)
def test_doubts(read, text, message):
    with pytest.warns(fs.SdreWarning, match=message):
        assert read(text, doubtful=True).notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"y": "c"}}, "no column 'c'. Valid: 'time', 'a', 'b'"),
        ({"columns": {"y": 3}}, "positions are 0 to 2"),
        ({"columns": {"y": -1}}, "at least 0"),
        ({"columns": ["a"]}, "a dict"),
        ({"columns": {"y": 1}, "time": {"z": 0}}, "not in columns"),
        ({"time": 1.5}, "whole number"),
        ({"time_unit": 0}, "positive"),
        ({"decimal": ";"}, "decimal mark"),
        ({"date_order": "ydm"}, "dmy, mdy, ymd"),
    ],
)
def test_bad_arguments(read, options, message):
    with pytest.raises(fs.InputError, match=message):
        read(CLEAN, **options)


def test_a_column_that_is_not_wanted_may_hold_anything(read):
    assert lists(read(CLEAN.replace("-2", "2?"), {"a": "A"})) == {"a": EXPECTED["a"]}


def test_notes_count_what_was_dropped(read):
    assert read(CLEAN).notes == ()
    assert read(among("# wait\n5,door open,\n6,,1\ntime,a,b") + "30,1").notes == (
        "Comments skipped: 1 (line 3)",
        "Repeated header lines skipped: 1 (line 6)",
        "Cut-off last line dropped: 1 (line 9)",
        "Events and other rows without readings skipped: 1 (line 4)",
        "Gaps in column 'a': 1 (line 5)",
    )


def test_a_last_number_that_lacks_digits_was_cut_off(read):
    text = "".join(f"{i},{20 + i / 8:.3f}\n" for i in range(20))
    assert (read(text[:-1]).end, read(text[:-3]).end) == (19, 18)


def test_files_that_cannot_be_read(tmp_path):
    with open(tmp_path / "large", "wb") as file:
        file.truncate(MAX_BYTES + 1)
    for name, cause in {"large": "200 MB", "absent": "No such file", "": "directory"}.items():
        with pytest.raises(fs.InputError, match=cause):
            fs.read_log(tmp_path / name)
