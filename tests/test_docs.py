"""Runs the examples of the README and the manual, in the order of each page.

A ``python`` block is executed, or saved if its first line is ``# name.py``. Each line of a
``console`` block is a command. ``sh`` blocks install or take long, and are left alone.
"""

import re
import shlex

import pytest
from support import ROOT

from fem_sdre.cli.arguments import parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|console)\n(.*?)^```", page.read_text(), flags=re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for folder in ("meshes", "scenarios"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    namespace = {}
    for language, code in examples(page):
        if language == "console":
            for line in code.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                status, _, err = cli(*arguments)
                assert (program, status) == ("fem-sdre", 0), err
        elif name := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / name[1]).write_text(code)
        else:
            exec(compile(code, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_option_is_in_the_manual(capsys):
    with pytest.raises(SystemExit):
        parser().parse_args(["run", "--help"])
    options = set(re.findall(r"--[a-z][a-z-]+", capsys.readouterr().out)) - {"--help"}
    assert len(options) > 15
    assert options <= set(re.findall(r"--[a-z][a-z-]+", (ROOT / "docs" / "command.md").read_text()))
