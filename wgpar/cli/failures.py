"""End a failed run with one message and the right status, on any number of ranks, and never hang."""

from __future__ import annotations

import os
import re
import sys
import time
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING

from wgpar.errors import MEMORY_HINT, OUT_OF_MEMORY, ConvergenceError, InputError
from wgpar.parallel.ending import PATIENCE, abort, completes

if TYPE_CHECKING:
    from mpi4py import MPI

CRASH, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130
_ECHO = re.compile(r"rank \d+ failed with ")  # how `together` tells of another rank's exception
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")


def launcher_rank() -> int:
    """This process's rank, as far as it is known without MPI."""
    return next((int(value) for name in RANK_VARIABLES if (value := os.environ.get(name, "")).isdigit()), 0)


def _say(message: object) -> None:
    sys.stdout.flush()
    sys.stderr.write(f"wgpar: error: {message}\n")
    sys.stderr.flush()


def _status(error: Exception) -> int:
    return NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT


def end_alone(run: Callable[[], int]) -> int:
    """The status of `run`, for failures before MPI has started."""
    try:
        return run()
    except (InputError, ConvergenceError) as error:
        if launcher_rank() == 0:
            _say(error)
        else:
            time.sleep(PATIENCE)  # The launcher may kill rank 0, before it has spoken, when another rank fails.
        return _status(error)
    except KeyboardInterrupt:
        return INTERRUPTED


def _account(error: BaseException, rank: int) -> tuple[int, str]:
    """The exit status and the message."""
    if isinstance(error, InputError | ConvergenceError):
        return _status(error), str(error)
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "interrupted."
    if isinstance(error, MemoryError):
        return CRASH, str(error) if str(error).startswith(OUT_OF_MEMORY) else f"{OUT_OF_MEMORY}. {MEMORY_HINT}"
    return CRASH, f"rank {rank} failed.\n{''.join(traceback.format_exception(error))}"


def end_together(comm: MPI.Intracomm, run: Callable[[], int]) -> int:
    """The status of `run`. A failure that all ranks share is told once. Any other, or a crash, aborts the job."""
    failed = comm.Dup()  # Failed ranks meet here, whatever the others are waiting for on `comm`.
    try:
        return run()
    except BaseException as error:  # Libraries raise SystemExit too.
        status, message = _account(error, comm.rank)
        is_echo = _ECHO.match(str(error)) is not None
    if shared := completes(failed.Ibarrier(), PATIENCE):
        _, teller, status = min(failed.allgather((is_echo, comm.rank, status)))
        if comm.rank == teller:
            _say(message)
        failed.Barrier()
    else:
        _say(message)
    if comm.size > 1 and (not shared or status == CRASH):
        abort(comm, status)
    return status
