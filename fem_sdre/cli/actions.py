"""The subcommands run, compare, reduce, inspect and fit. Each calls the library with its flags."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from fem_sdre.dynamics import Progress
from fem_sdre.offline.stage import reduce
from fem_sdre.problem.statement import Problem
from fem_sdre.report import terminal
from fem_sdre.report.comparison import print_comparison
from fem_sdre.simulation.compare import compare
from fem_sdre.simulation.inspection import inspect
from fem_sdre.simulation.run import run
from fem_sdre.support import Ranks
from fem_sdre.support.atomic import require_file


class Outcome(NamedTuple):
    """The result of a subcommand.

    `summary` is what --json prints, and includes the warnings. `show` prints the result as text.
    """

    summary: dict[str, Any]
    show: Callable[[], None]


def _run(problem: Problem, ranks: Ranks, progress: Progress, **flags: Any) -> Outcome:
    result = run(problem, **flags, progress=progress)

    def show() -> None:
        terminal.print_result(result, problem.values(result.times[-1]))
        if "out" in flags:
            print(f"The results are in {flags['out']}")

    return Outcome(result.summary(), show)


def _compare(problem: Problem, ranks: Ranks, progress: Progress, **flags: Any) -> Outcome:
    comparison = compare(problem, **flags, progress=progress)

    def show() -> None:
        print_comparison(comparison)
        if problem.bounds and "known" not in flags and "lqr" not in comparison.refused:
            print("Only lqr was told the true parameters. With --known, all are.")
        if "out" in flags:
            print(f"The plot is in {Path(flags['out']) / 'comparison.png'}")
        else:
            print("For the plot, add --out FOLDER.")

    return Outcome(comparison.summary(), show)


def _reduce(problem: Problem, ranks: Ranks, progress: Progress, out: str, **flags: Any) -> Outcome:
    path, start = Path(out), time.perf_counter()
    ranks.on_first(lambda: require_file(path))
    model = reduce(problem, **flags, progress=progress)
    model.save(path)
    unknowns = int(model.basis.ranks.sum(len(model.nodes)))
    summary = {
        "unknowns": unknowns,
        "rank": model.rank,
        "deim_points": model.deim_points,
        "seconds": {"offline": time.perf_counter() - start},
        "warnings": model.warnings,
        "notes": model.notes,
    }
    line = f"Reduced {unknowns} unknowns to {model.rank}. The model is in {path}"
    return Outcome(summary, lambda: print(line))


def _inspect(problem: Problem, ranks: Ranks, progress: Progress, **flags: Any) -> Outcome:
    summary = inspect(problem, **flags).summary()
    return Outcome(summary, lambda: terminal.print_inspection(summary))


def _fit(problem: Problem, ranks: Ranks, progress: Progress, **flags: Any) -> Outcome:
    from fem_sdre.cli.fit import fit_logs  # the other subcommands need not wait for this import

    return Outcome(*fit_logs(problem, ranks, progress, **flags))


ACTIONS: dict[str, Callable[..., Outcome]] = {
    "run": _run,
    "compare": _compare,
    "reduce": _reduce,
    "inspect": _inspect,
    "fit": _fit,
}
