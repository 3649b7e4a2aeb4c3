"""The references of a batch, in the form that a plan measures its cost from."""

import numpy as np

from fem_sdre.dynamics import NUDGE, DenseModel, Parameters, Setting, System
from fem_sdre.dynamics.rosenbrock import Reference
from fem_sdre.rig.model import core_of
from fem_sdre.support import Array, InputError


class BatchPreview:
    """Step k begins k dt after the time `origin`. The model moves under the `parameters` and the
    `load`. A forecast that has no value at some time keeps its last.

    A state whose outputs meet the references stands for them. If none does, the nearest changes
    the cost only by a constant.
    """

    def __init__(
        self,
        system: System[DenseModel],
        setting: Setting,
        parameters: Parameters,
        origin: float = 0.0,
        load: Array | float = 0.0,
    ) -> None:
        self._model, core = system.model, core_of(system.model)
        self._setting, self._parameters, self._origin = setting, parameters, origin
        self._lag = (system.scheme == "euler") * setting.dt / system.substeps / 2
        root = np.sqrt(setting.output_weights)
        self._inverse, self._offset = (
            np.linalg.pinv(root[:, None] * core.C, 1e-12) * root,
            core.offset,
        )
        self._load, self._rest = load, np.zeros(setting.inputs)
        self._mu: Array | None = None

    def over(self, first: int, steps: int) -> Reference:
        """For the interval that begins with the step `first`."""
        setting = self._setting
        middle = self._origin + (first + steps / 2) * setting.dt
        try:
            self._mu = self._parameters(
                min(middle - self._lag, (setting.steps - NUDGE) * setting.dt)
            )
        except InputError:
            if self._mu is None:
                raise
        wanted = np.nan_to_num(setting.references_at(middle + self._lag) - self._offset)
        return Reference(
            self._model.guess, self._inverse @ wanted, self._rest, self._mu, self._load
        )
