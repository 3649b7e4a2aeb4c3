"""Imports point one way, and the public API is what it says."""

import ast
import graphlib
import inspect
import re
from collections import Counter

import pytest
from support import ROOT, python

import fem_sdre as fs

PACKAGE = ROOT / "fem_sdre"
ROOMS = [
    *(
        "support",
        "linalg",
        "dynamics",
        "riccati",
        "rig",
        "planning",
        "mesh",
        "problem",
        "full",
        "reduced",
        "offline",
    ),
    *("estimation", "fitting", "control", "report", "simulation", "cli"),
]
APART = {"mesh": {"riccati"}, "problem": {"riccati"}, "reduced": {"problem", "full"}}
APART |= {room: {"problem", "offline"} for room in ("estimation", "control")}
"""Earlier rooms that a room must do without."""
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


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


@pytest.mark.parametrize(
    "start", ["estimation.ekf", "control.sdre", "control.mpc.law", "control.mpc.constrained"]
)
def test_the_filter_and_the_laws_know_only_the_system(start):
    """They may take types from the configuration and the estimator's protocol."""
    found = [f"fem_sdre.{start}"]
    for module in found:
        if not module.endswith(("estimation.configuration", "estimation.estimator")):
            found += modules_used_by(module) - {*found}
    assert not [name for name in found if name.split(".")[1:2] in (["reduced"], ["full"])]


def modules_used_by(module):
    """Also those that are imported in a function, or only for type checkers."""
    names = imports(MODULES[module])
    return {name if name in MODULES else name.rpartition(".")[0] for name in names} & {*MODULES}


def test_no_file_imports_in_a_circle():
    graph = {module: modules_used_by(module) - {"fem_sdre"} for module in MODULES}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(MODULES)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def foreign_private_names(source):
    """Those that it imports, or reads from an object without defining them itself."""
    nodes, own = [*ast.walk(ast.parse(source))], {"_replace", "_asdict", "_fields", "_getframe"}
    for node in nodes:
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            own |= {node.attr} if ast.unparse(node.value) == "self" else set()
        elif isinstance(node, ast.AnnAssign | ast.Assign):
            own |= {ast.unparse(t) for t in getattr(node, "targets", None) or [node.target]}
    read = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - own
    taken = {a.name for node in nodes if isinstance(node, ast.ImportFrom) for a in node.names}
    return {name for name in read | taken if is_private(name)}


def test_nothing_reads_another_modules_private_names():
    assert foreign_private_names("from a import _b\nc._d\nself._e = 1\nf._e") == {"_b", "_d"}
    found = {module: foreign_private_names(path.read_text()) for module, path in MODULES.items()}
    assert {module: names for module, names in found.items() if names} == {}


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in MODULES.values()]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == []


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


def test_without_fenics_the_command_says_how_to_get_it():
    script = (
        "import sys; sys.modules['dolfinx'] = sys.modules['mpi4py'] = None\n"
        "from fem_sdre.cli import main; sys.exit(main(['run', 'allen-cahn']))"
    )
    done = python("-c", script)
    assert done.returncode == 2 and "conda install" in done.stderr and "[wheels]" in done.stderr
