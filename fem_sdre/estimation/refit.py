"""Refits the recent samples while the filter runs, and vouches for its error bars.

A refit begins when the filter claims to have learnt something: a variance has halved, or an
estimate has left its band. Under steady data, that is at ever longer intervals. The work is spread
over the steps. When it is done, the filter takes the result if the two disagree.
"""

from typing import NamedTuple

import numpy as np

from fem_sdre.dynamics import DenseModel, System
from fem_sdre.estimation.coordinates import UnitCube
from fem_sdre.estimation.filter_bank import FilterBank
from fem_sdre.estimation.filter_equations import FilterEquations, Outset
from fem_sdre.estimation.multistart import NEAR, Multistart, fresh_starts
from fem_sdre.estimation.replay import Recorded, Replay, replayed
from fem_sdre.estimation.square_root import within
from fem_sdre.support import Array, NumericalError, Stateful

WORK = 20
"""The most recorded samples that one step replays."""
_KEPT, _BLOCK = 256, 64
"""So many samples are kept between refits. Older ones go in blocks, and live on in the prior."""
_FIRST = 4
"""The fewest samples that are worth a refit."""
_CLAIM, BAND = 0.5**0.5, 3.0
"""A refit vouches for deviations down to this share of its own, and for estimates within so many
of them."""
_STARTS, _START_SAMPLES = 8, 128
"""So many fresh starts must have lost against a narrow minimum, before no more are tried. Those of
one refit replay about the second number of samples between them."""
_FEW = 8
"""More parameters than this are refitted, even if they are mere factors."""
_NARROW = 0.1
"""A minimum is narrow if no deviation is above this share of its parameter's range."""


class Confirmed(NamedTuple):
    """What the last refit found: theta's `mean` and `std`, and `rivals` that fit as well but lie
    outside that band. `reach` is the least deviation that covers all likely points."""

    mean: Array
    std: Array
    reach: Array
    rivals: tuple[Array, ...] = ()


