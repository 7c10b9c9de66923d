"""The pressure Laplacian L = C + B (shares · diag A)⁻¹ Bᵀ of the Darcy model, and a cycle for its inverse."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from wgpar.arrays import Array, Ragged
from wgpar.kernels.dense import inverse_cholesky, transposed
from wgpar.kernels.sparse import BlockRows
from wgpar.parallel.lifetime import Resources
from wgpar.polynomials.batches import chunks, simplex_cells
from wgpar.solvers.cycle import Cycle
from wgpar.solvers.difficulty import Difficulty
from wgpar.solvers.inner import (
    DIRECT,
    add_subspace,
    amg_options,
    can_factor,
    coarse_options,
    configure,
    make_python,
    redundant_options,
    subdomain_options,
    without_units,
)
from wgpar.solvers.operators import first_in_components, picking
from wgpar.solvers.petsc_cycle import make_multigrid
from wgpar.solvers.pressure_coarse import constants, continuous_functions, linear_functions
from wgpar.solvers.subspace import Hierarchy, Subspace, galerkin, selection
from wgpar.system.blocks import Blocks
from wgpar.system.matrix import SubdomainMatrix
from wgpar.system.matrix_free import MatrixFreeOperator
from wgpar.system.saddle import SaddlePoint

PREFIX = "fieldsplit_pressure_darcy_"
VALUES_AT_ONCE = 200_000
# Added to a coarse matrix's diagonal, by whether it is factored, for functions that the pressures cannot tell apart
REGULARISATION = {False: 1e-14, True: 1e-11}
SHIFT = 1e-3  # of the smoother's diagonal, without which a pore's nearly constant pressure would be a zero pivot
WEAK = 0.1  # of the strongest link of each of its two cells
MEANS_WEIGHT = 1.5  # cell means alone have jumps, so L overrates a smooth pressure by about this factor
TINY = 100  # unknowns of a coarse problem that is factored in place of GAMG, which fails if it is nearly singular
LEAKY = 10.0  # σ h² / ν from which a scheme with no reconstruction penalises the jumps of a broken pressure


def _laplacian(system: SaddlePoint, blocks: Blocks, shares: Array) -> SubdomainMatrix:
    """The scaled L, summed over the velocity nodes, and tied to zero in each closed component."""
    divergence, corner, modes = blocks.divergence, blocks.pressure_block.local, blocks.pressure_scale.shape[1]
    by_face = divergence.local.transposed(len(divergence.columns))
    gradient = SubdomainMatrix(divergence.columns, divergence.rows, by_face).with_rows_at_owners()
    pattern, nodes = gradient.local.pattern, gradient.columns
    touched, links = gradient.local.marks(len(nodes)), corner.marks(len(nodes))
    links.resize(len(nodes), len(nodes))
    matrix = SubdomainMatrix(nodes, nodes, BlockRows.on(touched.T.tocsr() @ touched + links, modes, modes))

    def add(rows: Array, columns: Array, values: Array) -> None:
        matrix.local.add(rows, columns, values.reshape(*rows.shape, 1, modes, columns.shape[1], 1, modes))

    diagonal, scale = blocks.viscous.diagonal_blocks(), blocks.pressure_scale[: nodes.size_local]
    for every, entries in Ragged(pattern.offsets[: len(shares) + 1], np.arange(len(pattern.values))).tables():
        size = max(entries.shape[1], 1) * modes
        for part in chunks(np.arange(len(every)), VALUES_AT_ONCE // (size * max(size, gradient.local.height))):
            rows, columns = every[part], pattern.values[entries[part]]
            values = gradient.local.blocks[entries[part]].reshape(len(rows), -1, system.dim, system.modes)
            if system.projectors is not None:
                slots = system.projectors.slots[rows]
                values[slots >= 0] = system.projectors.matrices[slots[slots >= 0], None] @ values[slots >= 0]
            values /= np.sqrt(shares[rows, None, :, None])
            roots = inverse_cholesky(diagonal[rows]) * blocks.velocity_scale[rows, None]
            values = (values.reshape(len(rows), -1, roots.shape[1]) @ transposed(roots)).reshape(len(rows), size, -1)
            add(columns, columns, values @ np.ascontiguousarray(transposed(values)))
    matrix.local.scale(scale := nodes.scatter_forward(scale), scale)
    add(corner.pattern.rows[:, None], corner.pattern.values[:, None], transposed(corner.blocks))

    # A tie as strong as the penalty on jumps would spoil the coarse AMG, so C sets its strength where it can.
    tied = first_in_components(system) // system.discretisation.pressure.block
    if modes > 1 and system.discretisation.scheme.face_values == "unknown":
        ties = blocks.pressure_block.diagonal()[tied].sum(axis=1)
    else:
        ties = 1 + matrix.diagonal()[tied, 0]
    matrix.local.blocks[matrix.on_diagonal[tied], 0, 0] += ties
    return matrix


def _coarse(
    matrix: SubdomainMatrix,
    name: str,
    space: SubdomainMatrix,
    units: Array,
    dim: int,
    stretched: bool,
    resources: Resources,
) -> Subspace:
    """One AMG cycle in a coarse space. On stretched cells AMG is weak, so there the matrix is factored if small."""
    pattern = space.local.pattern
    space.local.blocks[...] *= units[pattern.rows, None]
    offsets = np.pad(pattern.offsets, (0, len(matrix.rows) - len(pattern)), "edge")
    space = replace(
        space, rows=matrix.rows, local=replace(space.local, pattern=Ragged(offsets, pattern.values))
    ).with_ghost_rows()
    factored = stretched and can_factor(space.columns.size_global, dim)
    options = DIRECT if factored else amg_options(dim, stretched)
    tiny = options["pc_type"] == "gamg" and space.columns.size_global <= TINY
    coarse, solves, images = galerkin(matrix, space, REGULARISATION[factored or tiny], resources)
    return Subspace(f"{PREFIX}{name}_", redundant_options(coarse) if tiny else options, space, coarse, solves, images)


def _subdomains(matrix: SubdomainMatrix, nodes: Array, large: bool, resources: Resources) -> Subspace:
    """An exact solve on each rank, with overlap, of a matrix's rows and columns at some `nodes`."""
    chosen = selection(matrix, nodes)
    part = galerkin(matrix, chosen, 0.0, resources)[0]
    return Subspace(f"{PREFIX}subdomains_", subdomain_options(part, large), chosen, part, 1, None)


