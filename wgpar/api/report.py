"""The figures of a run, in the layout of `result.json`."""

from __future__ import annotations

import os
import platform
import resource
import sys
from collections import Counter
from functools import cache
from typing import Any

import mpi4py
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import wgpar
from wgpar.api.model_notes import model_notes
from wgpar.parallel.collective import greatest, summed
from wgpar.parallel.scatter import Scatter
from wgpar.schemes.gradients import PolynomialGradient
from wgpar.schemes.selection import macro_gradient
from wgpar.solvers.stopping import Convergence
from wgpar.system.discretisation import Discretisation
from wgpar.system.solvability import imbalance_notes

FORMAT = 1
REDUCTIONS = 2  # of one FGMRES iteration: the Gram-Schmidt coefficients and the norm


@cache
def _crowding_key() -> int:
    return MPI.Comm.Create_keyval()


def _oversubscribed(comm: MPI.Intracomm) -> bool:
    """Whether any host has more ranks than the cores that they may use between them. The communicator remembers."""
    if (crowded := comm.Get_attr(_crowding_key())) is None:
        host = comm.Split_type(MPI.COMM_TYPE_SHARED)
        cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
        crowded = comm.allreduce(host.size > len(set().union(*host.allgather(cores))), MPI.LOR)
        host.Free()
        comm.Set_attr(_crowding_key(), crowded)
    return bool(crowded)


def _traffic(discretisation: Discretisation, scatters: list[Scatter], iterations: int) -> dict[str, float]:
    """This rank's balance and traffic. Messages inside the algebraic multigrid are not counted."""
    mesh, nodes, iterations = discretisation.mesh, discretisation.velocity.index_map, max(iterations, 1)
    return {
        "cell_imbalance": mesh.local.num_cells * mesh.comm.size / mesh.num_cells - 1,
        "ghost_share": scatters[0].bytes / (8 * max(scatters[0].owned, 1)) if nodes.size_local else 0.0,
        "neighbours": max(scatter.neighbours for scatter in scatters),
        "messages_per_iteration": sum(scatter.exchanges * scatter.neighbours for scatter in scatters) / iterations,
        "bytes_per_iteration": sum(scatter.exchanges * scatter.bytes for scatter in scatters) / iterations,
    }


def _largest(comm: MPI.Intracomm, *tables: dict[str, float]) -> list[dict[str, float]]:
    """The tables with each figure of the worst rank, by one reduction."""
    own = np.array([value for table in tables for value in table.values()], dtype=float)
    values = iter(greatest(comm, own).tolist())
    return [{name: next(values) for name in table} for table in tables]


def _gradients(discretisation: Discretisation) -> dict[str, int]:
    """How many cells have each gradient degree, or Λ_k."""
    counts: Counter[str] = Counter()
    for kept in discretisation.recovery:
        kind = str(kept.gradient.degree) if isinstance(kept.gradient, PolynomialGradient) else "piecewise"
        counts[kind] += len(kept.batch)
    return dict(sorted(discretisation.mesh.comm.allreduce(counts).items()))


def run_summary(
    discretisation: Discretisation, convergence: Convergence, seconds: dict[str, float], scatters: list[Scatter]
) -> dict[str, Any]:
    """Everything but boundaries, probes and errors. Collective."""
    mesh, spaces = discretisation.mesh, discretisation.spaces
    velocity, pressure, comm = discretisation.velocity, discretisation.pressure, mesh.comm
    condensed = (
        velocity.index_map.size_global * mesh.dim * velocity.modes + pressure.index_map.size_global * pressure.block
    )
    interior = mesh.dim * spaces.cell_modes * (discretisation.scheme.face_values == "unknown") + pressure.condensed
    seconds = {"mesh": 0.0, "partition": 0.0} | mesh.seconds | seconds
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    traffic = _traffic(discretisation, scatters, convergence.iterations)
    seconds, peak, traffic = _largest(comm, seconds | {"total": sum(seconds.values())}, {"max": memory}, traffic)
    extra = {"reductions_per_iteration": REDUCTIONS, "oversubscribed": _oversubscribed(comm)}
    summary: dict[str, Any] = {
        "format": FORMAT,
        "method": discretisation.scheme.name,
        "degree": spaces.cell,
        "ranks": comm.size,
        "cells": mesh.num_cells,
        "versions": {
            "wgpar": wgpar.__version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "mpi4py": mpi4py.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        },
        "unknowns": {"total": condensed + mesh.num_cells * interior, "condensed": condensed},
        "solver": {"iterations": convergence.iterations, "converged": True, "residual": convergence.residual},
        "seconds": seconds,
        "memory_mb": peak | {"sum": float(summed(comm, np.array([memory]))[0])},
        "parallel": traffic | {"neighbours": int(traffic["neighbours"])} | extra,
        "notes": [*mesh.local.notes, *discretisation.problem.notes, *convergence.notes],
    }
    summary["notes"] += imbalance_notes(mesh, discretisation.boundary) + model_notes(discretisation)
    if discretisation.scheme.gradient is not macro_gradient:
        counts = _gradients(discretisation)
        summary["gradient_degrees"] = counts
        if "piecewise" in counts:
            note = f"{counts['piecewise']} cells have the piecewise gradient: no affordable degree is stable on them."
            summary["notes"].append(note)
    return summary