class Refit(Stateful):
    """`_origin` is the prior of the first of the `_samples`, and `_marks` has those of some later
    ones. A `_search` replays the first `_horizon` of them. Then its best replay catches up."""

    STATE = (
        *("confirmed", "_system", "_origin", "_samples", "_marks", "_search", "_horizon"),
        *("_replay", "_carried", "_tried", "_lost", "_wait", "_pause"),
    )

    def __init__(self, equations: FilterEquations, system: System[DenseModel]) -> None:
        self._equations, self._system = equations, system
        self._cube = UnitCube(equations.config.setting)
        self.begin(None)

    def begin(self, outset: Outset | None) -> None:
        zero = np.zeros(len(self._cube))
        self.confirmed = Confirmed(*self._equations.learnt, zero)
        self._origin: Outset | FilterBank | None = outset
        self._samples: tuple[Recorded, ...] = ()
        self._marks: tuple[tuple[int, FilterBank], ...] = ()
        self._search: Multistart | None = None
        self._replay: Replay | None = None
        self._carried: tuple[Array, ...] = ()
        self._horizon = self._tried = self._lost = self._wait = self._pause = 0

    @property
    def searching(self) -> bool:
        return self._search is not None

    def vouched(self, theta: Array, std: Array) -> Array:
        """The filter's deviations, widened to what a refit has confirmed."""
        mean, own, reach, _ = self.confirmed
        return np.maximum.reduce([std, _CLAIM * own, reach, abs(theta - mean) / BAND])

    def strike(self, masks: list[Array]) -> None:
        """Sets aside some readings of the last samples."""
        count = min(len(masks), len(self._samples))
        last = zip(self._samples[-count:], masks[-count:], strict=True)
        struck = [s._replace(y=np.where(mask, np.nan, s.y)) for s, mask in last]
        self._samples = (*self._samples[:-count], *struck)

    def see(self, sample: Recorded, bank: FilterBank, misfit: bool) -> Replay | None:
        """Records a sample, after which the filter has that `bank`, and works on. A new `misfit`
        calls for a search. Returns a replay that has reached the present, if the filter should
        take it."""
        self._samples = (*self._samples, sample)
        if len(self._samples) % _BLOCK == 0:
            self._marks = (*self._marks, (len(self._samples), bank))
        if self._search is None:
            self._forget()
            self._consider(bank, misfit)
        for _ in range(WORK):
            if self._search is None:
                break
            if done := self._work(self._search):
                return done if _disagree(bank, done.bank) else None
        return None

    def _forget(self) -> None:
        while len(self._samples) >= _KEPT + _BLOCK:
            (count, bank), *marks = self._marks
            if self.confirmed.rivals:  # the prior must not decide between them
                noise, p = self._equations.noise, len(self._cube)
                R, P = np.tile(np.eye(p), (len(bank.a), 1, 1)), bank.P + noise.upset
                bank = bank._replace(S=0 * bank.S, P=P, mean=0 * bank.mean, R=R)
            self._origin, self._samples = bank, self._samples[count:]
            self._marks = tuple((number - count, mark) for number, mark in marks)

    def _consider(self, bank: FilterBank, misfit: bool) -> None:
        """Begins a search if the filter claims more than has been confirmed."""
        self._wait = max(self._wait - 1, 0)
        if not misfit and (self._wait or len(self._samples) < _FIRST):
            return
        (mean, root), old = bank.moments(), self.confirmed
        theta, std = within(mean, root, -1, 1), np.sqrt(np.square(root).sum(axis=1))
        if self._equations.forgets:
            old = self.confirmed = old._replace(std=np.maximum(old.std, np.minimum(std, 1)))
        if misfit:
            self._lost = 0
        elif not ((std < _CLAIM * old.std) | (abs(theta - old.mean) > BAND * old.std)).any():
            return
        self._horizon = len(self._samples)
        count = int(np.clip(_START_SAMPLES // self._horizon, 2, _STARTS)) * (self._lost < _STARTS)
        fresh = fresh_starts(self._cube, self._tried, count)
        self._search = Multistart((*self._carried, theta, *old.rivals, *fresh))
        self._tried, self._lost, self._carried = self._tried + count, self._lost + count, ()

    def _work(self, search: Multistart) -> Replay | None:
        """Replays one sample, or begins or ends a replay."""
        point, replay = search.point(self._cube), self._replay
        if point is None and (search.best is None or not search.converged):
            self._carried = () if search.best is None else (search.best.aim,)
            self._end(False)
            return None
        try:
            if replay is None:
                replay = self._first(point) if point is not None else self._resumed(search)
            end = len(self._samples) if point is None else self._horizon
            if replay.done < end:
                sample = self._samples[replay.done]
                replay = replayed(self._equations, self._system, replay, sample, point is None)
                if replay.done % _BLOCK == 0:
                    replay = replay._replace(marks=(*replay.marks, (replay.done, replay.bank)))
        except (np.linalg.LinAlgError, NumericalError):
            self._replay = None
            if point is None:
                self._end(False)
            else:
                self._search = search.after(None, self._cube)
            return None
        self._replay = replay if replay.done < end else None
        if replay.done == end and point is not None:
            self._search = search.after(replay, self._cube)
        elif replay.done == end:
            self._marks = replay.marks
            self._confirm(search)
            return replay
        return None

    def _first(self, theta: Array) -> Replay:
        origin = self._origin
        assert origin is not None
        bank = origin if isinstance(origin, FilterBank) else self._equations.prior(origin, theta)
        return Replay.of(theta, bank)

    def _resumed(self, search: Multistart) -> Replay:
        """The best replay, to catch up from. A long step along a curved valley would leave it, so
        the estimate then stays where the cost was found."""
        assert search.best is not None
        replay, aim = search.best.replay, search.best.aim
        bank = replay.bank
        if abs(self._cube.at_theta(aim) - self._cube.at_theta(replay.theta)).max() > NEAR:
            move = replay.theta - aim
            return replay._replace(
                bank=bank._replace(a=bank.a + bank.S @ move, mean=bank.mean + move)
            )
        return replay._replace(theta=aim)

    def _confirm(self, search: Multistart) -> None:
        """A point whose chi-squared is d above the least lies sqrt(d) deviations away, as in a
        profile likelihood. One that is as good as the best must lie within two."""
        assert search.best is not None
        cube, old, mean = self._cube, self.confirmed, self._resumed(search).theta
        std = np.sqrt(np.square(search.best.replay.bank.moments()[1]).sum(axis=1))
        reach, rivals = abs(search.best.aim - mean) / 2, list[Array]()
        for theta, excess in search.others():
            reach = np.maximum(reach, abs(theta - mean) / max(excess, 4) ** 0.5)
            if all((abs(theta - other) > 5 * std).any() for other in (mean, *rivals)):
                rivals.append(theta)
        # Within the band, the filter's own deviations say more, since it has read on.
        reach = np.where(reach > std, reach, 0.0)
        self.confirmed = Confirmed(mean, std, reach, tuple(rivals[:2]))
        moved = (abs(mean - old.mean) > BAND * old.std).any()
        widths = np.maximum(std, reach) * abs(cube.theta_slopes(mean))
        if moved or widths.max() > _NARROW:
            self._lost = 0
        self._end(bool(moved or (std < _CLAIM**0.5 * old.std).any()))

    def _end(self, learnt: bool) -> None:
        """After a false alarm, the next refit waits twice as long as this one did."""
        self._pause = 0 if learnt else min(max(2 * self._pause, _FIRST), _KEPT // 2)
        self._search, self._wait = None, self._pause


def _disagree(running: FilterBank, refitted: FilterBank) -> bool:
    (a, A), (b, B) = running.moments(), refitted.moments()
    own, other = (np.sqrt(np.square(root).sum(axis=1)) for root in (A, B))
    return bool(((abs(a - b) > other / 2) | (abs(np.log(own / other)) > 0.1)).any())


def needs_refit(equations: FilterEquations, reference: Array) -> bool:
    """Unless the parameters are few, have narrow bounds, and enter the rate and the readings
    linearly. `reference` has usual values of the known ones."""
    model, cube, measure = equations.model, UnitCube(equations.config.setting), equations.measure
    if len(cube) > _FEW or cube.wide.any():
        return True
    random, u = np.random.default_rng(0), np.ones(model.setting.inputs)
    x = 0.1 * equations.noise.size * random.standard_normal(len(model.guess)) / len(model.guess)

    def slopes(theta: Array) -> list[Array]:
        mu = equations.filled(reference, theta)
        readings = [] if measure is None else [measure(x, u, mu).parameters]
        return [model.sensitivities(x, mu, u), *readings]

    high, low = random.uniform(0.2, 0.8, (2, len(cube))) * [[1], [-1]]
    try:
        with np.errstate(all="ignore"):
            pairs = [*zip(slopes(high), slopes(low), strict=True)]
    except NumericalError:
        return True
    return any((abs(a - b).sum(axis=0) > 1e-4 * abs(a).sum(axis=0)).any() for a, b in pairs)
