"""Ranks that wait for each other in vain still end at a signal."""

import os
import signal
import subprocess
from contextlib import suppress

from support import command_line

SCRIPT = """
import os, sys
from fem_sdre.cli import actions, main, watchdog
def hang(problem, ranks, progress):
    sys.stdout.write(f"{os.getpid()}\\n")
    sys.stdout.flush()
    ranks.comm.recv(source=1 - ranks.rank)
watchdog.GRACE, actions.ACTIONS["run"] = 0.5, hang
main(["run", "allen-cahn", "--set", "cells=4"])
"""


def test_ranks_that_hang_do_not_outlive_sigterm():
    line, pipe = command_line("-c", SCRIPT, ranks=2), subprocess.PIPE
    with subprocess.Popen(line, stdout=pipe, stderr=pipe, text=True) as job:
        ranks = [int(job.stdout.readline()) for _ in range(2)]
        job.terminate()
        try:
            errors = job.communicate(timeout=120)[1]
        except subprocess.TimeoutExpired:
            for rank in ranks:
                with suppress(ProcessLookupError):
                    os.kill(rank, signal.SIGKILL)
            raise
    assert job.returncode != 0 and "did not stop at the signal" in errors