def _strong_links(matrix: SubdomainMatrix, units: Array) -> SubdomainMatrix:
    """Drop the blocks between cells whose constants couple weakly. Stretched cells then fall into lines or planes."""
    matrix = matrix.with_rows_at_owners()
    pattern, rows = matrix.local.pattern, matrix.local.pattern.rows
    units = matrix.columns.scatter_forward(units[:, 0])
    links = np.abs(matrix.local.blocks[:, 0, 0]) * units[rows] * units[pattern.values] * (rows != pattern.values)
    strongest = np.zeros(matrix.rows.size_local)
    np.maximum.at(strongest, rows, links)
    strongest = matrix.columns.scatter_forward(strongest)
    kept = (links >= WEAK * np.minimum(strongest[rows], strongest[pattern.values])) | (rows == pattern.values)
    local, nodes = matrix.local.where(kept), matrix.columns
    offsets = np.pad(local.pattern.offsets, (0, len(nodes) - len(pattern)), "edge")
    return SubdomainMatrix(nodes, nodes, replace(local, pattern=Ragged(offsets, local.pattern.values)))


def _coarse_spaces(system: SaddlePoint, difficulty: Difficulty) -> tuple[dict[str, SubdomainMatrix], bool]:
    """The coarse spaces, and whether they hold all pressures of little energy, so that a point smoother will do."""
    discretisation, comm = system.discretisation, system.comm
    if not discretisation.pressure.broken or discretisation.pressure.block == 1:
        return {"constants": constants(discretisation)}, True
    if discretisation.scheme.reconstructed or difficulty.friction < LEAKY:
        return {"vertices": linear_functions(discretisation), "constants": constants(discretisation)}, True
    if not comm.allreduce(simplex_cells(discretisation.mesh.local).all(), MPI.LAND):
        return {"constants": constants(discretisation)}, False
    return {"continuous": continuous_functions(discretisation)}, difficulty.stretched is None


def _hierarchy(
    system: SaddlePoint, matrix: SubdomainMatrix, units: Array, difficulty: Difficulty, resources: Resources
) -> Hierarchy:
    """A smoother before and after the coarse spaces. `units` take a physical pressure to the unknowns of `matrix`."""
    (spaces, complete), exact = _coarse_spaces(system, difficulty), []
    if not complete:
        exact.append(_subdomains(matrix, np.arange(len(units)), system.dim == 3, resources))
    elif system.discretisation.pressure.broken and (cells := difficulty.stretched_in_darcy_flow) is not None:
        links = matrix if system.dim == 2 else _strong_links(matrix, units)  # in 2D the fill costs little
        step = _subdomains(links, np.flatnonzero(cells), False, resources)
        exact.append(step if links is matrix else replace(step, prolongation=selection(matrix, np.flatnonzero(cells))))
    coarse = [_coarse(matrix, *space, units, system.dim, bool(exact), resources) for space in spaces.items()]
    return Hierarchy(PREFIX, matrix, exact, coarse, shift=SHIFT)


def add_pressure_laplacian(
    ksp: PETSc.KSP, system: SaddlePoint, blocks: Blocks, shares: Array, difficulty: Difficulty, resources: Resources
) -> PETSc.KSP:
    """Add about -L⁻¹ to the preconditioner of `ksp`, and return the solver for the rest of it.

    In a plain flow only pressures that span several cells need L, and `blocks` has been cut down to their cell means.
    """
    block, comm = system.discretisation.pressure.block, system.comm
    modes, weight = blocks.pressure_scale.shape[1], MEANS_WEIGHT if difficulty.plain else 1.0
    matrix = _laplacian(system, blocks, shares)
    scale = blocks.pressure_scale[: matrix.rows.size_local]
    factors = matrix.diagonal() ** -0.5
    if difficulty.plain:  # physical pressures, among which AMG finds the constant that it expects
        factors *= without_units(comm, 1 / (factors * matrix.rows.scatter_forward(scale)))
    matrix.local.scale(factors, factors)
    factors = factors[: len(scale)]
    rows = np.arange(factors.size)
    columns, sizes = rows // modes * block + rows % modes, (len(rows), len(system.constant))
    restriction = picking(comm, sizes, rows, columns, factors.ravel(), resources)
    prolongation = picking(comm, sizes[::-1], columns, rows, -weight * factors.ravel(), resources)
    inner, rest = add_subspace(ksp, restriction, prolongation, resources)
    if difficulty.plain:
        inner.setOperators(means := matrix.to_petsc(resources))
        configure(inner, f"{PREFIX}constants_", coarse_options(means, system.dim, True), resources)
        return rest
    hierarchy = _hierarchy(system, matrix, without_units(comm, 1 / (factors * scale)), difficulty, resources)
    inner.setOptionsPrefix(PREFIX)
    if isinstance(system.operator, MatrixFreeOperator):
        inner.setOperators(restriction)  # for its sizes
        make_python(inner, Cycle(hierarchy, resources), resources)
    else:
        inner.setOperators(assembled := matrix.to_petsc(resources))
        make_multigrid(inner, assembled, hierarchy, resources)
    return rest
