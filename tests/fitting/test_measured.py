"""Fits of public measured logs, against those that others made by other methods."""

from functools import cache

import measured
import numpy as np
import pytest

import fem_sdre as fs

slow = pytest.mark.slow
REFERENCES = {
    ("korendijk",): ({"k": 66.09, "Ss": 2.541e-5}, 0.05006),
    ("dalem",): ({"k": 45.33, "Ss": 4.762e-5, "c": 331}, 0.005917),
    ("battery", 1): ({"k": 0.3865, "cp": 1134, "h": 37.20}, 0.262),
    ("battery", 2): ({"k": 0.3914, "cp": 1107, "h": 37.67}, 0.217),
    ("wall",): ({"R": 0.4391, "C": 3.134e5}, 2.45),
    ("borehole",): ({"k": 3.092, "Rb": 0.1649, "Cf": 5760, "Cg": 33_600}, 0.0502),
    ("borehole", 26): ({"k": 2.892, "Rb": 0.1596, "Cf": 5750, "Cg": 30_400}, 0.0383),
    ("insulation",): ({"k0": 0.05967, "b": 1.071, "h": 35.1}, 3.06),
}


@cache
def fitted(name, *arguments):
    return fs.fit(*getattr(measured, name)(*arguments))


@pytest.mark.filterwarnings("ignore:The data do not determine")
@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[slow] * (c != ("korendijk",))) for c in REFERENCES], ids=str
)
def test_the_reference_fit_is_found_from_wide_bounds(data, case):
    fit, (values, rms) = fitted(*case), REFERENCES[case]
    assert {name: own.mean for name, own in fit.parameters.items()} == pytest.approx(values, 0.01)
    assert measured.pooled(fit.curves[0]) <= 1.02 * rms
    assert fit.rank is not None and not any(own.outliers.any() for own in fit.curves[0].values())


def gaps(one, other):
    (a, s), (b, t) = (np.transpose([*fit.parameters.values()]) for fit in (one, other))
    return abs(a - b) / np.hypot(s, t), np.maximum(s / a, t / b)


@slow
def test_the_batterys_cycles_agree_and_one_predicts_the_other(data):
    distances, widths = gaps(fitted("battery", 1), fitted("battery", 2))
    assert distances.max() < 2.5 and widths.max() < 0.06
    assert measured.pooled(fitted("battery", 1).validate(measured.battery(2)[1]).curves) < 0.26


@slow
def test_the_boreholes_half_agrees_with_the_whole(data):
    assert gaps(fitted("borehole", 26), fitted("borehole"))[0].max() < 2.5
