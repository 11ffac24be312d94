"""Columns that only pass a value from one equation to another, taken out of a linear problem.

The level of a car that only charges is such a column. It rises all through a stay, so only its last
limit can bind. The stay's balances then add up to one equation, whose factors are far sparser.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

_ROUNDING = 1e-13
# A longer equation joins many small problems, and is left as it is.
_LONGEST_ROW = 100
# A round that takes out fewer columns costs more time than it saves.
_FEWEST_COLUMNS = 50


@dataclass(frozen=True)
class Substitution:
    """Each of the `columns` follows from its row in `dropped`. That is added `factors` times to `kept`."""

    columns: np.ndarray
    dropped: np.ndarray
    kept: np.ndarray
    factors: np.ndarray
    slopes: np.ndarray

    @classmethod
    def find(
        cls,
        equations: sparse.csr_array,
        right_side: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        may_go: np.ndarray,
    ) -> Substitution:
        """Of columns that are in two equations, which imply their bounds. No two share an equation."""
        lengths = np.diff(equations.indptr)
        row = np.repeat(np.arange(len(lengths)), lengths)
        column = equations.indices
        slope = equations.data
        uses = np.bincount(column, minlength=len(lower))
        entries = np.flatnonzero((may_go & (uses == 2))[column])
        entries = entries[np.argsort(column[entries], kind="stable")]

        # What a row leaves for its column while the others are anywhere within their bounds.
        at_lower = slope * lower[column]
        at_upper = slope * upper[column]
        ends = []
        for terms in (np.minimum(at_lower, at_upper), np.maximum(at_lower, at_upper)):
            rest = right_side - np.bincount(row, terms, len(lengths))
            with np.errstate(invalid="ignore"):
                ends.append((rest[row[entries]] + terms[entries]) / slope[entries])
        holds_lower = np.minimum(*ends) >= lower[column[entries]] - _ROUNDING
        holds_upper = np.maximum(*ends) <= upper[column[entries]] + _ROUNDING

        first, second = entries[::2], entries[1::2]
        is_implied = (holds_lower[::2] | holds_lower[1::2]) & (holds_upper[::2] | holds_upper[1::2])
        found = np.flatnonzero(is_implied & (lengths[row[first]] + lengths[row[second]] <= _LONGEST_ROW))
        found = found[_apart(row[first[found]], row[second[found]], len(lengths))]
        first, second = first[found], second[found]
        return cls(column[first], row[first], row[second], -slope[second] / slope[first], slope[first])

    def adding(self, row_count: int) -> sparse.csr_array:
        """Times the equations, this gives them with each dropped one added to its kept one, and emptied."""
        others = np.delete(np.arange(row_count), self.dropped)
        cells = np.append(others, self.kept), np.append(others, self.dropped)
        return sparse.csr_array(
            (np.append(np.ones(len(others)), self.factors), cells), (row_count, row_count)
        )


def _apart(first: np.ndarray, second: np.ndarray, row_count: int) -> np.ndarray:
    """Which of these pairs of rows to take, so that no row is taken twice and none is left that could be."""
    is_taken = np.zeros(len(first), bool)
    is_used = np.zeros(row_count, bool)
    # In their own order, a chain would give up only one pair in each pass.
    waiting = np.random.default_rng(0).permutation(len(first))
    while len(waiting):
        place = np.arange(len(waiting))
        first_place = np.full(row_count, len(waiting))
        for rows in (first, second):
            np.minimum.at(first_place, rows[waiting], place)
        taken = waiting[(first_place[first[waiting]] == place) & (first_place[second[waiting]] == place)]
        is_taken[taken] = is_used[first[taken]] = is_used[second[taken]] = True
        waiting = waiting[~is_used[first[waiting]] & ~is_used[second[waiting]]]
    return is_taken


class Substituted:
    """Equations after all substitutions, and the way back. Rows and columns keep their numbers."""

    def __init__(
        self,
        equations: sparse.csr_array,
        right_side: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        may_go: np.ndarray,
    ) -> None:
        self.has_row = np.ones(len(right_side), bool)
        self.has_column = np.ones(len(lower), bool)
        self._rounds: list[tuple[Substitution, sparse.csr_array, np.ndarray]] = []
        while True:
            found = Substitution.find(equations, right_side, lower, upper, may_go)
            if len(found.columns) < _FEWEST_COLUMNS:
                break
            self._rounds.append((found, equations[found.dropped], right_side[found.dropped]))
            self.has_row[found.dropped] = False
            self.has_column[found.columns] = False
            adding = found.adding(len(right_side))
            right_side = adding @ right_side
            equations = adding @ equations
            equations.data *= self.has_column[equations.indices]
            equations.eliminate_zeros()
        self.equations = equations
        self.right_side = right_side

    def restore(self, x: np.ndarray, duals: np.ndarray) -> None:
        """Fill in the columns and the rows' multipliers that were taken out."""
        x[~self.has_column] = 0
        for found, rows, right_side in reversed(self._rounds):
            x[found.columns] = (right_side - rows @ x) / found.slopes
            duals[found.dropped] = found.factors * duals[found.kept]
