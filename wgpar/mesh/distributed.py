"""A mesh spread over the ranks of a communicator."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from wgpar.arrays import Array
from wgpar.mesh.mesh import Mesh
from wgpar.mesh.periodic.links import Links
from wgpar.parallel.collective import extremes
from wgpar.parallel.sharing import Sharing

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True)
class DistributedMesh:
    """Each rank holds its own cells with their faces and points, and nothing else.

    Attributes:
        comm: The communicator.
        local: This rank's cells. Every rank has the same tag names, aliases, data names and notes.
        point_ids: Global int64 number of each local point, ascending, so that both ranks of a shared face list its
            vertices alike.
        cell_ids: Global int64 number of each local cell, the same for any partition.
        face_ids: A global int64 key of each local face, equal on both its ranks.
        face_peer: The other rank that holds each face, or -1.
        point_owners: One of the ranks that hold each point, the same on them all.
        shared_faces: One original for each face, among its holders and its periodic image; `shared_points` likewise.
        on_boundary: Whether each face has just one cell in the whole mesh, and no periodic image.
        links: The faces and points on periodic sides. A face and its image have their own ids, and no peer.
        cell_component: The connected component of the domain that each cell is in, numbered from 0 on all ranks alike.
        num_components: The number of connected components. Cells are connected through faces and periodic links.
        num_cells: The number of cells on all ranks.
        num_uncut: The number of cells before curved ones were cut into simplices.
        seconds: This rank's time for the phases `mesh` and `partition`.
    """

    comm: MPI.Intracomm
    local: Mesh
    point_ids: Array
    cell_ids: Array
    face_ids: Array
    face_peer: Array
    point_owners: Array
    shared_faces: Sharing
    shared_points: Sharing
    on_boundary: Array
    links: Links
    cell_component: Array
    num_components: int
    num_cells: int
    num_uncut: int
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        """2 or 3."""
        return self.local.dim

    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of the box round the whole mesh. Collective."""
        return extremes(self.comm, self.local.points)

    def on_outline(self) -> Array:
        """Whether each local face is on the boundary or on a periodic side."""
        outline = self.on_boundary.copy()
        outline[self.links.faces] = True
        return outline

    def vertices_on(self, faces: Array) -> Array:
        """Whether each local point lies on one of the faces under the mask."""
        marked = np.zeros(len(self.local.points), dtype=bool)
        marked[self.local.face_vertices.take(np.flatnonzero(faces)).values] = True
        return marked

    def outer_vertices(self) -> Array:
        """Whether each local point lies on the surface of this rank's cells, where other ranks may hold it too."""
        return self.vertices_on((self.face_peer >= 0) | self.on_outline())
