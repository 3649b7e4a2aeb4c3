"""A full disk is one error, and the history stays. A limit on a file's size stands for the disk."""

import csv
import json

import pytest
from support import ROOT, python

SCRIPT = f"""
import resource, sys
sys.path.insert(0, {str(ROOT / "tests")!r})
from support import fs, rod
for name in sys.argv[2:]:
    cells, degree, room = map(int, name.split("-"))
    problem = rod(cells, degree=degree)
    def fill_disk(*_):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, -1))
    def progress(stage, done, total):
        if done == 2:
            fill_disk()
    try:
        fs.run(problem, controller="none", out=f"{{sys.argv[1]}}/{{name}}", progress=progress)
    except fs.InputError as error:
        sys.stdout.write(f"{{error}}\\n")
    resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
"""
CASES = {
    "400-1-100000": "fields.h5",
    "4-1-10000": "fields.h5",
    "400-2-5000": ".vtu",
    "4-2-4000": "history.csv",
    "4-2-30000": "report.png",
}
"""The cells, the degree and the bytes of room, and the file that meets the limit first."""


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_rank_gets_one_error_that_names_the_file(tmp_path, ranks):
    done = python("-c", SCRIPT, tmp_path, *CASES, ranks=ranks)
    assert done.returncode == 0 and not done.stderr, done.stderr
    for name, file in CASES.items():
        said = [line for line in done.stdout.splitlines() if f"/{name}/" in line]
        assert len(said) == ranks and all(s.endswith(f"{file}: File too large.") for s in said)
        summary = json.loads((tmp_path / name / "summary.json").read_text())
        assert summary["complete"] is False and summary["error"] in said
        text = (tmp_path / name / "history.csv").read_text()
        rows = list(csv.reader(text.splitlines()))
        assert len(rows) > 3 and len({len(row) for row in rows}) == 1 and text.endswith("\n")
