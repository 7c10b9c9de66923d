"""The quadrature rule for a force that is tested with the reconstruction.

The pressure balances a gradient force exactly, but not the error made in integrating it, which reaches the velocity
divided by ν. So the rule is raised until that error is small beside the rotational part of the force.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from wgpar.arrays import Array
from wgpar.kernels.dense import times, transposed
from wgpar.mesh.distributed import DistributedMesh
from wgpar.parallel.collective import greatest, least, together
from wgpar.parallel.numbering import scramble
from wgpar.physics.coefficients import Coefficient
from wgpar.polynomials.batches import Batch, cell_batches
from wgpar.polynomials.monomials import dimension
from wgpar.polynomials.reference import reference_simplex

SAMPLES = 200  # cells that are looked at, the same on any number of ranks
RAISES = (0, 2, 4, 6, 8)  # of the rule's degree. The last is the yardstick of the others
TOLERANCE = 0.1  # of the rotational force's modes of degree k + 2, which drive the error of the scheme
ROUND_OFF = 1e-14
STEP = 1e-3  # of the differences that give the force's gradient, on the reference cell


@cache
def _tests(dim: int, degree: int, rule: int) -> tuple[Array, Array]:
    """A rule's reference points, and its weights times the basis, `(1, points, modes)`."""
    reference = reference_simplex(dim, degree)
    points, weights = reference.cell_rule(rule)
    return points, np.ascontiguousarray(transposed(reference.values(points, degree) * weights))


def _moments(force: Coefficient, batch: Batch, k: int, rule: int) -> Array:
    """The means of f against P_{k+2}, `(dim, cells, modes)`."""
    points, tests = _tests(batch.dim, k + 2, rule)
    values = force(batch.cells, batch.mapping.push_forward(points))
    return times(values * batch.mapping.densities(points) if batch.curved else values, tests)


def _sizes(force: Coefficient, batch: Batch, k: int, moments: Array) -> Array:
    """The largest of f's `moments`, of the top ones, of its gradient and of its curl."""
    dim, mapping = batch.dim, batch.mapping
    steps = STEP * np.hstack([np.eye(dim), -np.eye(dim)])
    values = force(batch.cells, mapping.push_forward(steps[:, None]))
    gradient = (values[:, :, :dim] - values[:, :, dim:]).swapaxes(0, 1) @ mapping.inverse_jacobian
    sizes = moments, moments[:, :, dimension(dim, k + 1) :], gradient, gradient - gradient.swapaxes(1, 2)
    return np.array([np.abs(values).max() for values in sizes])


def force_rule(mesh: DistributedMesh, force: Coefficient, k: int, rule: int) -> int:
    """The degree of the rule, from `rule` up. Collective."""
    if force.degree is not None and force.degree + k + 2 <= rule + RAISES[-1]:
        return max(rule, force.degree + k + 2)
    sample = np.flatnonzero(scramble(mesh.cell_ids[:, None]) % mesh.num_cells < SAMPLES)
    sizes, yardsticks = np.zeros(4), []
    with together(mesh.comm):
        for batch in cell_batches(mesh.local, 1, sample):
            if not batch.simplicial:
                shares = batch.reference.shares
                batch = batch.subsimplices().take(np.arange(len(batch)) * shares.shape[1] + shares.argmax(axis=1))
            yardsticks.append((batch, best := _moments(force, batch, k, rule + RAISES[-1])))
            sizes = np.maximum(sizes, _sizes(force, batch, k, best))
    whole, top, gradient, curl = greatest(mesh.comm, sizes)
    allowed = ROUND_OFF * whole + (TOLERANCE * top * curl / gradient if gradient else 0.0)
    for more in RAISES[:-1]:
        with together(mesh.comm):
            errors = [np.abs(_moments(force, batch, k, rule + more) - best).max() for batch, best in yardsticks]
        if least(mesh.comm, np.array([allowed - max(errors, default=0.0)]))[0] >= 0:
            return rule + more
    return rule + RAISES[-1]
