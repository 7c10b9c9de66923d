"""The boundary of the domain as edges or triangles in their true shapes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgpar.arrays import Array
from wgpar.kernels.dense import transposed
from wgpar.mesh.curved_geometry import CurvedSimplices, curved_faces
from wgpar.mesh.distributed import DistributedMesh
from wgpar.mesh.geometry import lengths, unit
from wgpar.mesh.search import points_in_boxes
from wgpar.mesh.subdivision.subdivide import triangulate_faces
from wgpar.parallel.collective import greatest, together
from wgpar.polynomials.faces import areas_and_normals

PROJECTION_STEPS = 6


@dataclass(frozen=True)
class SubFaces:
    """Sub-faces of local boundary faces.

    Attributes:
        slots: `(subfaces,)`, ascending: the place of each one's face among the local boundary faces.
        cells: The cell of that face.
        senses: +1 where the normal of the sub-face's own vertex order points out of the domain, else -1.
    """

    slots: Array
    cells: Array
    senses: Array
    shapes: CurvedSimplices

    def normals(self, jacobians: Array) -> Array:
        """Outward unit normals `(subfaces, points, dim)`, from the Jacobians of `shapes.map`."""
        return unit(_across(jacobians)) * self.senses[:, None, None]


def _across(tangents: Array) -> Array:
    """A normal to the columns of `tangents` `(..., dim, dim - 1)`, by the mesh's rule."""
    if tangents.shape[-1] == 1:
        return tangents[..., ::-1, 0] * [1, -1]
    return np.cross(tangents[..., 0], tangents[..., 1])


def boundary_subfaces(mesh: DistributedMesh) -> tuple[SubFaces, SubFaces]:
    """Those of the flat faces, and the curved faces. Local."""
    local, faces = mesh.local, np.flatnonzero(mesh.on_boundary)
    position = np.empty(local.num_faces, dtype=np.int64)
    position[local.cell_faces.values] = np.arange(len(local.cell_faces.values))
    cells = np.searchsorted(local.cell_faces.offsets, position[faces], side="right") - 1
    outward = areas_and_normals(local, faces)[1] * local.cell_signs[position[faces], None]

    def subfaces(members: Array, shapes: CurvedSimplices) -> SubFaces:
        slots, edges = np.searchsorted(faces, members), shapes.corners[:, 1:] - shapes.corners[:, :1]
        senses = np.sign(np.einsum("sx,sx->s", _across(transposed(edges)), outward[slots]))
        return SubFaces(slots, cells[slots], senses, shapes)

    curved, shapes = curved_faces(local)
    flat, outer = faces[~np.isin(faces, curved)], mesh.on_boundary[curved]
    triangles, offsets = triangulate_faces(local, flat)
    straight = CurvedSimplices.straight(local.points[triangles])
    return subfaces(np.repeat(flat, np.diff(offsets)), straight), subfaces(curved[outer], shapes.take(outer))


def _distances(shapes: CurvedSimplices, points: Array) -> Array:
    """From each sub-face to a point near it, by the Gauss-Newton method. Never too little."""
    barycentric = np.full((points.shape[1], len(points), 1), 1 / points.shape[1])
    for _ in range(PROJECTION_STEPS):
        places, jacobians = shapes.map(barycentric)
        step = (np.linalg.pinv(jacobians[:, 0]) @ (points - places[:, 0])[:, :, None]).swapaxes(0, 1)
        barycentric = np.maximum(barycentric + np.concatenate([-step.sum(axis=0, keepdims=True), step]), 0)
        barycentric /= barycentric.sum(axis=0)
    return lengths(points - shapes.places(barycentric)[:, 0])


def wall_neighbours(mesh: DistributedMesh, points: Array) -> tuple[Array, Array]:
    """Pairs of a point and a local cell whose boundary face is within its own geometric error of it. Collective.

    That error is taken as a share of the largest bulge among the faces about the point, since one at an inflection has
    none of its own. The share covers a wall with six faces to a wave, at any degree.
    """
    errors, pairs = np.zeros(len(points)), []
    with together(mesh.comm):
        for part in boundary_subfaces(mesh):
            shapes, hulls = part.shapes, part.shapes.control_points()
            margins = lengths(np.ptp(hulls, axis=1))[:, None] / 2
            own = lengths(shapes.displacements).max(axis=1) / (3 * shapes.degree**2)
            for rows, point in points_in_boxes(hulls.min(axis=1) - margins, hulls.max(axis=1) + margins, points):
                np.maximum.at(errors, point, own[rows])
                pairs.append((point, part.cells[rows], _distances(shapes.take(rows), points[point])))
    point, cell, distance = map(np.concatenate, zip(*pairs, strict=True))
    close = distance <= greatest(mesh.comm, errors)[point]
    return point[close], cell[close]
