"""End the whole job when one rank's program fails or exits while the others need it.

MPI would leave such a rank waiting in MPI_Finalize for ranks that wait for it. So ranks answer a roll call as they
enter one of wgpar's collective functions, and again as they exit. If the answers differ, the job is aborted.
"""

from __future__ import annotations

import atexit
import builtins
import os
import sys
import time
from array import array
from contextlib import suppress
from types import TracebackType
from typing import TYPE_CHECKING, Any, NoReturn

from wgpar.errors import ConvergenceError, InputError

if TYPE_CHECKING:
    from mpi4py import MPI

STAYING, LEAVING, FAILING = range(3)
PATIENCE = 3.0  # seconds that a failed rank waits for the others to fail alike
GRACE = 20.0  # seconds that a rank which exits with an error waits for ranks that answer no roll call
FORWARDING = 0.25  # seconds for a launcher to pass on a rank's last words
_CODE: Any = vars(SystemExit)["code"]


def completes(request: MPI.Request, seconds: float) -> bool:
    """Wait for a request without holding a core, and say whether it completed in time."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


class _Exit(SystemExit):
    """What `sys.exit` raises. Python tells exit handlers no status, so this notes it when the interpreter reads it."""

    status = 0

    @property
    def code(self) -> Any:
        code = _CODE.__get__(self)
        if sys._getframe().f_back is None:  # No Python code is asking, so nothing has caught the exception.
            _Exit.status = code % 256 if isinstance(code, int) else int(code is not None)
        return code

    @code.setter
    def code(self, value: Any) -> None:
        _CODE.__set__(self, value)


def _exit(code: object = None, /) -> NoReturn:
    """Exit the interpreter by raising SystemExit(code)."""
    raise _Exit() if code is None else _Exit(code)


class _Job:
    """All ranks, with the communicator of their roll calls once there has been one."""

    def __init__(self, world: MPI.Intracomm) -> None:
        self.world, self._process = world, os.getpid()
        self._roll: MPI.Intracomm | None = None

    def _answer(self, state: int, seconds: float | None) -> list[int | None] | None:
        """The first rank in each state, or None where there is none. None if the time runs out."""
        from mpi4py import MPI

        def answered(request: MPI.Request) -> bool:
            if seconds is None:
                request.Wait()
            return seconds is None or completes(request, seconds)

        if self._roll is None:
            self._roll, request = self.world.Idup()
            if not answered(request):
                return None
        self._first = array("i", [self.world.size] * 3)  # MPI may write to it after the time has run out.
        self._first[state] = self.world.rank
        if not answered(self._roll.Iallreduce(MPI.IN_PLACE, [self._first, MPI.INT], MPI.MIN)):
            return None
        return [rank if rank < self.world.size else None for rank in self._first]

    def stay(self) -> None:
        """Return once all ranks are here."""
        if self._answer(STAYING, None) != [0, None, None]:
            self._await_abort()

    def leave(self) -> None:
        """Return once all ranks have left."""
        global _job
        _job, status, rank = None, _Exit.status, self.world.rank
        if os.getpid() != self._process or (self._roll is None and not status):
            return
        _flush()
        first = self._answer(LEAVING, GRACE if status else float("inf"))
        if first == [None, 0, None]:
            return
        if first and (first[LEAVING] != rank or first[FAILING] is not None):
            self._await_abort()
        others = "wait for it" if first else f"still run after {GRACE:g} s"
        print(f"wgpar: error: rank {rank} has exited, and other ranks {others}. Ending the job.", file=sys.stderr)
        abort(self.world, status or 1)

    def let_one_speak(self) -> None:
        """Of the ranks that fail with the same error, only the first returns."""
        first = None if self._roll is None else self._answer(FAILING, PATIENCE)
        if first and first[FAILING] != self.world.rank:
            self._await_abort()

    def _await_abort(self) -> None:
        """Another rank is about to say why the job ends."""
        _flush()
        time.sleep(GRACE)
        abort(self.world, 1)


_job: _Job | None = None


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()


def abort(comm: MPI.Intracomm, status: int) -> None:
    """End all ranks. MPICH's launcher drops the output that it has not yet passed on, so it gets a moment first."""
    _flush()
    time.sleep(FORWARDING)
    comm.Abort(status)


def roll_call(comm: MPI.Intracomm) -> None:
    """Begin collective work. If `comm` has all ranks and one of them has exited, the job ends. Collective."""
    if _job is not None and comm.size == _job.world.size:
        _job.stay()


def end_job_with_any_rank(world: MPI.Intracomm) -> None:
    """From now on, an uncaught exception or an early exit on one rank ends the job."""
    from mpi4py import MPI

    global _job
    _job = job = _Job(world)
    show = sys.excepthook

    def show_and_abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        try:
            if isinstance(error, InputError | ConvergenceError | MemoryError):
                job.let_one_speak()
            show(kind, error, trace)
        finally:
            abort(world, 1)

    sys.excepthook = show_and_abort
    sys.exit = _exit
    vars(builtins).update({name: _exit for name in ("exit", "quit") if name in vars(builtins)})
    atexit.register(lambda: None if MPI.Is_finalized() else job.leave())
    # `python -m mpi4py` reports every SystemExit here. Its own abort comes after PetscFinalize, which waits for all.
    MPI._set_abort_status = lambda status: setattr(_Exit, "status", status % 256)
