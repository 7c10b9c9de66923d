"""A solution as `.pvtu` files. No point is shared between cells, so jumps show."""

from __future__ import annotations

import os
import re
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from wgpar.arrays import Array, Ragged
from wgpar.errors import InputError, is_integer
from wgpar.files.temporary import writing
from wgpar.mesh.curved_geometry import curved_cells
from wgpar.mesh.distributed import DistributedMesh
from wgpar.mesh.mesh import Mesh
from wgpar.mesh.subdivision.subdivide import subdivide as cut_into_simplices
from wgpar.parallel.collective import count_all, greatest_count, summed, together
from wgpar.parallel.staging import staged_together
from wgpar.parallel.writers import group_of
from wgpar.results.fields import Fields
from wgpar.results.vtk.boundary import boundary_grid
from wgpar.results.vtk.lagrange import inside_out, pieces
from wgpar.results.vtk.limits import suits_vtk
from wgpar.results.vtk.markup import NOT_XML, Grid, cell_arrays, in_3d, index_text
from wgpar.results.vtk.pieces import write_pieces
from wgpar.results.vtk.regions import group_numbers, labels, legend
from wgpar.results.vtk.shapes import POLYHEDRON, Block, oriented, refined_simplex, whole_cells
from wgpar.results.wall_shear import WallShear

MAX_SUBDIVIDE = 5
MAX_SIMPLICES = 50_000_000  # a rank
_PIECE = re.compile(r"[0-9a-f]{12}(-boundary)?-\d+\.vtu")
_BATCH = 1 << 13


def check_subdivide(mesh: DistributedMesh, subdivide: int) -> None:
    """Refuse a subdivision that is out of range, or would make too large a file. Collective."""
    if not is_integer(subdivide) or not 0 <= subdivide <= MAX_SUBDIVIDE:
        raise InputError(
            f"subdivide is {subdivide!r}. Give the number of times to halve the edges, 0 to {MAX_SUBDIVIDE}."
        )
    if subdivide:
        local, dim = mesh.local, mesh.dim
        fans = int((local.face_vertices.counts[local.cell_faces.values] - (dim - 1)).sum())
        simplices = fans - dim * int((local.cell_faces.counts == dim + 1).sum())
        if local.curvature is not None:  # A curved simplex has as many nodes as this many straight ones.
            simplices += len(local.curvature.cells) * (local.curvature.degree**dim - 1)
        if (most := greatest_count(mesh.comm, simplices << dim * int(subdivide))) > MAX_SIMPLICES:
            raise InputError(
                f"subdivide = {subdivide} would write about {most:,} simplices on one rank, past the limit of "
                f"{MAX_SIMPLICES:,}. Lower it, or use more ranks."
            )


def write_vtk(fields: Fields, path: str | Path, subdivide: int = 0, wall: WallShear | None = None) -> None:
    """Write `NAME.pvtu`, `NAME-boundary.pvtu`, and the pieces in `NAME-pieces`. Collective.

    Each group of ranks fills one file with its cells, and all groups fill one with the boundary, which is far smaller.
    The set replaces an earlier one whole. Pieces get new names in every run, so a viewer never mixes two runs' pieces.
    """
    comm, path = fields.mesh.comm, Path(path)
    if path.suffix != ".pvtu" or NOT_XML.search(path.name):
        raise InputError(f"{str(path)!r}: give a name of printable characters that ends in .pvtu.")
    check_subdivide(fields.mesh, subdivide)
    folder, run, group = _pieces_folder(path), comm.bcast(os.urandom(6).hex()), group_of(comm.rank)
    with ExitStack() as stack:
        stack.callback((own_group := comm.Split(group, comm.rank)).Free)
        stage = stack.enter_context(staged_together(comm, path.parent, path.name, lambda _: vtk_files(path)))
        for index, prefix, make_grid, sharing, own, files in (
            (path, run, partial(_grid, fields), own_group, group, group_of(comm.size - 1) + 1),
            (boundary_file(path), f"{run}-boundary", partial(boundary_grid, fields, wall), comm, 0, 1),
        ):
            grid, names = make_grid(int(subdivide)), [f"{folder.name}/{prefix}-{file}.vtu" for file in range(files)]
            write_pieces(comm, sharing, grid, stage / names[own])
            with together(comm), writing(index):
                if comm.rank == 0:
                    if not all((stage / name).exists() for name in names):
                        raise InputError(f"{path}: some ranks see another folder. Choose one that all ranks share.")
                    (stage / index.name).write_bytes(index_text(grid, names))


def _pieces_folder(path: Path) -> Path:
    return path.with_name(f"{path.stem}-pieces")


def boundary_file(path: Path) -> Path:
    """The file of the boundary that goes with a solution's `.pvtu` file."""
    return path.with_name(f"{path.stem}-boundary.pvtu")


