"""Turn a failure on one rank into the same failure on all, so that none is left waiting."""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from wgpar.arrays import Array
from wgpar.errors import ConvergenceError, InputError
from wgpar.parallel.ending import roll_call
from wgpar.parallel.startup import start

if TYPE_CHECKING:
    from mpi4py import MPI
    from numpy.typing import ArrayLike


@cache
def _mpi() -> Any:
    """mpi4py's module. An import statement would take longer than the smallest collectives do."""
    from mpi4py import MPI

    return MPI


def world_or(comm: MPI.Intracomm | None) -> MPI.Intracomm:
    """`comm`, or all ranks if it is None, to begin collective work on. Collective."""
    comm = start() if comm is None else comm
    from mpi4py import MPI

    if not isinstance(comm, MPI.Comm) or comm == MPI.COMM_NULL:
        given = "COMM_NULL" if isinstance(comm, MPI.Comm) else f"of type {type(comm).__name__}"
        raise InputError(
            f"comm is {given}. Give an mpi4py communicator that holds this rank; for PETSc's, its tompi4py()."
        )
    roll_call(comm)
    return comm


def gather_counts(comm: MPI.Intracomm, count: int) -> Array:
    """Every rank's `count`, as `(ranks,)` int64. For a sum, a bound or an offset, use the functions below."""
    counts = np.full(comm.size, count, dtype=np.int64)
    if comm.size > 1:
        comm.Allgather(np.array([count], dtype=np.int64), counts)
    return counts


def gather_rows(comm: MPI.Intracomm, values: Array) -> Array:
    """The contiguous `(n,)` values of one rank after another, on all ranks."""
    counts = gather_counts(comm, len(values))
    gathered = np.empty(counts.sum(), dtype=values.dtype)
    comm.Allgatherv(values, [gathered, counts.tolist()])
    return gathered


def summed(comm: MPI.Intracomm, values: Array) -> Array:
    """The sum of a contiguous array over all ranks."""
    total = np.empty_like(values)
    comm.Allreduce(values, total)
    return total


def least(comm: MPI.Intracomm, values: Array) -> Array:
    """The minimum of a contiguous array over all ranks."""
    result = np.empty_like(values)
    comm.Allreduce(values, result, _mpi().MIN)
    return result


def greatest(comm: MPI.Intracomm, values: Array) -> Array:
    """The maximum of a contiguous array over all ranks."""
    result = np.empty_like(values)
    comm.Allreduce(values, result, _mpi().MAX)
    return result


def extremes(comm: MPI.Intracomm, values: Array) -> tuple[Array, Array]:
    """The least and the greatest among all ranks' rows of floats, in one reduction."""
    own = [[column.min(initial=np.inf), -column.max(initial=-np.inf)] for column in np.atleast_2d(values.T)]
    low, negated = least(comm, np.array(own, dtype=float)).T.reshape(2, *values.shape[1:])
    return low, -negated


def count_all(comm: MPI.Intracomm, count: int) -> int:
    """The sum of every rank's `count`. For a flag, the number of ranks that raise it."""
    return int(summed(comm, np.array([count], dtype=np.int64))[0])


def greatest_count(comm: MPI.Intracomm, count: int) -> int:
    """The largest of every rank's `count`."""
    return int(greatest(comm, np.array([count], dtype=np.int64))[0])


def summed_before(comm: MPI.Intracomm, counts: ArrayLike) -> Array:
    """The sum of an integer, or of each in an array, over the ranks before this one."""
    own = np.array(counts, dtype=np.int64)
    before = np.empty_like(own)
    comm.Exscan(own, before)
    return before if comm.rank else np.zeros_like(own)


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Run a block that does not communicate. If it raises on any rank, it raises on all.

    The lowest failing rank decides. Its `InputError` or `ConvergenceError` is raised everywhere with the same text.
    Any other exception stays as it is on that rank, and is a `RuntimeError` that names it on the others.
    """
    if comm.size == 1:
        yield
        return
    failure: BaseException | None = None
    try:
        yield
    except BaseException as error:  # Libraries raise SystemExit too.
        failure = error
    failed = array("i", [comm.size if failure is None else comm.rank])
    comm.Allreduce(_mpi().IN_PLACE, failed, _mpi().MIN)
    if (first := failed[0]) == comm.size:
        return
    if failure is not None and first == comm.rank:
        comm.bcast(_for_others(failure, first), root=first)
        raise failure
    raise comm.bcast(None, root=first) from failure


def _for_others(failure: BaseException, rank: int) -> Exception:
    """A copy of `failure` that is sure to survive pickling."""
    for kind in (InputError, ConvergenceError, MemoryError):
        if isinstance(failure, kind):
            return kind(str(failure))
    return RuntimeError(f"rank {rank} failed with {type(failure).__name__}: {failure}")
