"""The least-distance problem, against its conditions of optimality."""

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import lsq_linear
from support import seeded, seeds

import fem_sdre as fs
from fem_sdre.linalg.least_distance import least_distance


@seeded
@given(seeds)
def test_the_answer_is_feasible_and_held_by_its_active_rows(seed):
    random, size = np.random.default_rng(seed), 10.0 ** (seed % 13 - 6)
    G = random.standard_normal((40, 8))
    h = size * (G @ random.standard_normal(8) + random.uniform(0, 1, 40))
    v = least_distance(G, h)
    assert (G @ v - h).max() < 1e-8 * size
    active = G[G @ v - h > -1e-7 * size]
    if len(active):
        assert lsq_linear(active.T, -v / size, (0, np.inf), "bvls").cost < 1e-14
    else:
        assert not v.any()


def test_a_distant_answer_keeps_its_digits():
    v = least_distance(np.array([[1, -1e-5], [-1, -1e-5]]), np.array([-1.0, -1.0]))
    assert v == pytest.approx([0, 1e5], abs=1e-2)


def test_rows_that_contradict_each_other_are_an_error():
    with pytest.raises(fs.NumericalError, match="no solution"):
        least_distance(np.array([[1.0], [-1.0]]), np.array([-1.0, -1.0]))
