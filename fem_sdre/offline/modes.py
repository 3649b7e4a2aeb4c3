"""Chooses the proper orthogonal decomposition (POD) basis from the snapshots.

Each field has modes of its own. Those of the main snapshots are extended by those of the upsets,
which are the disturbances beyond the problem's own start. With constraints, the modes are projected
onto them, and the algebraic fields get a separate basis.
"""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from fem_sdre.full.constraints import Constraints
from fem_sdre.full.model import FullModel
from fem_sdre.linalg.replicated import from_first
from fem_sdre.mesh.layout import ALGEBRAIC, DYNAMIC
from fem_sdre.offline.pod import LEFT_OUT, MOST_MODES, IncrementalPod, numerical_rank, signed_svd
from fem_sdre.offline.snapshots import Snapshots
from fem_sdre.offline.store import ROUGH, FieldProduct
from fem_sdre.reduced.basis import Basis
from fem_sdre.support import Array, InputError, Ranks, WarningLog, length

_GRAM_TOLERANCE = 0.1
"""How far the Gram matrix of the modes may be from the identity after their projection onto the
constraints."""
_UPSET_SHARE = 0.03
"""The importance of a mode that only upsets show, relative to that of the first mode."""


class BasisChoice(NamedTuple):
    """The basis, and the snapshots in its coordinates.

    `states` are the extended states of the main snapshots, and `upsets` those of the others.
    `centres` has the target of each of the `states`. `covariance_root` is the Cholesky factor of
    the covariance of a typical disturbance. `truncation_error` is the share of the main snapshots
    that is left out.
    """

    basis: Basis
    states: Array
    centres: Array
    upsets: Array
    covariance_root: Array
    truncation_error: float


def choose_basis(
    model: FullModel, snapshots: Snapshots, wanted: int | None, log: WarningLog
) -> BasisChoice:
    """The basis of the `wanted` rank, or for None of a rank that the singular values suggest."""
    store, main = snapshots.store, snapshots.main
    fields = model.space.named(DYNAMIC)
    directions, truncation_error = _directions(snapshots, fields, wanted, log, model.ranks)
    largest = max(store.peaks[name] for name in fields)
    columns, coordinates, scales, importance = [], [], [], []
    for name, (U, weights) in zip(fields, directions, strict=True):
        vectors, own = store.pods[name].vectors(U)
        unit = (store.peaks[name] or store.bulks[name] or largest) / largest
        vectors *= unit
        columns.append(_embedded(model, store.rows[name], vectors))
        coordinates.append(own / unit)
        scales += [unit] * len(weights)
        importance += [*weights]
    modes, extra = np.hstack(columns) if len(columns) > 1 else columns[0], store.lifts
    X, scale = np.vstack(coordinates), np.array(scales)
    if model.constrained:
        modes, kept = _admissible(model, snapshots, modes, scale, X)
        modes, extra, Z, more = _algebraic(model, snapshots, modes, largest)
        X, scale = np.vstack([X[kept], Z]), np.append(scale[kept], more)
        importance = [importance[k] for k in kept]
    duals = model.mass(modes)
    duals /= scale[: modes.shape[1]] ** 2
    values, layout, readout = snapshots.singular_values, model.space.layout, model.costs.C.T
    weights = np.array(importance)
    basis = Basis(modes, duals, values, layout, store.origin, extra, scale, weights, readout)

    X = np.vstack([X, np.transpose([record.inputs for record in store.records])])
    is_state = np.array([record.centre is not None for record in store.records])
    centres = X[:, [record.centre or 0 for record in store.records]]
    X = X + centres
    states, centres = X[:, is_state & main], centres[:, is_state & main]
    root = _covariance_root(snapshots, basis, states - centres)
    return BasisChoice(basis, states, centres, X[:, is_state & ~main], root, truncation_error)


def _covariance_root(snapshots: Snapshots, basis: Basis, deviations: Array) -> Array:
    """The Cholesky factor of the disturbance covariance. With upsets, half of the covariance lies
    in the modes, by their importance, and half in the smooth shapes."""
    rank = len(basis.importance)
    size = np.linalg.norm(deviations[:rank], axis=0).max()
    roots = [np.diag(size * basis.importance / length(basis.importance))]
    if snapshots.upsets is not None:
        smooth = basis.ranks.dot(basis.duals, snapshots.upsets.shapes)
        roots.append(smooth * size / (length(smooth) or 1.0))
    root = np.hstack(roots) / len(roots) ** 0.5
    return from_first(
        basis.ranks, np.linalg.cholesky, root @ root.T + (1e-8 * size) ** 2 * np.eye(rank)
    )


def _embedded(model: FullModel, rows: Array, vectors: Array) -> Array:
    if len(model.space.layout.fields) == 1:
        return vectors
    whole = np.zeros((model.space.size, vectors.shape[1]), order="F")
    whole[rows] = vectors
    return whole


def _leading(values: list[Array], count: int) -> list[int]:
    """How many of each field's values are among the `count` largest. Each field's first value ranks
    above all others."""
    boosted = [np.where(np.arange(len(own)) == 0, np.inf, own) for own in values]
    field = np.repeat(np.arange(len(values)), [len(own) for own in values])
    order = np.argsort(-np.concatenate(boosted), kind="stable")
    return np.bincount(field[order[:count]], minlength=len(values)).tolist()


