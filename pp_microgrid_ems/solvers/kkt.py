"""The linear system of an interior-point step, factorised by QDLDL."""

from __future__ import annotations

from enum import Enum, auto
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from .nlp import Nlp

# With these on its diagonal the matrix needs no pivoting.
_PRIMAL_SHIFT = 1e-6
_DUAL_SHIFT = 1e-8
_KRYLOV_STEPS = 8


class Accuracy(Enum):
    """How much is done to take the shifts out of a solution again."""

    ROUGH = auto()
    REFINED = auto()
    # Where rows are nearly dependent, refinement gains next to nothing, and GMRES is needed.
    EXACT = auto()


class Kkt:
    """[[Hessian, Jacobian'], [Jacobian, 0]] plus a diagonal. It is ordered once for all NLPs of one shape."""

    def __init__(self, nlp: Nlp) -> None:
        self.shape = nlp.shape
        self._count = len(nlp.lower)
        size = self._count + len(nlp.row_lower)
        hessian_row, hessian_column = nlp.hessian_pattern
        row, column = nlp.jacobian_pattern
        diagonal = np.arange(size)
        rows = np.concatenate([diagonal, hessian_row, column])
        columns = np.concatenate([diagonal, hessian_column, self._count + row])
        cells, self._cell = np.unique(columns * size + rows, return_inverse=True)
        starts = np.searchsorted(cells // size, np.arange(size + 1))
        self._upper = sparse.csc_matrix((np.zeros(len(cells)), cells % size, starts), (size, size))
        # It shares the numbers of the upper triangle.
        self._lower = self._upper.T
        self._diagonal = starts[1:] - 1
        self._shift = np.where(diagonal < self._count, _PRIMAL_SHIFT, -_DUAL_SHIFT)
        self._factors: Any = None
        # The Jacobian's entries come column by column.
        row_starts = np.searchsorted(column, np.arange(self._count + 1))
        shape = self._count, size - self._count
        self._transposed = sparse.csr_matrix((np.zeros(len(row)), row, row_starts), shape)

    def transposed(self, jacobian: np.ndarray) -> sparse.csr_matrix:
        self._transposed.data = jacobian
        return self._transposed

    def factorise(self, diagonal: np.ndarray, hessian: np.ndarray, jacobian: np.ndarray) -> None:
        """Raises RuntimeError on a pivot of zero."""
        data = self._upper.data
        data[:] = np.bincount(
            self._cell, np.concatenate([diagonal + self._shift, hessian, jacobian]), len(data)
        )
        if self._factors is None:
            self._factors = qdldl.Solver(self._upper, upper=True)
        else:
            self._factors.update(self._upper, upper=True)

    def solve(self, right_side: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        solve = self._factors.solve
        found = solve(right_side)
        if accuracy is Accuracy.ROUGH:
            return found
        too_much = self._upper.data[self._diagonal] + self._shift

        def unshifted(x: np.ndarray) -> np.ndarray:
            return self._upper @ x + self._lower @ x - too_much * x

        residual = right_side - unshifted(found)
        if accuracy is Accuracy.EXACT:
            preconditioned = LinearOperator(self._upper.shape, lambda x: unshifted(solve(x)), dtype=float)
            residual, _ = gmres(preconditioned, residual, rtol=1e-2, restart=_KRYLOV_STEPS, maxiter=1)
        return found + solve(residual)

    @property
    def is_at_a_minimum(self) -> bool:
        """At a saddle point, fewer pivots are positive than there are unknowns."""
        return bool((self._factors.factors()[1] > 0).sum() == self._count)
