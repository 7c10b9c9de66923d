"""The PETSc solver of one system: GMRES with a Schur fieldsplit, or with a MUMPS factorisation."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from petsc4py import PETSc

from wgpar.arrays import Array
from wgpar.errors import InputError
from wgpar.parallel.lifetime import Resources
from wgpar.schemes.scheme import Scheme
from wgpar.solvers.difficulty import Difficulty
from wgpar.solvers.fallback import Fallback
from wgpar.solvers.inner import DIRECT
from wgpar.solvers.multigrid import precondition_velocity
from wgpar.solvers.operators import attach_null_space, pin
from wgpar.solvers.options import in_force, set_defaults, users_options
from wgpar.solvers.schur import local_schur, precondition_pressure
from wgpar.solvers.stopping import Convergence, StoppingTest
from wgpar.system.blocks import Blocks
from wgpar.system.saddle import SaddlePoint

REPORT_EVERY = 10
FLEXIBLE: dict[str, object] = {"ksp_type": "fgmres", "ksp_gmres_restart": 60}
# In a plain flow, a second or a longer basis costs more than the few iterations that it saves,
LEAN: dict[str, object] = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 20}
LARGE = 100_000  # from this many unknowns

FIELDSPLIT = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_velocity_ksp_type": "preonly",
    "fieldsplit_pressure_ksp_type": "preonly",
}
OWN_PRECONDITIONERS = ("fieldsplit_velocity_pc_type", "fieldsplit_pressure_pc_type")
NEED_ENTRIES = (
    *OWN_PRECONDITIONERS,
    *("pc_type", "pc_fieldsplit_schur_precondition", "mat_type", "ksp_view_mat", "ksp_view_pmat"),
)


def needs_assembly(operator: str, scheme: Scheme, direct: bool) -> bool:
    """Whether `operator` means the assembled one, under the options in force."""
    reasons = [f"the PETSc option -{key}" for key in NEED_ENTRIES if PETSc.Options().hasName(key)]
    if direct:
        reasons.append('solver.kind = "direct"')
    if scheme.face_values == "patch":  # each cell's matrix spans its patches, and is far larger than its rows
        reasons.append(f'the scheme "{scheme.name}"')
    if reasons and operator == "matrix-free":
        raise InputError(f'solver.operator is "matrix-free", but {reasons[0]} needs "assembled". Use that, or "auto".')
    return bool(reasons) or operator == "assembled"


class Solver:
    """Owns the PETSc vectors and KSP until `resources` closes. Make it with their options in force."""

    def __init__(
        self,
        system: SaddlePoint,
        blocks: Blocks,
        direct: bool,
        rtol: float,
        max_iterations: int,
        report: Callable[[str], None] | None,
        resources: Resources,
    ) -> None:
        self.system, self._resources, self._report = system, resources, report
        self._done, self._size = 0, 1.0  # the iterations of earlier passes and the right-hand side's norm, for reports
        operator, database = system.operator, PETSc.Options()
        if direct and not database.hasName("pc_type") and not PETSc.Sys.hasExternalPackage("mumps"):
            raise InputError('solver.kind: "direct" needs a PETSc with MUMPS, which this one lacks. Use "fieldsplit".')
        self._trusted = not any(database.hasName(key) for key in (*OWN_PRECONDITIONERS, "pc_type"))
        if direct or database.getString("pc_type", "") in ("lu", "cholesky"):
            pin(operator.matrix, system)
        elif operator.name == "assembled":
            attach_null_space(operator.matrix, system, resources)

        # Options can bring in inner iterations, which only a flexible method survives.
        lean = operator.name == "matrix-free" and self._difficulty.plain and operator.matrix.size[0] >= LARGE
        krylov = LEAN if lean and not users_options({}) else FLEXIBLE
        set_defaults(krylov | (DIRECT if direct else FIELDSPLIT), resources)
        self.ksp = resources.own(PETSc.KSP().create(system.comm))
        self.ksp.setOperators(operator.product, operator.matrix)
        self.ksp.setTolerances(rtol=rtol, atol=0.0, max_it=max_iterations)
        self.ksp.setFromOptions()
        if self._report is not None:
            self.ksp.setMonitor(self._monitor)
        self._fallback: Fallback | None = None
        if self.ksp.getPC().getType() == "fieldsplit":
            self._split(blocks, self._difficulty, resources)
            if self._difficulty.stretched_in_darcy_flow is not None:
                self._fallback = Fallback(resources)
        self.rhs = resources.own(
            PETSc.Vec().createWithArray(system.rhs, (len(system.rhs), PETSc.DECIDE), comm=system.comm)
        )

    @cached_property
    def _difficulty(self) -> Difficulty:
        return Difficulty.of(self.system.discretisation)

    def _monitor(self, _: PETSc.KSP, step: int, norm: float) -> None:
        if self._report is not None and step and step % REPORT_EVERY == 0:
            self._report(f"iteration {self._done + step}: residual {norm / self._size:.1e}")

    def _vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((len(self.system.rhs), PETSc.DECIDE), comm=self.system.comm)

    def _split(self, blocks: Blocks, difficulty: Difficulty, resources: Resources) -> None:
        """Name the fields, and give each its own preconditioner unless an option asks for another."""
        system, database, pc = self.system, PETSc.Options(), resources.own(self.ksp.getPC())
        pc.setFieldSplitIS(*system.fields.items())
        own = [not database.hasName(key) for key in OWN_PRECONDITIONERS]
        if not database.hasName("pc_fieldsplit_schur_precondition") and not own[1]:
            (mass := blocks.mass.to_petsc(resources)).scale(-1)
            pc.setFieldSplitSchurPreType(PETSc.PC.SchurPreType.USER, mass)
        with Resources() as placeholders, in_force(placeholders):
            set_defaults(dict.fromkeys(OWN_PRECONDITIONERS, "none"), placeholders)
            pc.setUp()
        velocity, pressure = map(resources.own, pc.getFieldSplitSubKSP())
        local = local_schur(blocks)
        if difficulty.plain:
            blocks.keep_pressure_means()
        if own[0]:
            precondition_velocity(velocity, system, blocks, difficulty, resources)
        if own[1]:
            precondition_pressure(pressure, velocity, system, blocks, local, difficulty, resources)

    def solve(self, rhs: Array | None = None, start: Array | None = None) -> tuple[Array, Convergence]:
        """The unknowns in physical units. Iterates until the stopping test is met, or raises.

        A scaled `rhs` stands in for the solver's own in this solve, and the iteration begins at a scaled `start`.
        """
        with Resources() as temporary:
            vector = self.rhs
            if rhs is not None:
                vector = temporary.own(self._vector())
                vector.array_w[:] = rhs
            self._size = float(vector.norm())
            x, first, second = (temporary.own(self._vector()) for _ in range(3))
            product = self.system.operator.product
            test = StoppingTest(self.system, product, self.ksp, vector, x, (first, second), self._trusted, start)
            with in_force(self._resources):
                convergence = self._fallback.solve(test, self._begin) if self._fallback else test.iterate(self._begin)
            return x.array_r * self.system.scale, convergence

    def _begin(self, done: int) -> None:
        self._done = done
