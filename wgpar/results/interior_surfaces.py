"""Tagged surfaces inside the fluid: the flux through periodic sides and those with no condition, and notes."""

from __future__ import annotations

from typing import Any

import numpy as np

from wgpar.arrays import Array
from wgpar.mesh.distributed import DistributedMesh
from wgpar.mesh.orientation import orientation
from wgpar.mesh.slit import unparted
from wgpar.parallel.collective import summed, together
from wgpar.polynomials.faces import subface_moments
from wgpar.results.fields import Fields
from wgpar.schemes.curved import area_vectors, face_points
from wgpar.system.discretisation import Discretisation
from wgpar.system.recovery import CellValues

NARROW = 0.1  # of a thin wall's faces. A wide plate has fewer, at its corners, with all their vertices on its rim
SOLID = "If one side is solid, list the regions to keep in mesh.regions."


def _side_integrals(discretisation: Discretisation, cells: CellValues, fields: Fields, rows: Array) -> Array:
    """The integrals of 1, of the outward u_b·n and of p over the faces of some cells, `(3, rows, faces)`."""
    batch, spaces = cells.batch.take(rows), discretisation.spaces
    velocity = cells.velocity[rows, :, spaces.cell_modes :].reshape(len(rows), batch.dim, -1, spaces.face_modes)
    if (curvature := discretisation.mesh.local.curvature) is None or not batch.curved:
        areas, normals = batch.outward_normals()
        pressure = cells.pressure[rows, None] @ batch.reference.traces(spaces.pressure, 0)[..., 0]
        return np.array([areas, areas * np.einsum("cfa,caf->cf", normals, velocity[..., 0]), areas * pressure[:, 0]])
    rule, sides = 2 * spaces.face + batch.dim * curvature.degree, range(batch.dim + 1)
    points = np.stack([face_points(batch, side, rule) for side in sides], axis=2)
    vectors = np.stack([area_vectors(batch, side, rule) for side in sides], axis=2)
    pressure = fields.evaluate(np.repeat(batch.cells, points[0, 0].size), points.reshape(batch.dim, -1).T)[1]
    sizes = np.linalg.norm(vectors, axis=0)
    areas, pressure = subface_moments(np.array([sizes, sizes * pressure.reshape(sizes.shape)]), batch.dim, 0, rule)
    flux = np.einsum("acfm,cafm->cf", subface_moments(vectors, batch.dim, spaces.face, rule), velocity)
    return np.array([areas[..., 0], flux, pressure[..., 0]])


def _face_integrals(discretisation: Discretisation, values: list[CellValues], fields: Fields, wanted: Array) -> Array:
    """`(4, faces)`: over a face's local cells, the sums of ∫1, ∫p and the outflow; and its flux along its normal."""
    local = discretisation.mesh.local
    integrals, behind = np.zeros((4, local.num_faces)), _cells_behind(discretisation.mesh)
    for cells in values:
        if len(rows := np.flatnonzero(wanted[cells.batch.faces].any(axis=1))):
            faces, (area, flux, pressure) = (
                cells.batch.faces[rows],
                _side_integrals(discretisation, cells, fields, rows),
            )
            along = flux * (behind[faces] == cells.batch.cells[rows, None])
            np.add.at(integrals.T, faces, np.stack([area, pressure, flux, along], axis=2))
    return integrals


def _cells_behind(mesh: DistributedMesh) -> Array:
    """The local cell that each face's normal points out of, or -1."""
    sides, behind, out = mesh.local.cell_faces, np.full(mesh.local.num_faces, -1), mesh.local.cell_signs > 0
    behind[sides.values[out]] = sides.rows[out]
    return behind


def _oriented_sum(mesh: DistributedMesh, faces: Array, fluxes: Array) -> float | None:
    """The flux along the surface's normal, from that of `faces`, which the ranks list once each. Collective."""
    loops = mesh.local.face_vertices.take(faces)
    signs = orientation(mesh.comm, mesh.local.points[loops.values], loops.counts)
    return None if signs is None else float(summed(mesh.comm, np.array([signs @ fluxes]))[0])


def _open_tags(discretisation: Discretisation) -> dict[str, bool]:
    """The tags that hold interior faces, and whether they have none of the outer boundary. Collective."""
    mesh, problem = discretisation.mesh, discretisation.problem
    tags, sided = mesh.local.face_tags, mesh.on_outline()
    counts = [[(~sided[faces]).sum(), (sided[faces] & ~problem.on_thin_wall(faces)).sum()] for faces in tags.values()]
    totals, taken = summed(mesh.comm, np.array(counts, dtype=np.int64)), {each.name for each in problem.conditions}
    return {tag: not sums[1] and tag not in taken for tag, sums in zip(tags, totals, strict=True) if sums[0]}


