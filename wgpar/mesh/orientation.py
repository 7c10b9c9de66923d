"""Turn the faces of a surface to one side, wherever they are among the ranks."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wgpar.arrays import Array, Ragged
from wgpar.mesh.geometry import loop_moments
from wgpar.parallel.collective import count_all, summed_before
from wgpar.parallel.components import Edges, spanning_forest
from wgpar.parallel.numbering import Rendezvous

if TYPE_CHECKING:
    from mpi4py import MPI

CLOSED = 0.1  # of a sheet's area: if the integral of its normal is less, it counts as closed
TIE = 1e-6


def orientation(comm: MPI.Intracomm, corners: Array, counts: Array) -> Array | None:
    """+1 or -1 for each face, to turn its normal to the surface's; None if the surface branches or has one side.

    On each connected sheet the normal points outward if the sheet is closed, and else towards growing x, y or z,
    whichever the sheet faces most. Collective.

    Args:
        comm: The ranks, of which one lists each face.
        corners: `(corners, dim)`: the vertices of this rank's faces, face after face.
        counts: How many each face has.
    """
    points, vertices = np.unique(corners + 0.0, axis=0, return_inverse=True)  # The sum turns -0 into 0.
    loops = Ragged.from_counts(counts, vertices.ravel())
    if (sides := _joined_sides(comm, points, loops)) is None:
        return None
    front, back = sides.T
    if count_all(comm, int((front == back).sum())):
        return None
    signs, (vectors, origins, shifts) = np.sign(back - front), loop_moments(points, loops)
    return np.asarray(signs * _sheet_signs(comm, np.minimum(front, back), signs[:, None] * vectors, origins + shifts))


def _joined_sides(comm: MPI.Intracomm, points: Array, loops: Ragged) -> Array | None:
    """`(faces, 2)`: a name for the front and the back, which all sides that join share. None if three faces meet."""
    if points.shape[1] == 2:
        ridges, forward = loops.values[:, None], np.tile([False, True], len(loops))
    else:
        edges = np.column_stack([loops.values, loops.following()])
        ridges, forward = np.sort(edges), edges[:, 0] < edges[:, 1]  # All ranks sort the points alike.
    # Node 2f is one side of face f, and 2f + 1 the other. Faces agree if they run through their ridge in opposite ways.
    fronts = 2 * (summed_before(comm, len(loops)) + np.arange(len(loops)))
    keys = points[ridges].reshape(len(ridges), ridges.shape[1] * points.shape[1]).view(np.int64)
    meeting = Rendezvous(comm, keys, nearby=True, carried=(own := fronts[loops.rows] + forward))
    if count_all(comm, int((meeting.size > 2).sum())):
        return None
    answers = np.column_stack([meeting.of_partner(meeting.carried), meeting.of_partner(meeting.route.source)])
    partners, peers = meeting.route.reply(answers).T
    tails, heads, peers = (column[partners >= 0] for column in (own, partners ^ 1, peers))
    links = Edges(
        np.append(tails, tails ^ 1), np.append(heads, heads ^ 1), np.tile(peers, 2), np.empty((2 * len(peers), 0))
    )
    return spanning_forest(comm, links).look_up((fronts[:, None] + [0, 1]).ravel())[0].reshape(-1, 2)


def _sheet_signs(comm: MPI.Intracomm, sheets: Array, vectors: Array, centres: Array) -> Array:
    """Whether each face's sheet keeps (+1) or reverses (-1) its area `vectors`."""
    names, sheet = np.unique(sheets, return_inverse=True)
    meeting, areas = Rendezvous(comm, names, nearby=True), np.linalg.norm(vectors, axis=1, keepdims=True)

    def total(values: Array) -> Array:
        sums = np.zeros((len(names), *values.shape[1:]))
        np.add.at(sums, sheet, values)
        return meeting.reduce(np.add, sums)[sheet]

    net, area = total(vectors), total(areas)
    heights = ((centres - total(areas * centres) / area) * vectors).sum(axis=1)
    enclosed, sizes = total(heights), np.abs(net)
    closed = (np.abs(enclosed) > TIE * total(np.abs(heights))) & (np.linalg.norm(net, axis=1) < CLOSED * area[:, 0])
    axis = (sizes >= (1 - TIE) * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    return np.where(np.where(closed, enclosed, net[np.arange(len(net)), axis]) < 0, -1, 1)
