"""Where cells are stretched, the unknowns couple strongly along lines or planes that no point smoother can treat."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from wgpar.arrays import Array
from wgpar.kernels.dense import inverse_cholesky, invert, transposed
from wgpar.mesh.distributed import DistributedMesh
from wgpar.parallel.collective import count_all, summed
from wgpar.parallel.index_map import IndexMap
from wgpar.polynomials.batches import Batch
from wgpar.system.discretisation import Discretisation

STRETCH = 6.0  # about the ratio of a cell's longest to its shortest axis, from which it counts as stretched
# The share of a stretched cell's largest face from which a face is solved for exactly. In 2D all of them cost little.
LARGE = {2: 0.0, 3: 0.3}
# Stretched cells are widespread if these shares of all cells pass these ratios. Mesh generators scatter fewer.
WIDESPREAD = {STRETCH: 0.05, 10.0: 0.01}
SLIVER = 20.0  # a ratio from which even one cell is too much for the point smoother
MOST_LAYERS = 50


def _large_faces(
    discretisation: Discretisation, stretched: Array, share: float
) -> Iterator[tuple[Batch, Array, Array]]:
    """The stretched cells by batch, their velocity nodes, and whether each face has that `share` of the largest."""
    for kept in discretisation.recovery:
        if len(rows := np.flatnonzero(stretched[kept.batch.cells])):
            areas = kept.batch.outward_normals()[0][rows]
            yield kept.batch.take(rows), kept.dofmap[rows], areas > share * areas.max(axis=1)[:, None]


def boundary_layers(discretisation: Discretisation, stretched: Array) -> Array:
    """The `stretched` cells, such as prisms, that are stacked on their two large faces up to a cell that is not.

    Incomplete Cholesky has no fill along such a stack, so it solves for it exactly.
    """
    velocity, stacked = discretisation.velocity, [np.empty((0, 3), dtype=np.int64)]
    for batch, nodes, large in _large_faces(discretisation, stretched, LARGE[3]):
        if not batch.simplicial:
            flat = large.sum(axis=1) == 2
            stacked.append(np.column_stack([batch.cells[flat], nodes[flat][large[flat]].reshape(-1, 2)]))
    table, comm = np.concatenate(stacked), discretisation.mesh.comm
    cells, ends, found = table[:, 0], table[:, 1:], np.zeros(len(table), dtype=bool)
    if not count_all(comm, len(cells)):
        return cells
    front = velocity.dofmap.values[~stretched[velocity.dofmap.rows]]
    for _ in range(MOST_LAYERS):
        marks = np.zeros(len(velocity.index_map) + 1, dtype=np.int8)
        marks[front] = 1
        new = np.append(velocity.index_map.accumulate(marks[:-1]), 0)[ends].any(axis=1) & ~found
        found, front = found | new, ends[new]
        if not count_all(comm, int(new.sum())):
            break
    return cells[found]


def aspect_ratios(discretisation: Discretisation, tensors: Array | None = None) -> Array:
    """Of the local cells. Their `tensors` of friction weight the lengths, so that anisotropy counts."""
    mesh = discretisation.mesh
    ratios = np.zeros(mesh.local.num_cells)
    for batch in (kept.batch for kept in discretisation.recovery):
        forward, back = batch.mapping.jacobian, batch.mapping.inverse_jacobian
        if tensors is not None:
            viscous = discretisation.viscosity[batch.cells] / batch.volumes ** (2 / mesh.dim)
            roots = inverse_cholesky(tensors[batch.cells] + viscous[:, None, None] * np.eye(mesh.dim))
            forward = invert(back := back @ transposed(roots))[0]
        ratios[batch.cells] = np.einsum("cab,cab->c", forward, forward) * np.einsum("cab,cab->c", back, back)
    return np.sqrt(ratios / (mesh.dim - 1))


def stretched_cells(mesh: DistributedMesh, ratios: Array) -> tuple[Array | None, bool]:
    """Whether each local cell is stretched, or None if the smoother will do; and whether these are widespread."""
    *counts, slivers = summed(mesh.comm, np.array([(ratios > ratio).sum() for ratio in (*WIDESPREAD, SLIVER)]))
    widespread = any(count >= share * mesh.num_cells for count, share in zip(counts, WIDESPREAD.values(), strict=True))
    return ratios > STRETCH if widespread or slivers else None, widespread


def owned_among(nodes: IndexMap, marked: Array) -> Array:
    """The owned nodes that any rank lists in `marked`, where -1 stands for none."""
    return np.flatnonzero(nodes.scatter_reverse(np.bincount(marked[marked >= 0], minlength=len(nodes)).astype(float)))


def strong_nodes(discretisation: Discretisation, stretched: Array) -> Array:
    """The owned velocity nodes on the large faces of stretched cells, or in all their faces' patches."""
    if discretisation.scheme.face_values == "patch":
        velocity = discretisation.velocity
        return owned_among(velocity.index_map, velocity.dofmap.take(np.flatnonzero(stretched)).values)
    faces = _large_faces(discretisation, stretched, LARGE[discretisation.mesh.dim])
    marked = np.concatenate([np.empty(0, dtype=int), *(nodes[large] for _, nodes, large in faces)])
    return owned_among(discretisation.velocity.index_map, marked)
