"""What users ask of a solution: polynomial fields, and fluxes and forces by boundary."""

from __future__ import annotations

from typing import Any

import numpy as np

from wgpar.arrays import Array
from wgpar.kernels.dense import times
from wgpar.parallel.collective import summed
from wgpar.polynomials.batches import Batch
from wgpar.polynomials.monomials import dimension
from wgpar.results.fields import Fields
from wgpar.schemes.curved import fitted, reference_rule
from wgpar.schemes.lift import lift
from wgpar.schemes.reconstruction import reconstruction
from wgpar.system.discretisation import Discretisation
from wgpar.system.recovery import BoundaryValues, CellValues

DARCY = 2.0  # σ h² / ν over (k + 2)⁴, from which a cell cannot resolve a boundary layer, and that spoils the lift


def _in_monomials(batch: Batch, modes: Array, degree: int, mean_free: bool) -> Array:
    """From `modes` `(cells, n, modes)` of the cell basis, or the pressure basis, to those of a polynomial in x."""
    if not batch.curved:
        return times(modes, batch.reference.transform(degree))
    basis = reference_rule(batch.dim, degree, rule := 2 * degree + 4)[2]
    return fitted(batch, times(modes, basis[None]), degree, rule, modes[:, :, 0] if mean_free else None)


def darcy_cells(discretisation: Discretisation) -> Array:
    """Whether friction rules in each local cell, so that its velocity is the reconstruction."""
    limit = DARCY * (discretisation.spaces.cell + 2) ** 4
    return (discretisation.friction_numbers() > limit) & discretisation.scheme.reconstructed


def polynomial_fields(discretisation: Discretisation, values: list[CellValues]) -> Fields:
    """The cell pressure, and as the velocity the lift, the reconstruction where friction rules, or else u_0. Local."""
    mesh, spaces, lifted = discretisation.mesh, discretisation.spaces, discretisation.scheme.lifted
    count, dim = mesh.local.num_cells, mesh.dim
    degree = max(spaces.cell + 2 * lifted, spaces.pressure)
    origin, inverse_jacobian = np.empty((count, dim)), np.empty((count, dim, dim))
    velocity, pressure = np.zeros((count, dim, dimension(dim, degree))), np.empty((count, spaces.pressure_modes))
    darcy = darcy_cells(discretisation)
    for cells in values:
        batch = cells.batch
        if lifted:
            polynomial = lift(batch, spaces, cells.velocity)
            if len(rows := np.flatnonzero(darcy[batch.cells])):
                field = reconstruction(batch.take(rows), spaces).polynomial(cells.velocity[rows])
                polynomial[rows] = np.pad(field, ((0, 0), (0, 0), (0, polynomial.shape[2] - field.shape[2])))
        else:
            polynomial = _in_monomials(batch, cells.velocity[:, :, : spaces.cell_modes], spaces.cell, mean_free=False)
        origin[batch.cells], inverse_jacobian[batch.cells] = batch.mapping.origin, batch.mapping.inverse_jacobian
        velocity[batch.cells, :, : polynomial.shape[2]] = polynomial
        pressure[batch.cells] = _in_monomials(batch, cells.pressure[:, None], spaces.pressure, mean_free=True)[:, 0]
    return Fields(mesh, origin, inverse_jacobian, velocity, pressure, degree, spaces.pressure)


def boundary_totals(discretisation: Discretisation, values: BoundaryValues) -> dict[str, dict[str, Any]]:
    """Area, outward flux, mean pressure, and the fluid's force and torque on each named boundary. Collective.

    A thin wall has the flux, force and torque of both its sides together, their mean pressure, and the area of one.
    """
    groups, slots = discretisation.problem.groups, discretisation.boundary.slots
    dim = discretisation.mesh.dim
    share = np.where(discretisation.problem.on_thin_wall(discretisation.boundary.faces), 0.5, 1)
    table = np.column_stack([share * values.area, values.flux, share * values.pressure, values.force, values.torque])
    totals = summed(discretisation.mesh.comm, np.array([table[slots[faces]].sum(axis=0) for faces in groups.values()]))
    return {
        name: {
            "area": area,
            "flux": flux,
            "force": rest[:dim],
            "mean_pressure": pressure / area,
            "torque": rest[2] if dim == 2 else rest[3:],
        }
        for name, (area, flux, pressure, *rest) in zip(groups, totals.tolist(), strict=True)
        if area > 0
    }
