"""Several ranks give the serial answer, and fail together."""

import json

import pytest
from on_ranks import answers
from support import ROOT, python


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    return folder, answers(folder, folder)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_give_the_serial_answers(serial, tmp_path, cli, ranks):
    done = python(ROOT / "tests" / "on_ranks.py", tmp_path, serial[0], ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(serial[1], rel=1e-6)
    status, out, _ = cli(
        "run", "allen-cahn", "--set", "cells=16", "--model", tmp_path / "model", "--json"
    )
    assert json.loads(out)["cost"] == pytest.approx(serial[1]["reduced"], rel=1e-6)
    assert len((tmp_path / "out" / "history.csv").read_text().splitlines()) == 122


ONE_RANK = "    from mpi4py import MPI\n    1 / (MPI.COMM_WORLD.rank - 1)\n    return fs"


@pytest.mark.parametrize(
    ("old", "new", "status", "phrase"),
    [
        ("fs.unit_square(cells)", 'fs.read_mesh("absent.msh")', 2, "No such file"),
        ("0.2 * np.sin", "np.sqrt(x[0] + x[1] - 0.2) * np.sin", 2, "not finite"),
        ("    return fs", ONE_RANK, 2, "ZeroDivisionError"),
        ('"cubic": -11', '"cubic": 300', 1, "Newton"),
    ],
)
def test_a_failure_ends_all_ranks_with_one_message(problem_file, old, new, status, phrase):
    done = python(
        "-m", "fem_sdre", "run", problem_file((old, new)), "--controller", "none", ranks=2
    )
    assert done.returncode == status
    assert done.stderr.count(phrase) == 1 and "Traceback" not in done.stderr


def test_a_scripts_error_on_one_rank_ends_the_others():
    script = "import fem_sdre as fs; p = fs.allen_cahn(8); 1 / p.mesh.comm.rank; fs.run(p)"
    done = python("-c", script, ranks=2)
    assert done.returncode != 0 and "ZeroDivisionError" in done.stderr
