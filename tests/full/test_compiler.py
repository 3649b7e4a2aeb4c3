"""Form compilation after a compiler was killed."""

import pytest
from support import python

COMPILE = """
import fem_sdre as fs, ufl
from fem_sdre.full.compiler import compile_form
from dolfinx import fem
mesh = fs.unit_square(2)
print(round(mesh.comm.allreduce(fem.assemble_scalar(compile_form(3 * ufl.dx(mesh), "3"))), 9))
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_killed_compilers_claim_is_taken_over(tmp_path, monkeypatch, ranks):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    kill = "import os, cffi; cffi.FFI.compile = lambda *a, **k: os.kill(os.getpid(), 9)\n"
    assert python("-c", kill + COMPILE).returncode == -9
    assert list(tmp_path.glob("*/*.c")) and not list(tmp_path.glob("*/*.cached"))
    done = python("-c", COMPILE, ranks=ranks)
    assert done.returncode == 0 and done.stdout.count("3.0") == ranks, done.stderr
