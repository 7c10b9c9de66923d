"""The flow as the Schur preconditioner sees it: Darcy's law, with the local mobility of the fluid.

On smooth flows, A acts like a share of each velocity node's diagonal block. Friction gives that share in a porous
medium, and the nearby walls give it in a pore, a narrow gap or a long channel.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from wgpar.arrays import Array
from wgpar.parallel.collective import extremes
from wgpar.parallel.lifetime import Resources
from wgpar.solvers.operators import applying
from wgpar.solvers.smoother import Apply
from wgpar.system.discretisation import Discretisation
from wgpar.system.recovery import nodal_velocity
from wgpar.system.saddle import SaddlePoint

WALL_FRICTION = 3.0  # walls resist like σ = 3 ν (wall area / volume)², which is exact for a plane channel
NEGLIGIBLE = 500.0  # σ L² / ν, for a domain of diameter L, below which the pressure mass matrix is enough
COUPLED = 10.0  # friction counts so many times with a reconstruction, which makes each iteration saved worth more
CONTRAST = 100.0  # of the viscosity, from which stiff fluid acts as walls do
OBSTRUCTED = 0.75  # a domain that fills less of its bounding box may have narrow gaps
LEAST_FRICTION = 10.0  # σ L² / ν that is assumed everywhere, so that a stiff body floating in soft fluid stays stiff
MOBILITY_STEPS = 3
WALL_WEIGHT = 1.7  # errs towards too little mobility, which costs fewer iterations than too much
DIRECTION = np.array([0.74, 0.55, 0.39])  # of the unit force, off the usual axes and diagonals


def _box_sides(discretisation: Discretisation) -> Array:
    low, high = discretisation.mesh.bounds()
    return high - low


def needs_darcy_model(discretisation: Discretisation) -> bool:
    """Whether friction, walls or stiff fluid make long pressure waves much weaker than short ones. Collective."""
    comm, boundary, viscosity = discretisation.mesh.comm, discretisation.boundary, discretisation.viscosity
    no_slip = boundary.areas[~boundary.unconstrained.any(axis=(1, 2))]
    volume = comm.allreduce(discretisation.volumes.sum())
    walls = comm.allreduce(no_slip.sum()) / volume
    _, friction = extremes(comm, discretisation.resistance / viscosity)
    friction *= COUPLED if discretisation.scheme.reconstructed else 1
    contrast, sides = discretisation.viscosity_contrast, _box_sides(discretisation)
    felt = (friction + WALL_FRICTION * walls**2) * np.linalg.norm(sides) ** 2
    return bool(felt >= NEGLIGIBLE or contrast >= CONTRAST or volume < OBSTRUCTED * np.prod(sides))


def _on_nodes(discretisation: Discretisation, nodes: Array, values: Array) -> Array:
    """Sum the rows of `values` on the owners of their velocity `nodes`, of which -1 stands for none."""
    index_map, kept = discretisation.velocity.index_map, np.flatnonzero(nodes >= 0)
    summing = sparse.csr_matrix((np.ones(len(kept)), (nodes[kept], kept)), (len(index_map), len(nodes)))
    return index_map.scatter_reverse(summing @ values)


def _unit_force(system: SaddlePoint) -> Array:
    """The scaled right-hand side of a unit force."""
    nodes, loads = [np.empty(0, dtype=np.int64)], [np.empty((0, system.dim * system.modes))]
    for kept in system.discretisation.recovery:
        load = kept.uniform_load(DIRECTION[: system.dim] / np.linalg.norm(DIRECTION[: system.dim]))
        loads.append(load.reshape(*load.shape[:2], -1, system.modes).swapaxes(1, 2).reshape(kept.dofmap.size, -1))
        nodes.append(kept.dofmap.ravel())
    force = _on_nodes(system.discretisation, np.concatenate(nodes), np.concatenate(loads)).ravel()
    force *= system.scale[: system.split]
    system.project(force)
    return force


def _mobility(system: SaddlePoint, multiply: Apply, precondition: Apply) -> Array:
    """Each cell's mean speed under a unit force with no pressure, from a few conjugate gradient steps."""
    discretisation, comm, residual = system.discretisation, system.comm, _unit_force(system)
    (velocity, direction, work), product = np.zeros((3, system.split)), np.inf
    for _ in range(MOBILITY_STEPS):
        precondition(residual, work)
        before, product = product, comm.allreduce(residual @ work)
        if not product > 0:
            break
        direction = work + product / before * direction
        multiply(direction, work)
        length = product / comm.allreduce(direction @ work)
        velocity += length * direction
        residual -= length * work
    nodal = nodal_velocity(discretisation, velocity * system.scale[: system.split])
    speeds = np.zeros(len(discretisation.volumes))
    for kept in discretisation.recovery:
        own = kept.gather(nodal)
        means = [(kept.uniform_load(axis) * own).sum(axis=(1, 2)) for axis in np.eye(system.dim)]
        speeds[kept.batch.cells] = np.linalg.norm(means, axis=0) / kept.batch.volumes
    return speeds


def darcy_shares(system: SaddlePoint, solver: PETSc.KSP, resources: Resources) -> Array:
    """The shares `(owned velocity nodes, dim)`, in (0, 1]. `solver` has A and its preconditioner."""
    discretisation, dim = system.discretisation, system.dim
    volumes, viscosity, velocity = discretisation.volumes, discretisation.viscosity, discretisation.velocity
    least = discretisation.resistance + LEAST_FRICTION * viscosity / np.linalg.norm(_box_sides(discretisation)) ** 2
    matrix = resources.own(solver.getOperators()[0])
    with applying(matrix, matrix.mult, resources.own(solver.getPC()).apply) as functions:
        speeds = _mobility(system, *functions)
    friction = np.maximum(least, np.divide(WALL_WEIGHT, speeds, out=np.zeros_like(speeds), where=speeds > 0))

    def lumped(densities: Array) -> Array:
        """Share each cell's integrals out equally among its nodes."""
        dofmap = velocity.dofmap
        return _on_nodes(discretisation, dofmap.values, (densities * (volumes / dofmap.counts)[:, None])[dofmap.rows])

    drag = lumped(friction[:, None])
    if discretisation.resistance_tensors is not None and velocity.axes is not None:
        tensors, axes = lumped(discretisation.resistance_tensors.reshape(-1, dim * dim)), velocity.axes[: len(drag)]
        drag = np.maximum(drag, np.einsum("nab,nbc,nac->na", axes, tensors.reshape(-1, dim, dim), axes))
    return np.minimum(drag * system.scale[: system.split : system.modes].reshape(-1, dim) ** 2, 1.0)
