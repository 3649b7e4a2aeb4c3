"""Hyper-reduction of capacities that vary, which keeps the reduced mass matrix positive definite.

Quadrature points whose states and capacities move alike form a cluster, by farthest-point
clustering (Gonzalez, 1985). Each cluster has its own exactly projected mass matrix, and its
capacity is evaluated once, at its mean state. With few points, or few materials, that is exact.
"""

from typing import NamedTuple

import numpy as np

from fem_sdre.full.capacity import FieldCapacity
from fem_sdre.offline.frame import Frame
from fem_sdre.offline.modes import BasisChoice
from fem_sdre.offline.training import varied
from fem_sdre.reduced.capacities import ReducedCapacity, ReducedMass
from fem_sdre.reduced.coefficient import Coefficient
from fem_sdre.support import Array, Ranks, WarningLog
from fem_sdre.support.noise import point_keys, uniform

_CASES, _CLUSTERS = 24, 300
"""How many states the points are compared at, and the most clusters by default."""
_ALIKE = 1e-5
"""Points whose features differ by less, in the root mean square, need no more clusters."""
_MARGINS = 1e3, 1e9
"""A reduced capacity may be these factors below and above the values that the cases show."""
_POOR, _STEPS = 0.05, 16
"""A warning needs an error of this share. A peak is narrow if so many values along a transient miss
its heat."""
_FULL = "or use --controller full, with --known or --regression strong."


class _Cases(NamedTuple):
    """Extended states, their targets, and parameters, as columns."""

    states: Array
    centres: Array
    parameters: Array


def _cases(frame: Frame, choice: BasisChoice, seed: int) -> _Cases:
    """Snapshots with random parameters, of which the first two are at the ends of their ranges. An
    odd `seed` takes the snapshots between those of an even one."""
    setting, storage = frame.model.setting, frame.model.storage
    assert storage is not None
    chosen = np.resize(varied(choice.states - choice.centres, 2 * _CASES), 2 * _CASES)[seed::2]
    parameters, random = np.tile(frame.reference[:, None], _CASES), np.random.default_rng(seed)
    for j in storage.inner:
        ends = setting.span(setting.names[j])
        parameters[j] = np.append(ends, random.uniform(*ends, _CASES - 2))
    return _Cases(choice.states[:, chosen], choice.centres[:, chosen], parameters)


def _states(frame: Frame, part: FieldCapacity, s: Array) -> Array:
    frame.load(s)
    return part.states()


def _projected(frame: Frame, values: Array) -> Array:
    rank = frame.basis.modes.shape[1]
    return frame.matrix(frame.model.holding(values))[:rank, :rank]


def mass_signature(frame: Frame, probe: Array) -> Array:
    """The projected mass matrix at the state `probe` and the reference parameters."""
    at = frame.basis.lift(probe), frame.reference, np.zeros(frame.model.setting.inputs)
    return _projected(frame, frame.model.mass_values_at(*at))


def project_mass(
    frame: Frame, choice: BasisChoice, probe: Array, most: int | None, log: WarningLog
) -> ReducedMass:
    """With at `most` so many clusters for each field. It warns where the result is poor."""
    storage, cases = frame.model.storage, _cases(frame, choice, 0)
    assert storage is not None
    parts = tuple(_reduced(frame, part, cases, most or _CLUSTERS) for part in storage.parts)
    mass = ReducedMass(_projected(frame, storage.fixed()), parts, mass_signature(frame, probe))
    others = _cases(frame, choice, 1)
    for part, reduced in zip(storage.parts, parts, strict=True):
        if part.nonlinear and (missed := _missed_heat(frame, part, others)) > _POOR:
            log.add(
                part.label,
                f"T{part.label[1:]} has a peak that is too narrow for the reduced model: "
                f"{_STEPS} values along a transient miss {missed:.0%} of its heat. Estimates and "
                f"predictions may be poor. Widen the peak, {_FULL}",
            )
        elif not part.uniform and (error := _error(frame, part, reduced, mass, others)) > _POOR:
            log.add(
                part.label,
                f"The reduced model misses {error:.0%} of {part.label} between the snapshots. "
                f"Raise deim_points above {len(reduced.tensor)}, make the capacity smooth, {_FULL}",
            )
    return mass


def _extremes(values: Array, ranks: Ranks) -> Array:
    """The least and the largest finite value in each row, over all ranks, as two rows."""
    finite = np.isfinite(values)
    least = values.min(axis=1, initial=np.inf, where=finite)
    largest = values.max(axis=1, initial=-np.inf, where=finite)
    return np.array([np.min(ranks.everyones(least), 0), np.max(ranks.everyones(largest), 0)])


@np.errstate(all="ignore")
def _features(part: FieldCapacity, states: Array, c: Array, ranks: Ranks) -> Array:
    """What tells points apart, as (points, features): the logarithm of the capacity c over its
    usual value there. A peak may lie between the cases, so the states and the data count too."""
    rows = [np.log(c / np.median(c, axis=0))]
    for leaf in [*states, *np.repeat(part.data[:, None], _CASES, axis=1)] * part.nonlinear:
        least, largest = _extremes(leaf, ranks)
        rows.append((leaf - least.min()) / (largest.max() - least.min()))
    return np.nan_to_num(np.vstack(rows).T, posinf=0, neginf=0).astype(np.float32, order="C")


