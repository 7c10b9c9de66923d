"""The smoother: incomplete Cholesky on each rank's subdomain, damped so that it never amplifies an error.

Subdomains overlap in the nodes that they share. There each has the whole diagonal block, and gives a share.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from wgpar.arrays import Array
from wgpar.kernels.sparse import IncompleteCholesky, Projectors
from wgpar.parallel.collective import together
from wgpar.parallel.scatter import Scatter
from wgpar.system.matrix import SubdomainMatrix

LARGEST_EIGENVALUE = 1.4  # of smoother times A, after damping. Above 2 the cycle would diverge
UNSTABLE = 2.0  # an eigenvalue that a few small pivots cause, as in slivers. Damping would weaken all rows for them,
SAFE_SHIFT = 0.1  # so the factors are made again with the diagonal raised by this share
WEAKENED = 0.8  # an eigenvalue that shows a negative pivot, for which PETSc raises the diagonal by far more
LANCZOS_STEPS = 6

Apply = Callable[[Array, Array], object]
Factors = TypeVar("Factors")


def largest_eigenvalue(multiply: Apply, precondition: Apply, dot: Callable[[Array, Array], float], size: int) -> float:
    """An estimate from below, by the Lanczos matrix of a few conjugate gradient steps."""
    residual = np.random.default_rng(size).random(size) - 0.5
    direction, work = np.zeros_like(residual), np.empty_like(residual)
    root, products = np.zeros((LANCZOS_STEPS, LANCZOS_STEPS + 1)), [np.inf]
    for step in range(LANCZOS_STEPS):
        precondition(residual, work)
        products.append(dot(residual, work))
        if not products[-1] > 1e-10 * products[1]:
            break
        growth = products[-1] / products[-2]
        direction *= growth
        direction += work
        multiply(direction, work)
        length = products[-1] / dot(direction, work)
        work *= length
        residual -= work
        root[step, step], root[step - 1, step] = abs(length) ** -0.5, root[step - 1, step - 1] * growth**0.5
    return float(np.linalg.norm(root, 2) ** 2)


def stable(factor: Callable[[float], tuple[Factors, float]], shift: float) -> tuple[Factors, float]:
    """Factors and their damping. `factor` gives the factors with a shift, and their `largest_eigenvalue`."""
    factors, largest = factor(shift)
    if not WEAKENED < largest < UNSTABLE:
        factors, largest = factor(SAFE_SHIFT)
    return factors, LARGEST_EIGENVALUE / max(largest, LARGEST_EIGENVALUE)


def _damped(matrix: SubdomainMatrix, projectors: Projectors | None, shift: float) -> IncompleteCholesky:
    """Local."""
    copies = 1 if projectors is None else matrix.copies
    product, size = matrix.local.product(copies, 1, projectors), len(matrix.rows) * copies * matrix.local.height

    def factor(shift: float) -> tuple[IncompleteCholesky, float]:
        factors = IncompleteCholesky.of(matrix.local, projectors, shift)
        solve = factors.solver(copies, projectors)
        return factors, largest_eigenvalue(lambda x, y: product(x, None, y), solve, np.dot, size)

    factors, damping = stable(factor, shift)
    if damping < 1:
        factors.damp(damping)
    return factors


class Smoother:
    """For a matrix with a diagonal near 1. Also the context of a Python PC.

    With a `weight`, the factors' inverse is multiplied by that, in place of any damping.
    """

    def __init__(
        self,
        matrix: SubdomainMatrix,
        scatter: Scatter,
        projectors: Projectors | None = None,
        shift: float = 0.0,
        weight: float | None = None,
    ) -> None:
        nodes, blocks = matrix.rows, matrix.local.blocks
        self._shared = shared = np.concatenate([nodes.border[0], np.arange(nodes.size_local, len(nodes))])
        own = blocks[places := matrix.on_diagonal[shared]]
        whole = matrix.diagonal_blocks()[shared] if nodes.comm.size > 1 else own
        self._shares = (np.einsum("nii->n", own) / np.einsum("nii->n", whole))[:, None]
        blocks[places] = whole
        with together(nodes.comm):
            if weight is None:
                factors = _damped(matrix, projectors, shift)
            else:
                (factors := IncompleteCholesky.of(matrix.local, projectors, shift)).damp(weight)
        blocks[places] = own
        self._solve, self._scatter = factors.solver(matrix.copies, projectors), scatter
        self._size, self._block = matrix.copies * matrix.local.height, matrix.local.height
        self._event = PETSc.Log.Event("WgparSmooth")

    def solve(self, residual: Array, x: Array) -> None:
        """Set `x` to this rank's term of the correction for a whole `residual`. Both are on all local nodes. Local."""
        self._event.begin()
        self._solve(residual, x)
        if len(self._shared):
            x.reshape(-1, self._size)[self._shared] *= self._shares
        self._event.end()

    def apply(self, _: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        """For PETSc."""
        b, x = rhs.array_r, result.array_w
        if len(ghosts := self._scatter.forward(b)):
            self.solve(local := np.concatenate([b, ghosts]), local)
            x[:], ghosts = local[: len(x)], local[len(x) :]
        else:
            self.solve(b, x)
        self._scatter.reverse(ghosts, x)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """For -ksp_view."""
        viewer.printfASCII(f"  incomplete Cholesky in blocks of {self._block}, in single precision\n")
