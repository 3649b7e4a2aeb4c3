"""Projects a problem's sensors on the reduced basis: affine ones exactly, and others by DEIM."""

from dataclasses import replace

import numpy as np

from fem_sdre.full.functionals import Functional
from fem_sdre.full.translation import translate
from fem_sdre.offline.deim import interpolate
from fem_sdre.offline.frame import Frame
from fem_sdre.offline.modes import BasisChoice
from fem_sdre.offline.sampling import PointSampler
from fem_sdre.offline.training import training_set
from fem_sdre.reduced.equations import Equations
from fem_sdre.reduced.parts import Sampled
from fem_sdre.reduced.readout import Readout
from fem_sdre.support import Array, InputError, WarningLog


def affine_readout(frame: Frame, probe: Array) -> Readout | None:
    """With each reading that is not affine at its value at the origin. None without sensors."""
    model, sensors = frame.model, frame.model.stated_sensors
    if sensors is None:
        return None
    H = model.ranks.sum(sensors.rows @ frame.trial) + sensors.feed @ frame.boundary
    offset = model.ranks.sum(sensors.rows @ frame.origin) + sensors.offset
    frame.load(np.zeros(H.shape[1]))
    for k, functional in sensors.functionals.items():
        offset[k] = functional.value(frame.reference)
        if not np.isfinite(offset[k]):
            raise InputError(
                f"The reading of {functional.integral.label} is not finite at the target."
            )
    at = frame.basis.lift(probe), np.zeros(model.setting.inputs), frame.reference
    return Readout(H, offset, np.nan_to_num(sensors.values(*at)))


def project_sensors(
    frame: Frame, choice: BasisChoice, probe: Array, balance: Equations | None, log: WarningLog
) -> Readout | None:
    """`balance` has the equations that the sensors' adjoints test."""
    readout, sensors = affine_readout(frame, probe), frame.model.stated_sensors
    if readout is None or sensors is None:
        return None
    parts = (
        _interpolated(frame, choice, k, functional, readout.offset[k], log)
        for k, functional in sensors.functionals.items()
    )
    return replace(readout, parts=tuple(filter(None, parts)), balance=balance)


def _interpolated(
    frame: Frame, choice: BasisChoice, k: int, functional: Functional, first: float, log: WarningLog
) -> Sampled | None:
    """The change of sensor k from its `first` value, which is that at the origin."""
    model, integral = frame.model, functional.integral

    def exact(s: Array, mu: Array) -> Array:
        frame.load(s)
        return np.array([functional.value(mu) - first])

    sampler = PointSampler(model.space, integral, translate(integral, model.integrals))
    candidates = sampler.candidates(frame)
    training = training_set(frame, choice, integral.inner, tangents=True)
    scales = abs(candidates.modes @ training.states[:, :50]).max(axis=(1, 2))
    limits = None, 100 + 6 * len(frame.basis.scales)
    found = interpolate(
        candidates.scaled(scales),
        0,
        training,
        exact,
        None,
        limits,
        integral.label,
        log,
        model.ranks,
    )
    return found and Sampled(k, found[0], np.ascontiguousarray(found[1].T))
