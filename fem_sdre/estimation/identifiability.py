"""Names the combinations of parameters that data leave open."""

import numpy as np

from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.support import Array

OPEN = 0.15
"""A deviation above this share of the range between the bounds leaves a direction undetermined.
The bounds alone give twice that."""


def open_groups(cube: UnitCube, z: Array, covariance: Array) -> list[tuple[list[str], str]]:
    """The parameters that share an undetermined direction at the point z, as groups of names. Each
    has a clause on what the data do fix of it, which may be empty."""
    variances, directions = np.linalg.eigh(covariance)
    loose = directions[:, variances > OPEN**2]
    involved = covariance.diagonal() > (OPEN / 3) ** 2
    linked = (abs(loose @ loose.T) > 0.02) & np.outer(involved, involved)
    rows = np.linalg.matrix_power(linked, len(cube))
    groups = sorted({tuple(np.flatnonzero(row).tolist()) for row in rows if row.any()})
    return [
        ([cube.names[j] for j in group], _combination(cube, z, [*group], loose[[*group]]))
        for group in groups
    ]


def confounded(names: list[str], clause: str) -> str:
    return (
        f"The data cannot tell {', '.join(names[:-1])} and {names[-1]} apart{clause}. Give one of "
        "them a value, or add a sensor or an experiment."
    )


def second_minimum(cube: UnitCube, values: Array) -> str:
    listed = ", ".join(f"{name} = {v:.4g}" for name, v in zip(cube.names, values, strict=True))
    return (
        f"A second minimum fits the data as well: {listed}. Narrow the bounds to the one that can "
        "be right, or add a sensor or an experiment."
    )


def _combination(cube: UnitCube, z: Array, group: list[int], loose: Array) -> str:
    """The product of powers, or the sum, that the data fix if they fix just one."""
    U, sizes, _ = np.linalg.svd(loose)
    if len(group) == 1 or np.count_nonzero(sizes > 0.3) != len(group) - 1:
        return ""
    weights, names = U[:, -1] / cube.slopes(z)[group], [cube.names[j] for j in group]
    if not cube.candidates[group].any():
        powers = weights * cube.values(z)[group]
        factors = zip(names, np.round(powers / powers[0], 1), strict=True)
        text = " * ".join(name if power == 1 else f"{name}^{power:g}" for name, power in factors)
        return f": they fix only {text}"
    summands = zip(names[1:], weights[1:] / weights[0], strict=True)
    return f": near the estimate they fix only {names[0]}" + "".join(
        f" {w:+.2g} {n}" for n, w in summands
    )
