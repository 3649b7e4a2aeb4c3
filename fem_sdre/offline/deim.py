"""The offline half of DEIM, the discrete empirical interpolation method.

The method is that of Chaturantabut and Sorensen (2010). This module chooses a nonlinear term's
interpolation points by pivoted QR, as in Q-DEIM (Drmac and Gugercin, 2016), and computes what each
point contributes to the projected term.
"""

from collections.abc import Callable

import numpy as np
import ufl
from scipy.linalg import qr

from fem_sdre.linalg.pivoted_qr import pivot_rows, take_rows
from fem_sdre.linalg.replicated import from_first
from fem_sdre.linalg.sparse import Sparse
from fem_sdre.offline.frame import Frame
from fem_sdre.offline.pod import LEFT_OUT, IncrementalPod, numerical_rank
from fem_sdre.offline.sampling import PointSampler, quadrature
from fem_sdre.offline.training import Training
from fem_sdre.reduced.coefficient import Coefficient
from fem_sdre.reduced.parts import Interpolant
from fem_sdre.support import SERIAL, Array, NumericalError, Ranks, WarningLog
from fem_sdre.support.noise import uniform

_ROUND_OFF = 1e-11


def _count(sizes: Array, wanted: int | None, label: str, log: WarningLog) -> int:
    """The number of DEIM points for these singular values. Warns if fewer than `wanted` exist."""
    held = numerical_rank(sizes, _ROUND_OFF if wanted else LEFT_OUT)
    if wanted and wanted > held:
        outcome = f"it has {held} DEIM points and not {wanted}"
        log.add(
            f" of {label}", f"The snapshots of {label} hold only {held} directions, so {outcome}."
        )
    return min(wanted or held, held)


def interpolate(
    coefficient: Coefficient,
    tests: int,
    training: Training,
    exact: Callable[[Array, Array], Array],
    slope: Array | None,
    limits: tuple[int | None, int],
    label: str,
    log: WarningLog,
    ranks: Ranks,
) -> tuple[Coefficient, Array] | None:
    """The coefficient c at its DEIM points q, and an array T_q for each, such that `exact` is close
    to sum_q c_q T_q. None if no point is needed.

    `exact` assembles at a state and parameters. It is linear in c, so the weights that interpolate
    c from a few training states serve for it too. If c's `slope` at the origin is given, that
    linear part is left out of c. `limits` are the number of points that is wanted, and the most by
    default. The last `tests` rows of c's data select the value or derivative of v that each point
    belongs to.
    """
    F = coefficient(training.states, training.parameters)
    usable = np.isfinite(F).all(axis=0)
    while True:
        _require_defined(usable, training, label)
        own = training.only(usable)
        found = _select(F[:, usable], coefficient, tests, own, slope, limits, label, log, ranks)
        if found is None:
            return None
        points, columns, matrix, units = found
        values = np.array([exact(own.states[:, s], own.parameters[:, s]) for s in columns])
        if np.isfinite(values).all():
            T = from_first(ranks, np.linalg.solve, matrix.T, values.reshape(len(columns), -1))
            return coefficient.at(points), (T / units[:, None]).reshape(values.shape)
        # The term is undefined at points that are no candidates, so try each state on the mesh.
        cases = zip(own.states.T, own.parameters.T, strict=True)
        usable[usable] = [np.isfinite(exact(*case)).all() for case in cases]


class OutsideDomainError(NumericalError):
    """A term is undefined at too many of the training states."""


def _require_defined(usable: Array, training: Training, label: str) -> None:
    share = usable[training.real].mean()
    if max(share, usable[training.weights == 1].mean()) <= 0.9:
        raise OutsideDomainError(
            f"The values of {label} are not finite on {1 - share:.0%} of the projected snapshots. "
            "Make it defined for all y, with abs or max_value, say."
        )


