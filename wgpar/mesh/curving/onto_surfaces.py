"""Curve a flat mesh onto its surfaces, and keep the new points of a refinement on them. All is collective."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from wgpar.arrays import Array
from wgpar.errors import InputError
from wgpar.mesh.curvature import Curvature, lattice
from wgpar.mesh.curving.blending import blend, tangle_error, tangled_cells
from wgpar.mesh.curving.cut import cut_cells
from wgpar.mesh.curving.entities import anywhere, face_entities, look_up, noise, spans
from wgpar.mesh.curving.surfaces import NONE, Guides
from wgpar.mesh.curving.untangle import untangled
from wgpar.mesh.curving.walls import Walls, find_walls
from wgpar.mesh.distributed import DistributedMesh
from wgpar.mesh.distribution.corners import ShapeBlock
from wgpar.mesh.distribution.neighbours import identify_faces
from wgpar.mesh.distribution.part import Part
from wgpar.mesh.faces import split_faces, warped_faces
from wgpar.mesh.geometry import lengths
from wgpar.parallel.collective import gather_counts, greatest, summed, together
from wgpar.parallel.numbering import Rendezvous

if TYPE_CHECKING:
    from mpi4py import MPI

DEGREE = 3  # until a scheme asks for another
REMEDY = "Make the mesh finer along the surface there"


def snap_to_surfaces(comm: MPI.Intracomm, part: Part) -> Part:
    """Refuse a surface that takes no face, and move the vertices that are nearly on a surface onto it."""
    walls, mesh = find_walls(comm, part), part.mesh
    taken = summed(comm, np.bincount(walls.surface[walls.surface != NONE], minlength=len(mesh.surfaces)))
    for index in np.flatnonzero(taken == 0)[:1]:
        raise InputError(
            f"{walls.zero_sets.names[index]} takes no face of {mesh.source}: no boundary or interface face has all its "
            "vertices on that zero set and is about tangent to it. Check the formula and the units, or remove it."
        )
    points = np.flatnonzero(walls.guided_points())
    edges = face_entities(mesh, np.flatnonzero(walls.surface != NONE), 2)[0]
    ids = part.point_ids[points]
    sizes = look_up(comm, np.maximum, part.point_ids[edges.ravel()], np.repeat(spans(mesh.points[edges]), 2), ids)
    guides, corners = walls.guides(points[:, None]), mesh.points[points, None]
    with together(comm):
        shifts = walls.zero_sets.shifts(guides, corners, np.ones((1, 1)), corners, sizes)[:, 0]
    shifts = Rendezvous(comm, ids).reduce(np.maximum, shifts)
    shifts[lengths(shifts) <= 1e-12 * sizes + noise(corners)] = 0
    if not anywhere(comm, shifts):
        return part
    moved = mesh.points.copy()
    moved[points] += shifts
    furthest, share = greatest(comm, np.array([(lengths(shifts) / by).max(initial=0) for by in (1, sizes)]))
    notes = (f"Moved vertices onto mesh.surfaces, by at most {furthest:.2g}.",) * bool(share > 1e-8)
    with together(comm):
        mesh = replace(mesh, points=moved, notes=mesh.notes + notes)
        mesh = split_faces(mesh, warped_faces(mesh), from_lowest=True)
    return identify_faces(comm, mesh, part.point_ids, part.cell_ids)


def curve_onto_surfaces(comm: MPI.Intracomm, part: Part) -> Part:
    """Cut the cells that the surfaces bend into simplices, and give those their curvature."""
    walls = find_walls(comm, part).with_layers()
    cells = walls.curved_cells()
    if not anywhere(comm, len(cells) > 0):
        return part
    cut = cut_cells(comm, part, cells, np.intersect1d(cells, _wrapped_cells(walls)))
    return _curved(comm, cut, DEGREE, same_cells=False)


def geometry_degree(dim: int, degree: int) -> int:
    """That of the lift, made even in 2D: the errors of such an arc cancel in its area, which forces follow."""
    return degree + 2 + (degree % 2 if dim == 2 else 0)


def with_geometry_degree(mesh: DistributedMesh, degree: int) -> DistributedMesh:
    """The same cells, curved onto the mesh's surfaces by polynomials of this degree. Other meshes stay as they are.

    The degree is higher where thin cells need that.
    """
    curvature, degree = mesh.local.curvature, max(degree, 2)
    if curvature is None or not mesh.local.surfaces or curvature.degree == degree:
        return mesh
    return replace(mesh, local=_curved(mesh.comm, Part.of(mesh), degree, same_cells=True).mesh)


def _wrapped_cells(walls: Walls) -> Array:
    """The cells that have several sides in one surface. A simplex with two of those would have a flat corner."""
    mesh, starts = walls.part.mesh, walls.part.mesh.cell_faces.offsets[:-1]
    surface = walls.surface[mesh.cell_faces.values]
    last = np.maximum.reduceat(surface, starts)[mesh.cell_faces.rows]
    triangles = np.maximum(mesh.face_vertices.counts - 2, 1)[mesh.cell_faces.values]
    wrapped = np.add.reduceat(triangles * ((surface == last) & (surface != NONE)), starts) >= mesh.dim
    return np.flatnonzero(wrapped & (walls.cell_layer == NONE) & ((mesh.dim == 2) | (mesh.cell_faces.counts > 4)))


def _curved(comm: MPI.Intracomm, part: Part, degree: int, same_cells: bool) -> Part:
    """Curve the simplices, with thin cells following the level sets or else with none, and untangle the better.

    The error of interpolation can turn a very thin cell, or one that has two faces in a wall. So higher degrees are
    tried last.
    """
    simplices, plain = part.mesh.cell_faces.counts == part.mesh.dim + 1, find_walls(comm, part)
    layered, failures = plain.with_layers(simplices), []
    for order in (degree, degree + 1, degree + 3):
        tried = []
        for walls in (plain,) if layered is plain else (layered, plain):
            mesh = replace(part.mesh, curvature=_curvature(walls, order, simplices))
            if not (count := gather_counts(comm, len(tangled_cells(mesh))).sum()):
                return replace(part, mesh=mesh)
            tried.append((count, mesh))
        failures.append(min(tried, key=lambda pair: pair[0])[1])
        if mended := untangled(comm, replace(part, mesh=failures[-1]), same_cells):
            return mended
    raise tangle_error(comm, part.mesh, tangled_cells(failures[0]), REMEDY)


def _curvature(walls: Walls, degree: int, simplices: Array) -> Curvature:
    mesh, cells = walls.part.mesh, walls.curved_cells()
    cells = cells[simplices[cells]]

    def place(entities: Array, weights: Array, displacements: Array) -> Array:
        inside = entities.shape[1] > mesh.dim
        guides = Guides.of_cells(walls.cell_layer[cells], mesh.dim) if inside else walls.guides(entities)
        corners = mesh.points[entities]
        with together(walls.comm):
            starts = weights @ corners + displacements
            return displacements + walls.zero_sets.shifts(guides, corners, weights, starts, spans(corners))

    start = Curvature(degree, cells, np.zeros((len(cells), len(lattice(mesh.dim, degree)), mesh.dim)))
    return blend(walls.comm, walls.part, start, place)


def refinement_shifts(comm: MPI.Intracomm, part: Part, blocks: list[ShapeBlock]) -> Array:
    """From the new points on the flat cells to their true places: block by block, node by node and cell by cell."""
    walls, dim = find_walls(comm, part).with_layers(), part.mesh.dim
    tables = [block.vertices[:, edge] for block in blocks for edge in block.rule.edges]
    edges = np.sort(np.vstack([np.empty((0, 2), dtype=np.int64), *tables]), axis=1)
    near = walls.guided_points()[edges].all(axis=1)
    bows = np.zeros((len(edges), dim))
    bows[near] = walls.bows(edges[near])[0][:, 0]
    shifts = [np.empty((0, dim))]
    with together(comm):
        for block in blocks:
            own, bows = np.split(bows, [len(block.rule.edges) * len(block.cells)])
            by_edge = dict(zip(block.rule.edges, own.reshape(-1, len(block.cells), dim), strict=True))
            shifts += [_node_shifts(walls, block, node, by_edge) for node in block.rule.nodes]
    return np.concatenate(shifts)


def _node_shifts(walls: Walls, block: ShapeBlock, node: tuple[int, ...], bows: dict[tuple[int, int], Array]) -> Array:
    """The middle of a face or a cell takes a blend of its edges' bows, and then follows its own guides."""
    mesh = walls.part.mesh
    shifts = np.zeros((len(block.cells), mesh.dim))
    shifts += sum(bow for edge, bow in bows.items() if set(edge) <= set(node)) * (2 / len(node))
    if len(node) <= 2:
        return shifts
    facets = [index for index, facet in enumerate(block.rule.facets) if set(facet) == set(node)]
    inside = Guides.of_cells(walls.cell_layer[block.cells], mesh.dim)
    guides = walls.face_guides(block.faces[:, facets[0], 0]) if facets else inside
    corners, weights = mesh.points[block.vertices[:, node]], np.full((1, len(node)), 1 / len(node))
    starts = weights @ corners + shifts[:, None]
    return shifts + walls.zero_sets.shifts(guides, corners, weights, starts, spans(corners))[:, 0]
