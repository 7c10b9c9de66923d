"""Coarse spaces for the pressure Laplacian, as prolongations to the owned nodes.

They are in physical units up to one factor, where AMG finds the constant that it expects.
"""

from __future__ import annotations

import numpy as np

from wgpar.arrays import Array
from wgpar.kernels.dense import invert
from wgpar.kernels.sparse import BlockRows
from wgpar.parallel.index_map import IndexMap
from wgpar.system.discretisation import Discretisation
from wgpar.system.matrix import SubdomainMatrix
from wgpar.system.nodes import vertex_nodes
from wgpar.system.pressure import PRESSURE_SPACES


def _space(
    discretisation: Discretisation, rows: Array, columns: Array, weights: Array, coarse: IndexMap
) -> SubdomainMatrix:
    """The coarse node `columns[i]` adds `weights[i]` to the first modes of the pressure node `rows[i]`."""
    pressure = discretisation.pressure
    blocks = np.pad(weights, ((0, 0), (0, pressure.block - weights.shape[1])))[:, None]
    return SubdomainMatrix(pressure.index_map, coarse, BlockRows.of(len(pressure.index_map), (rows, columns, blocks)))


def constants(discretisation: Discretisation) -> SubdomainMatrix:
    """The constant on each pressure node. These hold the level of each pore in a rock, at any contrast."""
    index_map = discretisation.pressure.index_map
    nodes = np.arange(index_map.size_local)
    return _space(discretisation, nodes, nodes, np.ones((len(nodes), 1)), index_map)


def linear_functions(discretisation: Discretisation) -> SubdomainMatrix:
    """For a broken pressure, each cell's linear fit to values at its vertices. These hold the smooth pressures."""
    mesh, dim = discretisation.mesh, discretisation.mesh.dim
    vertices, index = vertex_nodes(mesh)
    none = np.empty(0, dtype=np.int64)
    entries: list[tuple[Array, Array, Array]] = [(none, none, np.empty((0, dim + 1)))]
    for batch in (kept.batch for kept in discretisation.recovery):
        corners = mesh.local.face_vertices.take(batch.faces.ravel())
        keys = np.unique(corners.rows // batch.faces.shape[1] * len(index) + corners.values)
        row, vertex = np.divmod(keys, len(index))
        starts, counts = np.searchsorted(row, np.arange(len(batch))), np.bincount(row)[:, None]
        arms = mesh.local.points[vertex] - batch.mapping.origin[row]
        to_modes = batch.reference.transform(1)[:, 1:, 1:] @ batch.mapping.inverse_jacobian
        values = np.einsum("nab,nb->na", to_modes[row], arms)
        means = np.add.reduceat(values, starts) / counts
        values -= means[row]
        inverse = invert(np.add.reduceat(values[:, :, None] * values[:, None, :], starts))[0]
        slopes = np.einsum("nab,nb->na", inverse[row], values)
        levels = 1 / counts[row] - (slopes * means[row]).sum(axis=1, keepdims=True)
        entries.append((batch.cells[row], index[vertex], np.hstack([levels, slopes])))
    rows, columns, weights = (np.concatenate(column) for column in zip(*entries, strict=True))
    return _space(discretisation, rows, columns, weights, vertices)


def continuous_functions(discretisation: Discretisation) -> SubdomainMatrix:
    """The continuous functions among the broken pressures on simplices."""
    continuous = PRESSURE_SPACES["continuous"](discretisation.mesh, discretisation.spaces)
    assert continuous.modal is not None
    cells, nodes = continuous.dofmap.shape
    rows, weights = np.repeat(np.arange(cells), nodes), np.tile(continuous.modal.T, (cells, 1))
    return _space(discretisation, rows, continuous.dofmap.ravel(), weights, continuous.index_map)
