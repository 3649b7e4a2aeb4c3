"""Parameters that enter nonlinearly, or have wide bounds, against independent plants."""

import pickle

import hard_rigs
import numpy as np
import pytest
import ufl
from hard_rigs import RIGS, SOURCE, HardRig, X, conduction
from rigs import BISTABLE
from support import ROOT, python

import fem_sdre as fs
from fem_sdre.estimation import refit

pytestmark = pytest.mark.filterwarnings("ignore::fem_sdre.SdreWarning")
slow = pytest.mark.slow
FAR = {"q": np.array([1.2]), "at": np.array([0.19])}


def scores(controller, truth):
    pairs = ((controller.parameters[name], mu[0]) for name, mu in truth.items())
    return np.array([(found.mean - mu) / found.std for found, mu in pairs])


def test_a_far_source_is_found_where_the_filter_alone_is_sure_and_wrong():
    refitting, plain = SOURCE.controller(), SOURCE.controller(refit=False)
    SOURCE.drive([refitting, plain], FAR)
    assert abs(scores(plain, FAR)).max() > 5
    assert abs(scores(refitting, FAR)).max() < 3
    assert refitting.parameters["at"].std < 0.01
    assert not refitting.warnings


@slow
@pytest.mark.parametrize("rig", [*RIGS.values(), hard_rigs.DECADES], ids=[*RIGS, "decades"])
def test_no_estimate_is_sure_and_wrong(rig):
    _, errors, stds = rig.study(range(500, 508))
    assert abs(errors / stds).max() < 4
    assert np.median(stds / np.ptp([*rig.bounds.values()], axis=1)) < 0.03


@slow
def test_thirty_conductivities_stay_as_wide_as_four_sensors_leave_them():
    controllers, errors, stds = hard_rigs.REGIONS.study(range(500, 503))
    assert (abs(errors) <= 1.96 * stds).mean() >= 0.9
    assert all("did not determine" in " ".join(c.warnings) for c in controllers)


def test_a_ratio_is_found_and_its_halves_are_named():
    rig = HardRig(
        [conduction(0.1), fs.Term("a", lambda y, v, *, b: y / b * v)],
        {"a": (1, 10), "b": (0.5, 10)},
        lambda y, mu: 0.1,
        lambda y, mu: mu["a"] / mu["b"] * y,
    )
    controller, truth = rig.controller(), {"a": np.array([9.0]), "b": np.array([4.5])}
    rig.drive([controller], truth)
    a, b = controller.parameters["a"], controller.parameters["b"]
    assert a.mean / b.mean == pytest.approx(2, rel=0.02)
    assert abs(scores(controller, truth)).max() < 3
    assert any(
        "cannot tell a and b apart: they fix only a * b^-1" in w for w in controller.warnings
    )


def test_a_mirror_image_that_fits_as_well_is_named():
    rig = HardRig(
        [
            conduction(0.1),
            fs.Term(None, lambda y, v, x, *, at: ufl.exp(-(((x[0] - at) / 0.08) ** 2)) * v),
        ],
        {"at": (0.09, 0.9)},
        lambda y, mu: 0.1,
        lambda y, mu: np.exp(-(((X - mu["at"]) / 0.08) ** 2)),
    )
    controller, truth = rig.controller(sensors=[0.5]), {"at": np.array([0.25])}
    rig.drive([controller], truth, points=[0.5])
    assert abs(scores(controller, truth)).max() < 3
    assert any("A second minimum" in w for w in controller.warnings)


def test_a_pickle_takes_up_a_search_at_any_sample():
    class Repickled:
        inner = SOURCE.controller()

        def step(self, y):
            self.inner = pickle.loads(pickle.dumps(self.inner))
            return self.inner.step(y)

    whole, broken = SOURCE.controller(), Repickled()
    SOURCE.drive([whole], FAR, 25)
    SOURCE.drive([broken], FAR, 25)
    for name, estimate in whole.parameters.items():
        assert broken.inner.parameters[name] == pytest.approx(estimate, rel=1e-6)


@slow
def test_work_and_memory_are_bounded_and_refits_grow_rare(monkeypatch):
    replayed, counts, sizes = refit.replayed, [], []

    def counted(*arguments):
        counts[-1] += 1
        return replayed(*arguments)

    class Watched:
        inner = SOURCE.controller()

        def step(self, y):
            counts.append(0)
            if len(counts) % 320 == 0:
                sizes.append(len(pickle.dumps(self.inner)))
            return self.inner.step(y)

    monkeypatch.setattr(refit, "replayed", counted)
    watched = Watched()
    SOURCE.drive([watched], FAR, 1280)
    assert max(counts) == refit.WORK
    assert np.mean(counts[640:]) < 0.2 * np.mean(counts[:100])
    assert sizes[-1] < 1.2 * max(sizes[:2])
    assert abs(scores(watched.inner, FAR)).max() < 3


def test_few_narrow_factors_are_not_refitted(monkeypatch):
    monkeypatch.delattr(refit, "replayed")
    controller = fs.Controller(BISTABLE.model(), sensors=4, sensor_noise=0.01)
    assert np.isfinite([controller.step(np.full(4, 0.5)) for _ in range(8)]).all()


def test_a_bad_switch_is_refused():
    with pytest.raises(fs.InputError, match="refit must be True, False or None"):
        SOURCE.controller(refit="yes")


RANKS = """
import hard_rigs, fem_sdre as fs
problem = hard_rigs.SOURCE.problem(parameters={"q": 1.2, "at": 0.19}, t_end=1.6)
options = dict(sensors=hard_rigs.POINTS, sensor_noise=0.005, substeps=4, controller="optimal")
found = fs.run(problem, probing=0.02, forgetting=0.995, **options).parameters["at"]
if problem.comm.rank == 0:
    print(*found)
"""


@slow
def test_it_serves_the_optimal_law_with_forgetting_and_probing_on_two_ranks():
    mean, std = map(float, python("-c", RANKS, ranks=2, cwd=ROOT / "tests").stdout.split())
    assert abs(mean - 0.19) < 3 * std < 0.03
