"""Newton's method for an instance that has as many equations as free variables."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from ..algebra.program import Instance
from .failure import SolveError

_MOST_ITERATIONS = 60
_STEP_TOLERANCE = 1e-10
# Below this, a step that no longer halves is rounding in a badly conditioned network.
_ROUNDING_FLOOR = 1e-7
_LONGEST_STEP_PU = 0.3
# The last LU factors are reused while each step is at most this share of the one before.
_CONTRACTION = 0.1
# A feeder's factors have only small dense blocks. These take a third less time than the defaults.
_SUPERLU = {"panel_size": 2, "relax": 4}
# Up to so many unknowns, setting up a sparse matrix takes longer than factorising a dense one.
_MOST_DENSE = 60
_NO_SOLUTION = "the power flow has no solution that Newton's method can find"


def solve_equations(instance: Instance, base_mw: float, kept: dict[bytes, Any]) -> None:
    """Move the free variables until the enforced equations hold in every copy. Bounds play no part.

    `kept` holds the Jacobian's LU factors from the last solve, which mostly serve this one too.
    """
    program = instance.program
    x = instance.point
    is_row, is_free, entries = _square_system(instance)
    if not is_row.any():
        return
    is_per_unit = ~program.is_power[np.nonzero(is_free)[1]]
    typical = np.where(is_per_unit, 1.0, base_mw)

    key = is_row.tobytes() + is_free.tobytes()
    factors = kept.pop(key, None)
    kept.clear()
    last_length = np.inf
    # Whether the factors are new, or have been seen to converge.
    are_proven = False
    for _ in range(_MOST_ITERATIONS):
        mismatch = program.rows(instance.values)[is_row]
        step = np.full(len(typical), np.nan) if factors is None else factors.solve(mismatch)
        length = np.abs(step / typical).max()
        is_near_rounding = are_proven and max(last_length, length) < _ROUNDING_FLOOR
        # Written with `not`, so that a step of NaN leads to new factors too.
        if not (is_near_rounding or length < _CONTRACTION * min(last_length, 1.0)):
            factors = _factorised(instance, is_row, is_free, entries)
            step = factors.solve(mismatch)
            length = np.abs(step / typical).max()
            are_proven = True
        are_proven |= last_length < np.inf
        if not np.isfinite(length):
            break
        longest_pu = np.abs(step[is_per_unit]).max(initial=0)
        damping = max(1.0, longest_pu / _LONGEST_STEP_PU)
        x[is_free] -= step / damping
        if length < _STEP_TOLERANCE or (is_near_rounding and length > last_length / 2):
            kept[key] = factors
            return
        last_length = length
    raise SolveError(_NO_SOLUTION)


def sensitivities(instance: Instance, moved: np.ndarray) -> np.ndarray:
    """How the variables change, (variable, case), if each row is to equal `moved`, (row, case), not 0."""
    is_row, is_free, entries = _square_system(instance)
    changes = np.zeros((is_free.size, moved.shape[1]))
    changes[is_free[0]] = _factorised(instance, is_row, is_free, entries).solve(moved[is_row[0, :-1]])
    return changes


_SquareSystem = tuple[np.ndarray, np.ndarray, np.ndarray]
_LAST_SYSTEM: weakref.WeakKeyDictionary[Instance, tuple[bytes, _SquareSystem]] = weakref.WeakKeyDictionary()


def _square_system(instance: Instance) -> _SquareSystem:
    """Which rows, variables and entries of the Jacobian take part in each copy. That seldom changes."""
    key = instance.enforced.tobytes() + instance.fixed.tobytes()
    last = _LAST_SYSTEM.get(instance)
    if last is None or last[0] != key:
        last = _LAST_SYSTEM[instance] = key, _find_square_system(instance)
    return last[1]


def _find_square_system(instance: Instance) -> _SquareSystem:
    program = instance.program
    row, column, _ = program.jacobian
    # The last row is the objective.
    is_row = np.zeros((len(instance.values), program.rows.count), bool)
    is_row[:, :-1] = instance.enforced & program.is_equation
    entries = is_row.take(row, axis=1) & ~instance.fixed.take(column, axis=1)
    is_free = np.zeros_like(instance.fixed)
    copy, entry = np.nonzero(entries)
    is_free[copy, column[entry]] = True
    if is_row.sum() != is_free.sum():
        raise AssertionError(f"{is_row.sum()} equations for {is_free.sum()} unknowns")
    return is_row, is_free, entries


class _DenseFactors:
    def __init__(self, matrix: np.ndarray) -> None:
        self._factors, self._pivots, is_singular = dgetrf(matrix, overwrite_a=True)
        if is_singular:
            raise SolveError(_NO_SOLUTION)

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        return np.asarray(dgetrs(self._factors, self._pivots, right_side)[0])


def _factorised(instance: Instance, is_row: np.ndarray, is_free: np.ndarray, entries: np.ndarray) -> Any:
    row, column, derivatives = instance.program.jacobian
    new_row = (np.cumsum(is_row) - 1).reshape(is_row.shape).take(row, axis=1)[entries]
    new_column = (np.cumsum(is_free) - 1).reshape(is_free.shape).take(column, axis=1)[entries]
    slopes = derivatives(instance.values)[entries]
    size = int(is_free.sum())
    if size <= _MOST_DENSE:
        dense = np.zeros((size, size), order="F")
        dense[new_row, new_column] = slopes
        return _DenseFactors(dense)
    # The entries come row by row.
    starts = np.searchsorted(new_row, np.arange(size + 1))
    try:
        return splu(sparse.csr_array((slopes, new_column, starts), (size, size)).tocsc(), **_SUPERLU)
    except RuntimeError:
        raise SolveError(_NO_SOLUTION) from None
