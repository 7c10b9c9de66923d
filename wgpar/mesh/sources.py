"""The three ways to get a distributed mesh: generate it, read it, or hand it over as arrays. All are collective."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from wgpar.arrays import Array
from wgpar.errors import InputError, is_integer
from wgpar.mesh.curving.entities import anywhere
from wgpar.mesh.curving.from_elements import as_elements, curve_by_elements
from wgpar.mesh.curving.onto_surfaces import curve_onto_surfaces, snap_to_surfaces
from wgpar.mesh.curving.surfaces import checked_surfaces
from wgpar.mesh.distributed import DistributedMesh
from wgpar.mesh.distribution.finish import finish
from wgpar.mesh.distribution.hdf5 import is_hdf5_mesh, read_part
from wgpar.mesh.distribution.neighbours import identify_faces
from wgpar.mesh.distribution.part import Part
from wgpar.mesh.distribution.partition import rebalance, repartition
from wgpar.mesh.distribution.refine import refine_part
from wgpar.mesh.generate import generate_part
from wgpar.mesh.images.files import SUFFIXES, is_image
from wgpar.mesh.images.voxels import read_image
from wgpar.mesh.mesh import Mesh, Surface
from wgpar.mesh.periodic.joining import Request, checked_request, join_sides, keeping_links
from wgpar.mesh.periodic.links import Periods
from wgpar.mesh.select import region_cells
from wgpar.parallel.collective import extremes, gather_counts, together, world_or

if TYPE_CHECKING:
    from mpi4py import MPI
    from numpy.typing import DTypeLike

REPLACED_NOTE = "mesh.surfaces takes the place of the file's curved shapes, so a wall that lies on no surface is flat."


def generate_mesh(
    kind: str,
    n: int,
    perturb: float = 0.0,
    refine: int = 0,
    comm: MPI.Intracomm | None = None,
    *,
    surfaces: Iterable[Surface] | Surface | None = None,
    curved: bool = True,
    periodic: Iterable[str] | bool | None = None,
) -> DistributedMesh:
    """Mesh the unit square or cube. Each rank makes its own part.

    Args:
        kind: The kind of cells, such as "triangles" or "hexahedra".
        n: The number of parts a side.
        perturb: A seeded shift of the interior vertices, as a share of the spacing.
        refine: How many times to halve every edge afterwards.
        comm: The ranks to use, by default all.
        surfaces: Formulas or functions that are zero on curved walls and interfaces. Faces there are curved onto them.
        curved: False keeps all faces flat, whatever the surfaces.
        periodic: The axes, such as `["x", "y"]`, along which opposite sides are joined.
    """
    comm, start = world_or(comm), perf_counter()
    walls, request = _surfaces(comm, surfaces, curved), checked_request(comm, periodic)
    with together(comm):
        _check_refine(refine)
        generated = generate_part(kind, n, perturb, comm.rank, comm.size, request if isinstance(request, tuple) else ())
    part = join_sides(comm, identify_faces(comm, *generated), request)
    return _distribute(comm, part, rebalance, refine, walls, start)


def read_mesh(
    path: str | Path,
    regions: Iterable[str | int] | None = None,
    refine: int = 0,
    comm: MPI.Intracomm | None = None,
    *,
    surfaces: Iterable[Surface] | Surface | None = None,
    curved: bool = True,
    periodic: Iterable[str] | bool | None = None,
    spacing: float | Iterable[float] | None = None,
    shape: Iterable[int] | None = None,
    dtype: DTypeLike | None = None,
    fastest_axis: str | None = None,
) -> DistributedMesh:
    """Read and partition a mesh. All ranks read a share of an image or of wgpar's HDF5 format; rank 0 reads any other.

    Args:
        path: The file, an OpenFOAM folder, or a folder of TIFF slices.
        regions: The names or numbers of the cell groups to keep, or an image's labels. By default all cells.
        refine: How many times to halve every edge afterwards.
        comm: The ranks to use, by default all.
        surfaces: Formulas or functions that are zero on curved walls and interfaces. Faces there are curved onto them.
        curved: False keeps all faces flat, whatever the surfaces and the high-order nodes.
        periodic: The axes, such as `["x", "y"]`, along which opposite sides of the bounding box are joined. By default
            the file's own links join the sides that get no condition. True insists on them, and False ignores them.
        spacing: The edge of an image's voxels, or one for each axis.
        shape: A raw image's voxels along x, y and, in 3D, z.
        dtype: The type of a raw image's voxels, such as "uint8".
        fastest_axis: "x" if that runs fastest in a raw image. By default the last axis does, as in NumPy.
    """
    comm, start, path = world_or(comm), perf_counter(), Path(path)
    walls, request = _surfaces(comm, surfaces, curved), checked_request(comm, periodic)
    of_image = {"spacing": spacing, "shape": shape, "dtype": dtype, "fastest_axis": fastest_axis}
    with together(comm):
        _check_refine(refine)
        names = list(regions) if isinstance(regions, Iterable) and not isinstance(regions, str) else [regions]
        kind = (is_hdf5_mesh(path), is_image(path)) if comm.rank == 0 else None
    stored, image = comm.bcast(kind)
    if image:
        part = read_image(comm, path, None if regions is None else names, **of_image)
        return _distribute(comm, _joined_in_box(comm, part, request), lambda _, even: even, refine, walls, start)
    part = read_part(comm, path) if stored else _on_first_rank(comm, lambda: _read_whole(path, walls))
    for key in (key for key, value in of_image.items() if value is not None):
        raise InputError(f"mesh.{key} is for images ({', '.join(SUFFIXES)}), and {path} is a mesh. Remove the key.")
    kept = None if regions is None else _cells_in(comm, part.mesh, names)
    part = _joined_in_box(comm, part, request, kept)
    part = part if kept is None else _kept_in_box(comm, part, kept)
    return _distribute(comm, part, repartition, refine, walls, start)


def mesh_from_arrays(
    points: Any,
    cells: Any,
    boundaries: Mapping[str, Any] | None = None,
    regions: Mapping[str, Any] | None = None,
    comm: MPI.Intracomm | None = None,
    *,
    cell_data: Mapping[str, Any] | None = None,
    surfaces: Iterable[Surface] | Surface | None = None,
    curved: bool = True,
    periodic: Iterable[str] | bool | None = None,
) -> DistributedMesh:
    """Check and partition a mesh that rank 0 holds in arrays. The other ranks' arrays are ignored.

    Args:
        points: `(points, 2)` or `(points, 3)` coordinates.
        cells: A `(cells, vertices)` array, whose width gives the type; a list of polygons; a list of polyhedra, each a
            list of faces; or meshio's blocks, as a dict or a list of `(type, cells)`. Vertices count from 0.
        boundaries: By name, the vertices of each facet in the group.
        regions: By name, the indices of the cells in the group, counted through all blocks.
        comm: The ranks to use, by default all.
        cell_data: By name, an array with a row for each cell, or meshio's list of arrays by block. Expressions for
            the coefficients and the force may use these names.
        surfaces: Formulas or functions that are zero on curved walls and interfaces. Faces there are curved onto them.
        curved: False keeps all faces flat, whatever the surfaces and the high-order nodes.
        periodic: The axes, such as `["x", "y"]`, along which opposite sides of the bounding box are joined.
    """
    from wgpar.mesh.validation.user_arrays import checked_mesh

    comm, start = world_or(comm), perf_counter()
    walls, request = _surfaces(comm, surfaces, curved), checked_request(comm, periodic)
    part = _on_first_rank(comm, lambda: checked_mesh(points, cells, boundaries, regions, cell_data, **_curving(walls)))
    part = join_sides(comm, part, request)
    return _distribute(comm, part, repartition, 0, walls, start)


def _check_refine(refine: object) -> None:
    if not is_integer(refine) or refine < 0:
        raise InputError(f"mesh.refine is {refine!r}. Give the number of times to halve the edges: 0, 1, 2, ...")


def _surfaces(comm: MPI.Intracomm, given: object, curved: object) -> tuple[Surface, ...] | None:
    """The surfaces to curve the mesh onto, or None if it is to be flat."""
    with together(comm):
        if not isinstance(curved, bool | np.bool_):
            raise InputError(f"mesh.curved is {curved!r}. Give True or False.")
        surfaces = checked_surfaces(given)
    if np.ptp(gather_counts(comm, len(surfaces) if curved else -1)):
        raise InputError("mesh.surfaces or mesh.curved differs between ranks. Give the same on all of them.")
    return surfaces if curved else None


def _curving(surfaces: tuple[Surface, ...] | None) -> dict[str, bool]:
    return {"curved": surfaces is not None, "onto_surfaces": bool(surfaces)}


def _read_whole(path: Path, surfaces: tuple[Surface, ...] | None) -> Mesh:
    from wgpar.mesh.readers import read_file

    return read_file(path, **_curving(surfaces))


def _on_first_rank(comm: MPI.Intracomm, make: Callable[[], Mesh]) -> Part:
    """Rank 0 makes the whole mesh, and the others get its names with no cells."""
    with together(comm):
        whole = Part.whole(make()) if comm.rank == 0 else None
    empty = comm.bcast(whole and whole.keep(np.empty(0, dtype=np.int64)))
    return whole or empty


def _cells_in(comm: MPI.Intracomm, mesh: Mesh, names: list[Any]) -> Array:
    with together(comm):
        cells = region_cells(mesh, names)
    if not gather_counts(comm, len(cells)).any():
        raise InputError(f"mesh.regions: no cell of {mesh.source} is in {names}. Name other regions.")
    return cells


def _joined_in_box(comm: MPI.Intracomm, part: Part, request: Request, kept: Array | None = None) -> Part:
    """`join_sides`. A mesh that has lost cells repeats with its whole box, and a face with none opposite is a wall."""
    mesh = part.mesh
    if mesh.box is not None and isinstance(request, tuple) and request and mesh.dim not in request:
        vectors = np.diag(mesh.box[1] - mesh.box[0])[list(request)]
        part = replace(part, mesh=replace(mesh, periods=Periods(vectors)))
    return join_sides(comm, part, request, kept)


def _kept_in_box(comm: MPI.Intracomm, part: Part, cells: Array) -> Part:
    """Some of the cells, with the box of all if they do not reach its sides."""
    kept = part.keep(cells)
    before, after = (np.array(extremes(comm, each.mesh.points)) for each in (part, kept))
    if part.mesh.box is not None or np.array_equal(before, after):
        return kept
    return replace(kept, mesh=replace(kept.mesh, box=before))


def _distribute(
    comm: MPI.Intracomm,
    part: Part,
    spread: Callable[[MPI.Intracomm, Part], Part],
    refine: int,
    surfaces: tuple[Surface, ...] | None,
    start: float,
) -> DistributedMesh:
    made = perf_counter()
    part = spread(comm, part)
    spread_out = perf_counter()
    reshape = partial(_refined_and_curved, comm, levels=int(refine), surfaces=surfaces)
    changes = refine or surfaces or part.mesh.high_order or part.mesh.curvature
    box = part.mesh.box
    part = keeping_links(comm, part, reshape) if part.mesh.periods and changes else reshape(part)
    part = replace(part, mesh=replace(part.mesh, box=box))
    making = made - start + perf_counter() - spread_out
    mesh = finish(comm, part)
    return replace(mesh, seconds={"mesh": making, "partition": perf_counter() - start - making})


def _refined_and_curved(comm: MPI.Intracomm, part: Part, levels: int, surfaces: tuple[Surface, ...] | None) -> Part:
    """Cells are refined in their own shapes, and only then cut into curved simplices."""
    mesh = part.mesh
    flat = replace(mesh, curvature=None, high_order=(), surfaces=())
    if surfaces is None:
        return refine_part(comm, replace(part, mesh=flat), levels)
    if surfaces:
        replaced = (mesh.high_order or mesh.curvature) and not (mesh.surfaces and set(mesh.surfaces) <= set(surfaces))
        mesh = replace(flat, surfaces=surfaces, notes=mesh.notes + (REPLACED_NOTE,) * bool(replaced))
        part = snap_to_surfaces(comm, replace(part, mesh=mesh))
    elif mesh.curvature is not None and not anywhere(comm, len(mesh.curvature.cells) > 0):
        part = replace(part, mesh=flat)
    elif mesh.curvature is not None and levels:
        part = replace(part, mesh=replace(flat, surfaces=mesh.surfaces) if mesh.surfaces else as_elements(mesh))
    part = refine_part(comm, part, levels)
    if part.mesh.high_order:
        return curve_by_elements(comm, part)
    return curve_onto_surfaces(comm, part) if part.mesh.surfaces and part.mesh.curvature is None else part