def _periodic_tags(discretisation: Discretisation) -> dict[str, Array]:
    """The local faces on periodic sides, of each tag that has any and is no condition's name. Collective."""
    mesh, taken = discretisation.mesh, {each.name for each in discretisation.problem.conditions}
    if mesh.local.periods is None:
        return {}
    tags = {tag: np.intersect1d(faces, mesh.links.faces) for tag, faces in mesh.local.face_tags.items()}
    counts = summed(mesh.comm, np.array([len(faces) for faces in tags.values()], dtype=np.int64))
    return {tag: tags[tag] for tag, count in zip(tags, counts, strict=True) if count and tag not in taken}


def _figures(dim: int, area: float, pressure: float, flux: float) -> dict[str, Any]:
    torque = 0.0 if dim == 2 else [0.0] * 3
    return {"area": area, "flux": flux, "force": [0.0] * dim, "mean_pressure": pressure / area, "torque": torque}


def interior_totals(
    discretisation: Discretisation, values: list[CellValues], fields: Fields
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """The figures of each periodic side and interior surface that is no wall, as `boundary_totals` has them; a note.

    Collective.
    """
    mesh, tags = discretisation.mesh, discretisation.mesh.local.face_tags
    found, sides = _open_tags(discretisation), _periodic_tags(discretisation)
    if not (found or sides):
        return {}, []
    wanted, dim = np.zeros(mesh.local.num_faces, dtype=bool), mesh.dim
    for faces in (*(tags[name] for name in found), *sides.values()):
        wanted[faces] = True
    with together(mesh.comm):
        integrals, listed = _face_integrals(discretisation, values, fields, wanted), _cells_behind(mesh) >= 0
    totals = {
        name: _figures(dim, *summed(mesh.comm, integrals[:3, faces].sum(axis=1)).tolist())
        for name, faces in sides.items()
    }
    if not found:
        return totals, []
    missing = []
    for name, alone in found.items():
        faces = tags[name][listed[tags[name]]]
        area, pressure = summed(mesh.comm, integrals[:2, tags[name]].sum(axis=1) / 2).tolist()
        if alone and (flux := _oriented_sum(mesh, faces, integrals[3, faces])) is not None:
            totals[name] = _figures(dim, area, pressure, flux)
        else:
            missing.append(name)
    note = (
        f"The interior faces of {', '.join(found)} have no condition, so they are no wall, and the fluid passes "
        f"through. For a wall of no thickness, give them velocity = {[0] * dim}. {SOLID}"
    )
    if missing:
        note += (
            f" The flux through those of {', '.join(missing)} is not reported: that needs a tag of its own for a "
            "surface with two sides and no branches."
        )
    return totals, [note]


def _walls_with(discretisation: Discretisation, marked: Array, share: float) -> str:
    """The conditions of whose faces more than a `share` are `marked`, in a mask of the local faces. Collective."""
    conditions = discretisation.problem.conditions
    own = [[marked[each.faces].sum(), len(each.faces)] for each in conditions]
    counts = summed(discretisation.mesh.comm, np.array(own, dtype=np.int64))
    return ", ".join(each.name for each, (some, total) in zip(conditions, counts, strict=True) if some > share * total)


def thin_wall_notes(discretisation: Discretisation) -> list[str]:
    """On thin walls whose force is in doubt. Collective."""
    mesh, problem, boundary, notes = discretisation.mesh, discretisation.problem, discretisation.boundary, []
    if problem.across is None:
        return []
    own, across = mesh.cell_component[boundary.cells], problem.across[boundary.faces]
    shuts = np.zeros(mesh.local.num_faces, dtype=bool)
    shuts[boundary.faces] = discretisation.closed[own] & (across >= 0) & (across != own)
    if names := _walls_with(discretisation, shuts, 0):
        notes.append(
            f"The thin wall {names} shuts off fluid whose pressure is known only up to a constant. That pressure is "
            f"given mean zero, and the wall's force, torque and mean pressure are for this choice. {SOLID}"
        )
    if discretisation.scheme.pressure_kind == "continuous" and (
        names := _walls_with(discretisation, unparted(mesh), NARROW)
    ):
        notes.append(
            f"The thin wall {names} is one face wide in places. A continuous pressure cannot jump across it there, so "
            'its force is poor. Refine the mesh, or use method.name = "reconstructed".'
        )
    return notes
