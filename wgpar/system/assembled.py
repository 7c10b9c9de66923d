"""The assembled operator: each rank gives its cell matrices to PETSc, which sums them."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from wgpar.arrays import Array
from wgpar.kernels.dense import transposed
from wgpar.kernels.sparse import Sparse
from wgpar.parallel.collective import greatest_count
from wgpar.parallel.index_map import IndexMap
from wgpar.parallel.lifetime import Resources
from wgpar.parallel.scatter import Scatter, check_index_range
from wgpar.system.cell_matrices import CellMatrices, Couplings
from wgpar.system.discretisation import Discretisation
from wgpar.system.matrix import preallocated, room


def _entries(pattern: Sparse, columns: IndexMap, width: int) -> Array:
    """`(2, rows)`: the entries in owned and in ghost columns, for nodes of `width` dofs."""
    owned = np.arange(len(columns)) < columns.size_local
    return np.array([pattern @ (width * part) for part in (owned, ~owned)])


class AssembledOperator:
    """An AIJ matrix, or one of the type that -mat_type names. `mass_share` of the mass matrix is added to C."""

    name = "assembled"

    def __init__(
        self, discretisation: Discretisation, couplings: Couplings, resources: Resources, mass_share: float = 0.0
    ) -> None:
        self._velocity, self._pressure = velocity, pressure = discretisation.velocity, discretisation.pressure
        self._dim, self._mass_share = discretisation.mesh.dim, mass_share
        u, p, size, block = velocity.index_map, pressure.index_map, self._dim * velocity.modes, pressure.block
        Scatter(u, size, resources)  # for the run's report of the ghosts
        self._projectors = None if velocity.projectors is None else velocity.projectors.padded(len(u) + 1)
        # Each rank's velocity comes before its pressure. A last row of -1 serves the dof map's -1, and PETSc skips it.
        u_dofs = u.dofs(size).reshape(-1, size) + block * p.starts[u.owners(u.ids), None]
        self._u_dofs = (
            np.vstack([u_dofs, np.full(size, -1)]).astype(PETSc.IntType).reshape(-1, self._dim, velocity.modes)
        )
        self._p_dofs = (p.dofs(block).reshape(-1, block) + size * u.starts[p.owners(p.ids) + 1, None]).astype(
            PETSc.IntType
        )

        components = np.full(len(u), self._dim if velocity.coupled else 1)
        if self._projectors is not None:
            components[couplings.viscous @ (self._projectors.slots[:-1] >= 0)] = self._dim
        top = components * _entries(couplings.viscous, u, velocity.modes) + _entries(couplings.divergence.T, p, block)
        bottom = _entries(couplings.divergence, u, size) + _entries(couplings.pressure, p, block)
        columns = size * u.size_local + block * p.size_local, size * u.size_global + block * p.size_global
        counts = np.vstack(
            [
                np.repeat(room(nodes, part[0, :, None], part[1, :, None], columns), dofs, axis=0)
                for nodes, part, dofs in ((u, top, size), (p, bottom, block))
            ]
        )
        check_index_range(greatest_count(u.comm, counts.sum()), "matrix entries on one rank")
        self.matrix = self.product = preallocated(u.comm, (columns[0], columns[0]), counts, resources, typed=True)

    def _insert(self, rows: Array, columns: Array, values: Array) -> None:
        if len(rows):
            values = np.broadcast_to(values, (len(rows), *values.shape[1:]))
            tables = (np.ascontiguousarray(table).reshape(len(rows), -1) for table in (rows, columns, values))
            self.matrix.setValuesRCV(*tables, True)

    def _insert_viscous(self, dofs: Array, viscous: Array) -> None:
        """`dofs` is `(cells, dim, nodes, modes)`."""
        for rows in dofs.swapaxes(0, 1) if viscous.shape[1] < np.prod(dofs.shape[1:]) else [dofs]:
            self._insert(rows, rows, viscous)

    def _projections(self, nodes: Array) -> Array:
        """P on all the velocity dofs of some cells, `(cells, dofs, dofs)`."""
        assert self._projectors is not None
        by_node = np.concatenate([self._projectors.matrices, np.eye(self._dim)[None]])[self._projectors.slots[nodes]]
        by_dof = np.repeat(by_node, self._velocity.modes, axis=1)
        size = self._dim * by_dof.shape[1]
        return np.einsum("cnab,nm->canbm", by_dof, np.eye(by_dof.shape[1])).reshape(-1, size, size)

    def add(self, cells: CellMatrices) -> None:
        """Insert P A P, B P and its transpose, and -C."""
        system, nodes = cells.reduced.system, cells.reduced.dofmap
        u, p = self._u_dofs[nodes].swapaxes(1, 2), self._p_dofs[self._pressure.dofmap[cells.batch.cells]]
        viscous, divergence = system.viscous, system.divergence.swapaxes(1, 2)
        divergence = divergence.reshape(*divergence.shape[:2], -1)
        if self._projectors is not None and (held := (self._projectors.slots[nodes] >= 0).any(axis=1)).any():
            viscous = np.broadcast_to(viscous, (len(nodes), *viscous.shape[1:]))
            projections = self._projections(nodes[held])
            whole = np.kron(np.eye(projections.shape[1] // viscous.shape[1])[None], viscous[held])
            self._insert_viscous(u[held], projections @ whole @ projections)
            self._insert_viscous(u[~held], viscous[~held])
            divergence = np.broadcast_to(divergence, (len(nodes), *divergence.shape[1:])).copy()
            divergence[held] = divergence[held] @ projections
        else:
            self._insert_viscous(u, viscous)
        near = self._u_dofs[cells.reduced.divergence_dofmap].swapaxes(1, 2)
        self._insert(p, near, divergence)
        self._insert(near, p, transposed(divergence))
        corner = 0.0 if system.pressure_block is None else system.pressure_block
        self._insert(p, p, -corner - self._mass_share * cells.mass)

    def finish(self, velocity_scale: Array, pressure_scale: Array, fields: dict[str, PETSc.IS]) -> None:
        """Assemble, scale, and put ones in the Dirichlet directions."""
        u, p, matrix = self._velocity.index_map, self._pressure.index_map, self.matrix
        matrix.assemble()
        copies = self._dim * self._velocity.modes // velocity_scale.shape[1]
        with Resources() as temporary:
            scale = temporary.own(matrix.createVecLeft())
            scale.array_w[:] = np.append(
                np.tile(velocity_scale[: u.size_local], copies), pressure_scale[: p.size_local]
            )
            matrix.diagonalScale(scale, scale)
        if self._projectors is not None:
            nodes = self._projectors.nodes
            self._insert(
                self._u_dofs[nodes],
                self._u_dofs[nodes],
                np.eye(self._u_dofs[0].size) - self._projections(nodes[:, None]),
            )
            matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
