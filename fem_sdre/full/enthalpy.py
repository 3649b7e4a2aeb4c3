"""Conserved amounts where capacities vary: they are then integrals of the enthalpy."""

from contextlib import suppress

import numpy as np
import scipy

from fem_sdre.full.discretisation import Discretisation
from fem_sdre.support import Array, NumericalError


def with_initial_enthalpy(model: Discretisation, x: Array, amounts: Array) -> Array:
    """The state x, moved along each column w of `amounts` until w^T stored(initial, x) is zero at
    the typical parameters. The model gets a warning if other parameters would give another."""
    storage, ranks, setting = model.storage, model.ranks, model.setting
    if storage is None:
        return x
    factor = storage.uniform and len(model.field_rows) == 1
    if setting.inputs and not factor and {*storage.inner} & {*setting.unknown, *setting.varying}:
        model.warnings += (
            "No term and no input changes the energy, so the target must have that of the start. "
            "It is found with the capacities at their typical parameters, and may be out of reach. "
            "Give those parameters' values, or an actuator that changes the energy.",
        )

    def excess(shift: float, w: Array, x: Array) -> float:
        at = model.typical, np.zeros(setting.inputs)
        return float(ranks.dot(w, storage.stored(model.initial, x + shift * w, *at)))

    for w in amounts.T if storage.nonlinear else ():
        size = ranks.norm(model.initial - x) / ranks.norm(w)
        with suppress(NumericalError):
            first = excess(0.0, w, x)
            ends = -np.sign(first) * size * 2.0 ** np.arange(-6, 20)
            if end := next((end for end in ends if excess(end, w, x) * first <= 0), 0.0):
                x = x + w * scipy.optimize.brentq(excess, 0.0, end, (w, x), 1e-13 * size)
    return x
