"""The parameter samples of the snapshot runs, each with its steady target and its LQR gain.

Unless the problem lists its own, they form a maximin Latin hypercube design in the bounds.
"""

from collections.abc import Callable, Iterable
from contextlib import closing
from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import Progress, Setting, SteadyStates, Target
from fem_sdre.full.gains import require_stabilisable
from fem_sdre.full.model import FullModel
from fem_sdre.problem.statement import Problem
from fem_sdre.support import Array, InputError, NumericalError, RiccatiError

_REACH = 1e-3
"""The least reach of the actuators on an unstable mode. A mesh that barely breaks a symmetry leaves
a reach below this, and a useless, huge gain."""


class Sample(NamedTuple):
    """A parameter sample's target and LQR gain. `rate` is the largest growth rate of its
    linearisation, and `unstable` has the left unstable modes."""

    target: Target
    gain: Array
    rate: float
    unstable: Array


def draw_samples(setting: Setting, count: int) -> Array:
    """A Latin hypercube in the bounds: of 50 fixed draws, the one most evenly spread."""
    if not len(setting.unknown):
        return setting.middle[None]
    random = np.random.default_rng(0)
    levels = np.tile((np.arange(count) + 0.5) / count, (len(setting.unknown), 1))

    def closest_pair(design: Array) -> float:
        return np.linalg.norm(design[:, None] - design, axis=2)[np.triu_indices(count, 1)].min()

    design = max((random.permuted(levels, axis=1).T for _ in range(50)), key=closest_pair)
    width = setting.upper - setting.lower
    return np.array([setting.complete(setting.lower + width * row) for row in design])


def choose_samples(problem: Problem, setting: Setting, kind: str) -> Array:
    if kind == "sampled":
        return draw_samples(setting, min(4 + 3 * len(setting.unknown), 16))
    if not problem.samples:
        return draw_samples(setting, min(3 + 2 * len(setting.unknown), 12))
    middle = dict(zip(setting.names, setting.middle, strict=True))
    return np.array([list((middle | dict(sample)).values()) for sample in problem.samples])


def listing(setting: Setting, samples: Array, chosen: Iterable[Array]) -> str:
    """Names some of the samples by the values in which they differ."""
    varied = np.flatnonzero(np.ptp(samples, axis=0))
    shown = varied if len(varied) else range(len(setting.shown))
    return "; ".join(", ".join(f"{setting.names[j]} = {mu[j]:.4g}" for j in shown) for mu in chosen)


def nominal_target(model: FullModel) -> Target:
    """The target in the middle of the bounds, or failing that at the first sample that has one.

    A user's guess names a branch, which may end at a fold within the bounds. So a sample's target
    is preferred if it is far nearer to that guess.
    """
    setting, failure, found = model.setting, None, list[tuple[float, Target]]()
    for mu in (setting.middle, *draw_samples(setting, 4)[: 4 * len(setting.unknown)]):
        with closing(SteadyStates(model)) as steady:
            try:
                target = steady.at(mu, setting.setpoints_at(0.0))
            except NumericalError as error:
                failure = failure or error
                continue
        if not model.ranks.norm(model.guess):
            return target
        found.append((model.norm(target.state - model.guess) * (3 if found else 1), target))
    if not found:
        raise NumericalError(f"{failure} Four other samples of the bounds have none either.")
    return min(found, key=lambda pair: pair[0])[1]


def find_targets(model: FullModel, nominal: Target, samples: Array) -> list[Target | None]:
    """The target of each sample on the branch of the nominal one, or None where none is found."""
    found: list[Target | None] = []
    with closing(SteadyStates(model)) as steady:
        for mu in samples:
            steady.resume(nominal)
            try:
                found.append(steady.at(mu, model.setting.setpoints_at(0.0)))
            except (NumericalError, InputError):
                found.append(None)
    return found


def farthest_first(first: Target, targets: list[Target]) -> list[Target]:
    """Farthest-first traversal of the parameters: `first`, and then each time the target that is
    farthest from those before it."""
    points = np.array([target.parameters for target in (first, *targets)])
    points /= np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), np.inf)
    ties, order, gaps = 1 + 1e-6 * np.arange(len(points)), [0], np.full(len(points), np.inf)
    while (gaps := np.minimum(gaps, np.linalg.norm(points - points[order[-1]], axis=1))).any():
        order.append(int(np.argmax(ties * gaps)))
    return [(first, *targets)[k] for k in order]


def find_gains(
    model: FullModel,
    targets: list[Target],
    shift: Array,
    progress: Progress,
    most: int = 0,
    on_failure: Callable[[], None] | None = None,
) -> list[Sample]:
    """Rough LQR gains, good enough to excite a plant, for the targets that can be stabilised or the
    first `most` of them. If no target has a gain, as where B vanishes there, the equations are
    taken at the targets plus `shift`. `on_failure` is called for each target without a gain."""
    most = min(most or len(targets), len(targets))
    for away, reach in ((False, _REACH), (True, 1e-3 * _REACH)):
        found: list[Sample] = []
        with closing(model.gain_solver(tolerance=0.02, least_reach=reach)) as solver:
            for target in targets:
                if len(found) == most:
                    break
                progress("Sample gains", len(found), most)
                try:
                    if away:  # a gain there is no use if the target itself cannot be held
                        require_stabilisable(model, target, target.state + shift)
                    K = solver.gain(target.state + shift if away else target.state, target)
                except RiccatiError as error:
                    failure = error
                    if on_failure:
                        on_failure()
                    continue
                modes = solver.riccati.modes
                unstable = modes.W[:, : modes.unstable].copy()
                found.append(Sample(target, K, modes.rates.max(), unstable))
        if found:
            return found
    raise type(failure)(f"At t = 0, no snapshot sample has a gain. {failure}")
