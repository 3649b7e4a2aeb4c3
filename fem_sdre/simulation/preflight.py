"""What a run checks before its long work."""

import numpy as np

from fem_sdre.estimation.options import are_names
from fem_sdre.estimation.prior import prior_of
from fem_sdre.estimation.sensors import given_sites, noise_levels
from fem_sdre.full.gains import growth_rate
from fem_sdre.full.model import FullModel
from fem_sdre.simulation.options import RunOptions
from fem_sdre.simulation.plant import Truth
from fem_sdre.support import InputError, NumericalError, WarningLog


def require_fit(full: FullModel, options: RunOptions, log: WarningLog) -> None:
    """Refuses before the offline stage what the controller would refuse after it."""
    layout = full.space.layout
    options.input_range(full.setting.inputs, full.setting.dt)
    kinds = layout.kinds
    if are_names(options.sensors):
        kinds = np.zeros(len(options.sensors), int)
    elif (sites := given_sites(options, layout)) is not None:
        layout.probe(sites)
        kinds = sites.kinds
    elif options.sensors is not None:
        kinds = np.zeros(options.sensors, int)
    with layout.ranks.together():
        prior_of(options.prior, full.setting)
        noise_levels("sensor_noise", options.sensor_noise, layout, kinds)
        noise_levels("process_noise", options.process_noise, layout, layout.kinds)
    for message in full.warnings:
        log.add(message, message)


def require_target(full: FullModel, truth: Truth, controlled: bool, log: WarningLog) -> None:
    """Asks the plant itself, since a POD basis can miss the mode that no actuator reaches."""
    try:
        target = truth(0.0)
        if truth.steady.limited:
            inputs = ", ".join(f"{u:.4g}" for u in target.input)
            raise InputError(
                "No input within the limits reaches the setpoints: the nearest steady state has "
                f"the inputs {inputs}. Widen the limits, or move the setpoints."
            )
        start = full.start(target)
        at_rest = target.zero and not full.norm(start) and not full.setting.has_setpoints
        if not controlled or at_rest or full.setting.batch:
            return
        rate = growth_rate(full, target, start, log)
    except NumericalError as error:
        raise type(error)(f"At t = 0: {error}") from None
    step = full.setting.dt * (1 if full.setting.scheme == "euler" else 0.5)
    if rate * step >= 1:
        log.add(
            "step",
            f"The plant grows at the rate {rate:.3g}, and an implicit step damps growth that is "
            f"faster than 1 / dt. Use a dt well below {1 / rate:.2g}.",
        )
