"""The configuration of a controller: all that it is told beside its system."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_sdre.dynamics import Setting
from fem_sdre.estimation.options import LoopOptions
from fem_sdre.estimation.sensors import given_sites, measurable, noise_levels
from fem_sdre.mesh.layout import Layout, Sites
from fem_sdre.mesh.nodal import at_nodes
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support import Array, InputError, WarningLog
from fem_sdre.support.checks import real_array


@dataclass(eq=False, kw_only=True)
class Configuration:
    """`noise` has a level for each sensor, or for each node if there are no `sites`. `guess` is the
    first reduced state, if the user gave one. No law looks ahead beyond the time `end`. `loads`
    has the forces whose sizes the filter estimates, once it has chosen them. `revision` counts
    the times that the user has set new setpoints. Only a simulated plant `holds_gain`, as the
    paper's does: it applies u = -K x(t) throughout each step."""

    setting: Setting
    noise: Array
    sites: Sites | None = None
    limits: tuple[Array, Array] | None = None
    guess: Array | None = None
    loads: Array | None = None
    forgetting: float = 1.0
    first_input: str = "zero"
    horizon: float | None = None
    end: float = np.inf
    revision: int = 0
    holds_gain: bool = field(init=False, default=False)
    log: WarningLog = field(init=False, default_factory=WarningLog)

    @property
    def fixed_inputs(self) -> Array:
        """A mask of the inputs whose limits are equal."""
        return (
            np.zeros(self.setting.inputs, bool) if self.limits is None else np.equal(*self.limits)
        )

    @property
    def learning(self) -> bool:
        return bool(self.setting.bounds)


def configure(
    options: LoopOptions, setting: Setting, layout: Layout, model: ReducedModel | None
) -> Configuration:
    """From the user's options. It keeps nothing that the user may change later."""
    sites = given_sites(options, layout)
    if sites is None and options.sensors is not None:
        assert model is not None
        sites = model.basis.place(options.sensors, measurable(layout, options.measured))
    with layout.ranks.together():
        kinds = layout.kinds if sites is None else sites.kinds
        noise = noise_levels("sensor_noise", options.sensor_noise, layout, kinds)
    guess = None if model is None else _guess(options.initial_guess, model)
    own = {name: getattr(options, name) for name in ("forgetting", "first_input", "horizon")}
    limits = options.limits(setting.inputs)
    return Configuration(
        setting=setting, noise=noise, sites=sites, limits=limits, guess=guess, **own
    )


def _guess(guess: Any, model: ReducedModel) -> Array | None:
    if guess is None:
        return None
    layout = model.basis.layout
    with layout.ranks.together():
        if callable(guess) or isinstance(guess, Mapping):
            fields = [component.field for component in layout.components]
            guess = at_nodes("initial_guess", guess, layout.nodes, layout.kinds, fields)
        values = real_array("initial_guess", guess)
        if values.shape not in ((), layout.kinds.shape):
            raise InputError(
                f"initial_guess must give {len(layout.kinds)} values, not {values.shape}."
            )
    return model.basis.project(np.broadcast_to(values, layout.kinds.shape))
