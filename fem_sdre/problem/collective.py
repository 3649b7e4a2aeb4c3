"""Marks the public functions that every rank of a problem's mesh must call."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

from fem_sdre.dynamics import no_progress
from fem_sdre.problem.statement import Problem, require_problem
from fem_sdre.support import Ranks
from fem_sdre.support.lockstep import call_user, in_lockstep

F = TypeVar("F", bound=Callable[..., Any])


def collective(function: F) -> F:
    """A decorator for a function of a problem, which then fails on all ranks or on none.

    That includes its `progress` callback, which some ranks may do without.
    """
    reports = "progress" in inspect.signature(function).parameters

    @wraps(function)
    def on_all_ranks(problem: Problem, *arguments: Any, **options: Any) -> Any:
        ranks = Ranks(require_problem(problem).comm)
        if reports and ranks.size > 1:
            options["progress"] = partial(call_user, options.get("progress") or no_progress)
        with in_lockstep(ranks):
            return function(problem, *arguments, **options)

    return cast(F, on_all_ranks)
