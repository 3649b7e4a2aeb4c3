"""The configuration of a controller: all that it is told beside its system."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_sdre.dynamics import Channel, Course, InputRange, Sensors, Setting
from fem_sdre.estimation.options import Default, LoopOptions, are_names
from fem_sdre.estimation.prior import prior_of
from fem_sdre.estimation.sensors import given_sites, measurable, noise_levels, stated_sites
from fem_sdre.mesh.layout import Layout, Sites
from fem_sdre.mesh.nodal import at_nodes
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.rig.instruments import Selection
from fem_sdre.support import Array, InputError, WarningLog
from fem_sdre.support.checks import real_array


@dataclass(eq=False, kw_only=True)
class Configuration:
    """`noise` has a level for each sensor, or for each node if there are no `sites`. `guess` is the
    first reduced state, if the user gave one. No law looks ahead beyond the time `end`. `loads`
    has the forces whose sizes the filter estimates, once it has chosen them. `revision` counts
    the times that the user has set new setpoints. Only a simulated plant `holds_gain`, as the
    paper's does: it applies u = -K x(t) throughout each step. If the sensors are the problem's
    own, `stated` has their numbers among them. `prior` has the means and the deviations of the
    unknown parameters, if an earlier run has given them."""

    setting: Setting
    noise: Array
    sites: Sites | None = None
    limits: tuple[Array, Array] | None = None
    max_rate: Array | None = None
    prior: tuple[Array, Array] | None = None
    guess: Array | None = None
    loads: Array | None = None
    forgetting: float = 1.0
    probing: float = 0.0
    refit: bool | None = False
    first_input: str = "zero"
    horizon: float | None = None
    end: float = np.inf
    revision: int = 0
    stated: tuple[int, ...] = ()
    holds_gain: bool = field(init=False, default=False)
    log: WarningLog = field(init=False, default_factory=WarningLog)

    @property
    def input_range(self) -> InputRange:
        return InputRange.of(self.setting.inputs, self.limits, self.max_rate, self.setting.dt)

    @property
    def fixed_inputs(self) -> Array:
        """A mask of the inputs whose limits are equal."""
        return (
            np.zeros(self.setting.inputs, bool) if self.limits is None else np.equal(*self.limits)
        )

    @property
    def channels(self) -> list[Channel]:
        """One for each sensor."""
        if self.stated:
            return [self.setting.sensors[k] for k in self.stated]
        return [] if self.sites is None else [Channel("")] * len(self.sites.kinds)

    @property
    def sensor_names(self) -> list[str]:
        """Empty unless the sensors are the problem's own."""
        return [self.setting.sensors[k].name for k in self.stated]

    def ideal_sensors(self, sensors: Callable[[Sites | None], Sensors]) -> Sensors | None:
        """From a model's `sensors`: at some sites, or for None the problem's own."""
        if self.stated:
            return Selection(sensors(None), [*self.stated])
        return None if self.sites is None else sensors(self.sites)

    @contextmanager
    def given(self, courses: Mapping[str, Course]) -> Iterator[None]:
        """Within the block, these signals follow these courses."""
        before = self.setting
        if courses:
            self.setting = replace(before, known={**before.known, **courses})
        try:
            yield
        finally:
            self.setting = before

    @property
    def learning(self) -> bool:
        return bool(self.setting.bounds)


def configure(
    options: LoopOptions, setting: Setting, layout: Layout, model: ReducedModel | None
) -> Configuration:
    """From the user's options, after their `for_rig`. It keeps nothing that the user may change
    later."""
    names = [channel.name for channel in setting.sensors]
    stated = tuple(map(names.index, options.sensors)) if are_names(options.sensors) else ()
    channels = [setting.sensors[k] for k in stated]
    sites = stated_sites(channels, layout) if stated else given_sites(options, layout)
    if sites is None and options.sensors is not None:
        assert model is not None
        sites = model.basis.place(options.sensors, measurable(layout, options.measured))
    with layout.ranks.together():
        kinds = layout.kinds if sites is None else sites.kinds
        noise = noise_levels("sensor_noise", options.sensor_noise, layout, kinds)
    guess = None if model is None else _guess(options.initial_guess, model)
    copied = "forgetting", "probing", "refit", "first_input", "horizon"
    own = {name: getattr(options, name) for name in copied}
    limits, own["max_rate"] = options.limits(setting.inputs), options.rates(setting.inputs)
    with layout.ranks.together():
        own["prior"] = prior_of(options.prior, setting)
    if isinstance(options.first_input, Default):
        acts = setting.batch or options.prior is not None
        own["first_input"] = "prior" if acts else "zero"
    return Configuration(
        setting=setting, noise=noise, sites=sites, limits=limits, guess=guess, stated=stated, **own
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
