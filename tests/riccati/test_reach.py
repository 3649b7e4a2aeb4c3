"""Which modes count as out of reach, and that such a problem is refused for that cause."""

import numpy as np
import pytest
import scipy.linalg
from riccati.vibrations import string
from support import DIFFUSION, GROWTH, rod

import fem_sdre as fs
from fem_sdre.riccati.hautus import require_reach


def test_a_weakly_reached_mode_on_the_imaginary_axis_is_not_unstable():
    frequencies = np.arange(1.0, 101) ** 2
    A = scipy.linalg.block_diag(*([[0, w], [-w, 0]] for w in frequencies))
    B = np.kron(np.where(frequencies < 8000, 1e-4, 0), [1, 0])[:, None]
    assert require_reach(A, B).shape[1] == 2 * np.count_nonzero(frequencies >= 8000)


def test_a_fast_mode_does_not_put_slow_ones_out_of_reach():
    assert not require_reach(np.diag([1, 2, 1e8]), np.ones((3, 1)) / 3**0.5).size


def test_the_reach_is_the_least_singular_value():
    A, B = np.hsplit(np.random.default_rng(0).standard_normal((40, 42)) / 40**0.5, [40])
    A += 2 * np.eye(40)
    pencils = (np.c_[(A - z * np.eye(40)) / np.linalg.norm(A), B] for z in np.linalg.eigvals(A))
    reach = min(scipy.linalg.svdvals(pencil)[-1] for pencil in pencils)
    require_reach(A, B, 0.99 * reach)
    with pytest.raises(fs.NotStabilisableError):
        require_reach(A, B, 1.2 * reach)


@pytest.mark.parametrize("options", [{}, {"rank": 8}, {"snapshots": "sampled"}])
def test_reduce_refuses_a_target_that_a_gain_beside_it_could_not_hold(options):
    """The lopsided start breaks the symmetry that hides the second mode at the target."""
    problem = rod(
        parameters={"diffusion": 0.1, "growth": 6, "cubic": -6},
        bounds={"growth": (5, 7)},
        actuators=[fs.Box(0.4, 0.6)],
        initial=lambda x: 3 * x[0] ** 2 * (1 - x[0]),
    )
    with pytest.raises(fs.NotStabilisableError, match="out of the actuators' reach"):
        fs.reduce(problem, **options)


@pytest.mark.parametrize("options", [{}, {"rank": 8}])
def test_reduce_refuses_a_plant_whose_samples_could_be_held(options):
    values = {"diffusion": 0.1, "growth": 6, "cubic": -6}
    problem = rod(parameters=values, actuators=[fs.Box(0.4, 0.6)], samples=[{"growth": 2}])
    with pytest.raises(fs.NotStabilisableError, match="eigenvalue 2.04"):
        fs.reduce(problem, **options)


def test_a_growing_oscillation_out_of_reach_is_refused():
    problem = string(20, -0.2, actuators=[fs.Actuator(fs.Box(0.4, 0.6), field="p")])
    with pytest.raises(fs.NotStabilisableError, match=r"eigenvalue 0\.1[+-]"):
        fs.run(problem, controller="lqr")


def test_a_rate_that_round_off_hides_is_named():
    def mixed(diffusion):
        values = {"diffusion": diffusion, "growth": 0.1}
        return rod(terms=[DIFFUSION, GROWTH], parameters=values, bounds={}, dirichlet=[])

    found = fs.inspect(mixed(1e5))
    assert found.eigenvalues[0] == pytest.approx(0.1, rel=1e-4) and found.warnings == ()
    with pytest.warns(fs.SdreWarning, match="Round-off hides"):
        assert len(fs.inspect(mixed(1e11)).warnings) == 1
