"""The offline half of DEIM: it finds the points and the T_q of sum_q c(y(point_q)) T_q."""

from collections.abc import Callable

import numpy as np
import ufl
from scipy.linalg import qr

from fem_sdre.core.errors import NumericalError, WarningLog
from fem_sdre.core.noise import uniform
from fem_sdre.core.ranks import SERIAL, Array
from fem_sdre.full.model import FullModel
from fem_sdre.offline.pod import LEFT_OUT, IncrementalPod, choose_count
from fem_sdre.offline.sampling import PointSampler, quadrature
from fem_sdre.reduced.interpolant import Interpolant
from fem_sdre.reduced.pivots import pivot_rows, take_rows

_ROUND_OFF = 1e-11


def _count(sizes: Array, wanted: int | None, label: str, log: WarningLog) -> int:
    return choose_count(sizes, wanted, _ROUND_OFF, log, f" of {label}", "it has {} DEIM points")


def coefficient_deim(
    sampler: PointSampler,
    modes: Array,
    states: Array,
    exact: Callable[[Array], Array],
    wanted: int | None,
    log: WarningLog,
) -> Interpolant | None:
    """Interpolates the coefficient field from its values at a few of the training `states`.

    `exact` assembles the reduced operator at a reduced state. It is linear in the coefficient,
    so the same interpolation weights serve for the operators.
    """
    integral, coefficient = sampler.integral, sampler.candidates(modes)
    F = coefficient.along(states)
    if not np.isfinite(F).all():
        raise NumericalError(
            f"The coefficient of {integral.label} is not finite on the projected snapshots. "
            "Make it defined for all y, with abs or max_value, say."
        )
    favour = 1 + 1e-4 * uniform(np.arange(F.shape[1], dtype=np.uint64), 0)
    R, order = qr(np.linalg.qr(F * favour, mode="r"), mode="r", pivoting=True)
    columns = order[: _count(abs(R.diagonal()), wanted, integral.label, log)]
    if not len(columns):
        return None
    keys = np.arange(len(F), dtype=np.uint64)
    points = pivot_rows(np.linalg.qr(F[:, columns])[0], len(columns), keys, SERIAL)
    at_zero = exact(0 * states[:, 0])
    operators = np.array([(exact(states[:, s]) - at_zero).ravel() for s in columns])
    tensor = np.linalg.solve(F[np.ix_(points, columns)].T, operators)
    return Interpolant(integral.owner, coefficient.at(points), tensor.reshape(-1, *at_zero.shape))


def row_deim(
    model: FullModel,
    sampler: PointSampler,
    modes: Array,
    states: Array,
    wanted: int | None,
    log: WarningLog,
) -> Interpolant | None:
    """The paper's Psi^T Phi (P^T Phi)^-1 P^T N(x) Psi, with Phi from snapshots of N(x) x.

    N(x) is the term's A(x) - A(0), with its rows scaled to nodal values. A gain depends on what
    N(x) does to other states too, so Phi also gets N(x) z, for z a mix of x and other snapshots.
    """
    term, space, ranks, volumes = sampler.integral, model.space, model.ranks, model.node_volumes
    at_zero = model.term_operator(term, 0 * model.initial) @ modes
    pod = IncrementalPod(model.mass, space.size, ranks, _ROUND_OFF if wanted else 0.1 * LEFT_OUT)
    random = np.random.default_rng(0)
    shapes = states / np.linalg.norm(states, axis=0)
    for state, shape in zip(states.T, shapes.T, strict=True):
        A = model.term_operator(term, modes @ state)
        other = shapes @ random.standard_normal(len(shapes.T)) / len(shapes.T) ** 0.5
        for z in (shape, shape + 0.1 * other):
            whole = A @ (modes @ z)
            nonlinear = whole - at_zero @ z
            if ranks.norm(nonlinear) > 1e-4 * ranks.norm(whole):  # or it is mostly round-off
                pod.add(nonlinear / volumes)
    count = _count(pod.singular_values, wanted, term.label, log)
    if not count:
        return None
    Phi = pod.modes(count)[0]
    rows = pivot_rows(Phi, count, model.keys, ranks)
    left = ranks.dot(modes, volumes[:, None] * Phi) @ np.linalg.inv(take_rows(Phi, rows, ranks))
    left /= take_rows(volumes, rows, ranks)

    # A row of N(x) Psi is a sum over the quadrature points of the cells around its node.
    numbers = take_rows(space.first + np.arange(space.size), rows, ranks).astype(np.int64)
    cell_rows = space.grid.rows[space.grid.cells]
    cells, corner = np.nonzero(np.isin(cell_rows, numbers))
    which = np.argmax(cell_rows[cells, corner][:, None] == numbers, axis=1)
    cells, weights = cells.astype(np.int32), quadrature(term, space.mesh.basix_cell())[1]
    integrand = ufl.replace(term.integrand, {model.integrals.trial: space.field})
    density = sampler.compile(abs(ufl.JacobianDeterminant(space.mesh)) * integrand)
    shape = len(cells), len(weights), cell_rows.shape[1]
    right = np.column_stack(
        [
            (
                density.eval(space.mesh, cells).reshape(shape)[np.arange(len(cells)), :, corner]
                * weights
            ).ravel()
            for _ in sampler.each_mode(modes)
        ]
    )
    coefficient = sampler.coefficient(modes, np.column_stack([cells, np.zeros_like(cells)]))
    right, which = ranks.stack(right), ranks.stack(np.repeat(which, len(weights)))
    used = np.flatnonzero(abs(right).max(axis=1) > 1e-14 * abs(right).max())
    return Interpolant(term.owner, coefficient.at(used), right[used, None], left.T[which[used]])
