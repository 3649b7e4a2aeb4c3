"""Each scenario on a small mesh, with its numbers checked."""

import json

import pytest
from support import ROOT, python

import fem_sdre as fs

pytestmark = pytest.mark.slow
SCENARIOS = ROOT / "scenarios"


def scenario(name, folder, figures, ranks=1):
    done = python(SCENARIOS / f"{name}.py", "--cells", 20, "--out", folder, ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert len(list(folder.glob("*.png"))) == done.stdout.count("Saved") == figures
    return json.loads((folder / "tables.json").read_text())


def test_allen_cahn_control_on_two_ranks(tmp_path):
    costs = scenario("allen_cahn_control", tmp_path, 1, ranks=2)["Costs"]
    exact = fs.run(fs.allen_cahn(20, grid="paper"), controller="full", known=True).cost
    assert costs["Algorithm 1"]["cost"] == pytest.approx(exact, rel=1e-6)
    assert costs["Algorithm 2"]["cost"] == pytest.approx(exact, rel=1e-4)
    assert costs["uncontrolled"]["decay"] > 2 and costs["Algorithm 1"]["decay"] < 0.01


def test_snapshot_study(tmp_path):
    tables = scenario("snapshot_study", tmp_path, 1)
    for kind in ("sdre", "lqr", "lqr+adjoint"):
        assert tables[kind]["rank 10"]["E"] < 1e-3 * tables[kind]["rank 2"]["E"]
        assert tables[kind]["rank 10"]["E_J"] < 1e-6
    assert tables["uncontrolled"]["rank 6"]["E"] > 10 * tables["lqr"]["rank 6"]["E"]


@pytest.mark.parametrize("number", [1, 2])
def test_the_papers_tests(tmp_path, number):
    tables = scenario(f"paper_test_{number}", tmp_path, 5)
    estimates = tables["Parameters"]
    costs = {name: row["cost"] for name, row in tables["Costs and online times"].items()}
    for name in ("Algorithm 3", "Algorithm 4"):
        assert estimates[name] == pytest.approx(estimates["true"], rel=2e-3)
        assert estimates[f"{name}, noisy"] == pytest.approx(estimates["true"], rel=0.06)
        assert costs["Algorithm 1"] < costs[name] < costs["uncontrolled"] / 3
        assert costs[f"{name}, noisy"] == pytest.approx(costs["Algorithm 4"], rel=0.02)


@pytest.mark.parametrize(
    ("name", "truth"),
    [("bracket", {"heating": 9, "cooling": 0.3}), ("reactor", {"flow": 0.5, "reaction": 7})],
)
def test_the_shipped_geometries(summary, name, truth):
    path = SCENARIOS / f"{name}.py"
    found, full = summary("run", path), summary("run", path, "--controller", "full")
    assert found["decay"] < 0.01 and found["cost"] == pytest.approx(full["cost"], rel=1e-3)
    assert {k: found["parameters"][k]["mean"] for k in truth} == pytest.approx(truth, rel=1e-3)
    assert found["warnings"] == []
