"""Gives the guess of the steady state the conserved amounts of the initial state.

If no term and no input changes the integral of a field, or a combination of several such integrals,
each value of it has its own steady state. Only the one with the start's value can be reached.
"""

import numpy as np
from scipy.linalg import null_space

from fem_sdre.full.discretisation import Discretisation
from fem_sdre.full.enthalpy import with_initial_enthalpy
from fem_sdre.mesh.layout import DYNAMIC
from fem_sdre.support import Array
from fem_sdre.support.noise import uniform


def with_initial_amounts(model: Discretisation) -> Array:
    """The model's guess, with a constant added to each field that takes part in such an amount."""
    layout, ranks, guess = model.space.layout, model.ranks, model.guess
    closed = [
        k
        for k in layout.playing(DYNAMIC)
        if not ranks.sum((layout.components[k].grid.rows < 0).sum())
    ]
    if model.relative or not closed:
        return guess
    ones = np.transpose([layout.rows([k]) for k in closed]).astype(float)
    volumes, gaps = (
        ranks.dot(ones, model.mass(ones)).diagonal(),
        ranks.dot(ones, model.mass(model.initial - guess)),
    )
    matches = (abs(gaps) <= 1e-10 * ranks.dot(ones, abs(model.mass(model.initial)))).all()
    if matches and model.storage is None:
        return guess
    rates, sizes = _probed_rates(model, ones)
    units = np.where(sizes.any(axis=1), sizes.max(axis=1), 1.0)
    rates = rates / units[:, None] / np.maximum((sizes / units[:, None]).max(axis=0), 1e-300)
    # The identity sets the scale against which a sum counts as round-off.
    C = null_space(
        np.block([[rates.T, np.zeros((rates.shape[1], 1))], [np.zeros(len(rates)), 1]]), 1e-9
    )[:-1]
    C = C / units[:, None]
    if not np.isfinite(rates).all() or not C.size:
        return guess
    if ranks.norm(guess):  # the least change of the user's guess
        x = guess + ones @ C @ np.linalg.solve(C.T @ (volumes[:, None] * C), C.T @ gaps)
        return with_initial_enthalpy(model, x, ones @ C)
    involved = abs(C * units[:, None]).max(axis=1) > 1e-6
    return with_initial_enthalpy(model, ones @ (involved * gaps / volumes), ones[:, involved])


def _probed_rates(model: Discretisation, ones: Array) -> tuple[Array, Array]:
    """What each term and each input adds to each integral, at some states near the start. Also the
    sums of the sizes of what it adds at the nodes."""
    keys, rest, columns = model.space.layout.keys, np.zeros(model.setting.inputs), []
    heights = model.ranks.dot(ones, abs(model.initial)) / model.ranks.sum(ones.sum(axis=0))
    for k in range(ones.shape[1] + 1):
        at = model.initial + 0.1 * uniform(keys, 7, k) * (ones @ heights), model.typical, rest
        with np.errstate(all="ignore"):
            columns += [model.terms(*at), model.inputs(*at)]
    rates = np.nan_to_num(np.hstack(columns), nan=1.0, posinf=1.0, neginf=1.0)
    return model.ranks.dot(ones, rates), model.ranks.dot(ones, abs(rates))
