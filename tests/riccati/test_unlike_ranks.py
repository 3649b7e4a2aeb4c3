"""Ranks whose dense decompositions differ still give the serial answers."""

import json

import pytest
from support import ROOT, python
from unlike_ranks import answers


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fem_sdre.SdreWarning")
def test_ranks_on_unlike_processors_agree_with_one(monkeypatch):
    monkeypatch.setenv("MPIEXEC_TIMEOUT", "300")  # ranks that branch apart would wait for ever
    done = python(ROOT / "tests" / "unlike_ranks.py", ranks=2)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(answers(), rel=1e-5)