def _clusters(features: Array, keys: Array, most: int, ranks: Ranks) -> tuple[Array, Array]:
    """Each point's cluster, and a mask of the points that seeded one. The `keys` break ties, so
    that the numbering of the mesh does not."""
    ties, seeds = 1 + 1e-3 * uniform(keys, 0), np.zeros(len(keys), dtype=bool)
    gaps, labels = np.full(len(keys), 1e30), np.zeros(len(keys), dtype=int)
    for label in range(most):
        own = np.array([np.argmax(gaps * ties)] if len(keys) else [], dtype=int)
        offers = ranks.stack(np.column_stack([(gaps * ties)[own], features[own]]))
        owners = ranks.stack(np.full(len(own), ranks.rank))
        best = np.argmax(offers[:, 0])
        if offers[best, 0] < _ALIKE**2 * features.shape[1]:
            break
        seeds[own] |= owners[best] == ranks.rank
        offsets = features - offers[best, 1:].astype(np.float32)
        distances = np.einsum("pf,pf->p", offsets, offsets)
        closer = distances * 1.001 < gaps
        labels[closer], gaps[closer] = label, distances[closer]
    return labels, seeds


def _reduced(frame: Frame, part: FieldCapacity, cases: _Cases, most: int) -> ReducedCapacity:
    model, ranks, columns = frame.model, frame.model.ranks, frame.trial.shape[1]
    assert model.storage is not None
    states = np.stack([_states(frame, part, s) for s in cases.states.T], axis=1)
    c = np.array([part.at(states[:, k], mu) for k, mu in enumerate(cases.parameters.T)])
    usual = model.storage.references[part]
    c = np.where((c > 0) & (c < np.inf), c, usual)
    least, largest = _extremes(np.vstack([c, usual]), ranks)
    limits = np.array([least.min() / _MARGINS[0], largest.max() * _MARGINS[1]])
    if part.uniform:
        arrays = np.empty((0, 1, columns)), np.empty((0, 1)), np.empty((0, 1)), np.empty(0)
        tensor = _projected(frame, model.storage.unit_of(part))[None]
        return ReducedCapacity(Coefficient(part.tree, *arrays, frame.reference), tensor, limits)

    keys = point_keys(part.positions(), ranks)
    labels, seeds = _clusters(_features(part, states, c, ranks), keys, most, ranks)
    count = int(ranks.sum(seeds.sum()))

    def means(rows: Array, chosen: Array | slice = slice(None)) -> Array:
        sums = [np.bincount(labels[chosen], row[chosen], count) for row in (1 + 0 * labels, *rows)]
        totals = ranks.sum(np.array(sums))
        return totals[1:] / totals[0]

    modes = np.dstack([means(part.states()) for _ in frame.each_mode()])
    origin, data = means(_states(frame, part, np.zeros(columns))), means(part.data, seeds)
    scales = abs(modes @ cases.states).max(axis=(1, 2))
    coefficient = Coefficient(part.tree, modes, data, origin, scales, frame.reference)
    at_centres = ReducedCapacity(coefficient, np.empty(count), limits).values(*cases[::2])
    shares = np.median(c / at_centres[labels].T, axis=0)
    forms = (part.matrix(shares * (labels == label)) for label in range(count))
    tensor = np.array([_projected(frame, model.pattern.values(form)) for form in forms])
    return ReducedCapacity(coefficient, tensor, limits)


def _error(
    frame: Frame, part: FieldCapacity, reduced: ReducedCapacity, mass: ReducedMass, cases: _Cases
) -> float:
    """The largest relative error that this part leaves in the mass of any reduced state."""
    errors = [0.0]
    for s, mu in zip(cases.states.T[::3], cases.parameters.T[::3], strict=True):
        c = np.fmax(part.at(_states(frame, part, s), mu), reduced.limits[0])
        c = np.fmin(c, reduced.limits[1])
        exact = _projected(frame, frame.model.pattern.values(part.matrix(c)))
        change = reduced.matrices(s[:, None], mu)[0] - exact
        whole = mass.matrices(s[:, None], mu)[0] - change
        errors.append(float(abs(np.linalg.eigvals(np.linalg.solve(whole, change))).max()))
    return max(frame.model.ranks.everyones(max(errors)))


def _missed_heat(frame: Frame, part: FieldCapacity, cases: _Cases) -> float:
    """The share of the mean capacity that the midpoint rule misses, between the farthest snapshot
    and its target, at the worst of some parameters."""
    k = np.argmax(np.linalg.norm(cases.states - cases.centres, axis=0))
    y0, y1 = (_states(frame, part, s[:, k]) for s in cases[:2])
    shares, missed = (np.arange(_STEPS) + 0.5) / _STEPS, [0.0]
    for mu in (frame.reference, *cases.parameters.T[:6]):
        exact = part.mean(y0, y1, mu)
        rough = np.mean([part.at(y0 + share * (y1 - y0), mu) for share in shares], axis=0)
        sums = frame.model.ranks.sum(np.nansum([abs(rough - exact), abs(exact)], axis=1))
        missed.append(sums[0] / (sums[1] or 1.0))
    return max(missed)
