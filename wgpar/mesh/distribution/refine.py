"""Uniform refinement of a distributed mesh. The result is the same on any number of ranks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from wgpar.arrays import Array, Ragged
from wgpar.errors import InputError, point_text
from wgpar.mesh.build import mesh_from_cells
from wgpar.mesh.curving.onto_surfaces import refinement_shifts
from wgpar.mesh.distribution.corners import ShapeBlock, standard_blocks
from wgpar.mesh.distribution.neighbours import identify_faces, vertex_set_keys
from wgpar.mesh.distribution.part import Part
from wgpar.mesh.distribution.partition import rebalance
from wgpar.mesh.distribution.refine_rules import SOLID_KINDS
from wgpar.mesh.generate.local import MAX_PART_CELLS
from wgpar.mesh.geometry import cell_geometry
from wgpar.mesh.mesh import Mesh
from wgpar.mesh.periodic.matching import agreed_shifts, link_sides, translate_keys
from wgpar.mesh.select import inherited
from wgpar.parallel.collective import count_all, greatest_count, together
from wgpar.parallel.numbering import Rendezvous
from wgpar.parallel.sorting import number_in_order

if TYPE_CHECKING:
    from mpi4py import MPI

FLAT = 1e-9  # A child with less than this share of its parent's volume is degenerate.
WARPED_NOTE = "Refinement took pairs of triangles as warped quadrilaterals, and put new points on the bilinear surface."


def refine_part(comm: MPI.Intracomm, part: Part, levels: int) -> Part:
    """Halve every edge `levels` times, keeping tags, cell data, shapes and the balance between ranks. Collective."""
    cells = count_all(comm, part.mesh.num_cells)
    growth = 2**part.mesh.dim
    if levels and cells * growth ** min(levels, 64) > MAX_PART_CELLS * comm.size:
        raise InputError(
            f"mesh.refine = {levels} multiplies the {cells:,} cells of {part.mesh.source} by {growth}^{levels}, past "
            f"the limit of {MAX_PART_CELLS:,} cells a rank. Lower it, or run on more ranks than {comm.size}."
        )
    for _ in range(levels):
        part = rebalance(comm, _refine_once(comm, part))
    return part


def _refine_once(comm: MPI.Intracomm, part: Part) -> Part:
    mesh = part.mesh
    with together(comm):
        blocks = standard_blocks(mesh)
        others = np.setdiff1d(np.arange(mesh.num_cells), _joined([block.cells for block in blocks]))
        _refuse(part, others, "is not a tetrahedron, pyramid, wedge or hexahedron, so there is no rule to cut it")
        sets = [Ragged.from_table(block.vertices[:, node]) for block in blocks for node in block.rule.nodes]
        coordinates = _joined([_positions(part, block) for block in blocks], mesh.points)
    warped = count_all(comm, any((block.faces[..., 0] != block.faces[..., 1]).any() for block in blocks)) > 0
    if warped:
        _check_facets_agree(comm, part, blocks)

    # New points follow their lowest parent vertex, which keeps the locality of the coarse numbering.
    nodes = Ragged.join(sets)
    keys = vertex_set_keys(nodes, part.point_ids)
    if mesh.periods is not None:
        keys = np.column_stack([translate_keys(link_sides(comm, part), part.point_ids, nodes), keys[:, 1]])
    ids = number_in_order(comm, keys)
    if mesh.surfaces:
        shifts = refinement_shifts(comm, part, blocks)
        shifts = shifts if mesh.periods is None else agreed_shifts(comm, keys[:, :2], shifts)
        coordinates = Rendezvous(comm, ids).reduce(np.maximum, coordinates + shifts)
    del nodes, keys
    widest = greatest_count(comm, max((len(block.rule.children) for block in blocks), default=0))
    first_child = widest * number_in_order(comm, part.cell_ids[:, None])
    with together(comm):
        point_ids, first, new_points = np.unique(ids, return_index=True, return_inverse=True)
        fine, parents, ordinals = _children(mesh, blocks, coordinates[first], new_points)
        _check_children(part, fine, parents)
    if warped and WARPED_NOTE not in fine.notes and not (mesh.surfaces or mesh.high_order):
        fine = replace(fine, notes=(*fine.notes, WARPED_NOTE))
    return identify_faces(comm, fine, point_ids, first_child[parents] + ordinals)


def _joined(arrays: Sequence[Array], like: Array | None = None) -> Array:
    return np.concatenate([np.empty(0, dtype=np.int64) if like is None else like[:0], *arrays])


def _refuse(part: Part, cells: Array, reason: str) -> None:
    if len(cells):
        centre = point_text(cell_geometry(part.mesh)[1][cells[0]])
        raise InputError(
            f"mesh.refine: the cell at {centre} in {part.mesh.source} {reason}. "
            "Leave refine out, and make a finer mesh instead."
        )


def _positions(part: Part, block: ShapeBlock) -> Array:
    """`(nodes * cells, dim)` coordinates. Summing in the order of the points gives the same bits in every cell."""
    points, rule = part.mesh.points, block.rule
    positions = []
    for node in rule.nodes:
        corners = points[np.sort(block.vertices[:, node], axis=1).T]
        is_centre = part.mesh.dim == 2 and len(node) > 2
        positions.append(_centres(part, block) if is_centre else corners[0] + sum(corners - corners[0]) / len(node))
    return np.concatenate(positions)


def _centres(part: Part, block: ShapeBlock) -> Array:
    """A point in each polygon that sees all its edges: the vertex mean, or else the best middle of a long diagonal."""
    corners = part.mesh.points[block.vertices.T]
    spokes = corners - corners[0]
    centres = sum(spokes[1:], spokes[0]) / len(spokes)  # Unlike NumPy's sum, in one order for any number of cells.
    sight = _sight(spokes, centres)
    poor = np.flatnonzero(sight < 0.1)
    for first, second in zip(spokes[:, poor], np.roll(spokes[:, poor], len(spokes) // 2, axis=0), strict=True):
        other = _sight(spokes[:, poor], (first + second) / 2)
        better = other > sight[poor]
        centres[poor[better]], sight[poor[better]] = (first + second)[better] / 2, other[better]
    _refuse(part, block.cells[sight < FLAT], "is not star-shaped about its middle, so there is no rule to cut it")
    return corners[0] + centres


def _sight(corners: Array, centres: Array) -> Array:
    """The least signed area of the fan from each centre to its polygon `(size, cells, 2)`, over the mean area."""
    tails, heads = corners - centres, np.roll(corners, -1, axis=0) - centres
    areas = tails[..., 0] * heads[..., 1] - tails[..., 1] * heads[..., 0]
    return areas.min(axis=0) / areas.mean(axis=0)


def _check_facets_agree(comm: MPI.Intracomm, part: Part, blocks: list[ShapeBlock]) -> None:
    """Two triangles that one cell takes as a warped quadrilateral must be so for its neighbour and its tags too."""
    cells, faces, facets = [], [], []
    for block in blocks:
        for index, facet in enumerate(block.rule.facets):
            cells += [block.cells] * 2
            faces += list(block.faces[:, index].T)
            facets += [vertex_set_keys(Ragged.from_table(block.vertices[:, facet]), part.point_ids)[:, 1]] * 2
    cell, face, facet_key = _joined(cells), _joined(faces), _joined(facets)
    differs = Rendezvous(comm, part.face_ids[face]).reduce(np.minimum, facet_key) != facet_key
    with together(comm):
        _refuse(part, cell[differs], "and its neighbour do not agree whether they meet in triangles or a quadrilateral")
        for name, group in part.mesh.face_tags.items():
            for block in blocks:
                partly = (np.isin(block.faces, group).sum(axis=2) == 1).any(axis=1)
                _refuse(part, block.cells[partly], f"has a quadrilateral face that is only half in the group {name!r}")


def _children(mesh: Mesh, blocks: list[ShapeBlock], points: Array, new_points: Array) -> tuple[Mesh, Array, Array]:
    """The fine mesh, and each cell's parent and number among its siblings.

    `new_points` has the index in `points` of each node of each cell, block by block and node by node.
    """
    cells, parents, ordinals = [], [], []
    facets: dict[str, list[Ragged]] = {name: [] for name in mesh.face_tags}
    for block in blocks:
        rule, count = block.rule, len(block.cells)
        table, new_points = np.split(new_points, [len(rule.nodes) * count])
        at = dict(zip(rule.nodes, table.reshape(-1, count), strict=True))
        for ordinal, child in enumerate(rule.children):
            kind = "polygon" if mesh.dim == 2 else SOLID_KINDS[len(child)]
            cells.append((kind, np.column_stack([at[node] for node in child])))
            parents.append(block.cells)
            ordinals.append(np.full(count, ordinal))
        for name, group in mesh.face_tags.items():
            for facet, tagged in zip(rule.facets, np.isin(block.faces[..., 0], group).T, strict=True):
                for child in rule.facet_children(facet) if tagged.any() else ():
                    facets[name].append(Ragged.from_table(np.column_stack([at[node][tagged] for node in child])))
    parent = _joined(parents)
    boundaries = {name: Ragged.join(children) for name, children in facets.items()}
    fine = mesh_from_cells(points, cells, boundaries, curved=bool(mesh.surfaces or mesh.high_order))
    fine = replace(
        inherited(mesh, parent),
        points=fine.points,
        face_vertices=fine.face_vertices,
        cell_faces=fine.cell_faces,
        cell_signs=fine.cell_signs,
        face_tags=fine.face_tags,
        uncut_ids=None,
    )
    return fine, parent, _joined(ordinals)


def _check_children(part: Part, fine: Mesh, parents: Array) -> None:
    """A child that was inside out has been turned, and now lies on the same side of a face as its neighbour."""
    sides = fine.cell_faces
    folded = np.abs(np.bincount(sides.values, fine.cell_signs, fine.num_faces))[sides.values] > 1
    flat = cell_geometry(fine)[0] < FLAT * cell_geometry(part.mesh)[0][parents]
    flat[sides.rows[folded]] = True
    curved = " on mesh.surfaces, which mesh.curved = false ignores" * bool(part.mesh.surfaces)
    _refuse(part, parents[flat], f"is so distorted that its children would be flat or overlap{curved}")
