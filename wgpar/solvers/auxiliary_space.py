"""The P1 auxiliary space of the velocity multigrid: continuous linear functions on the vertices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgpar.arrays import Array
from wgpar.kernels.sparse import BlockRows
from wgpar.solvers.inner import without_units
from wgpar.system.blocks import Blocks
from wgpar.system.discretisation import Discretisation
from wgpar.system.matrix import SubdomainMatrix
from wgpar.system.nodes import vertex_nodes


@dataclass(frozen=True)
class AuxiliarySpace:
    """The prolongation from the unconstrained vertices to the scaled velocity, and the owned `points` among those."""

    prolongation: SubdomainMatrix
    points: Array

    @staticmethod
    def of(discretisation: Discretisation, blocks: Blocks) -> AuxiliarySpace:
        """Leave out the vertices of Dirichlet faces, whichever rank holds those."""
        mesh, velocity, copies = discretisation.mesh, discretisation.velocity, blocks.viscous.copies
        p1, (every, index) = velocity.p1_basis(), vertex_nodes(mesh)
        fixed = np.zeros(len(every))
        fixed[index[mesh.vertices_on(discretisation.boundary.unconstrained_directions == 0)]] = 1
        coarse, renumbered = every.subset(every.accumulate(fixed) == 0)
        index = renumbered[index]

        units = without_units(mesh.comm, 1 / blocks.velocity_scale)[p1.nodes]
        weights = p1.weights[:, :, None, None, :] * units.reshape(len(units), 1, 1, mesh.dim // copies, velocity.modes)
        if copies == 1:  # from each Cartesian component to each of the node's
            axes = np.eye(mesh.dim)[None] if velocity.axes is None else velocity.axes[p1.nodes]
            weights = weights * axes.swapaxes(1, 2)[:, None, :, :, None]
        rows, corners = np.nonzero(index[p1.vertices] >= 0)
        entries = weights[rows, corners].reshape(len(rows), mesh.dim // copies, blocks.viscous.local.height)
        local = BlockRows.of(len(velocity.index_map), (p1.nodes[rows], index[p1.vertices[rows, corners]], entries))
        points = np.empty((len(coarse), mesh.dim))
        points[index[index >= 0]] = mesh.local.points[index >= 0]
        prolongation = SubdomainMatrix(velocity.index_map, coarse, local, copies).with_ghost_rows()
        return AuxiliarySpace(prolongation, points[: coarse.size_local])
