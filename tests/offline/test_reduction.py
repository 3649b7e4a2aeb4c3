"""POD, DEIM and the snapshot sets."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from hypothesis import given, strategies as st
from support import DIFFUSION, GROWTH, relative, rod, seeded, seeds

import fem_sdre as fs
from fem_sdre.dynamics.model import Target
from fem_sdre.dynamics.setting import Setting
from fem_sdre.full.model import FullModel
from fem_sdre.linalg.pivoted_qr import pivot_rows
from fem_sdre.offline.pod import IncrementalPod
from fem_sdre.offline.samples import draw_samples
from fem_sdre.support.ranks import SERIAL


@seeded
@given(seeds, st.integers(1, 50), st.integers(1, 90))
def test_incremental_pod_is_the_weighted_svd(seed, rank, count):
    random = np.random.default_rng(seed)
    weights = random.uniform(0.1, 1, 70)
    snapshots = random.standard_normal((70, rank)) * 0.8 ** np.arange(rank)
    snapshots = snapshots @ random.standard_normal((rank, count)) * random.lognormal(0, 3, count)
    pod = IncrementalPod(lambda x: weights * x, 70, SERIAL, 1e-11)
    for snapshot in snapshots.T:
        pod.add(snapshot)
    scaled = weights[:, None] ** 0.5 * snapshots
    exact = np.linalg.svd(scaled / np.linalg.norm(scaled, axis=0), compute_uv=False)
    assert pod.singular_values == pytest.approx(exact[: min(rank, count)], abs=1e-9)
    modes, coordinates = pod.modes(min(rank, count))
    assert np.allclose(modes.T * weights @ modes, np.eye(modes.shape[1]), atol=1e-10)
    assert relative(modes @ coordinates, snapshots) < 1e-9


@seeded
@given(seeds, st.integers(1, 20))
def test_deim_points_interpolate_stably(seed, count):
    U = np.linalg.qr(np.random.default_rng(seed).standard_normal((60, count)))[0]
    rows = pivot_rows(U, count, np.arange(60, dtype=np.uint64), SERIAL)
    assert len(set(rows)) == count
    assert np.linalg.norm(np.linalg.inv(U[rows]), 2) < 2 * 60**0.5


@pytest.fixture(scope="module")
def complete_models():
    """On 7 nodes the basis is the whole space, so DEIM is the only approximation left."""
    terms = [DIFFUSION, GROWTH, fs.Term("cubic", GROWTH.form, lambda y: 1 + y)]
    values = {"diffusion": 0.02, "growth": 1, "cubic": -1}
    actuator = fs.Actuator(fs.Box(0.1, 0.4), lambda y, x: 1 + x[0] * y)
    problem = rod(
        8, terms=terms, parameters=values, bounds={"growth": (0, 1)}, actuators=[actuator]
    )
    models = [fs.reduce(problem, deim=d, rank=7, deim_points=7) for d in ("coefficient", "rows")]
    with FullModel(problem) as full:
        yield full, models


@seeded
@given(seeds)
def test_deim_is_exact_once_it_spans_the_coefficient(complete_models, seed):
    (full, models), random = complete_models, np.random.default_rng(seed)
    x, mu, u, v = (random.standard_normal(size) for size in (7, 3, 1, 7))
    for model in models:
        Psi, zero = model.basis.modes, Target(np.zeros(7), np.zeros(1), mu, zero=True)
        A, B = full.operator(Psi @ x, zero), full.inputs(Psi @ x, mu, u)
        assert relative(model.operator(x, zero), Psi.T @ (A @ Psi)) < 1e-5
        assert relative(model.inputs(x, mu, u), Psi.T @ B) < 1e-5
        ahead, behind = (model.rate(z, mu, u) for z in (x + v, x - v))
        assert relative(model.jacobian(x, mu, u) @ v, (ahead - behind) / 2) < 1e-5


def test_every_operation_of_a_coefficient_is_translated():
    def coefficient(y, x):
        smooth = (ufl.sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh, ufl.atan, ufl.erf)
        test = ufl.Or(ufl.And(ufl.ge(y, -1), ufl.Not(ufl.lt(x[0], 0.5))), ufl.eq(y, 7))
        return (
            sum(f(y) for f in (*smooth, ufl.asin, ufl.acos, ufl.exp, abs))
            + ufl.ln(2 + y) / ufl.sqrt(1 + y.dx(0) ** 2)
            + ufl.max_value(y, -1) * ufl.min_value(y, 1) * ufl.atan2(y, 1 + x[0])
            + ufl.conditional(test, y, 2**y)
        )

    terms = [DIFFUSION, GROWTH, fs.Term("cubic", GROWTH.form, coefficient)]
    problem = rod(terms=terms, parameters={"diffusion": 0.5, "growth": 7, "cubic": -0.3}, bounds={})
    full, reduced = fs.run(problem, controller="full"), fs.run(problem, plant="reduced")
    assert reduced.cost == pytest.approx(full.cost, rel=1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_branch_that_is_not_taken_may_divide_by_zero():
    def sinc(y):
        return ufl.conditional(ufl.gt(abs(y), 1e-8), ufl.sin(y) / y, 1)

    terms = [DIFFUSION, replace(GROWTH, coefficient=sinc)]
    problem = rod(terms=terms, parameters={"diffusion": 0.5, "growth": 7}, bounds={})
    assert fs.run(problem).cost == pytest.approx(fs.run(problem, controller="full").cost, rel=1e-5)


@pytest.fixture(scope="module")
def small():
    problem = fs.allen_cahn(20)
    return problem, fs.run(problem, controller="full", known=True, keep_states=True)


@pytest.mark.parametrize("deim", ["coefficient", "rows"])
@pytest.mark.parametrize("kind", ["sdre", "lqr", "lqr+adjoint", "sampled"])
def test_snapshot_sets_and_deim_variants(small, kind, deim):
    problem, full = small
    result = fs.run(
        problem, snapshots=kind, deim=deim, known=True, plant="reduced", keep_states=True
    )
    assert result.distance(full) < 2e-3
    assert result.cost == pytest.approx(full.cost, rel=1e-4)


def test_row_deim_gives_the_gain_of_a_strong_advection():
    problem, keep = fs.advection(20, amplitude=1), {"known": True, "keep_states": True}
    full = fs.run(problem, controller="full", **keep)
    result = fs.run(problem, deim="rows", plant="reduced", **keep)
    assert result.distance(full) < 2e-3
    assert result.cost == pytest.approx(full.cost, rel=1e-4)


def test_uncontrolled_snapshots_serve_only_the_uncontrolled_plant(small):
    problem, full = small
    model = fs.reduce(problem, snapshots="uncontrolled")
    free = [
        fs.run(problem, controller="none", plant=p, model=model).cost for p in ("full", "reduced")
    ]
    assert free[1] == pytest.approx(free[0], rel=1e-5)
    assert (
        fs.run(problem, model=model, known=True, plant="reduced", keep_states=True).distance(full)
        > 5e-3
    )


def test_the_adjoint_snapshots_solve_the_adjoint_equation():
    """For a constant state, x' = -k x and -p' = a p - x are scalar recursions."""
    whole, dt = [fs.Box(0, 1)], 2 / 30
    values = {"diffusion": 1, "growth": 1, "cubic": 0}
    problem = rod(
        parameters=values,
        bounds={},
        actuators=whole,
        outputs=whole,
        dirichlet=[],
        initial=lambda x: 1,
    )
    snapshots = fs.collect_snapshots(problem, "lqr+adjoint")
    p, exact = 0.0, []
    for x in (1 + dt * 21**0.5) ** -np.arange(30.0)[::-1]:
        p = (p - dt * x) / (1 - dt)
        exact.append(abs(p))
    assert snapshots.store.pods["y"].lengths[-30:] == pytest.approx(exact, rel=1e-3)


def test_a_rank_beyond_the_snapshots_is_reduced_with_a_warning():
    with pytest.warns(fs.SdreWarning) as caught:
        model = fs.reduce(rod(200), rank=150, deim_points=150)
    messages = " ".join(str(warning.message) for warning in caught)
    assert f"rank is {model.rank} and not 150" in messages
    assert f"{model.deim_points[0]} DEIM points and not 150" in messages
    assert model.rank < 60 and model.deim_points[0] < 150
    assert fs.run(rod(200), model=model).decay < 0.1


def test_many_parameters_need_few_samples_that_cover_their_bounds():
    names = tuple(f"p{j}" for j in range(20))
    setting = Setting(names, {}, dict.fromkeys(names, (1, 3)), np.eye(1), 0.1, 1)
    samples = draw_samples(setting, 12)
    assert np.allclose(np.sort(samples, axis=0).T, 1 + (np.arange(12) + 0.5) / 6)
    terms = [DIFFUSION, *(fs.Term(name, GROWTH.form) for name in names)]
    problem = rod(terms=terms, parameters={"diffusion": 1}, bounds=dict.fromkeys(names, (0, 1)))
    totals = []
    fs.reduce(problem, progress=lambda stage, done, total: totals.append((stage, total)))
    assert dict(totals)["Sample gains"] == 16


def test_sampled_snapshots_never_look_at_the_true_values():
    problem = rod()
    models = [
        fs.reduce(replace(problem, parameters=values), snapshots="sampled")
        for values in (problem.parameters, {"diffusion": 0.5}, {"diffusion": 0.5, "growth": 1})
    ]
    assert all(np.array_equal(model.basis.modes, models[0].basis.modes) for model in models)
    with pytest.raises(fs.InputError, match="true value of growth, cubic"):
        fs.run(replace(problem, parameters={"diffusion": 0.5}), model=models[0])


def test_an_actuator_that_vanishes_at_zero_can_still_be_reduced():
    bilinear = fs.Actuator(fs.Box(0.1, 0.9), lambda y: y)
    problem = rod(actuators=[bilinear], control_weight=1e-3, t_end=1)
    full = fs.run(problem, controller="full", known=True)
    assert fs.run(problem, known=True).cost == pytest.approx(full.cost, rel=0.01)


@pytest.mark.parametrize("kind", ["lqr", "sampled"])
def test_a_symmetric_start_does_not_hide_an_antisymmetric_unstable_mode(kind):
    problem = rod(
        parameters={"diffusion": 0.1, "growth": 6, "cubic": -6},
        bounds={"growth": (3, 7)},
        actuators=[fs.Box(0.2, 0.4), fs.Box(0.6, 0.8)],
        outputs=[fs.Box(0.1, 0.3), fs.Box(0.7, 0.9)],
    )
    model = fs.reduce(problem, snapshots=kind)
    lopsided = replace(problem, initial=lambda x: 0.2 * np.sin(2 * np.pi * x[0]))
    full = fs.run(lopsided, controller="full", known=True)
    assert fs.run(lopsided, model=model, known=True).cost == pytest.approx(full.cost, rel=1e-3)