def _select(
    F: Array,
    coefficient: Coefficient,
    tests: int,
    training: Training,
    slope: Array | None,
    limits: tuple[int | None, int],
    label: str,
    log: WarningLog,
    ranks: Ranks,
) -> tuple[Array, Array, Array, Array] | None:
    """Chooses rows (points) and columns (states) of the values F, which it overwrites. Also returns
    the entries where they cross, and the unit of each row. None if no point is needed."""
    states, weights = training.states, training.weights
    # The factors of v and of its derivatives, and those of each field, have their own units.
    kinds = coefficient.data[len(coefficient.data) - tests :] > 0
    units = np.ones(len(F))
    for rows in kinds:
        units[rows] = abs(F[rows]).max(initial=0.0) or 1.0
    size = np.linalg.norm(F / units[:, None], axis=0).max()
    if slope is not None:
        F -= slope @ states
    F /= units[:, None]
    favour = weights * (1 + 1e-4 * uniform(np.arange(F.shape[1], dtype=np.uint64), 0))
    R = qr(np.multiply(F, favour, order="F"), overwrite_a=True, mode="raw", check_finite=False)[1]
    R, order = from_first(ranks, lambda: qr(R, mode="r", pivoting=True))
    sizes = abs(R.diagonal())
    count = _count(sizes[sizes > 1e-9 * size * (slope is not None)], limits[0], label, log)
    if not (columns := order[: count if limits[0] else min(count, limits[1])]).size:
        return None
    keys = np.arange(len(F), dtype=np.uint64)
    points = from_first(
        ranks, pivot_rows, np.linalg.qr(F[:, columns])[0], len(columns), keys, SERIAL
    )
    return points, columns, F[np.ix_(points, columns)], units[points]


def row_deim(
    frame: Frame, sampler: PointSampler, states: Array, wanted: int | None, log: WarningLog
) -> Interpolant | None:
    """Psi^T Phi (P^T Phi)^-1 P^T N(x) Psi, with Phi from snapshots of N(x) x, as in Alla and
    Pacifico (2024).

    N(x) is the term's A(x) - A(0), with its rows scaled to nodal values. A gain depends on what
    N(x) does to other states too, so Phi also gets N(x) z, for z a mix of x and other snapshots.
    """
    model, modes, term = frame.model, frame.trial, sampler.integral
    space, ranks, volumes = model.space, model.ranks, model.node_volumes

    def operator(state: Array) -> Sparse:
        frame.load(state)
        return model.holding(model.pattern.values(model.varying.factored))

    at_zero = operator(0 * states[:, 0]) @ modes
    tolerance = _ROUND_OFF if wanted else 0.1 * LEFT_OUT
    pod = IncrementalPod(model.gram.__matmul__, space.size, ranks, tolerance)
    random = np.random.default_rng(0)
    shapes = states / np.linalg.norm(states, axis=0)
    for state, shape in zip(states.T, shapes.T, strict=True):
        A = operator(state)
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
    rows = pivot_rows(Phi, count, space.layout.keys, ranks)
    left = ranks.dot(modes, volumes[:, None] * Phi) @ np.linalg.inv(take_rows(Phi, rows, ranks))
    left /= take_rows(volumes, rows, ranks)

    # A row of N(x) Psi is a sum over the quadrature points of the cells around its node.
    numbers = take_rows(space.first + np.arange(space.size), rows, ranks).astype(np.int64)
    grid = space.layout.components[0].grid
    cell_rows = grid.rows[grid.cells]
    cells, corner = np.nonzero(np.isin(cell_rows, numbers))
    which = np.argmax(cell_rows[cells, corner][:, None] == numbers, axis=1)
    cells, weights = cells.astype(np.int32), quadrature(term, space.mesh.basix_cell())[1]
    density = sampler.compile(abs(ufl.JacobianDeterminant(space.mesh)) * term.bilinear)
    shape = len(cells), len(weights), cell_rows.shape[1]
    at_node = np.arange(len(cells)), slice(None), corner
    values = (density.eval(space.mesh, cells).reshape(shape) for _ in frame.each_mode())
    right = np.column_stack([(mode[at_node] * weights).ravel() for mode in values])
    coefficient = sampler.coefficient(frame, np.column_stack([cells, np.zeros_like(cells)]))
    right, which = ranks.stack(right), ranks.stack(np.repeat(which, len(weights)))
    used = np.flatnonzero(abs(right).max(axis=1) > 1e-14 * abs(right).max())
    return Interpolant(term.owner, coefficient.at(used), right[used, None], left.T[which[used]])
