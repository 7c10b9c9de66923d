"""When a solve is done: by the true residual, by the velocity's share of it, and by an estimate of the error."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from wgpar.arrays import Array
from wgpar.errors import ConvergenceError
from wgpar.parallel.collective import extremes
from wgpar.solvers.failures import advice
from wgpar.system.saddle import SaddlePoint

EPSILON = float(np.finfo(float).eps)
VELOCITY_SLACK = 10.0  # where the velocity's share of the equations is this much less, rtol applies to that share
ROUND_OFF = 1e-14  # of the right-hand side: no residual below this is asked for on that account
UNEVEN = 30.0  # a range of the velocity's scales from which the residual hides errors where the fluid moves easily
ERROR_SLACK = 30.0  # the estimated error must then be below this many rtol
NOISE = 100.0  # a residual below this many EPSILON of the scaled solution is round-off
SIX_DIGITS = 1e-6  # the estimated error up to which a solve that round-off has stopped is a result
UNSEEN = 10.0  # round-off in the matrix's entries can make the error this many times its estimate
NOTEWORTHY = 1e-4  # a relative error of the velocity above this is reported


@dataclass(frozen=True)
class Convergence:
    """How a successful solve went. `residual` is the true one, relative to the right-hand side."""

    iterations: int
    residual: float
    notes: tuple[str, ...] = ()


@dataclass
class _Progress:
    """The residual that is aimed at and the one reached, with the velocity's share and the estimated error."""

    target: float
    iterations: int = 0
    residual: float = np.inf
    share: float = np.inf
    error: float = 0.0