def vtk_files(path: Path) -> list[Path]:
    """The files that `write_vtk` has left under this name, and none of another program's."""
    folder = _pieces_folder(path)
    indices = [index for index in (path, boundary_file(path)) if index.is_file()]
    indices = [index for index in indices if f'"{folder.name}/'.encode() in index.read_bytes()]
    return indices + [piece for piece in folder.glob("*.vtu") if _PIECE.fullmatch(piece.name)]


def _grid(fields: Fields, times: int) -> Grid:
    mesh, local = fields.mesh, fields.mesh.local
    numbers = group_numbers(local.cell_tags, local.cell_aliases)
    sizes = summed(mesh.comm, np.array([len(local.cell_tags[name]) for name in numbers], dtype=np.int64))
    with together(mesh.comm):
        curved, shapes = curved_cells(local)
        straight = np.delete(np.arange(local.num_cells), curved)
        points, owners, blocks = _refined(local, straight, times) if times else _unrefined(local, straight)
        if len(curved):
            nodes, cells, block = pieces(shapes, curved, inside_out(shapes), times, len(points))
            points, owners, blocks = np.concatenate([points, nodes]), np.concatenate([owners, cells]), [*blocks, block]
        point_data = _point_data(fields, owners, points)
    polyhedra = count_all(mesh.comm, any(block.type == POLYHEDRON for block in blocks))
    with together(mesh.comm):
        arrays, cells = cell_arrays(blocks, bool(polyhedra))
        cell_data = {
            "region": labels(local.num_cells, local.cell_tags, numbers, sizes)[cells],
            "rank": np.full(len(cells), mesh.comm.rank, dtype=np.int32),
            "cell": mesh.cell_ids[cells].astype(np.int64),
        }
        grid = Grid(in_3d(points), arrays, point_data, cell_data, legend("region", numbers))
    return grid


def _point_data(fields: Fields, cells: Array, points: Array) -> dict[str, Array]:
    dim, count = fields.mesh.dim, len(points)
    velocity, vorticity, strain = np.zeros((count, 3)), np.empty((count, 2 * dim - 3)), np.empty((count, 6))
    pressure, shear = np.empty((2, count))
    for start in range(0, count, _BATCH):
        batch = slice(start, start + _BATCH)
        velocity[batch, :dim], pressure[batch] = fields.evaluate(cells[batch], points[batch])
        gradient = np.pad(fields.gradients(cells[batch], points[batch])[0], [(0, 0), (0, 3 - dim), (0, 3 - dim)])
        symmetric = (gradient + gradient.swapaxes(1, 2)) / 2
        vorticity[batch] = 2 * (gradient - symmetric)[:, [2, 0, 1], [1, 2, 0]][:, -vorticity.shape[1] :]
        strain[batch] = symmetric[:, [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]  # VTK's order for a symmetric tensor
        shear[batch] = np.sqrt(2 * np.einsum("nab,nab->n", symmetric, symmetric))
    return {
        "velocity": velocity,
        "pressure": pressure,
        "vorticity": vorticity if dim == 3 else vorticity[:, 0],
        "strain_rate": strain,
        "shear_rate": shear,
    }


def _simplices(mesh: Mesh, cells: Array) -> tuple[Array, Block]:
    cut = cut_into_simplices(mesh, cells)
    return cut.points, oriented(cut.points, np.repeat(cells, np.diff(cut.offsets)), cut.simplices)


def _unrefined(mesh: Mesh, cells: Array) -> tuple[Array, Array, list[Block]]:
    """Points, the cell of each, and blocks. Cells that VTK would get wrong are cut into simplices."""
    whole = suits_vtk(mesh)[cells]
    cut_points, cut = _simplices(mesh, cells[~whole])
    points, blocks = [cut_points], [cut]
    owners: list[Array] = [np.empty(len(cut_points), dtype=np.int64)]
    owners[0][cut.vertices.values] = cut.cells[cut.vertices.rows]
    for block in whole_cells(mesh, cells[whole]):
        own_points = sum(map(len, points)) + np.arange(len(block.vertices.values))
        points.append(np.take(mesh.points, block.vertices.values, axis=0))
        owners.append(np.repeat(block.cells, block.vertices.counts))
        blocks.append(replace(block, vertices=Ragged(block.vertices.offsets, own_points)))
    return np.concatenate(points), np.concatenate(owners), blocks


def _refined(mesh: Mesh, cells: Array, times: int) -> tuple[Array, Array, list[Block]]:
    """As `_unrefined`, with every cell cut into simplices whose edges are halved `times` times."""
    points, coarse = _simplices(mesh, cells)
    weights, pattern = refined_simplex(mesh.dim, times)
    corners = points[coarse.vertices.values.reshape(-1, mesh.dim + 1)]
    table = (len(weights) * np.arange(len(corners))[:, None, None] + pattern).reshape(-1, mesh.dim + 1)
    fine = Block(coarse.type, np.repeat(coarse.cells, len(pattern)), Ragged.from_table(table))
    return (weights @ corners).reshape(-1, mesh.dim), np.repeat(coarse.cells, len(weights)), [fine]
