"""The few collective operations that the NumPy layers need, with or without MPI."""

import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from fem_sdre.support.errors import InputError

Array = NDArray[Any]
T = TypeVar("T")
FEW = 3
"""Columns: BLAS multiplies a tall matrix with so few faster one by one, since it copies nothing."""
_TALL = 100_000  # entries
LOCAL_WORK = ContextVar("local_work", default=False)
"""Whether this rank is doing work that the others need not do."""


def length(a: Array) -> float:
    """The Frobenius norm, without NumPy's overhead."""
    flat = a.ravel(order="K")
    return float(flat @ flat) ** 0.5


class Ranks:
    """The processes that share the rows of distributed arrays: an mpi4py communicator, or none."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def __reduce__(self) -> tuple[Any, ...]:
        """A communicator cannot be pickled. The place in it can."""
        return rejoined, (self.rank, self.size)

    def sum(self, local: Any) -> Any:
        if self.size == 1:
            return local
        part = np.array(local, dtype=float, order="C")
        total = np.empty_like(part)
        self.comm.Allreduce(part, total)
        return total[()]

    def dot(self, a: Array, b: Array) -> Any:
        """a^T b, for arrays whose rows are distributed."""
        if a.size > _TALL and a.ndim == b.ndim == 2 and 1 < b.shape[1] <= FEW:
            return self.sum(np.column_stack([a.T @ column for column in b.T]))
        return self.sum(a.T @ b)

    def norm(self, a: Array) -> float:
        flat = a.ravel(order="K")
        return float(self.sum(flat @ flat)) ** 0.5

    def everyones(self, local: T) -> list[T]:
        return [local] if self.size == 1 else self.comm.allgather(local)

    def stack(self, rows: Array) -> Array:
        """All ranks' rows, on every rank. For small arrays."""
        return np.concatenate(self.everyones(rows))

    def stack_on_first(self, rows: Array) -> Array:
        """All ranks' rows on the first rank, and no rows on the others."""
        if self.size == 1:
            return rows
        parts = self.comm.gather(rows, root=0)
        return np.concatenate(parts) if self.rank == 0 else rows[:0]

    def offset(self, count: int) -> int:
        """Where this rank's `count` rows start among all ranks' rows."""
        return sum(self.everyones(count)[: self.rank])

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the block fails on any. The block must not communicate."""
        failure: Exception | None = None
        token = LOCAL_WORK.set(True)
        try:
            yield
        except Exception as error:
            failure = error
        finally:
            LOCAL_WORK.reset(token)
        self.raise_any(failure)

    def raise_any(self, failure: BaseException | None) -> None:
        """Raise this rank's `failure`, or else another rank's. It is marked `on_all_ranks`."""
        for error in (failure, *self.everyones(_portable(failure))):
            if error is not None:
                vars(error)["on_all_ranks"] = True
                raise error

    def on_first(self, work: Callable[[], T]) -> T:
        """Run `work` on the first rank, and share its result or its error."""
        result: Any = None
        with self.together():
            if self.rank == 0:
                result = work()
        return result if self.size == 1 else self.comm.bcast(result, root=0)


class _Lost:
    """Stands for the ranks that an unpickled object has left behind."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size

    def __getattr__(self, name: str) -> Any:
        raise InputError(
            f"This object was pickled on rank {self.rank} of {self.size}, and holds only that "
            "rank's nodes. Unpickle it there. To move a model, use save and load_model."
        )


def rejoined(rank: int, size: int) -> Ranks:
    """The ranks of an object that was pickled on that `rank` of so many."""
    if size == 1:
        return SERIAL
    world = getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)
    same = world is not None and (world.rank, world.size) == (rank, size)
    return Ranks(world if same else _Lost(rank, size))


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank failed: {error!r}")


SERIAL = Ranks()