@dataclass(frozen=True)
class StoppingTest:
    """Restarts `ksp` from `x` until that is accurate, or round-off stops it.

    Attributes:
        work: Two vectors.
        trusted: Whether the preconditioner is known to be near the inverse, so that it turns residuals into errors.
        start: A guess at the scaled solution, or None to start from zero.
    """

    system: SaddlePoint
    matrix: PETSc.Mat
    ksp: PETSc.KSP
    rhs: PETSc.Vec
    x: PETSc.Vec
    work: tuple[PETSc.Vec, PETSc.Vec]
    trusted: bool
    start: Array | None = None

    def _begin_at_start(self) -> None:
        """Set `x` to the multiple of `start` with the least residual, which is never worse than zero."""
        if self.start is None or self.ksp.getType() == "preonly":
            return
        self.x.array_w[:] = self.start
        self.matrix.mult(self.x, self.work[0])
        square = self.work[0].dot(self.work[0])
        self.x.scale(self.work[0].dot(self.rhs) / square if square else 0.0)
        self.ksp.setInitialGuessNonzero(True)

    def _residual(self) -> float:
        """The norm of the true residual, which is left in the first work vector."""
        self.matrix.mult(self.x, self.work[0])
        self.work[0].axpy(-1, self.rhs)
        return float(self.work[0].norm())

    def _velocity_share(self) -> float:
        """‖K [u; 0]‖. A large gradient force is all balanced by the pressure, and says nothing of the velocity."""
        pressure = self.x.array_r[self.system.split :].copy()
        self.x.array_w[self.system.split :] = 0
        self.matrix.mult(self.x, self.work[1])
        self.x.array_w[self.system.split :] = pressure
        return float(self.work[1].norm())

    def _mean_velocities(self) -> slice:
        """The dofs of each node's mean velocity, or of its normal component where the nodes have axes."""
        system = self.system
        return slice(0, system.split, system.modes * (1 if system.discretisation.velocity.axes is None else system.dim))

    def _uneven(self) -> bool:
        discretisation, comm = self.system.discretisation, self.system.comm
        measures = [self.system.scale[self._mean_velocities()]]
        if discretisation.scheme.pressure_kind == "hybrid":  # friction holds u_b through the pressure, not the scales
            measures.append(np.sqrt(1 + discretisation.friction_numbers()))
        return any(high > UNEVEN * low for low, high in (extremes(comm, values) for values in measures))

    def _error(self) -> float:
        """The preconditioned residual over the solution: of the velocity in physical units, or of all if larger."""
        self.ksp.getPC().apply(*self.work)
        dofs, vectors = self._mean_velocities(), (self.work[1], self.x)
        squares = [np.sum((vector.array_r[dofs] * self.system.scale[dofs]) ** 2) for vector in vectors]
        error, size = np.sqrt(self.system.comm.allreduce(np.array(squares)))
        return float(max(error / max(size, error) if error else 0.0, self.work[1].norm() / self.x.norm()))

    def _passes(self, progress: _Progress, begin: Callable[[int], None], size: float) -> None:
        """Run the Krylov method again and again, until the residual meets its target or stops falling."""
        ksp, (rtol, atol, _, limit) = self.ksp, self.ksp.getTolerances()
        required, before, uneven = max(rtol * size, atol), np.inf, self.trusted and self._uneven()
        try:
            if not progress.iterations:
                self._begin_at_start()
            while True:
                if progress.iterations:
                    ksp.setInitialGuessNonzero(True)
                    ksp.setTolerances(rtol=0.0, atol=progress.target / 2, max_it=limit - progress.iterations)
                begin(progress.iterations)
                ksp.solve(self.rhs, self.x)
                progress.iterations += ksp.getIterationNumber()
                progress.residual = residual = self._residual()
                if residual <= required:
                    progress.share, target = self._velocity_share(), required
                    if VELOCITY_SLACK * progress.share < size:
                        target = min(required, max(rtol * progress.share, ROUND_OFF * size))
                    progress.error = self._error() if uneven else 0.0
                    if progress.error > ERROR_SLACK * rtol:
                        target = min(target, max(residual * ERROR_SLACK * rtol / progress.error, EPSILON * size))
                    progress.target = target
                stopped = ksp.getConvergedReason() < 0 or ksp.getType() == "preonly" or not progress.iterations
                if residual <= progress.target or not residual < before / 2 or progress.iterations >= limit or stopped:
                    return
                before = residual
        finally:
            ksp.setInitialGuessNonzero(False)
            ksp.setTolerances(rtol=rtol, atol=atol, max_it=limit)

    def _at_round_off(self, residual: float) -> bool:
        return bool(self.trusted and residual <= NOISE * EPSILON * self.x.norm())

    @contextmanager
    def _without_levels(self) -> Iterator[None]:
        """Move the cells' mean pressures to the right-hand side. Before a tight filter, they drown viscous forces."""
        split = self.system.split
        means = slice(split, None, self.system.discretisation.pressure.block)
        levels, forces = self.x.array_r[means].copy(), self.rhs.array_r[:split].copy()
        self.rhs.array_w[:split] = forces - self.system.level_forces(levels)
        self.x.array_w[means] = 0
        try:
            yield
        finally:
            self.rhs.array_w[:split] = forces
            self.x.array_w[means] = self.x.array_r[means] + levels

    def iterate(self, begin: Callable[[int], None]) -> Convergence:
        """Solve, or raise. `begin` is told the iterations so far at the start of each pass."""
        size, (rtol, atol, _, limit) = float(self.rhs.norm()), self.ksp.getTolerances()
        self.x.set(0.0)
        if size == 0:
            return Convergence(0, 0.0)
        progress = _Progress(required := max(rtol * size, atol))
        self._passes(progress, begin, size)
        with ExitStack() as stack:
            stalled = (
                progress.residual > required and progress.iterations < limit and self._at_round_off(progress.residual)
            )
            if stalled and self._levels_matter():
                stack.enter_context(self._without_levels())
                self._passes(progress, begin, size)
            return self._verdict(progress, size, required)

    def _levels_matter(self) -> bool:
        """Whether the cells' mean pressures are most of the solution, and act through their jumps alone."""
        system = self.system
        levels = self.x.array_r[system.split :: system.discretisation.pressure.block]
        most = system.comm.allreduce(levels @ levels) > self.x.norm() ** 2 / 2
        return bool(most and system.discretisation.scheme.has_plain_divergence)

    def _verdict(self, progress: _Progress, size: float, required: float) -> Convergence:
        iterations, residual, (rtol, _, _, limit) = progress.iterations, progress.residual, self.ksp.getTolerances()
        if residual <= progress.target or (residual <= required and iterations < limit):
            return Convergence(
                iterations, residual / size, _doubts(residual, size, progress.share, progress.error, rtol)
            )
        if not self._at_round_off(residual):
            cause = advice(self.ksp, iterations >= limit, residual / size)
        elif (error := self._error()) > SIX_DIGITS or residual > NOTEWORTHY * size:
            # The estimate cannot see the round-off in the matrix's own entries, of which the residual is a measure.
            cause = (
                f"Round-off has stopped it, with a relative error of up to {max(error, residual / size):.0e}. Lessen "
                "the contrast in viscosity or resistance, or raise solver.rtol to accept that."
            )
        else:
            note = (
                f"Round-off stopped the relative residual at {residual / size:.1e}, above solver.rtol. The solution's "
                f"relative error is up to {max(error, residual / size):.0e}."
            )
            return Convergence(iterations, residual / size, (note,))
        raise ConvergenceError(
            f"The solver did not converge: the relative residual is {residual / size:.1e} after {iterations} "
            f"iterations, and {progress.target / size:.1e} is needed. {cause}"
        )


def _doubts(residual: float, size: float, share: float, error: float, rtol: float) -> tuple[str, ...]:
    """The note on a velocity that round-off leaves with few digits."""
    noise = max(residual, EPSILON * size)
    doubt = noise / max(share, noise)
    if doubt <= max(NOTEWORTHY, VELOCITY_SLACK * rtol) and error <= max(NOTEWORTHY / UNSEEN, ERROR_SLACK * rtol):
        return ()
    return (
        "The pressure so outweighs the velocity that round-off limits the velocity's relative accuracy to "
        f"about {max(doubt, error):.0e}.",
    )
