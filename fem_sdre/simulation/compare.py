"""Compares no control, LQR, SDRE and the optimal law on one problem, with one reduced model."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from fem_sdre.control.catalogue import law_for
from fem_sdre.dynamics import InputOptions, Progress, no_progress
from fem_sdre.full.model import FullModel
from fem_sdre.offline.options import Offline
from fem_sdre.offline.stage import reduce
from fem_sdre.problem.collective import collective
from fem_sdre.problem.statement import Problem, require_problem
from fem_sdre.reduced.model import ReducedModel, load_model
from fem_sdre.report.comparison import Comparison, write_comparison
from fem_sdre.simulation.options import Identification, RunOptions
from fem_sdre.simulation.preflight import require_fit
from fem_sdre.simulation.run import run
from fem_sdre.support import InputError, NumericalError, Ranks, SdreWarning, WarningLog
from fem_sdre.support.atomic import require_folder
from fem_sdre.support.options import option, takes
from fem_sdre.support.threads import single_thread

_LEARNING = tuple(Identification.declared())
_LAWS = {
    "none": ("none", ("horizon", *_LEARNING)),
    "lqr": ("lqr", ("horizon", *_LEARNING)),
    "sdre": ("reduced", ("horizon",)),
    "optimal": ("optimal", ()),
}
"""For each law in the comparison: its controller, and the options that do not apply to it."""


@dataclass(frozen=True, kw_only=True)
class CompareOptions(RunOptions):
    """The options of `run`, with `controller` and `animate` fixed.

    They are checked as for the optimal law, which accepts the most options.
    """

    controller: str = field(default="optimal", init=False, metadata=option(None, "").metadata)
    animate: bool = field(default=False, init=False, metadata=option(None, "").metadata)
    out: str | PathLike[str] | None = option(None, "a folder for the plot and the table's numbers")


@collective
@takes(CompareOptions)
def compare(problem: Problem, **options: Any) -> Comparison:
    """Run the plant with no control, and under LQR, SDRE and the optimal law.

    Each run is that of `run` with the same options, and they share one reduced model. So LQR is
    told the true parameters, which SDRE and the optimal law learn unless they are `known`. A run
    that fails is reported, and the others go on. So is a law that cannot honour the problem.
    """
    chosen = CompareOptions(**options)
    require_problem(problem).require("A comparison")
    problem.values(0.0)
    chosen = chosen.for_rig(problem.setting)
    with single_thread(), FullModel(problem) as full:
        require_fit(full, chosen, WarningLog(speak=False))
        ranks = full.ranks
    folder = None if chosen.out is None else Path(chosen.out)
    if folder is not None:
        ranks.on_first(partial(require_folder, folder))

    with _captured_warnings():  # the runs repeat its warnings
        model = _shared_model(problem, chosen, ranks)
    results, failures, said = {}, {}, dict[str, list[str]]()
    refused: list[str] = []
    for law, (controller, unused) in _LAWS.items():
        try:
            law_for(problem.setting, controller)
        except InputError:
            failures[law] = f"It cannot honour {problem.setting.needs_plan}."
            refused.append(law)
            continue
        own = {k: v for k, v in options.items() if k not in (*unused, *Offline.declared(), "out")}
        progress = partial(_progress_of_law, chosen.progress or no_progress, law)
        own |= {"controller": controller, "model": model, "progress": progress}
        with _captured_warnings() as messages:
            try:
                results[law] = run(problem, **own)
            except NumericalError as error:
                failures[law] = str(error)
        for message in ranks.everyones(messages)[0]:
            said.setdefault(message, []).append(law)

    log = WarningLog(speak=ranks.rank == 0)
    for message, laws in said.items():
        log.add(message, f"{', '.join(laws)}: {message}")
    comparison = Comparison(tuple(_LAWS), results, failures, model.rank, log.messages, (*refused,))
    if folder is not None:
        ranks.on_first(partial(write_comparison, comparison, folder))
    return comparison


def _shared_model(problem: Problem, options: CompareOptions, ranks: Ranks) -> ReducedModel:
    if options.model is None:
        names = *Offline.declared(), *InputOptions.declared()
        offline = {name: getattr(options, name) for name in names}
        return reduce(problem, **offline, progress=options.progress)
    with ranks.together():
        given = options.model
        return given if isinstance(given, ReducedModel) else load_model(given)


def _progress_of_law(progress: Progress, law: str, stage: str, done: int, total: int) -> None:
    progress(f"{stage} ({law})", done, total)


@contextmanager
def _captured_warnings() -> Iterator[list[str]]:
    """Collects the messages of `SdreWarning`s in a list instead of showing them.

    A run that fails has no result from which they could be read afterwards.
    """
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", SdreWarning)
        show = warnings.showwarning

        def keep(message: Any, category: type[Warning], *place: Any) -> None:
            if issubclass(category, SdreWarning):
                messages.append(str(message))
            else:
                show(message, category, *place)

        warnings.showwarning = keep  # type: ignore[assignment]
        yield messages
