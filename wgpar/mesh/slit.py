"""Slit a mesh along interior faces, so that each becomes two boundary faces with nothing to join them."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from wgpar.arrays import Array, Ragged, unique_rows
from wgpar.mesh.curving.entities import marked_points
from wgpar.mesh.distributed import DistributedMesh
from wgpar.mesh.distribution.finish import finish
from wgpar.mesh.distribution.neighbours import vertex_set_keys
from wgpar.mesh.distribution.part import Part
from wgpar.parallel.collective import greatest_count
from wgpar.parallel.numbering import Rendezvous
from wgpar.parallel.routing import AllToAll

if TYPE_CHECKING:
    from mpi4py import MPI

KINDS = 3  # a new face's id is this times the old one, plus 0 for a whole face, and 1 or 2 for a side of the slit


def _copies(comm: MPI.Intracomm, points: Array, cells: Array, faces: Array) -> Array:
    """Which copy of its point each (point, cell, face) of global ids takes. Collective.

    The cells round a point share a copy if faces join them. Copies are counted from 0, by their lowest cell.
    """
    route = AllToAll(comm, points % comm.size)
    rows = route.send(np.column_stack([points, cells, faces]))
    (first, corner), face = unique_rows(rows[:, :2]), len(rows) + unique_rows(rows[:, ::2])[1]
    graph = csr_matrix((np.ones(len(rows)), (corner, face)), shape=(2 * len(rows), 2 * len(rows)))
    fans = connected_components(graph, directed=False)[1][: len(first)]
    _, lowest, fan = np.unique(fans, return_index=True, return_inverse=True)
    leaders, fan = np.unique(lowest[fan], return_inverse=True)
    point = rows[first[leaders], 0]
    return route.reply((np.arange(len(point)) - np.searchsorted(point, point))[fan[corner]])


def _with_two_faces(part: Part, chosen: Array) -> Part:
    mesh, sides = part.mesh, part.mesh.cell_faces
    kinds = chosen[sides.values] * (1 + (mesh.cell_signs > 0))
    keys, new = np.unique(KINDS * sides.values.astype(np.int64) + kinds, return_inverse=True)
    old, kinds = np.divmod(keys, KINDS)
    tags = {name: np.flatnonzero(np.isin(old, members)) for name, members in mesh.face_tags.items()}
    mesh = replace(mesh, face_vertices=mesh.face_vertices.take(old), cell_faces=Ragged(sides.offsets, new))
    return Part(replace(mesh, face_tags=tags), part.point_ids, KINDS * part.face_ids[old] + kinds, part.cell_ids)


def _with_split_points(comm: MPI.Intracomm, part: Part) -> Part:
    """The copies of a point follow one another. That keeps the vertex order, on which normals and shapes rest."""
    mesh, loops = part.mesh, part.mesh.face_vertices
    on_slit = marked_points(comm, part, loops.take(np.flatnonzero(part.face_ids % KINDS)).values)
    near = Ragged(loops.offsets, np.arange(len(loops.values))).where(on_slit[loops.values])
    corners = near.take(mesh.cell_faces.values)
    cells, faces = (
        part.cell_ids[mesh.cell_faces.rows[corners.rows]],
        part.face_ids[mesh.cell_faces.values[corners.rows]],
    )
    copies = np.zeros(len(loops.values), dtype=np.int64)
    copies[corners.values] = _copies(comm, part.point_ids[loops.values[corners.values]], cells, faces)
    most = 1 + greatest_count(comm, copies.max(initial=0))
    keys, new = np.unique(most * loops.values.astype(np.int64) + copies, return_inverse=True)
    old, copies = np.divmod(keys, most)
    mesh = replace(mesh, points=mesh.points[old], face_vertices=Ragged(loops.offsets, new))
    return replace(part, mesh=mesh, point_ids=most * part.point_ids[old] + copies)


def slit(mesh: DistributedMesh, chosen: Array) -> tuple[DistributedMesh, Array]:
    """Part the cells at the interior faces under the mask `chosen`. Both sides keep the face's tags. Collective.

    Returns:
        The mesh, whose cells keep their ids and ranks; and for each of its local faces the connected component
        across the slit, or -1 if the face is no side of it.
    """
    comm = mesh.comm
    parted = finish(comm, _with_split_points(comm, _with_two_faces(Part.of(mesh), chosen)))
    sides = parted.local.cell_faces
    positions = np.flatnonzero(parted.face_ids[sides.values] % KINDS)
    faces, own = sides.values[positions], parted.cell_component[sides.rows[positions]]
    across = np.full(parted.local.num_faces, -1, dtype=np.int32)
    across[faces] = Rendezvous(comm, parted.face_ids[faces] // KINDS).reduce(np.add, own) - own
    return replace(parted, seconds=mesh.seconds), across


def unparted(mesh: DistributedMesh) -> Array:
    """Whether each local face of a slit mesh is a side that shares all its vertices with the other. Collective."""
    sides, result = np.flatnonzero(mesh.face_ids % KINDS), np.zeros(mesh.local.num_faces, dtype=bool)
    hashes = vertex_set_keys(mesh.local.face_vertices.take(sides), mesh.point_ids)[:, 1]
    result[sides] = Rendezvous(mesh.comm, mesh.face_ids[sides] // KINDS).reduce(np.bitwise_xor, hashes) == 0
    return result
