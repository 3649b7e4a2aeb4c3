"""Seeded fuzzing: damage gives a log or an InputError, and a change of style changes nothing."""

import random
from datetime import datetime, timedelta

import numpy as np
import pytest

import fem_sdre as fs

SEEDS = [
    "Run 1\ntime,a,b\ns,K,V\n0,1.5,2\n1,,3e2\n2,valve open,\n3,4.5,5\nTotal,6,310\n",
    "Datum;Zeit;a\n31.12.2023;23:59:58;1,5\n31.12.2023;23:59:59;1.002,5\n01.01.2024;00:00:00;3\n",
    "# time (d), head (m)\n0.1 -0.04\n0.25 -0.08\n0.5 NaN\n1 -0.2",
    '"t","a","t","b"\n"1/2/24 1:00 PM",1,"1/2/24 1:01 PM",2\n"1/2/24 2:00 PM",3,,\n',
    "time\ta\n2024-03-31T01:59:00+01:00\t1\n2024-03-31T03:00:00.5+02:00\t2\n",
    "23:59:58 1 2\n23:59:59 2 3\n00:00:00 3 4\n",
]
PIECES = [*',;\t |"\n\r#%:/.-+eD019\0é−²٣', "", "NaN", "1e999", "1e308", "PM", "time", "sep=;\n"]
PIECES += ["9999-12-31", "0000-00-00", "Jan", "12:00", "\n\n", '""', "0,1,2\n"]
OPTIONS = [{}, {}, {}, {"time": 1}, {"columns": {"y": 1}}, {"time": {"a": 0}}, {"decimal": ","}]


def damaged(rng):
    text = rng.choice(SEEDS)
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        at = rng.randrange(len(text) + 1)
        piece = rng.choice([*PIECES, text[rng.randrange(len(text) + 1) :][:20]])
        text = text[:at] + piece + text[at + rng.choice([0, 0, 1, 1, 3, 30]) :]
    data = text.encode(rng.choice(["utf-8"] * 5 + ["utf-16", "cp1252"]), "replace")
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_damage_gives_a_log_or_an_input_error(tmp_path, seed):
    rng, path, logs = random.Random(seed), tmp_path / "log", 0
    for _ in range(2000):
        path.write_bytes(damaged(rng))
        try:
            log = fs.read_log(path, **rng.choice(OPTIONS))
        except fs.InputError:
            continue
        logs += 1
        for times, values in log.values():
            assert len(times) and np.isfinite([times, values]).all()
    assert logs > 200


def test_random_styles_give_the_numbers_that_were_written(tmp_path):
    rng, path = random.Random(0), tmp_path / "log"
    for _ in range(300):
        delimiter, mark = rng.choice([",.", ";.", ";,", "\t.", "\t,", " .", " ,"])
        style = rng.choice([None, "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S", "%I:%M:%S %p"])
        form, blank = rng.choice(["{:.2f}", "{:.6e}"]), rng.choice(["NaN", "", "#N/A", "---"])
        names = ["a", "b", "c"][: rng.randint(1, 3)]
        header = delimiter.join(["time", *names])
        lines, expected = [], {name: ([], []) for name in names}
        for row in range(rng.randint(4, 30)):
            now = datetime(2023, 12, 31, 23, 55) + timedelta(seconds=30 * row)
            cells = [now.strftime(style) if style else str(30 * row)]
            for name in names:
                value = rng.randint(-200_000, 200_000) / 100
                if row > 2 and rng.random() < 0.2:
                    cells.append(blank or "NaN" * (delimiter == " "))
                    continue
                cells.append(form.format(value).replace(".", mark))
                expected[name][0].append(30 * row)
                expected[name][1].append(value)
            lines.append(delimiter.join(cells))
            if rng.random() < 0.1:
                lines.append(rng.choice(["", "# ok", header, f"{cells[0]}{delimiter}door opened"]))
        title = rng.choice([[], ["Test rig", ""], ["# Exported: 2024-01-01"]])
        text = rng.choice(["\n", "\r\n", "\r"]).join([*title, header, *lines, ""])
        path.write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        assert fs.read_log(path) == fs.Log(expected), text