def _directions(
    snapshots: Snapshots, fields: list[str], wanted: int | None, log: WarningLog, ranks: Ranks
) -> tuple[list[tuple[Array, Array]], float]:
    """For each field, the coordinates of its modes in its stored vectors, with their importance.
    Also the share of the main snapshots that they leave out.

    The main modes are chosen first, then those of the upsets, and then finer main ones.
    """
    store, main = snapshots.store, snapshots.main
    pods = [store.pods[name] for name in fields]
    modes, values = zip(*(pod.decomposition(main) for pod in pods), strict=True)
    everyones = np.sort(np.concatenate(values))[::-1]
    if wanted is not None and wanted < len(fields):
        raise InputError(f"rank must be at least {len(fields)}: each field has modes of its own.")
    usual = min(numerical_rank(everyones), MOST_MODES)

    def rest(counts: list[int]) -> list[tuple[Array, Array]]:
        found = []
        for pod, U, count in zip(pods, modes, counts, strict=True):
            upsets = pod.coordinates()[:, ~main] * (0.1 * ROUGH / store.tolerance)
            for _ in range(2):
                upsets -= U[:, :count] @ (U[:, :count].T @ upsets)
            V, sizes = from_first(ranks, signed_svd, upsets)
            most = snapshots.upsets.most if snapshots.upsets else 0
            found.append((V[:, :most][:, sizes[:most] > ROUGH], sizes[:most][sizes[:most] > ROUGH]))
        return found

    extra = sum(len(sizes) for _, sizes in rest(_leading([*values], usual)))
    count = usual
    if wanted is not None:
        count = min(max(wanted - extra, min(wanted, usual)), len(everyones))
    counts = _leading([*values], count)
    others = rest(counts)
    more = _leading([sizes for _, sizes in others], extra if wanted is None else wanted - count)
    if wanted is not None and (held := count + sum(more)) < wanted:
        log.add(
            "rank",
            f"The snapshots hold only {held} directions, so the rank is {held} and not {wanted}.",
        )
    found, missed = [], 0.0
    for pod, U, own, k, (V, sizes), j in zip(
        pods, modes, values, counts, others, more, strict=True
    ):
        U, inside = np.hstack([U[:, :k], V[:, :j]]), pod.coordinates()[:, main]
        weights = np.sqrt(own[:k] / everyones[0]), _UPSET_SHARE * np.sqrt(np.minimum(sizes[:j], 1))
        found.append((U, np.concatenate(weights)))
        missed += length(inside - U @ (U.T @ inside)) ** 2
    return found, missed**0.5 / length(everyones)


def _admissible(
    model: FullModel, snapshots: Snapshots, modes: Array, scales: Array, X: Array
) -> tuple[Array, list[int]]:
    """The modes projected onto the constraints, with their multipliers, and the indices of those
    that are kept. A mode made of round-off violates the constraints, and is dropped. X has the
    snapshots' coordinates."""
    at = snapshots.store.origin, model.typical, np.zeros(model.setting.inputs)
    with closing(Constraints(model, *at)) as constraints:
        whole = constraints.with_multipliers(constraints.represent(model.mass(modes))) / scales
    overlap = model.ranks.dot(whole, model.mass(whole))
    kept = from_first(model.ranks, _nearly_orthonormal, overlap)
    if length(np.delete(X, kept, axis=0)) > 0.01 * length(X):
        raise InputError(
            "The constraint cannot be reduced: the snapshots leave the space that its "
            "linearisation allows, or it ties several fields that have a capacity. Use "
            "--controller full, with --known or --regression strong."
        )
    root = np.linalg.cholesky(overlap[np.ix_(kept, kept)])
    return whole[:, kept] @ np.linalg.inv(root).T * scales[kept], kept


def _nearly_orthonormal(gram: Array) -> list[int]:
    """The indices of vectors whose Gram matrix is near the identity, chosen greedily."""
    kept: list[int] = []
    for k in range(len(gram)):
        chosen = np.ix_([*kept, k], [*kept, k])
        if np.linalg.norm(gram[chosen] - np.eye(len(kept) + 1), 2) < _GRAM_TOLERANCE:
            kept.append(k)
    return kept


def _algebraic(
    model: FullModel, snapshots: Snapshots, whole: Array, largest: float
) -> tuple[Array, Array, Array, Array]:
    """Finds a POD basis for each algebraic field. Returns the modes with those fields set to zero,
    the extra columns of the basis, the snapshots' coordinates in those fields, and their scales."""
    store, layout = snapshots.store, model.space.layout
    columns, coordinates, more = [], [], []
    for name in model.space.named(ALGEBRAIC):
        # They must hold their answer to every mode, or a fourth-order term would miss that mode.
        rows, stored = store.rows[name], store.pods[name]
        product = FieldProduct(model.gram, rows, len(whole))
        pod = IncrementalPod(product, len(rows), model.ranks, 0.01 * LEFT_OUT)
        U, values = stored.decomposition(snapshots.main)
        for x in (*whole[rows].T, *store.lifts[rows].T):
            pod.add(x)
        for x, value in zip(stored.vectors(U)[0].T, values, strict=True):
            pod.add(x, weight=0.1 * value / values[0])
        vectors = pod.modes(numerical_rank(pod.singular_values))[0]
        every, own = stored.vectors(np.eye(len(stored.coordinates())))
        scale = (store.peaks[name] or store.bulks[name] or largest) / largest
        images = np.column_stack([product(x) for x in vectors.T])
        columns.append(_embedded(model, rows, scale * vectors))
        coordinates.append(model.ranks.dot(images, every) @ own / scale)
        more += [scale] * vectors.shape[1]
    whole[layout.rows(layout.playing(ALGEBRAIC))] = 0
    Z = np.vstack([np.empty((0, len(store.records))), *coordinates])
    return whole, np.hstack([*columns, store.lifts]), Z, np.array(more)
