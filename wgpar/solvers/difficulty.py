"""What makes a system hard to solve, found once for all parts of the preconditioner."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgpar.arrays import Array
from wgpar.parallel.collective import count_all, extremes
from wgpar.solvers.stretched import SLIVER, STRETCH, aspect_ratios, boundary_layers, stretched_cells
from wgpar.system.discretisation import Discretisation

RIGID = 30.0  # a contrast in the viscosity from which stiff regions move as bodies
RESOLVED = 1.0  # σ h² / ν up to which viscosity rules within a cell


@dataclass(frozen=True)
class Difficulty:
    """The same on all ranks, but for the masks of local cells, which are None if they hold too few.

    Attributes:
        stretched: The stretched cells outside boundary layers.
        stretched_in_darcy_flow: All the cells that are stretched, once a tensor friction weights their lengths.
        layer_ends: The very flat cells of boundary layers that have a `slip` or `pressure` face, which the smoother
            treats poorly.
        friction: The largest σ h² / ν.
        stiff: Whether the viscosity has a high contrast.
        plain: Whether each cell sees much the Stokes flow of one fluid and has its own pressure, and most have a
            good shape.
    """

    stretched: Array | None
    stretched_in_darcy_flow: Array | None
    layer_ends: Array | None
    friction: float
    stiff: bool
    plain: bool

    @staticmethod
    def of(discretisation: Discretisation) -> Difficulty:
        """Collective."""
        mesh, tensors = discretisation.mesh, discretisation.resistance_tensors
        numbers = discretisation.friction_numbers(None if tensors is None else np.einsum("caa->c", tensors))
        friction = float(extremes(mesh.comm, numbers)[1])
        ratios = aspect_ratios(discretisation)
        in_darcy_flow, _ = stretched_cells(mesh, ratios if tensors is None else aspect_ratios(discretisation, tensors))
        velocity, ends = discretisation.velocity, np.zeros(len(ratios), dtype=bool)
        if not discretisation.scheme.simplices_only:
            layers = boundary_layers(discretisation, ratios > STRETCH)
            nodes = velocity.dofmap.take(flattest := layers[ratios[layers] > SLIVER])
            if velocity.projectors is not None:
                ends[flattest[nodes.rows[np.isin(nodes.values, velocity.projectors.nodes)]]] = True
            ratios[layers] = 0
        stretched, widespread = stretched_cells(mesh, ratios)
        layer_ends = ends if count_all(mesh.comm, int(ends.sum())) else None
        stiff = discretisation.viscosity_contrast > RIGID
        plain = discretisation.pressure.broken and friction <= RESOLVED and not stiff and not widespread
        return Difficulty(stretched, in_darcy_flow, layer_ends, friction, stiff, plain)
