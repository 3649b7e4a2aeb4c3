"""The command's answers to bad input and to numerical failure."""

import json

import pytest
from support import ROOT, python

MESH = "mesh=fs.unit_square(cells)"
CUBIC = "coefficient=lambda y: y**2"
OUTPUT = "fs.Box((0.375, 0.375), (0.625, 0.625))"


def refusal(cli, *arguments, status=2):
    found, out, err = cli(*arguments)
    assert (found, out) == (status, ""), err
    assert err.count("error:") == 1 and "Traceback" not in err
    if status == 2:
        assert err.startswith("error:"), "no work should have begun"
    return err


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("missing.py", "allen-cahn, advection"),
        (".", "Is a directory"),
        ("allen-cahn --set size=3", "Valid: cells, amplitude, grid"),
        ("allen-cahn --set cells", "NAME=VALUE"),
        ("allen-cahn --set cells=many", "whole number"),
        ("allen-cahn --set grid=hex", "Valid: unit, paper"),
        ("allen-cahn --set amplitude=nan", "finite"),
        ("allen-cahn --set cells=1000000", "too large for the memory"),
        ("allen-cahn --controller pid", "reduced"),
        ("allen-cahn --frobnicate", "unrecognized"),
        ("allen-cahn --rank 0", "at least 1"),
        ("allen-cahn --sensors 0", "at least 1"),
        ("allen-cahn --sensors 99999", "do not fit"),
        ("allen-cahn --sensor-noise -1", "positive"),
        ("allen-cahn --sensor-noise nan", "finite"),
        ("allen-cahn --max-input 0", "positive"),
        ("allen-cahn --forgetting 2", "(0, 1]"),
        ("allen-cahn --seed -1", "at least 0"),
        ("allen-cahn --hold gain --sensors 3", "hold the input"),
        ("allen-cahn --regression weak --regressor-noise 0.03", "strong"),
        ("allen-cahn --regression strong --sensors 3", "whole state"),
        ("allen-cahn --model missing.npz", "Cannot read the model"),
        ("allen-cahn --model a.npz --rank 3", "leave out rank"),
        ("allen-cahn --out /dev/null/results", "Cannot write"),
    ],
)
def test_bad_options(cli, arguments, phrase):
    assert phrase in refusal(cli, "run", *arguments.split())


@pytest.mark.parametrize(
    ("old", "new", "phrase"),
    [
        (MESH, 'mesh=fs.read_mesh("absent.msh")', "No such file"),
        (MESH, 'mesh="square.msh"', "read_mesh"),
        (OUTPUT, 'fs.Group("inlet")', "unknown group 'inlet'"),
        (OUTPUT, "fs.Box((2, 2), (3, 3))", "covers no cell of the mesh, which spans [0, 1] x"),
        (OUTPUT, "fs.Box((0, 0), (0, 1))", "held at zero"),
        (OUTPUT, "fs.Box((0, 0, 0), (1, 1, 1))", "2 coordinate"),
        (OUTPUT, "fs.Box((1, 1), (0, 0))", "reversed"),
        (OUTPUT, f"{OUTPUT} | fs.Boundary()", "all cells or all facets"),
        ('bounds={"growth"', 'bounds={"grwth"', "Valid: diffusion, growth, cubic"),
        ('{"diffusion": 0.5,', '{"diffusion": 0.5, "drag": 1,', "'drag'"),
        ('"diffusion": 0.5,', "", "needs a value"),
        ('"growth": 11,', "", "true value of growth"),
        ('"growth": 11', '"growth": float("inf")', "finite"),
        ("(0, 15)", "(15, 0)", "reversed"),
        ("lambda u, v: u * v)", "lambda u, v: u * v * v)", "linear in v"),
        ("lambda u, v: u * v)", "lambda u, v: u)", "linear in v"),
        ("lambda u, v: u * v)", "lambda u, v: u * (1 + v))", "linear in v"),
        ("lambda u, v: u * v)", "lambda u, v: grad(u) * v)", "scalar"),
        (CUBIC, "coefficient=lambda y: np.exp(y)", "line 13"),
        (CUBIC, "coefficient=lambda y: 1 / y", "not finite at y = 0"),
        (CUBIC, "coefficient=lambda y: y.dx(0).dx(0)", "second derivative"),
        (CUBIC, 'coefficient=lambda y: __import__("ufl").bessel_J(0, y)', "BesselJ"),
        ("control_weight=0.05", "control_weight=0", "positive definite"),
        ("control_weight=0.05", "control_weight=[1, 2]", "1 input"),
        ("0.2 * np.sin", "np.nan * np.sin", "not finite"),
        ("0.2 * np.sin(np.pi * x[0])", "x", "one real number"),
        ("0.2 * np.sin", "height * np.sin", "NameError: name 'height' is not defined\n  in "),
        ("dt=0.025", "dt=0", "time step"),
        ("dt=0.025", "dt=4", "time step"),
        ("t_end=3", "t_end=3, degree=3", "1 or 2"),
        ("t_end=3", "t_end=3, colour=1", "line 8: return fs.Problem("),
        ("def problem(", "def problem((", "SyntaxError"),
        ("def problem(", "def other(", "must define a function problem"),
        ("import numpy as np", "import nothing_of_the_kind", "line 1: import nothing_of"),
    ],
)
def test_bad_problem_files(cli, problem_file, old, new, phrase):
    assert phrase in refusal(cli, "run", problem_file((old, new)))


