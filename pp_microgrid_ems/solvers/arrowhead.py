"""Many small problems that a few rows join, stated so that an interior-point method scales with them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .presolve import Presolved

_SMALLEST_UNIT = 1e-6
# A row or a column with more entries than this joins the small problems.
_LONG = 300
_COLUMNS_IN_A_GROUP = 3000
# A total weighs 1 for so many median ranges, and weights may add rows up to this share of the columns.
_RANGES_PER_WEIGHT = 10
_MOST_REPEATS = 0.2

Limits = tuple[sparse.csr_array, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Arrowhead:
    """The problem reordered and rescaled. `rows` and `columns` give the original's, or -1 for an added sum.

    The original is scaled to the size of the whole. This one is scaled to the size of a small problem,
    so that the tolerances hold for each of them. Totals, such as a community's import, keep a larger
    scale. `unit` is what 1 in each column is in the original.
    """

    def __init__(self, presolved: Presolved) -> None:
        self.matrix = presolved.matrix
        self.rows = presolved.rows
        self.columns = presolved.columns
        self.row_lower = presolved.row_lower
        self.row_upper = presolved.row_upper
        self.lower = presolved.lower
        self.upper = presolved.upper
        ranges = self.upper - self.lower
        median_range = np.median(np.append(ranges[ranges < np.inf], 1))
        self.small_unit = float(np.clip(median_range, _SMALLEST_UNIT, 1))
        self._add_totals_of_long_inequalities()
        self._weigh_totals()
        self._group()
        self.unit = self.small_unit * self._weight
        row_unit = self.small_unit * self._row_weight
        self.matrix = sparse.diags_array(1 / row_unit) @ self.matrix @ sparse.diags_array(self.unit)
        self.row_lower = self.row_lower / row_unit
        self.row_upper = self.row_upper / row_unit
        self.lower = self.lower / self.unit
        self.upper = self.upper / self.unit

    def repeated(self, unlimited: float) -> Limits:
        """The matrix, its rows' limits and the bounds, with each limit stated as often as it weighs.

        The barrier of a total's limit is otherwise one among thousands. The path then runs into that
        limit, and takes the more iterations the more small problems there are. Bounds that are
        `unlimited` are left out, since they would only spoil the start.
        """
        lower = np.where(np.isclose(self.lower * self.unit, -unlimited), -np.inf, self.lower)
        upper = np.where(np.isclose(self.upper * self.unit, unlimited), np.inf, self.upper)
        rows = np.repeat(np.arange(len(self.row_lower)), self._row_weight)
        is_bounded = np.isfinite(lower) | np.isfinite(upper)
        columns = np.repeat(np.arange(len(lower)), (self._weight - 1) * is_bounded)
        bound_rows = sparse.eye_array(len(lower), format="csr")[columns]
        return (
            sparse.vstack([self.matrix[rows], bound_rows], format="csr"),
            np.append(self.row_lower[rows], lower[columns]),
            np.append(self.row_upper[rows], upper[columns]),
            lower,
            upper,
        )

    def _add_columns(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower = np.append(self.lower, lower)
        self.upper = np.append(self.upper, upper)
        self.columns = np.pad(self.columns, (0, len(lower)), constant_values=-1)

    def _add_totals_of_long_inequalities(self) -> None:
        """Each gets a column for its total, since a bound is cheaper to repeat."""
        needs_total = (np.diff(self.matrix.indptr) > _LONG) & (self.row_lower < self.row_upper)
        totals = -sparse.eye_array(len(needs_total), format="csc")[:, needs_total]
        self.matrix = sparse.hstack([self.matrix, totals.tocsr()], format="csr")
        self._add_columns(self.row_lower[needs_total], self.row_upper[needs_total])
        self.row_lower = np.where(needs_total, 0, self.row_lower)
        self.row_upper = np.where(needs_total, 0, self.row_upper)

    def _weigh_totals(self) -> None:
        """A column's size is its range. One without a range is as large as the inequalities it is in, or
        as the whole if it sums up a long row or many rows share it.
        """
        entries = self.matrix.tocoo()
        ranges = self.upper - self.lower
        is_open = np.isinf(ranges)
        uses = np.bincount(entries.col, minlength=len(ranges))
        is_in_long_row = np.diff(self.matrix.indptr)[entries.row] > _LONG
        is_only_use = uses[entries.col] == 1
        is_total = uses > _LONG
        is_total[entries.col[is_only_use & is_in_long_row]] = True
        size = np.where(is_open, is_total, ranges.clip(max=1)) / (_RANGES_PER_WEIGHT * self.small_unit)
        is_limit = (self.row_lower < self.row_upper)[entries.row]
        row = entries.row[is_limit]
        column = entries.col[is_limit]
        row_size = np.zeros(entries.shape[0])
        np.maximum.at(row_size, row, size[column])
        np.maximum.at(size, column, row_size[row] * is_open[column])
        np.maximum.at(row_size, row, size[column])
        repeats = (size - 1).clip(0).sum() + (row_size - 1).clip(0).sum()
        share = min(_MOST_REPEATS * len(size) / max(repeats, 1), 1)
        self._weight = (share * size).astype(int).clip(1)
        self._row_weight = (share * row_size).astype(int).clip(1)

    def _group(self) -> None:
        """Put the small problems one after the other, and sum each long row group by group.

        The factors of one group then fit the cache, and ordering them takes linear time.
        """
        height, width = self.matrix.shape
        entries = self.matrix.tocoo()
        is_long = np.diff(self.matrix.indptr)[entries.row] > _LONG
        is_inner = ~is_long & (np.bincount(entries.col)[entries.col] <= _LONG)
        links = entries.col[is_inner], width + entries.row[is_inner]
        graph = sparse.coo_array((entries.data[is_inner], links), (width + height, width + height))
        _, components = csgraph.connected_components(graph, directed=False)
        part = components[:width]
        row_part = components[width:]
        group = (np.bincount(part).cumsum() // _COLUMNS_IN_A_GROUP)[part]

        # Each long row gets a new column and a new row for its sum over each group.
        group_and_row = group[entries.col[is_long]] * height + entries.row[is_long]
        sums, number = np.unique(group_and_row, return_inverse=True)
        new = np.arange(len(sums))
        row = entries.row.copy()
        row[is_long] = height + number
        order = np.append(np.argsort(part, kind="stable"), len(part) + new)
        row_order = np.append(np.argsort(row_part, kind="stable"), len(row_part) + new)
        cells = (
            np.argsort(row_order)[np.concatenate([row, sums % height, height + new])],
            np.argsort(order)[np.concatenate([entries.col, width + new, width + new])],
        )
        data = np.concatenate([entries.data, np.repeat([1.0, -1.0], len(new))])
        self.matrix = sparse.csr_array((data, cells), (len(row_order), len(order)))
        self._add_columns(np.full(len(new), -np.inf), np.full(len(new), np.inf))
        self.lower = self.lower[order]
        self.upper = self.upper[order]
        self.columns = self.columns[order]
        self.rows = np.pad(self.rows, (0, len(new)), constant_values=-1)[row_order]
        self.row_lower = np.pad(self.row_lower, (0, len(new)))[row_order]
        self.row_upper = np.pad(self.row_upper, (0, len(new)))[row_order]
        self._weight = np.pad(self._weight, (0, len(new)), constant_values=1)[order]
        self._row_weight = np.pad(self._row_weight, (0, len(new)), constant_values=1)[row_order]
