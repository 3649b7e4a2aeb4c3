"""The mean of a field over a region or over points, as an affine function of the state."""

from typing import NamedTuple

import numpy as np

from fem_sdre.full.compiler import compile_form
from fem_sdre.full.integrals import Integrals
from fem_sdre.mesh.layout import Sites
from fem_sdre.problem.regions import Region
from fem_sdre.support import Array


class Mean(NamedTuple):
    """`offset` + `feed` w + the sum over ranks of `row` x, for the Dirichlet inputs w. The integral
    is `measure` times the mean: that is a volume, an area, or a number of points."""

    row: Array
    offset: float
    feed: Array
    measure: float


def mean_of(integrals: Integrals, region: Region | None, kind: int, label: str) -> Mean:
    """Of the component `kind`. The region None is the whole domain. `label` is for errors."""
    space = integrals.space
    v = space.elements.pieces(integrals.test)[kind]
    integral = integrals.over(region, v, label, pointwise=True)
    if (points := integral.cover.points) is not None:
        what = label[0].upper() + label[1:]
        probe = space.layout.probe(Sites(points, np.full(len(points), kind)), what)
        row, feed = np.asarray(probe.weights.mean(axis=0)), probe.feed.mean(axis=0)
        return Mean(row, float(probe.offset.mean()), feed, len(points))
    whole = space.elements.assemble(compile_form(integral.form, label))
    measure = float(space.ranks.sum(whole.sum()))
    whole = whole / measure
    return Mean(space.restrict(whole), *space.on_boundary(whole), measure)
