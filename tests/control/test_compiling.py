"""On a computer with an empty cache, a controller compiles before its first step."""

import pickle

import pytest
from support import ROOT

import fem_sdre as fs
from fem_sdre.linalg import kernels


@pytest.mark.parametrize("law", ["sdre", "optimal"])
@pytest.mark.parametrize("unpickled", [False, True])
def test_no_step_asks_for_the_compiler(monkeypatch, law, unpickled):
    model = fs.load_model(ROOT / "tests" / "fixtures" / "rod-v1.npz")
    controller = fs.Controller(model, sensors=5, sensor_noise=0.01, law=law)
    saved = pickle.dumps(controller)
    kernels._loaded.cache_clear()
    if unpickled:
        controller = pickle.loads(saved)
    else:
        controller = fs.Controller(model, sensors=5, sensor_noise=0.01, law=law)
    monkeypatch.setattr(kernels, "load", lambda *_: pytest.fail("a step compiles"))
    for k in range(4):
        controller.step([0.01 * (k + 1)] * 5)
