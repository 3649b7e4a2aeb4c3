"""Paths, processes and small problems that several test files use."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
from hypothesis import settings, strategies as st
from ufl import grad, inner

import fem_sdre as fs

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
EXAMPLE = ROOT / "scenarios" / "two_patches.py"

DIFFUSION = fs.Term("diffusion", lambda u, v: -inner(grad(u), grad(v)))
GROWTH = fs.Term("growth", lambda u, v: u * v)
CUBIC = fs.Term("cubic", lambda u, v: u * v, coefficient=lambda y: y**2)

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**32 - 1)


def command_line(*arguments, ranks=1):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpirun", path=path), "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, sys.executable, *arguments)]


def python(*arguments, ranks=1, cwd=None):
    """Other tests share the cores, so waiting ranks are told to sleep."""
    patient = {
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "300",
    }
    line = command_line(*arguments, ranks=ranks)
    return subprocess.run(
        line, capture_output=True, text=True, timeout=600, cwd=cwd, env=os.environ | patient
    )


def examples(page):
    return re.findall(r"^```(python|console)\n(.*?)^```", page.read_text(), flags=re.S | re.M)


def run_examples(page, cli):
    """In the working directory. Returns how many there were."""
    namespace = {}
    for language, code in examples(page):
        if language == "console":
            for line in code.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                status, _, err = cli(*arguments)
                assert (program, status) == ("fem-sdre", 0), err
        elif name := re.match(r"# (\w+\.py)\n", code):
            Path(name[1]).write_text(code)
        else:
            exec(compile(code, page.name, "exec"), namespace)
    return len(examples(page))


def errors(result, problem):
    """The relative error of each final estimate."""
    return abs(result.means[-1] / problem.values(result.times[-1]) - 1)


def relative(value, reference):
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


def to_scipy(matrix):
    starts, columns, values = matrix.mat.getValuesCSR()
    return scipy.sparse.csr_array((values, columns, starts))


def scenario(name, **settings):
    return runpy.run_path(ROOT / "scenarios" / f"{name}.py")["problem"](**settings)


def unit_mesh(shape, cells):
    kind = getattr(dolfinx.mesh.CellType, shape)
    if shape == "interval":
        return dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    if shape in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, kind)
    return dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells, kind)


def rod(cells=40, **changes):
    """A 1D Allen-Cahn problem with one unstable mode."""
    arguments = {
        "mesh": unit_mesh("interval", cells),
        "terms": [DIFFUSION, GROWTH, CUBIC],
        "parameters": {"diffusion": 0.5, "growth": 6.0, "cubic": -6.0},
        "bounds": {"growth": (0, 10), "cubic": (-10, 0)},
        "actuators": [fs.Box(0.1, 0.4)],
        "outputs": [fs.Box(0.5, 0.8)],
        "control_weight": 0.05,
        "initial": lambda x: 0.3 * np.sin(np.pi * x[0]),
        "dt": 0.025,
        "t_end": 2,
    }
    return fs.Problem(**arguments | changes)
