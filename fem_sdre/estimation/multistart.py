"""A search for the likeliest parameters, as a sequence of replays: damped Gauss-Newton from several
starts. It holds only data, so that it can be put down and taken up at any sample."""

from typing import NamedTuple

import numpy as np

from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.estimation.replay import Replay
from fem_sdre.estimation.square_root import within
from fem_sdre.support import Array, length

_PASSES = 8
"""The most replays from one start."""
_STRIDE, _LEAST_STRIDE = 0.5, 0.05
"""The longest step, as a share of a parameter's range, and the shortest that is worth a try."""
NEAR = 0.03
"""A step below this share of the range is as good as linear."""
_HOPELESS = 100.0
"""A start is given up if even its linearisation promises a chi-squared so far above the best."""
LIKELY = 12.0
"""A point whose chi-squared is within this of the best may be the truth."""


class Descent(NamedTuple):
    """The best `replay` from one start so far, its `cost`, and the point where its linearisation
    has the least, which is its `aim`. `stride` is the share of that step to try next."""

    replay: Replay
    cost: float
    aim: Array
    passes: int = 1
    stride: float = 1.0

    @property
    def gain(self) -> float:
        """How far the cost is predicted to fall."""
        bank = self.replay.bank
        before, after = (bank.R[0] @ (at - bank.mean[0]) for at in (self.replay.theta, self.aim))
        return length(before) ** 2 - length(after) ** 2


class Multistart(NamedTuple):
    """`starts` are still to be tried, and `trial` is under way. `best` has the least cost of those
    that have ended, and says whether it `converged`. `seen` has each point with its cost."""

    starts: tuple[Array, ...]
    trial: Descent | None = None
    best: Descent | None = None
    converged: bool = False
    seen: tuple[tuple[Array, float], ...] = ()

    def point(self, cube: UnitCube) -> Array | None:
        """The theta of the next replay, or None if the search is over."""
        if self.trial is None:
            return self.starts[0] if self.starts else None
        here, aim = self.trial.replay.theta, self.trial.aim
        aim = here + self.trial.stride * (aim - here)
        z, move = cube.at_theta(here), cube.at_theta(aim) - cube.at_theta(here)
        if (size := abs(move).max()) <= _STRIDE:
            return aim
        return cube.theta(z + move * _STRIDE / size)

    def after(self, replay: Replay | None, cube: UnitCube) -> "Multistart":
        """With the replay at that point, or None if the model failed there."""
        last, search = self.trial, self._replace(starts=self.starts[self.trial is None :])
        trial = None
        if replay is not None:
            trial = Descent(replay, replay.cost(), within(*replay.bank.moments(), -1, 1))
            search = search._replace(seen=(*self.seen, (replay.theta, trial.cost)))
        if last is not None:
            if trial and trial.cost < last.cost + 1:
                trial = trial._replace(passes=last.passes + 1, stride=min(2 * last.stride, 1.0))
            else:
                trial = last._replace(passes=last.passes + 1, stride=last.stride / 3)
        return search if trial is None else search._continued(trial, cube)

    def _continued(self, trial: Descent, cube: UnitCube) -> "Multistart":
        aim, best = cube.at_theta(trial.aim), self.best
        near = abs(aim - cube.at_theta(trial.replay.theta)).max() < NEAR
        converged = (trial.gain < 1 and (near or trial.passes > 2)) or trial.stride < _LEAST_STRIDE
        converged |= near and trial.gain < LIKELY
        ended = converged or trial.passes == _PASSES
        if best is not None and self.converged and trial.cost > best.cost:
            ended |= abs(aim - cube.at_theta(best.aim)).max() < NEAR
            ended |= trial.passes > 2 and trial.cost - trial.gain > best.cost + _HOPELESS
        if not ended:
            return self._replace(trial=trial)
        if (
            best is None
            or trial.cost < best.cost - 1
            or (trial.cost < best.cost + LIKELY and converged > self.converged)
        ):
            return self._replace(trial=None, best=trial, converged=bool(converged))
        return self._replace(trial=None)

    def others(self) -> list[tuple[Array, float]]:
        """The likely points, each with its excess of chi-squared, the best first."""
        assert self.best is not None
        excesses = [(theta, cost - self.best.cost) for theta, cost in self.seen]
        return sorted((pair for pair in excesses if pair[1] < LIKELY), key=lambda pair: pair[1])


def fresh_starts(cube: UnitCube, first: int, count: int) -> tuple[Array, ...]:
    """Some points of a sequence that fills the bounds evenly in any dimension (Kronecker's, by the
    generalised golden ratio)."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (len(cube) + 1))
    steps = ratio ** -np.arange(1.0, len(cube) + 1)
    if len(cube) > 3:  # these are then nearly equal, and would move all parameters together
        steps = np.random.default_rng(0).random(len(cube))
    return tuple(cube.theta((0.5 + k * steps) % 1) for k in range(first + 1, first + count + 1))
