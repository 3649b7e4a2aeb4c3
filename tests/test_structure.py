"""Imports point one way, and the public API is what it says."""

import ast
import inspect
import re

import pytest
from support import ROOT, python

import fem_sdre as fs

PACKAGE = ROOT / "fem_sdre"
ROOMS = [
    *("core", "riccati", "mesh", "problem", "full", "reduced", "offline", "estimation"),
    *("control", "report", "simulation", "cli"),
]
APART = {"mesh": {"riccati"}, "problem": {"riccati"}, "reduced": {"problem", "full"}}
APART |= {room: {"problem", "offline"} for room in ("estimation", "control")}
"""Earlier rooms that a room must do without."""


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_nothing_lies_outside_the_rooms():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py"}
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(ROOMS)


@pytest.mark.parametrize("room", ROOMS)
def test_imports_point_one_way(room):
    allowed = {*ROOMS[: ROOMS.index(room) + 1], "__version__"} - APART.get(room, set())
    for path in (PACKAGE / room).rglob("*.py"):
        used = {name.split(".")[1] for name in imports(path) if name.startswith("fem_sdre.")}
        assert used <= allowed, path


def test_the_tests_and_the_contributors_page_follow_the_rooms():
    assert {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")} == set(ROOMS)
    page = (ROOT / "docs" / "contributing.md").read_text()
    assert re.findall(r"^\| `(\w+)/`", page, re.M) == ROOMS


def test_scenarios_use_the_public_api_alone():
    for path in (ROOT / "scenarios").glob("*.py"):
        assert not [name for name in imports(path) if name.startswith("fem_sdre.")], path


@pytest.mark.parametrize("name", fs.__all__)
def test_each_public_name_is_documented(name):
    assert len(inspect.getdoc(getattr(fs, name))) > 30
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()


def test_type_checkers_see_the_names_that_are_loaded_lazily():
    typed = [name for name in imports(PACKAGE / "__init__.py") if name.startswith("fem_sdre.")]
    assert sorted(typed) == sorted(f"fem_sdre.{home}.{name}" for name, home in fs._HOME.items())


def test_without_fenics_the_command_says_how_to_get_it():
    script = (
        "import sys; sys.modules['dolfinx'] = sys.modules['mpi4py'] = None\n"
        "from fem_sdre.cli import main; sys.exit(main(['run', 'allen-cahn']))"
    )
    done = python("-c", script)
    assert done.returncode == 2 and "conda install" in done.stderr and "[wheels]" in done.stderr