def test_an_unknown_group_lists_the_valid_ones(cli, problem_file):
    mesh = f"mesh=fs.read_mesh({str(ROOT / 'meshes' / 'bracket.msh')!r})"
    err = refusal(cli, "run", problem_file((MESH, mesh), (OUTPUT, 'fs.Group("chips")')))
    assert "'chip' (tag 2, dimension 2)" in err and "'bolt'" in err


@pytest.mark.parametrize(
    ("old", "new", "options", "phrases"),
    [
        (
            '"growth": 11, "cubic": -11',
            '"growth": 25, "cubic": 0',
            "--controller none",
            ["blew up"],
        ),
        ('"cubic": -11', '"cubic": 300', "--controller none", ["Newton", "smaller dt"]),
        ('"cubic": -11', '"cubic": 300', "", ["Newton"]),
        ('"diffusion": 0.5', '"diffusion": 0.2', "", ["cannot be stabilised", "Add an actuator"]),
        ('"diffusion": 0.5', '"diffusion": 0.2', "--controller full --known", ["out of the act"]),
    ],
)
def test_numerical_failures(cli, problem_file, old, new, options, phrases):
    err = refusal(cli, "run", problem_file((old, new)), *options.split(), status=1)
    assert "t = " in err and all(phrase in err for phrase in phrases)


@pytest.mark.parametrize("options", ["", "--controller full --regression strong", "--sensors 3"])
def test_a_zero_initial_state_is_a_valid_run(summary, options):
    found = summary(
        "run", "allen-cahn", "--set", "cells=12", "--set", "amplitude=0", *options.split()
    )
    assert (found["cost"], found["decay"]) == (0, 0)
    assert any("nothing could be learnt" in message for message in found["warnings"])


def test_json_is_all_that_reaches_standard_output(summary, problem_file):
    path = problem_file(("    return fs", '    print("hello")\n    return fs'))
    assert summary("run", path, "--controller", "none")["rank"] is None


def test_the_table_and_the_progress(cli):
    status, out, err = cli("run", "allen-cahn", "--set", "cells=12")
    assert status == 0 and "cubic" in out and "cost" in out and "Snapshots" in err


def test_petsc_options_choose_the_solvers(summary):
    arguments = ["run", "advection", "--set", "cells=20", "--controller", "full", "--known"]
    options = ["-sdre_step_pc_type", "gamg", "-sdre_riccati_pc_type", "ilu"]
    options += ["-sdre_riccati_ksp_view"]
    done = python("-m", "fem_sdre", *arguments, *options)
    assert done.returncode == 0 and "type: ilu" in done.stdout, done.stderr
    assert f"{summary(*arguments)['cost']:.6g}" in done.stdout
    done = python("-m", "fem_sdre", *arguments, "-sdre_step_pc_type", "magic")
    assert done.returncode == 2 and "magic" in done.stderr and "Traceback" not in done.stderr


def test_a_problem_file_in_another_encoding_is_refused(cli, tmp_path):
    (path := tmp_path / "problem.py").write_text("import fem_sdre", "utf-16")
    assert "UTF-16" in refusal(cli, "run", path)


@pytest.mark.parametrize("ranks", [1, 2])
def test_petscs_own_reports_leave_the_json_whole(ranks):
    run = ["-m", "fem_sdre", "run", "allen-cahn", "--set", "cells=8", "--controller", "none"]
    done = python(*run, "--json", "-log_view", "-sdre_riccati_pc_type", "gamg", ranks=ranks)
    assert done.returncode == 0 and json.loads(done.stdout)["complete"]
    assert "MatMult" in done.stderr and "sdre_riccati_pc_type" in done.stderr
    assert "PETSC ERROR" not in done.stderr


def test_options_that_petsc_cannot_start_with_are_named():
    done = python("-m", "fem_sdre", "run", "allen-cahn", "-options_file", "absent.txt")
    message = "error: PETSc could not start with the options -options_file absent.txt."
    assert done.returncode == 2 and done.stderr.splitlines()[-1] == message
    assert "conda install" not in done.stderr
