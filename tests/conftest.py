import json

import pytest
from support import DATA, EXAMPLE

from fem_sdre.cli import main
from fem_sdre.control.sdre import RiccatiLaw
from fem_sdre.linalg.kernels import library
from fem_sdre.support import native
from fem_sdre.support.threads import single_thread


@pytest.fixture(autouse=True, scope="session")
def one_thread_for_the_peers():
    with single_thread():
        yield


@pytest.fixture(params=[True, False], ids=["compiled", "numpy"])
def kernels(request, monkeypatch):
    """Runs a test with the compiled kernels, and without them."""
    if request.param and not native.has_avx2():
        pytest.skip("the kernels need AVX2")
    monkeypatch.setenv("FEM_SDRE_KERNELS", str(int(request.param)))
    assert (library() is not None) == request.param
    return request.param


@pytest.fixture
def continuous_gain(monkeypatch):
    """A held input gets the gain of continuous time, as it did in releases 1.0 and 1.1. So what
    they recorded still checks all else."""
    monkeypatch.setattr(RiccatiLaw, "_solved", lambda law, x, target: law.solver.gain(x, target))


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the public meshes and Riccati benchmarks are not in ../shared/data")
    return DATA


@pytest.fixture
def cli(capfd):
    """Runs the command in this process. Returns its status, its output and its errors."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capfd.readouterr()

    return call


@pytest.fixture
def summary(cli):
    def call(*arguments):
        status, out, err = cli(*arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    return call


@pytest.fixture
def problem_file(tmp_path):
    """Writes the example problem on 12 cells, with each (old, new) replacement made."""

    def write(*replacements):
        text = EXAMPLE.read_text().replace("cells: int = 64", "cells: int = 12")
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / "my problem.py"
        path.write_text(text)
        return path

    return write
