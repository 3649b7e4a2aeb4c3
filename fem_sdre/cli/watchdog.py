"""A small process that kills a rank which has been told to stop, and does not.

Python runs a signal's handler only between its own instructions, so never in a rank that waits
inside MPI or PETSc. But it writes the signal's number to a pipe at once, for the watchdog to read.
This file is also the watchdog's program, so it imports only the standard library.
"""

import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

GRACE = 8.0
"""The seconds that a rank has to reach the end of its step, and to close its files."""
STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


@contextmanager
def watched() -> Iterator[None]:
    """Kills this process if the block outlasts a signal to stop by `GRACE`, or meets a second."""
    line = [sys.executable, "-I", "-S", __file__, str(os.getpid()), str(GRACE)]
    # In a session of its own, it is spared the signals that go to the whole job.
    with subprocess.Popen(line, stdin=subprocess.PIPE, start_new_session=True) as watchdog:
        assert watchdog.stdin is not None
        os.set_blocking(watchdog.stdin.fileno(), False)
        before = signal.set_wakeup_fd(watchdog.stdin.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)
            watchdog.kill()


def _watch(rank: int, grace: float) -> None:
    """Reads signals' numbers from standard input, which ends when the process `rank` does."""
    deadline = None
    while select.select([0], [], [], deadline and max(deadline - time.monotonic(), 0))[0]:
        if not (number := os.read(0, 1)):
            return
        if number[0] in STOP_SIGNALS:
            if deadline is not None:
                break
            deadline = time.monotonic() + grace
    with suppress(OSError):
        os.write(2, b"error: A rank did not stop at the signal, and is killed.\n")
    if os.getppid() == rank:
        os.kill(rank, signal.SIGKILL)


if __name__ == "__main__":
    for stop in STOP_SIGNALS:  # a batch system signals every process of a job
        signal.signal(stop, signal.SIG_IGN)
    _watch(int(sys.argv[1]), float(sys.argv[2]))
