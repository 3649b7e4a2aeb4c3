"""The entry point of the fem-sdre command.

It starts PETSc, runs a subcommand, and handles signals. On any number of MPI ranks, a failure ends
in one error message and one exit status.
"""

import atexit
import gc
import json
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, redirect_stdout, suppress
from typing import Any

from fem_sdre.cli.watchdog import STOP_SIGNALS, watched
from fem_sdre.dynamics import Progress, no_progress
from fem_sdre.support import InputError, Interrupted, NumericalError, Ranks, SdreWarning
from fem_sdre.support.lockstep import abort, all_arrive

_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command on `argv`, by default the process's arguments, and returns the exit status.

    That is 0 for success, 2 for bad input, 1 for a numerical or unexpected failure, and 130 after a
    signal.
    """
    own_process = argv is None
    with _loading(own_process):
        from fem_sdre.cli.arguments import parser, split_petsc

    ours, petsc = split_petsc(list(sys.argv[1:] if argv is None else argv))
    first = all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)
    try:
        with redirect_stdout(sys.stdout if first else None):
            arguments = vars(parser().parse_args(ours))
        with _loading(own_process):
            _start_petsc(petsc)
    except (InputError, ImportError) as error:
        if first:
            print(f"error: {error}", file=sys.stderr)
        return 2

    from fem_sdre.support.backend import MPI

    if own_process and arguments.get("json"):  # PETSc prints its reports as Python ends
        atexit.register(_silence_output)
    ranks, failure_comm = Ranks(MPI.COMM_WORLD), MPI.COMM_WORLD.Dup()
    source = os.path.realpath(arguments["problem"])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SdreWarning)  # they are printed with the result
            _execute(arguments, ranks, own_process)
    except (Exception, KeyboardInterrupt) as error:
        return _fail(failure_comm, *_explain(error, source))
    failure_comm.Free()
    return 0


@contextmanager
def _loading(own_process: bool) -> Iterator[None]:
    """Pauses garbage collection during imports, and exempts their objects from later collections.

    Scanning them would take a tenth of a short run. A caller's process is left as it is.
    """
    paused = own_process and gc.isenabled()
    if paused:
        gc.disable()
    try:
        yield
    finally:
        if paused:
            gc.freeze()
            gc.enable()


def _start_petsc(words: list[str]) -> None:
    """Starts PETSc with the options `words`. Some, such as -log_view, work only at its start."""
    options = " ".join(f'"{word}"' if " " in word else word for word in words)
    running, before = "petsc4py.PETSc" in sys.modules, os.environ.get("PETSC_OPTIONS", "")
    os.environ["PETSC_OPTIONS"] = f"{before} {options}"
    try:
        from fem_sdre.support.backend import PETSc
    finally:
        os.environ["PETSC_OPTIONS"] = before
    PETSc.Sys.popSignalHandler()  # it would turn a closed pipe into a crash report
    if running:
        PETSc.Options().insertString(options)


def _silence_output() -> None:
    with suppress(OSError, ValueError):
        sys.stdout.flush()
        os.dup2(2, 1)


def _execute(arguments: dict[str, Any], ranks: Ranks, own_process: bool) -> None:
    with _loading(own_process):
        from fem_sdre.cli.actions import ACTIONS
        from fem_sdre.cli.loading import load_problem
        from fem_sdre.report.terminal import progress_display

    action, as_json = ACTIONS[arguments.pop("command")], arguments.pop("json", False)
    with ExitStack() as stack:
        if as_json:
            stack.enter_context(_output_to_stderr())
        problem = load_problem(arguments.pop("problem"), arguments.pop("set", []))
        show = no_progress if as_json or ranks.rank else stack.enter_context(progress_display())
        progress = stack.enter_context(_interruptible(show, ranks))
        outcome = action(problem, ranks, progress, **arguments)
    if ranks.rank:
        return
    for message in outcome.summary["warnings"]:
        print(f"warning: {message}", file=sys.stderr)
    if as_json:
        print(json.dumps(outcome.summary, indent=2))
    else:
        outcome.show()


@contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Keeps standard output clear of what a problem file or PETSc prints."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def _interruptible(show: Progress, ranks: Ranks) -> Iterator[Progress]:
    """Yields a progress callback that raises `Interrupted` on all ranks after SIGINT or SIGTERM.

    The run thus stops at its next step, with its files in order. A repeated signal kills it.
    Ranks may be waiting for each other and never reach that step, so each has a watchdog.
    """
    received = []

    def note(number: int, frame: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    def progress(stage: str, done: int, total: int) -> None:
        if ranks.sum(len(received)):
            raise Interrupted("The run was interrupted.")
        show(stage, done, total)

    before = {number: signal.signal(number, note) for number in STOP_SIGNALS}
    try:
        with watched() if ranks.size > 1 else nullcontext():
            yield progress
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _explain(error: BaseException, source: str) -> tuple[str, int]:
    """The message and the exit status. `source` is the path of the user's problem file."""
    if isinstance(error, KeyboardInterrupt):
        return "The run was interrupted.", 130
    if isinstance(error, NumericalError):
        return str(error), 1
    if isinstance(error, MemoryError):
        return "The mesh is too large for the memory. Use a coarser one, or more machines.", 2
    if isinstance(error, SyntaxError):
        line = (error.text or "").strip()
        return f"SyntaxError: {error.msg}\n  in {error.filename}, line {error.lineno}: {line}", 2
    frames = [
        frame
        for link in (error, error.__cause__)
        if link is not None
        for frame in traceback.extract_tb(link.__traceback__)
        if frame.filename == source
    ]
    message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if frames:
        return f"{message}\n  in {source}, line {frames[-1].lineno}: {frames[-1].line}", 2
    if isinstance(error, InputError | OSError):
        return message, 2
    return "An unexpected failure:\n" + "".join(traceback.format_exception(error)), 1


def _fail(comm: Any, message: str, status: int) -> int:
    """Prints the error and returns `status`.

    If all ranks arrive within a few seconds, only the first prints. Otherwise some still work or
    wait, so this rank prints and aborts them all.
    """
    together = all_arrive(comm, 3)
    if comm.rank == 0 or not together:
        print(f"error: {message}", file=sys.stderr, flush=True)
    if not together:
        abort(comm, status)
    comm.Free()
    return status
