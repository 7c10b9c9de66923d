"""A mesh as a sample of a porous material: its box, its sides, and the paths through it. All is collective."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wgpar.arrays import Array
from wgpar.errors import InputError
from wgpar.mesh.curved_geometry import curved_faces, true_bounds, true_volumes
from wgpar.mesh.curving.entities import anywhere
from wgpar.mesh.distributed import DistributedMesh
from wgpar.mesh.distribution.finish import finish
from wgpar.mesh.distribution.migrate import migrate
from wgpar.mesh.distribution.part import Part
from wgpar.mesh.distribution.partition import is_balanced, partition_points
from wgpar.mesh.geometry import cell_geometry, lengths, loop_moments
from wgpar.mesh.periodic.links import Periods
from wgpar.mesh.periodic.wrapping import unwrap
from wgpar.parallel.collective import extremes, gather_counts, summed
from wgpar.physics.binding import BoundProblem, bind, with_thin_walls
from wgpar.physics.data import PerCell
from wgpar.physics.problem import DEFAULT, Boundary, Problem, parsed

AXES = "xyz"
ON_SIDE = 1e-6  # of the box: how far a side's vertices may be from its plane
FACING = 0.999  # the least cosine between a side's faces and its axis
WALLS_NOTE = (
    "The mesh has no inner wall and no friction, so the sides that are not periodic are taken as no-slip walls."
)


def ends(axis: int) -> tuple[str, str]:
    """The names of the two sides across an axis that is not periodic."""
    return f"{AXES[axis]}-inlet", f"{AXES[axis]}-outlet"


def far_sides(mesh: DistributedMesh) -> dict[str, Array]:
    """The name of the side that each period leads to, with that translation."""
    periods = mesh.local.periods
    return {f"period-{row + 1}": vector for row, vector in enumerate([] if periods is None else periods.vectors)}


@dataclass(frozen=True)
class Sample:
    """What the runs for a permeability share.

    Attributes:
        mesh: The cells that can carry flow, with the `ends` and `far_sides` tagged. All cells, if there are none such.
        problem: The coefficients, and the conditions of all runs but that along an axis which is not periodic.
        periodic: Whether each axis is so.
        sizes: The box's length along each axis. `volume` is its volume, or that of the periodic cell.
        paths: The orthogonal projector onto the directions in which the fluid can cross the sample.
        porosity: The share of all cells in the volume, and `connected_porosity` that of the cells on a path.
    """

    mesh: DistributedMesh
    problem: Problem
    viscosity: float
    periodic: Array
    sizes: Array
    volume: float
    paths: Array
    porosity: float
    connected_porosity: float
    notes: tuple[str, ...]


def _at_rest(problem: Problem, mesh: DistributedMesh) -> tuple[Problem, list[str]]:
    """The problem with nothing to drive it, and with no slip on the faces that it leaves."""
    for condition in parsed(problem, mesh.num_uncut).boundary:
        if condition.value is not None and not (condition.kind == "velocity" and condition.value.is_zero):
            raise InputError(
                f"boundary.{condition.name}.{condition.kind} does not go with a permeability, which drives the flow "
                "by itself. Remove the condition: only slip and a velocity of zero may be given."
            )
    unused = {"physics.force": problem.force, "[exact]": problem.exact}
    notes = [f"{key} is not used for the permeability." for key, value in unused.items() if value is not None]
    boundary = {DEFAULT: Boundary(velocity=[0] * mesh.dim)} | {str(k): v for k, v in problem.boundary.items()}
    return replace(problem, force=None, exact=None, boundary=boundary), notes


def _viscosity(mesh: DistributedMesh, bound: BoundProblem) -> float:
    if (values := bound.viscosity.cellwise) is not None:
        low, high = extremes(mesh.comm, values)
        if low == high:
            return float(low)
    raise InputError("physics.viscosity varies, but a permeability is defined for one fluid. Give one number.")


def _box(mesh: DistributedMesh) -> tuple[Array, Array, float]:
    """Its two corners, whether each axis is periodic, and the volume."""
    box, periods = np.array(true_bounds(mesh)), mesh.local.periods
    if (whole := mesh.local.box) is not None:
        box = np.array([np.minimum(box[0], whole[0]), np.maximum(box[1], whole[1])])
    basis = np.empty((0, mesh.dim)) if periods is None else periods.basis()
    periodic = (np.abs(basis) > ON_SIDE * lengths(basis)[:, None]).any(axis=0)
    if periodic.sum() != len(basis):
        raise InputError(
            f"{mesh.local.source} repeats by {periods}, so its other sides are not across x, y or z. Turn the mesh so "
            "that they are, or make it periodic in every direction."
        )
    return box, periodic, float(abs(np.linalg.det(basis[:, periodic])) * (box[1] - box[0])[~periodic].prod())


def _sides(mesh: DistributedMesh, faces: Array, box: Array, axes: Array) -> dict[str, Array]:
    """The flat ones among `faces` that lie in the sides of the box across these axes."""
    local, sides, slack = mesh.local, {}, ON_SIDE * (box[1] - box[0]) + 8 * np.spacing(np.abs(box).max(axis=0))
    bent, shapes = curved_faces(local)
    loops = local.face_vertices.take(faces)
    normals = loop_moments(local.points, loops)[0]
    for axis in axes:
        bulging = bent[np.abs(shapes.displacements[:, :, axis]).max(axis=1, initial=0) > slack[axis]]
        facing = (np.abs(normals[:, axis]) > FACING * lengths(normals)) & ~np.isin(faces, bulging)
        for name, level in zip(ends(axis), box[:, axis], strict=True):
            away = np.abs(local.points[:, axis] - level) > slack[axis]
            sides[name] = faces[facing & (np.bincount(loops.rows, away[loops.values], len(faces)) == 0)]
    return sides


def _paths(mesh: DistributedMesh, sides: dict[str, Array], axes: Array) -> Array:
    """For each connected component, the projector `(components, dim, dim)` onto the directions that it crosses."""
    paths, cell_of = unwrap(mesh)[1], np.empty(mesh.local.num_faces, dtype=np.int64)
    cell_of[mesh.local.cell_faces.values] = mesh.local.cell_faces.rows
    for axis in axes:
        touching = (mesh.cell_component[cell_of[sides[name]]] for name in ends(axis))
        counts = summed(mesh.comm, np.array([np.bincount(each, minlength=mesh.num_components) for each in touching]))
        paths[:, axis, axis] = counts.all(axis=0)
    return paths


def _span(projectors: Array) -> Array:
    """The projector onto all that these project onto."""
    weights, directions = np.linalg.eigh(total := projectors.sum(axis=0))
    directions = directions[:, weights > 1e-9] * (np.diag(total) > 1e-9)[:, None]
    return np.asarray(directions @ directions.T)


def _only(mesh: DistributedMesh, cells: Array) -> DistributedMesh:
    """Some of the cells, evenly spread."""
    comm, part = mesh.comm, Part.of(mesh).keep(cells)
    if not is_balanced(gather_counts(comm, len(cells))):
        part = migrate(comm, part, partition_points(comm, cell_geometry(part.mesh)[1]))
    return replace(finish(comm, part), seconds=mesh.seconds)


def _refuse_free_fluid(mesh: DistributedMesh, can_be_duct: bool) -> None:
    """With no wall and no friction, only a periodic duct whose sides are meant as its walls has a permeability."""
    counts = summed(mesh.comm, np.array([len(cells) for cells in mesh.local.cell_tags.values()], dtype=np.int64))
    regions = [name for name, count in zip(mesh.local.cell_tags, counts, strict=True) if 0 < count < mesh.num_cells]
    if regions or not can_be_duct:
        listed = f" Its regions are: {', '.join(regions[:12])}{', ...' * (len(regions) > 12)}." * bool(regions)
        raise InputError(
            f"{mesh.local.source} is free fluid throughout, so its permeability is infinite. Keep the pores alone with "
            f"mesh.regions, give physics.permeability, or give some sides a velocity of zero.{listed}"
        )


def as_sample(mesh: DistributedMesh, problem: Problem) -> Sample:
    """Check a problem, find the sides and the paths, and drop the cells that are on none."""
    comm, (problem, notes) = mesh.comm, _at_rest(problem, mesh)
    if (periods := mesh.local.periods) is not None:  # A file's links would yield to the default condition.
        mesh = replace(mesh, local=replace(mesh.local, periods=Periods(periods.vectors)))
    mesh, across = with_thin_walls(problem, mesh)
    bound, (box, periodic, volume) = bind(problem, mesh, across), _box(mesh)
    viscosity, tags = _viscosity(mesh, bound), {each.name: each.faces for each in bound.conditions}
    left, axes = tags.pop(DEFAULT), np.flatnonzero(~periodic)
    sides = _sides(mesh, left, box, axes)
    friction = bound.resistance.cellwise is None or anywhere(comm, bound.resistance.cellwise != 0)
    if not (friction | anywhere(comm, mesh.on_boundary.sum() > sum(map(len, sides.values())))):
        _refuse_free_fluid(mesh, bool(periodic.any() and len(axes)))
        sides = {name: faces[:0] for name, faces in sides.items()}
        notes.append(WALLS_NOTE)

    paths, volumes = _paths(mesh, sides, axes), true_volumes(mesh.local)
    flowing = paths.any(axis=(1, 2))
    cells = np.flatnonzero(flowing[mesh.cell_component])
    porosities = summed(comm, np.array([volumes.sum(), volumes[cells].sum()])) / volume
    if friction:
        notes.append("The porosity counts cells with a permeability or a resistance as wholly open.")

    # Conditions go by tags from here on, since dropping cells may leave one with no faces.
    links = mesh.links
    far = {
        name: np.sort(links.faces[(links.shifts == -vector).all(axis=1)]) for name, vector in far_sides(mesh).items()
    }
    mesh = replace(mesh, local=replace(mesh.local, face_tags=mesh.local.face_tags | tags | sides | far))
    leaves = (leaf for datum in parsed(problem, mesh.num_uncut).given for leaf in datum.cell_values)
    by_cell = anywhere(comm, any(isinstance(leaf.array, PerCell) for leaf in leaves))  # These rows need all cells.
    if flowing.any() and not flowing.all() and not by_cell:
        mesh = _only(mesh, cells)
    conditions = {name: replace(problem.boundary[name], where=None) for name in tags}
    conditions |= dict.fromkeys(sides, Boundary(slip=True))
    boundary = {name: each for name, each in conditions.items() if anywhere(comm, len(mesh.local.face_tags[name]) > 0)}
    problem = replace(problem, boundary=boundary | {DEFAULT: problem.boundary[DEFAULT]})
    geometry = periodic, box[1] - box[0], volume, _span(paths)
    return Sample(mesh, problem, viscosity, *geometry, float(porosities[0]), float(porosities[1]), tuple(notes))
