"""The linear system of an interior-point step, factorised by QDLDL."""

from __future__ import annotations

import weakref
from enum import Enum, auto
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ..algebra.system import System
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


class _Matrix:
    """The upper triangle for some of a system's nodes: its columns, a slack for each row, and its rows.

    The entries off the diagonal are numbered as the system's Hessian, its Jacobian, and then the slacks.
    """

    def __init__(self, system: System, has_node: np.ndarray, is_zero: np.ndarray) -> None:
        self.has_node = has_node
        self.is_zero = is_zero
        self.place = np.cumsum(has_node) - 1
        hessian_row, hessian_column = system.hessian_pattern
        row, column = system.jacobian_pattern
        slacks = system.column_count + np.arange(system.row_count)
        first = np.concatenate([hessian_row, column, slacks])
        second = np.concatenate([hessian_column, system.column_count + system.row_count + row])
        second = np.append(second, system.row_count + slacks)
        # The objective's row comes after the last node.
        has_entry = has_node[first] & np.append(has_node, False)[second] & (first != second)
        has_entry[len(hessian_row) + np.flatnonzero(is_zero)] = False
        entries = np.flatnonzero(has_entry)

        size = int(has_node.sum())
        rows = np.append(self.place[first[entries]], np.arange(size))
        columns = np.append(self.place[second[entries]], np.arange(size))
        # Each cell first holds the number of its entry, which shows where the entry has gone.
        numbers = np.append(entries, np.full(size, len(first)))
        self.upper = sparse.csc_matrix((numbers, (rows, columns)), (size, size))
        self.cell = np.zeros(len(first) + 1, int)
        self.cell[self.upper.data] = np.arange(len(numbers))
        self.upper.data = np.zeros(len(numbers))
        # It shares the numbers of the upper triangle.
        self.lower = self.upper.T
        self.diagonal = self.upper.indptr[1:] - 1
        self.factors: Any = None


# Ordering a matrix takes as long as four iterations, and most steps can use the last one.
_LAST_MATRIX: weakref.WeakKeyDictionary[System, _Matrix] = weakref.WeakKeyDictionary()


def _matrix_for(system: System, nodes: np.ndarray, is_zero: np.ndarray) -> _Matrix:
    """It has all members of each variable and constraint of which the NLP has any.

    So it stays the same when a unit stops. It depends on no earlier NLP, so a saved run goes on exactly.
    """
    of_columns, of_rows = system.components
    count = max(of_columns.max(initial=0), of_rows.max(initial=0)) + 1
    component = np.concatenate([of_columns, count + of_rows, 2 * count + of_rows])
    is_enforced = system.by_row(lambda i: i.enforced)
    has_node = np.bincount(component[nodes], minlength=3 * count)[component] > 0
    has_node[system.column_count :] &= np.tile(is_enforced, 2)
    last = _LAST_MATRIX.get(system)
    if last is None or (last.has_node != has_node).any() or (last.is_zero != is_zero).any():
        last = _LAST_MATRIX[system] = _Matrix(system, has_node, is_zero)
    return last


class Kkt:
    """[[Hessian, Jacobian'], [Jacobian, 0]] plus a diagonal."""

    def __init__(self, system: System, nlp: Nlp) -> None:
        own = nlp.selection
        slacks = system.column_count + own.soft_rows
        nodes = np.concatenate([own.columns, slacks, system.column_count + system.row_count + own.rows])
        self._matrix = matrix = _matrix_for(system, nodes, own.is_zero)
        self._places = matrix.place[nodes]
        self._count = len(nlp.lower)
        self._shift = np.where(np.arange(len(nodes)) < self._count, _PRIMAL_SHIFT, -_DUAL_SHIFT)

        hessian_row, hessian_column = nlp.hessian_pattern
        self._curved = np.flatnonzero(hessian_row == hessian_column)
        self._curved_unknowns = hessian_row[self._curved]
        self._mixed = np.flatnonzero(hessian_row != hessian_column)
        self._hessian_cells = matrix.cell[own.hessian[self._mixed]]
        entries = np.append(own.jacobian, len(own.is_zero) + own.soft_rows)
        self._jacobian_cells = matrix.cell[len(system.hessian_pattern[0]) + entries]
        self._diagonal_cells = matrix.diagonal[self._places]
        # A node that this NLP lacks stands alone.
        matrix.upper.data[:] = 0.0
        matrix.upper.data[matrix.diagonal] = -1.0

        # The Jacobian's entries come column by column.
        row, column = nlp.jacobian_pattern
        row_starts = np.searchsorted(column, np.arange(self._count + 1))
        shape = self._count, len(nlp.row_lower)
        self._transposed = sparse.csr_matrix((np.zeros(len(row)), row, row_starts), shape)

    def transposed(self, jacobian: np.ndarray) -> sparse.csr_matrix:
        self._transposed.data = jacobian
        return self._transposed

    def factorise(self, diagonal: np.ndarray, hessian: np.ndarray, jacobian: np.ndarray) -> None:
        """Raises RuntimeError on a pivot of zero."""
        matrix = self._matrix
        diagonal = diagonal + self._shift
        diagonal[self._curved_unknowns] += hessian[self._curved]
        matrix.upper.data[self._diagonal_cells] = diagonal
        matrix.upper.data[self._hessian_cells] = hessian[self._mixed]
        matrix.upper.data[self._jacobian_cells] = jacobian
        if matrix.factors is None:
            matrix.factors = qdldl.Solver(matrix.upper, upper=True)
        else:
            matrix.factors.update(matrix.upper, upper=True)

    def solve(self, right_side: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        whole = np.zeros(len(self._matrix.diagonal))
        whole[self._places] = right_side
        found = self._matrix.factors.solve(whole)
        if accuracy is not Accuracy.ROUGH:
            found += self._correction(whole, found, accuracy)
        return found[self._places]

    def _correction(self, right_side: np.ndarray, found: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        matrix = self._matrix
        solve = matrix.factors.solve
        too_much = matrix.upper.data[matrix.diagonal]
        too_much[self._places] += self._shift

        def unshifted(x: np.ndarray) -> np.ndarray:
            return matrix.upper @ x + matrix.lower @ x - too_much * x

        residual = right_side - unshifted(found)
        if accuracy is Accuracy.EXACT:
            preconditioned = LinearOperator(matrix.upper.shape, lambda x: unshifted(solve(x)), dtype=float)
            residual, _ = gmres(preconditioned, residual, rtol=1e-2, restart=_KRYLOV_STEPS, maxiter=1)
        return solve(residual)

    @property
    def is_at_a_minimum(self) -> bool:
        """At a saddle point, fewer pivots are positive than there are unknowns."""
        return bool((self._matrix.factors.factors()[1] > 0).sum() == self._count)
