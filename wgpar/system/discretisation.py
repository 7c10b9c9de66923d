"""All that is known of a discrete problem, apart from its matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from wgpar.arrays import Array
from wgpar.mesh.distributed import DistributedMesh
from wgpar.parallel.collective import extremes
from wgpar.physics.binding import BoundProblem
from wgpar.polynomials.batches import Batch
from wgpar.schemes.forms import Load
from wgpar.schemes.gradients import Gradient
from wgpar.schemes.scheme import Scheme
from wgpar.schemes.spaces import Spaces
from wgpar.system.boundary_conditions import BoundaryConditions
from wgpar.system.pressure import PressureSpace
from wgpar.system.reactions import Reactions
from wgpar.system.velocity import Expand, VelocitySpace


@dataclass(frozen=True)
class Reduction:
    """What is kept of one batch's matrices, to take any load to the global unknowns; see `Reduced`."""

    batch: Batch
    gradient: Gradient
    reactions: Reactions
    dofmap: Array
    reduce_load: Callable[[Load], tuple[Load, Expand]]
    uniform_load: Callable[[Array], Array]

    def gather(self, nodal: Array) -> Array:
        """From the velocity `(nodes, dim, modes)` to each cell's `(cells, dim, nodes x modes)`."""
        return nodal.take(self.dofmap, axis=0).swapaxes(1, 2).reshape(len(self.batch), nodal.shape[1], -1)


@dataclass(frozen=True)
class RecoveryData(Reduction):
    """What recovery needs of one batch under one load. `boundary_force` is (f, Rv) in the rows of `reactions`."""

    expand: Expand
    boundary_force: Array


@dataclass(frozen=True)
class Discretisation:
    """A problem on a mesh in a scheme's spaces.

    Attributes:
        closed: Whether each connected component of the domain has a free pressure constant.
        volumes: Of the local cells; `viscosity` and `resistance` are their mean ν and σ, or of a tensor σ the
            least eigenvalue.
        resistance_tensors: Their mean σ, if it is a tensor.
        cut: Whether σ jumps so far inside each that the reconstruction raises it.
    """

    mesh: DistributedMesh
    problem: BoundProblem
    scheme: Scheme
    spaces: Spaces
    boundary: BoundaryConditions
    velocity: VelocitySpace
    pressure: PressureSpace
    closed: Array
    recovery: list[RecoveryData]
    volumes: Array
    viscosity: Array
    resistance: Array
    resistance_tensors: Array | None
    cut: Array

    def friction_numbers(self, resistance: Array | None = None) -> Array:
        """σ h² / ν of each local cell: how far friction, or this `resistance`, outweighs viscosity on its scale."""
        resistance = self.resistance if resistance is None else resistance
        return resistance * self.volumes ** (2 / self.mesh.dim) / self.viscosity

    @cached_property
    def viscosity_contrast(self) -> float:
        """The largest of the cells' mean viscosities over the least. Collective when first asked for."""
        low, high = extremes(self.mesh.comm, self.viscosity)
        return float(high / low)
