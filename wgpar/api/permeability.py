"""The permeability tensor of a sample, from a flow along each axis. docs/permeability.md gives the definition."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field, replace
from inspect import signature
from time import perf_counter
from typing import Any

import numpy as np

import wgpar
from wgpar.api.settings import checked_method
from wgpar.api.solution import Solution
from wgpar.api.solving import LinearSystem
from wgpar.arrays import Array
from wgpar.errors import InputError, point_text
from wgpar.mesh.distributed import DistributedMesh
from wgpar.parallel.collective import greatest
from wgpar.parallel.ending import roll_call
from wgpar.physics.problem import Boundary, Problem
from wgpar.physics.sample import AXES, Sample, as_sample, ends, far_sides
from wgpar.schemes.scheme import Scheme

FORMAT = 1


@dataclass(frozen=True)
class Permeability:
    """K in Darcy's law ⟨u⟩ = -K⟨∇p⟩ / ν, where ⟨u⟩ is the mean over the whole box. It is the same on all ranks.

    Attributes:
        tensor: `(dim, dim)`, in the mesh's unit of length, squared.
        principal_values: `(dim,)`, descending.
        principal_axes: `(dim, dim)`, with a unit vector in each row.
        porosity: The share of the box that the cells fill.
        connected_porosity: The share of those that are on a path through the sample.
        notes: Sentences on directions with no path, and on whatever limits the result.
    """

    tensor: Array
    principal_values: Array
    principal_axes: Array
    porosity: float
    connected_porosity: float
    notes: tuple[str, ...]
    _run: dict[str, Any] = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """The contents of `result.json`."""
        return {
            "format": FORMAT,
            "permeability": self.tensor.tolist(),
            "principal_values": self.principal_values.tolist(),
            "principal_axes": self.principal_axes.tolist(),
            "porosity": self.porosity,
            "connected_porosity": self.connected_porosity,
            **deepcopy(self._run),
            "notes": list(self.notes),
        }


def _set_ups(sample: Sample) -> Iterator[tuple[Problem, list[int]]]:
    """Each problem under a unit gradient along the first of some axes, which all have its matrix.

    A pressure frees the normal velocity where slip frees the tangential one. So an axis that is not periodic has a
    matrix of its own.
    """
    problem, crossed = sample.problem, np.diag(sample.paths) > 0
    if axes := np.flatnonzero(crossed & sample.periodic).tolist():
        yield replace(problem, force=np.eye(len(crossed))[axes[0]].tolist()), axes
    for axis in np.flatnonzero(crossed & ~sample.periodic).tolist():
        drop = zip(ends(axis), (Boundary(pressure=float(sample.sizes[axis])), Boundary(pressure=0)), strict=True)
        yield replace(problem, boundary={**problem.boundary, **dict(drop)}), [axis]


def _mean_velocity(sample: Sample, solution: Solution, axis: int, reconstructed: bool) -> Array:
    """Over the box. It is measured as the work of what drives the flow, which makes the tensor symmetric.

    That is a flux for a pressure drop, and also for a force on the reconstruction, which has no divergence.
    """
    integrals = solution.integrals
    total = np.array(integrals["mean_velocity"]) * integrals["volume"]
    if not sample.periodic[axis]:
        total[axis] = solution.flux(ends(axis)[1]) * sample.sizes[axis]
    elif reconstructed:
        crossed = solution.boundaries
        total = sum(
            period * crossed[name]["flux"] for name, period in far_sides(sample.mesh).items() if name in crossed
        )
    return np.asarray(total / sample.volume)


def _tensor(sample: Sample, responses: Array) -> Array:
    """K from the columns ν⟨u⟩ of the runs.

    The slip sides of an axis n let nothing through, and so build up a gradient along n. The periodic runs therefore
    give the Schur complement K_pp - K_pn K_np / K_nn, and the run along n gives K_nn and K_pn to complete it.
    """
    along = sample.paths * np.outer(sample.periodic, sample.periodic)
    tensor = along @ responses @ along
    for axis in np.flatnonzero(~sample.periodic & (np.diag(responses) > 0)):
        column = along @ responses[:, axis]
        column[axis] = responses[axis, axis]
        tensor += np.outer(column, column / column[axis])
    return np.asarray(tensor + 0.0)


def _principal(sample: Sample, tensor: Array) -> tuple[Array, Array]:
    """The values, which are exactly zero where there is no path, and the axes with their largest entries positive."""
    values, axes = np.linalg.eigh((tensor + tensor.T) / 2)
    values, axes = values[::-1].clip(0), axes.T[::-1]
    values[round(np.trace(sample.paths)) :] = 0
    return values, axes * np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None] + 0.0


def _path_notes(sample: Sample) -> list[str]:
    crossed = np.diag(sample.paths) > 0
    blocked = [AXES[axis] for axis in np.flatnonzero(~crossed)]
    weights, directions = np.linalg.eigh(np.diag(crossed) - sample.paths)
    blocked += [point_text(direction.round(4) + 0.0) for direction in directions.T[weights > 0.5]]
    notes = [f"No path crosses the sample along {name}, so the permeability is zero that way." for name in blocked]
    if len(sealed := [AXES[axis] for axis in np.flatnonzero(crossed & ~sample.periodic)]) > 1:
        notes.append(
            f"The axes {', '.join(sealed[:-1])} and {sealed[-1]} are not periodic, so each run seals the other sides. "
            "The entries between them are not measured, and are given as zero."
        )
    return notes


def _check(mesh: object, problem: object, on_solution: object, settings: dict[str, Any]) -> None:
    if not isinstance(mesh, DistributedMesh):
        raise InputError(f"mesh is of type {type(mesh).__name__}. Give what read_mesh returns, also for an image.")
    if not isinstance(problem, Problem):
        raise InputError(f"problem is of type {type(problem).__name__}. Give a wgpar.Problem(...), or None.")
    if on_solution is not None and not callable(on_solution):
        raise InputError(f"on_solution is of type {type(on_solution).__name__}. Give a function of axis and solution.")
    signature(LinearSystem).bind(mesh, problem, assembled=False, **settings)


def permeability(
    mesh: DistributedMesh,
    problem: Problem | None = None,
    method: str | Scheme = "reconstructed",
    degree: int = 1,
    *,
    on_solution: Callable[[str, Solution], None] | None = None,
    **settings: Any,
) -> Permeability:
    """Drive a flow along each axis: by a force if it is periodic, and else by a pressure drop. Collective.

    Args:
        mesh: The pores, and any porous cells. Sides that are not periodic slip while the flow goes along another axis.
        problem: The viscosity, the permeability of porous cells, and any conditions of slip or zero velocity. Other
            boundary faces are no-slip walls.
        method: As in `solve`.
        degree: As in `solve`.
        on_solution: Called on all ranks with "x", "y" or "z" and the flow under a unit pressure gradient along it.
        settings: The keywords of `LinearSystem`, such as `rtol` and `progress`.
    """
    problem, start = Problem() if problem is None else problem, perf_counter()
    _check(mesh, problem, on_solution, settings)
    roll_call(mesh.comm)
    scheme, progress = checked_method(method, mesh.dim, degree, None, None)[0], settings.get("progress")
    sample, unit = as_sample(mesh, problem), np.eye(mesh.dim)
    responses, notes = np.zeros_like(unit), [*mesh.local.notes, *sample.notes]
    run: dict[str, Any] = {"method": scheme.name, "degree": int(degree), "ranks": mesh.comm.size}
    run |= {"cells": mesh.num_cells, "versions": {"wgpar": wgpar.__version__}, "volume": sample.volume}
    run |= {"periodic": [AXES[axis] for axis in np.flatnonzero(sample.periodic)], "runs": {}}
    seconds = mesh.seconds | {"paths": perf_counter() - start, "setup": 0.0, "solve": 0.0}
    for driven, axes in _set_ups(sample):
        began = perf_counter()
        with LinearSystem(sample.mesh, driven, method, degree, assembled=False, **settings) as system:
            seconds["setup"] += perf_counter() - began
            for axis in axes:
                if progress is not None and mesh.comm.rank == 0:
                    progress(f"driving the flow along {AXES[axis]}")
                began = perf_counter()
                solution = system.solve(force=None if axis == axes[0] else unit[axis].tolist())
                summary, velocity = solution.summary(), _mean_velocity(sample, solution, axis, scheme.reconstructed)
                seconds["solve"] += (spent := perf_counter() - began)
                responses[:, axis] = sample.viscosity * velocity
                run |= {key: summary[key] for key in ("versions", "memory_mb")}
                figures = {"mean_velocity": velocity.tolist(), "seconds": mesh.comm.bcast(spent)}
                run["runs"][AXES[axis]] = {key: summary[key] for key in ("cells", "unknowns", "solver")} | figures
                notes += summary["notes"]
                if on_solution is not None:
                    on_solution(AXES[axis], solution)
                del solution  # before the next one is made
    seconds["total"] = sum(seconds.values())
    run["runs"] = dict(sorted(run["runs"].items()))
    run["seconds"] = dict(zip(seconds, greatest(mesh.comm, np.array([*seconds.values()])).tolist(), strict=True))
    tensor, porosities = _tensor(sample, responses), (sample.porosity, sample.connected_porosity)
    return Permeability(
        tensor, *_principal(sample, tensor), *porosities, (*dict.fromkeys(notes), *_path_notes(sample)), run
    )
