"""The kernels are compiled once, and nothing needs them."""

import os
import subprocess
import sys

import pytest

from fem_sdre.support import native

SCRIPT = """
import numpy as np
from fem_sdre.linalg.kernels import library
from fem_sdre.riccati.dense.solvers import WarmRiccati
one = np.ones((1, 1))
print(library() is not None, WarmRiccati(1e-12, 2 * one).solve(one, one, one)[0, 0])
"""


def uses_kernels(**variables):
    variables = {"FEM_SDRE_KERNELS": "1"} | {key: str(value) for key, value in variables.items()}
    line, env = [sys.executable, "-c", SCRIPT], os.environ | variables
    done = subprocess.run(line, env=env, capture_output=True, text=True, check=True)
    used, root = done.stdout.split()
    assert float(root) == pytest.approx(1 + 2**0.5) and not done.stderr
    return used == "True"


@pytest.mark.skipif(not native.has_avx2(), reason="the kernels need AVX2")
def test_the_compiler_is_needed_only_once(tmp_path):
    assert not uses_kernels(XDG_CACHE_HOME=tmp_path, CC=tmp_path / "no compiler")
    assert uses_kernels(XDG_CACHE_HOME=tmp_path)
    assert uses_kernels(XDG_CACHE_HOME=tmp_path, CC="false")
    assert not uses_kernels(XDG_CACHE_HOME=tmp_path, FEM_SDRE_KERNELS=0)
    (library,) = (tmp_path / "fem_sdre").iterdir()
    library.write_text("damaged")
    assert uses_kernels(XDG_CACHE_HOME=tmp_path)


def test_numpy_serves_where_the_cache_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert not uses_kernels(XDG_CACHE_HOME=tmp_path / "file")
