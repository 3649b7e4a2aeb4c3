"""All that a controller is told. It never sees the plant."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_sdre.dynamics.model import Parameters
from fem_sdre.dynamics.setting import Setting
from fem_sdre.estimation.options import LoopOptions
from fem_sdre.estimation.sensors import given_sites, measurable, noise_levels
from fem_sdre.mesh.layout import Layout, Sites
from fem_sdre.mesh.nodal import at_nodes
from fem_sdre.reduced.model import ReducedModel
from fem_sdre.support.checks import real_array
from fem_sdre.support.errors import InputError, WarningLog
from fem_sdre.support.ranks import Array

if TYPE_CHECKING:
    from fem_sdre.full.model import FullModel

CONTINUOUS = "continuous"


@dataclass(eq=False, kw_only=True)
class Configuration:
    """The plant moves in continuous time, or in `substeps` of a `scheme`. `given` has the
    parameters at each time, if they are not to be learnt. `noise` has a level for each sensor, or
    for each node if there are no `sites`. Only a simulation has a `full` model, and noise to put
    on the regressors."""

    setting: Setting
    log: WarningLog
    reduced: ReducedModel | None
    sites: Sites | None
    noise: Array
    limits: tuple[Array, Array] | None
    guess: Array | None
    forgetting: float
    first_input: str
    scheme: str = CONTINUOUS
    substeps: int = 1
    horizon: float | None = None
    full: "FullModel | None" = None
    given: Parameters | None = None
    regressor_noise: float = 0.0
    seed: int = 0

    @classmethod
    def of(cls, options: LoopOptions, layout: Layout, **more: Any) -> "Configuration":
        """It keeps nothing that the user may change later."""
        model, sites = more["reduced"], given_sites(options, layout)
        if sites is None and options.sensors is not None:
            sites = model.basis.place(options.sensors, measurable(layout, options.measured))
        with layout.ranks.together():
            kinds = layout.kinds if sites is None else sites.kinds
            noise = noise_levels("sensor_noise", options.sensor_noise, layout, kinds)
        guess = None if model is None else _guess(options.initial_guess, model)
        own = {name: getattr(options, name) for name in ("forgetting", "first_input", "horizon")}
        limits = options.limits(more["setting"].inputs)
        return cls(sites=sites, noise=noise, limits=limits, guess=guess, **own, **more)

    @property
    def learning(self) -> bool:
        return self.given is None and bool(self.setting.bounds)

    def parameters(self, unknown: Array, time: float) -> Array:
        """All of them, from an estimate of those that are learnt."""
        return self.setting.complete(unknown, time) if self.given is None else self.given(time)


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
