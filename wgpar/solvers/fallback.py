"""The last resort on stretched cells: factor the system, if it is small and the iteration is slow.

Where cells or the friction are stretched across the mesh's lines, no sparse matrix is near the Schur complement.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

from wgpar.errors import ConvergenceError
from wgpar.parallel.lifetime import Resources
from wgpar.solvers.inner import DIRECT, can_factor
from wgpar.solvers.operators import pin
from wgpar.solvers.options import set_defaults
from wgpar.solvers.stopping import Convergence, StoppingTest

PATIENCE = 150  # iterations
OUT_OF_ITERATIONS = -3  # its name in petsc4py depends on the version
PREFIX = "fallback_"
NOTE = (
    f"The iteration was slow on stretched cells or an anisotropic resistance, so after {PATIENCE} steps the system "
    'was factored. solver.kind = "direct" saves those steps.'
)


class Fallback:
    """Iterates, or factors. The factors then serve all later solves, until `resources` closes."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._factored: tuple[PETSc.Mat, PETSc.KSP] | None = None

    def solve(self, test: StoppingTest, begin: Callable[[int], None]) -> Convergence:
        """`test.iterate(begin)`, with a note if it took a factorisation."""
        spent, (rtol, atol, _, limit) = 0, test.ksp.getTolerances()
        if self._factored is None:
            if (done := _iterate_while_fast(test, begin)) is not None:
                return done
            spent, self._factored = PATIENCE, self._direct_solver(test)
        matrix, ksp = self._factored
        ksp.setTolerances(rtol=rtol, atol=atol, max_it=limit - spent)
        done = replace(test, matrix=matrix, ksp=ksp).iterate(begin)
        return Convergence(spent + done.iterations, done.residual, (*done.notes, NOTE))

    def _direct_solver(self, test: StoppingTest) -> tuple[PETSc.Mat, PETSc.KSP]:
        system, resources = test.system, self._resources
        set_defaults({"ksp_type": "fgmres"} | DIRECT, resources, PREFIX)
        matrix, ksp = system.assembled(resources), resources.own(PETSc.KSP().create(system.comm))
        pin(matrix, system)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        return matrix, ksp


def _iterate_while_fast(test: StoppingTest, begin: Callable[[int], None]) -> Convergence | None:
    """None if the iteration is slow, and the system can be factored."""
    limit = test.ksp.getTolerances()[3]
    if not (test.trusted and limit > PATIENCE and can_factor(test.rhs.size, test.system.dim)):
        return test.iterate(begin)
    test.ksp.setTolerances(max_it=PATIENCE)
    try:
        return test.iterate(begin)
    except ConvergenceError:
        if test.ksp.getConvergedReason() != OUT_OF_ITERATIONS:
            raise
        return None
    finally:
        test.ksp.setTolerances(max_it=limit)
