"""Estimates the least memory that a mesh needs, and refuses the mesh if there is not enough."""

from pathlib import Path

import psutil

from fem_sdre.support import InputError
from fem_sdre.support.backend import MPI

_BYTES_PER_UNKNOWN = 1500
"""The memory of an uncontrolled run in 2D. Controllers take several times as much."""


def _limit() -> int:
    """This machine's memory in bytes, or the limit of a cgroup or of ulimit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    if hasattr(psutil, "RLIMIT_AS") and (space := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(space)
    return min(limits)


def require_memory(unknowns: int, comm: MPI.Comm) -> None:
    machines = dict(comm.allgather((MPI.Get_processor_name(), _limit())))
    needed, present = unknowns * _BYTES_PER_UNKNOWN, sum(machines.values())
    if needed > present:
        raise InputError(
            f"The mesh is too large for the memory: {unknowns:,} unknowns need at least "
            f"{needed / 1e9:,.1f} GB, and there are {present / 1e9:,.1f} GB. "
            "Use a coarser mesh, or more machines."
        )
