"""Many readings are compressed, and screened, without loss."""

import numpy as np
import pytest
from rigs import BISTABLE, drive

import fem_sdre as fs
from fem_sdre.estimation import tuning
from fem_sdre.estimation.outliers import deviations


def test_compressed_readings_give_the_estimates_of_all(monkeypatch):
    def learnt():
        places = (np.arange(100) + 0.5) / 100
        controller = fs.Controller(BISTABLE.model(), sensors=places, sensor_noise=0.01)
        drive(BISTABLE, [controller], BISTABLE.bump(), 15, 0.01)
        return np.array([*controller.parameters.values()])

    compressed = learnt()
    monkeypatch.setattr(tuning, "MANY_SENSORS", 1000)
    assert compressed == pytest.approx(learnt(), rel=1e-6)


def test_two_thousand_sensors_learn_the_plant():
    places = (np.arange(2000) + 0.5) / 2000
    controller = fs.Controller(BISTABLE.model(), sensors=places, sensor_noise=0.05)
    drive(BISTABLE, [controller], BISTABLE.bump(), 40, 0.05)
    errors, stds = BISTABLE.scores([controller])
    assert (abs(errors) < 3 * stds).all() and controller.warnings == ()


def test_deviations_are_those_of_the_conditional_gaussian():
    random = np.random.default_rng(0)
    spread, variances = random.standard_normal((9, 3)), random.uniform(0.1, 1, 9)
    gap, kept = random.standard_normal(9), np.arange(9) % 4 > 0
    C, expected = spread @ spread.T + np.diag(variances), []
    for k in range(9):
        others = kept & (np.arange(9) != k)
        weights = np.linalg.solve(C[np.ix_(others, others)], C[others, k])
        expected.append(
            (gap[k] - weights @ gap[others]) / (C[k, k] - weights @ C[others, k]) ** 0.5
        )
    assert deviations(gap, spread, variances, kept) == pytest.approx(np.abs(expected))
