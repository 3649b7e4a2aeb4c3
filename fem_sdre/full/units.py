"""Diagonal scaling that makes the fields of a system comparable, whatever their units.

It balances (Parlett and Reinsch, 1969) a small matrix of the strengths of coupling between the
fields, the inputs and the cost.
"""

import numpy as np
from scipy.linalg import matrix_balance

from fem_sdre.full.discretisation import Discretisation
from fem_sdre.linalg.replicated import from_first
from fem_sdre.mesh.layout import ALGEBRAIC
from fem_sdre.support import Array

_LEAST_RATIO = 4.0
"""No field is scaled unless the largest factor exceeds the smallest by more than this ratio."""


def _couplings(model: Discretisation, sizes: Array) -> Array:
    """The sums of the Jacobian's `sizes` between the fields with a capacity. An algebraic field
    passes a coupling on, as a beam's moment does from its deflection to its rate."""
    layout, count = model.space.layout, len(model.field_rows)
    others = [layout.rows(layout.select(name)) for name in model.space.named(ALGEBRAIC)]
    masks = np.array([*model.field_rows, *others], float)
    links = model.ranks.sum(masks @ (model.holding(sizes) @ masks.T))
    for k in reversed(range(count, len(masks))):
        links = links[:k, :k] + np.outer(links[:k, k], links[k, :k]) / (links[k, k] or np.inf)
    return links


def field_scales(model: Discretisation) -> Array | None:
    """The `scales` of `Pencil`, one for each row, or None if no field needs one. With them, the
    coupling into each field is as strong as that out of it."""
    rows, ranks = model.field_rows, model.ranks
    if len(rows) < 2:
        return None
    x = model.initial + model.relative * model.guess
    at = (x + model.guess) / 2, model.typical, np.zeros(model.setting.inputs)
    masks = np.array(rows)
    masses = ranks.sum(masks @ model.M.absolute_row_sums())
    links = np.zeros((len(rows) + 1, len(rows) + 1))
    links[:-1, :-1] = _couplings(model, abs(model.jacobian(*at)))
    links[:-1, -1] = ranks.sum(masks @ abs(model.inputs(*at)).sum(axis=1))
    links[:-1] /= masses[:, None]
    costs = model.costs.matrix(1.0 * masks.T, np.zeros((model.space.driven, len(rows))))
    links[-1, :-1] = np.sqrt(abs(costs.diagonal()))
    if loop := links[-1, :-1] @ links[:-1, -1]:  # the units of input and cost must not count
        links[-1] *= (10 / model.setting.t_end) ** 2 / loop
    np.fill_diagonal(links, 0.0)
    sizes = from_first(
        ranks, lambda: matrix_balance(links, permute=False, separate=True)[1][0][:-1]
    )
    scales = sizes * np.sqrt(masses / ranks.sum(masks @ model.node_volumes))
    if scales.max() <= _LEAST_RATIO * scales.min():
        return None
    return np.where(masks.any(axis=0), scales / np.exp(np.log(scales).mean()) @ masks, 1.0)
