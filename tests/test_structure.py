"""Imports point one way, and the public API is what it says."""

import ast
import inspect

import pytest
from support import ROOT, python

import fem_sdre as fs

PACKAGE = ROOT / "fem_sdre"
MAY_IMPORT = {
    "core": set(),
    "reduced": {"core"},
    "loop": {"core", "reduced"},
    "problem": {"core"},
    "full": {"core", "reduced", "problem"},
    "reduction": {"core", "reduced", "loop", "problem", "full"},
    "report": {"core", "loop", "full"},
    "options": {"core", "loop"},
    "lqr": {"core", "reduced", "full"},
    "offline": {"core", "reduced", "problem", "full", "reduction", "options"},
    "online": {
        "core",
        "reduced",
        "loop",
        "problem",
        "full",
        "reduction",
        "report",
        "options",
        "offline",
    },
    "arguments": {"core", "options"},
    "cli": {"core", "problem", "report", "offline", "online", "arguments"},
    "__main__": {"cli"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    order = list(MAY_IMPORT)
    assert all(order.index(b) < order.index(a) for a in order for b in MAY_IMPORT[a])
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        used = {name.split(".")[1] for name in imports(path) if name.startswith("fem_sdre.")}
        if layer != "__init__":
            assert used <= MAY_IMPORT[layer] | {layer, "__version__"}, path


def test_scenarios_use_the_public_api_alone():
    for path in (ROOT / "scenarios").glob("*.py"):
        assert not [name for name in imports(path) if name.startswith("fem_sdre.")], path


@pytest.mark.parametrize("name", fs.__all__)
def test_each_public_name_is_documented(name):
    assert len(inspect.getdoc(getattr(fs, name))) > 30
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()


def test_the_lazy_names_are_the_public_ones():
    assert sorted(fs._HOME) == sorted(fs.__all__)


def test_without_fenics_the_command_says_how_to_get_it():
    script = (
        "import sys; sys.modules['dolfinx'] = sys.modules['mpi4py'] = None\n"
        "from fem_sdre.cli import main; sys.exit(main(['run', 'allen-cahn']))"
    )
    done = python("-c", script)
    assert done.returncode == 2 and "conda install" in done.stderr and "[wheels]" in done.stderr
