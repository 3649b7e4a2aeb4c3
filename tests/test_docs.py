"""Runs the examples of the README and the manual, in the order of each page.

A ``python`` block is executed, or saved if its first line is ``# name.py``. Each line of a
``console`` block is a command. ``sh`` blocks install or take long, and are left alone.
"""

import re

import pytest
from support import ROOT, examples, run_examples

from fem_sdre.cli.arguments import parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for folder in ("meshes", "scenarios"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    assert run_examples(page, cli)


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
