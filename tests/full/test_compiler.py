"""Form compilation with a cache that is damaged, busy, or left by a killed compiler."""

import os
import shutil
from pathlib import Path

import pytest
import ufl
from support import python

import fem_sdre as fs
from fem_sdre.full.compiler import compile_form, fem, jit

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


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache for this process."""
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path / "0", ""))
    return tmp_path / "0"


def area():
    mesh = fs.unit_square(2)
    return fem.assemble_scalar(compile_form(3 * ufl.dx(mesh), "3")) / 3


def overwrite(path):
    with open(path, "r+b") as stream:
        stream.seek(4096)
        stream.write(bytes(4096))


def cut_short(path):
    os.truncate(path, 6000)


DAMAGE = [
    {".so": cut_short},
    {".so": overwrite},
    {".so": Path.unlink},
    {".c": Path.unlink},
    {".checksum": Path.unlink, ".so": cut_short},
]


def test_a_damaged_entry_is_compiled_again_and_a_sound_one_is_not(cache, monkeypatch):
    """Each damage is done to a copy, since this process has the original in use."""
    assert area() == pytest.approx(1)
    for k, damage in enumerate([{}, {".checksum": Path.unlink}, *DAMAGE], start=1):
        copy = shutil.copytree(cache, cache.with_name(str(k)))
        for suffix, harm in damage.items():
            harm(*copy.glob(f"*{suffix}"))
        (marker,) = copy.glob("*.cached")
        marker.write_text("old")
        monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (copy, ""))
        assert area() == pytest.approx(1)
        assert (marker.read_text() != "old") == (damage in DAMAGE)


@pytest.mark.parametrize("variable", ["CC", "CFLAGS"])
def test_flags_from_the_environment_are_part_of_the_key(cache, monkeypatch, variable):
    area()
    monkeypatch.setenv(variable, os.environ.get(variable, "cc" * (variable == "CC")) + " -O1")
    assert area() == pytest.approx(1) and len(list(cache.glob("*.so"))) == 2


OWN_CACHES = """
import os, shutil, sys, threading
from pathlib import Path
from mpi4py import MPI
own = Path(sys.argv[1], f"node{MPI.COMM_WORLD.rank}")
os.environ["XDG_CACHE_HOME"] = str(own)
shutil.copytree(Path(sys.argv[1], "0"), own / "fenics")
if MPI.COMM_WORLD.rank:
    import fcntl
    (ready,) = own.glob("*/*.cached")
    ready.unlink()
    fcntl.flock(lock := open(own / "fenics" / "fem_sdre.lock"), fcntl.LOCK_SH)
    from ffcx.codegeneration import jit
    claim = jit.get_cached_module
    def neighbour_finishes_later(*arguments):
        threading.Timer(1.5, lambda: (ready.touch(), lock.close())).start()
        jit.get_cached_module = claim
        return claim(*arguments)
    jit.get_cached_module = neighbour_finishes_later
"""


def test_a_rank_with_a_cache_of_its_own_waits_for_a_neighbours_compiler(cache):
    area()
    done = python("-c", OWN_CACHES + COMPILE, cache.parent, ranks=2)
    assert done.returncode == 0 and done.stdout.count("3.0") == 2, done.stderr
    (marker,) = cache.parent.glob("node1/*/*.cached")
    assert not marker.read_text()  # a second compiler would have left its log there
