"""The linear system of an interior-point step, factorised by QDLDL."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from .nlp import Nlp

# With these on its diagonal the matrix needs no pivoting. One round of refinement takes them out again.
_PRIMAL_SHIFT = 1e-6
_DUAL_SHIFT = 1e-7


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

    def solve(self, right_side: np.ndarray, refines: bool) -> np.ndarray:
        found = self._factors.solve(right_side)
        if refines:
            too_much = (self._upper.data[self._diagonal] + self._shift) * found
            found += self._factors.solve(right_side - self._upper @ found - self._lower @ found + too_much)
        return found

    @property
    def is_at_a_minimum(self) -> bool:
        """At a saddle point, fewer pivots are positive than there are unknowns."""
        return bool((self._factors.factors()[1] > 0).sum() == self._count)
