"""Makes the MPI ranks fail together, also where a user's function raises on only one of them.

A rank that fails alone leaves the others waiting for ever. So within `in_lockstep`, the ranks tell
each other after each call of a user's function whether it failed, and then all raise. A failure
that cannot be shared in that way aborts the job.
"""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple, NoReturn, ParamSpec, TypeVar

from fem_sdre.support.errors import InputError
from fem_sdre.support.ranks import LOCAL_WORK, Ranks

P = ParamSpec("P")
T = TypeVar("T")
PATIENCE = 10.0
"""The seconds that a rank which has failed waits for the others to fail too."""
_FAILED_CALL = "a call failed"


class _Team(NamedTuple):
    """The ranks, on a communicator of their own, and whether they make the same calls."""

    ranks: Ranks
    same_calls: bool

    def close(self) -> None:
        self.ranks.comm.Free()


_TEAM: ContextVar[_Team | None] = ContextVar("team", default=None)


class _OnSomeRanks(BaseException):
    """Carries an error that only some ranks met. It is no `Exception`, so that it passes the code
    which tries another way after a failure."""


@contextmanager
def _setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def in_lockstep(ranks: Ranks) -> Iterator[None]:
    """A block that all ranks enter, and that ends in an error on all of them or on none."""
    if ranks.size == 1:
        with alone():
            yield
        return
    failure: BaseException | None = None
    with closing(_Team(Ranks(ranks.comm.Dup()), True)) as team:
        try:
            with _setting(_TEAM, team), _setting(LOCAL_WORK, False):
                yield
        except _OnSomeRanks as carrier:
            failure = carrier.args[0]
        except BaseException as error:
            failure = error
        while _FAILED_CALL in (news := _meet(team.ranks, failure, failure is not None)):
            pass  # that rank comes here next
        if any(news):
            team.ranks.raise_any(failure)


@contextmanager
def alone() -> Iterator[None]:
    """A block in which this rank does work of its own, and handles its own failures."""
    with _setting(LOCAL_WORK, True):
        yield


def repeated(function: Callable[P, T]) -> Callable[P, T]:
    """A decorator for a small iteration that each rank repeats. Round-off may change its length, so
    the ranks cannot compare notes after each call of a user's function."""

    @wraps(function)
    def on_each_rank(*arguments: P.args, **keywords: P.kwargs) -> T:
        if (team := _TEAM.get()) is None:
            return function(*arguments, **keywords)
        with _setting(_TEAM, team._replace(same_calls=False)):
            return function(*arguments, **keywords)

    return on_each_rank


def call_user(function: Callable[..., T], *arguments: Any) -> T:
    """Calls a function that runs a user's code. If it fails on any rank, no rank goes on."""
    team = _TEAM.get()
    if team is None or LOCAL_WORK.get():
        return function(*arguments)
    failure, token = None, LOCAL_WORK.set(True)
    try:
        result = function(*arguments)
    except BaseException as error:
        failure = error
    finally:
        LOCAL_WORK.reset(token)
    if not team.same_calls:
        if failure is not None:
            news = _meet(team.ranks, failure, _FAILED_CALL)
            raise failure if set(news) == {_FAILED_CALL} else _OnSomeRanks(failure)
    elif failed := team.ranks.sum(failure is not None):
        try:
            team.ranks.raise_any(failure)
        except BaseException as error:
            if failed == team.ranks.size:
                raise
            carrier = _OnSomeRanks(error)
            vars(carrier)["on_all_ranks"] = True
            raise carrier from None
    return result


def all_arrive(comm: Any, seconds: float) -> bool:
    """Whether all ranks make this call in time. If not, the job must be aborted."""
    arrived, deadline = comm.Ibarrier(), time.monotonic() + seconds + 0.2 * min(comm.rank, 20)
    while not (together := arrived.Test()) and time.monotonic() < deadline:
        time.sleep(0.001)
    return bool(together)


def abort(comm: Any, status: int) -> NoReturn:
    """Ends all ranks, once the launcher has had time to pass on what this one printed."""
    sys.stderr.flush()
    time.sleep(0.1)
    comm.Abort(status)
    raise SystemExit(status)


def _meet(ranks: Ranks, failure: BaseException | None, news: object) -> list[object]:
    """Every rank's `news`. A rank with a `failure` aborts the job if the others do not come."""
    if failure is None:
        ranks.comm.Ibarrier().Wait()
    elif not all_arrive(ranks.comm, PATIENCE):
        traceback.print_exception(failure)
        print(f"error: Rank {ranks.rank} failed alone, so all ranks are ended.", file=sys.stderr)
        abort(ranks.comm, 2 if isinstance(failure, InputError) else 1)
    return ranks.everyones(news)
