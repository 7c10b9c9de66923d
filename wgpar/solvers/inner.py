"""PETSc solvers inside the preconditioners."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wgpar.arrays import Array
from wgpar.parallel.collective import extremes
from wgpar.parallel.lifetime import Resources
from wgpar.solvers.options import set_defaults

OVERLAP = 8  # layers of nodes by which a subdomain runs on into other ranks
PATCH_OVERLAP = 2  # the same where patches couple the nodes, so that one layer is several cells deep
FACTORED = {2: 2_000_000, 3: 250_000}  # the most unknowns that are factored without being asked for
SMALL = {2: 6000, 3: 1500}  # the most unknowns of a coarse problem that every rank factors
# From so many ranks, a plain 3D flow takes GAMG. It is as fast there, and BoomerAMG's coarse levels stay on all ranks.
MANY_RANKS = 32
# A low pivot threshold keeps the fill near its estimate, and FGMRES removes the round-off that it lets in.
DIRECT: dict[str, object] = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "mat_mumps_cntl_1": 1e-6,
}
ONE_SWEEP: dict[str, object] = {
    "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
    "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
    "pc_hypre_boomeramg_no_CF": True,
}
SMOOTHED_AGGREGATION: dict[str, object] = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_process_eq_limit": 500,  # coarse levels move to ranks with at least this many unknowns each
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "sor",
}
# A small aggregate has fewer unknowns than rigid motions, which leaves zero rows that SOR cannot take.
WITH_RIGID_MOTIONS = SMOOTHED_AGGREGATION | {"mg_levels_ksp_type": "chebyshev", "mg_levels_pc_type": "jacobi"}


def without_units(comm: MPI.Intracomm, weights: Array) -> Array:
    """Positive `weights` from physical to scaled unknowns, times a power of two that takes the least to about 1.

    A coarse matrix then has no small diagonal. GAMG takes any below 2e-14 for a zero pivot, whatever the units.
    """
    return np.ldexp(weights, -np.frexp(extremes(comm, weights.ravel())[0])[1])


def can_factor(unknowns: int, dim: int) -> bool:
    """Whether MUMPS is there, and a matrix of this size is cheap for it."""
    return unknowns <= FACTORED[dim] and bool(PETSc.Sys.hasExternalPackage("mumps"))


def is_small(unknowns: int, dim: int) -> bool:
    """Whether a coarse problem is so small that each rank does best to factor it. `-wgpar_amg` says never."""
    forced = any(PETSc.Options().getBool(name, False) for name in ("wgpar_amg", "wgpar_gamg"))
    return unknowns <= SMALL[dim] and not forced


def redundant_options(matrix: PETSc.Mat) -> dict[str, object]:
    """Cholesky factors of the whole matrix on every rank. No pivot counts as too small."""
    ordering = "amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd"
    options: dict[str, object] = {
        "pc_type": "cholesky",
        "pc_factor_mat_ordering_type": ordering,
        "pc_factor_zeropivot": 0,
    }
    if matrix.comm.size == 1:
        return options
    return {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in options.items()}


def amg_options(dim: int, stretched: bool = False) -> dict[str, object]:
    """One V-cycle of BoomerAMG, or of GAMG where PETSc has no hypre or `-wgpar_gamg` is set."""
    if PETSc.Options().getBool("wgpar_gamg", False) or not PETSc.Sys.hasExternalPackage("hypre"):
        return SMOOTHED_AGGREGATION
    return {
        "pc_type": "hypre",
        "pc_hypre_boomeramg_strong_threshold": 0.7 if stretched else 0.25 if dim == 2 else 0.4,
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    }


def coarse_options(matrix: PETSc.Mat, dim: int, plain: bool) -> dict[str, object]:
    """The solver of a coarse problem. A `plain` one is factored if small, and else needs half the AMG's smoothing."""
    if plain and is_small(matrix.size[0], dim):
        return redundant_options(matrix)
    options = SMOOTHED_AGGREGATION if plain and dim == 3 and matrix.comm.size >= MANY_RANKS else amg_options(dim)
    return options | ONE_SWEEP if plain and options["pc_type"] == "hypre" else options


def subdomain_options(matrix: PETSc.Mat, large: bool, patches: bool = False) -> dict[str, object]:
    """An exact solve on each rank's rows with some layers of overlap.

    MUMPS is the faster for `large` factors only, and fails on a rank with no rows.
    """
    overlap = PATCH_OVERLAP if patches else OVERLAP
    options: dict[str, object] = {"pc_type": "asm", "pc_asm_overlap": overlap, "sub_pc_type": "lu"}
    if large and matrix.local_size[0] and PETSc.Sys.hasExternalPackage("mumps"):
        return options | {f"sub_{key}": value for key, value in DIRECT.items()}
    return options


def configure(solver: PETSc.KSP | PETSc.PC, prefix: str, options: dict[str, object], resources: Resources) -> None:
    """Give a solver its prefix and its default options. A KSP applies its preconditioner once, unless they differ."""
    set_defaults({"ksp_type": "preonly"} | options if isinstance(solver, PETSc.KSP) else options, resources, prefix)
    solver.setOptionsPrefix(prefix)
    solver.setFromOptions()


def make_python(ksp: PETSc.KSP, context: object, resources: Resources) -> None:
    """Give `ksp` one of wgpar's own preconditioners."""
    pc = resources.own(ksp.getPC())
    pc.setType("python")
    pc.setPythonContext(context)


def set_transfers(
    pc: PETSc.PC, level: int, restriction: PETSc.Mat, prolongation: PETSc.Mat, resources: Resources
) -> None:
    """Link a `level` of a PCMG to the one below."""
    pc.setMGRestriction(level, restriction)
    pc.setMGInterpolation(level, prolongation)
    pc.setMGRScale(level, resources.own(restriction.createVecLeft()))  # unused, but PETSc cannot make it if square


def add_subspace(
    ksp: PETSc.KSP, restriction: PETSc.Mat, prolongation: PETSc.Mat, resources: Resources
) -> tuple[PETSc.KSP, PETSc.KSP]:
    """Make the preconditioner of `ksp` the sum of a solve in a subspace and a rest, and return those two solvers."""
    pc = resources.own(ksp.getPC())
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGType(PETSc.PC.MGType.ADDITIVE)
    set_transfers(pc, 1, restriction, prolongation, resources)
    # With a second smoother, which an additive cycle never runs, PETSc lets the first one start from zero.
    inner, rest, unused = map(resources.own, (pc.getMGCoarseSolve(), pc.getMGSmootherDown(1), pc.getMGSmootherUp(1)))
    for solver, kind in ((inner, "preonly"), (rest, "preonly"), (unused, "richardson")):
        solver.setType(kind)
        resources.own(solver.getPC()).setType("none")
    rest.setOperators(*map(resources.own, ksp.getOperators()))
    return inner, rest


class InnerSolver:
    """An approximate inverse of an AIJ matrix, on NumPy arrays."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, options: dict[str, object], resources: Resources) -> None:
        self.ksp = resources.own(PETSc.KSP().create(matrix.comm))
        self._b, self._x = (resources.own(vector) for vector in matrix.createVecs())
        self.ksp.setOperators(matrix)
        configure(self.ksp, prefix, options, resources)
        self.ksp.setUp()

    def solve(self, values: Array) -> None:
        """Replace a right-hand side by its solution."""
        self._b.array_w.reshape(values.shape)[:] = values
        self.ksp.solve(self._b, self._x)
        values[:] = self._x.array_r.reshape(values.shape)
