"""Many sums of monomials, evaluated and differentiated together with numpy.

Powers may be negative or fractional. The derivative of such a sum is another, so one evaluator
serves rows, Jacobians and Hessians.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Polynomials:
    """Term k adds `coefficients[k] * prod(z[symbols[k]] ** powers[k])` to polynomial `owners[k]`."""

    count: int
    symbol_count: int
    owners: np.ndarray
    coefficients: np.ndarray
    symbols: np.ndarray
    powers: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The values, (copies, count), at the points `z`, (copies, symbol_count)."""
        raised, powers, factors, matrix = self._evaluation
        # The table has a row for each symbol, then for each power of one, and last a row of ones.
        table = np.empty((self.symbol_count + len(raised) + 1, len(z)))
        table[: self.symbol_count] = z.T
        table[-1] = 1.0
        with np.errstate(all="ignore"):
            table[self.symbol_count : -1] = table.take(raised, axis=0) ** powers
            monomials = table.take(factors[0], axis=0)
            for factor in factors[1:]:
                monomials[: len(factor)] *= table.take(factor, axis=0)
        return (matrix @ monomials).T

    def derivatives(self, variable_count: int) -> tuple[np.ndarray, np.ndarray, Polynomials]:
        """The Jacobian by the first symbols: the rows, columns and polynomials of its nonzero entries."""
        term, slot = np.nonzero((self.symbols < variable_count) & (self.powers != 0))
        width = max(variable_count, 1)
        # An entry of the Jacobian is numbered row by row.
        entry_of_term = self.owners[term] * width + self.symbols[term, slot]
        entries, owners = np.unique(entry_of_term, return_inverse=True)
        powers = self.powers[term]
        powers[np.arange(len(term)), slot] -= 1
        coefficients = self.coefficients[term] * self.powers[term, slot]
        derived = Polynomials(
            len(entries), self.symbol_count, owners, coefficients, self.symbols[term], powers
        )
        return entries // width, entries % width, derived

    def select(self, keep: np.ndarray) -> Polynomials:
        terms = keep[self.owners]
        owners = (np.cumsum(keep) - 1)[self.owners[terms]]
        return Polynomials(
            count=int(keep.sum()),
            symbol_count=self.symbol_count,
            owners=owners,
            coefficients=self.coefficients[terms],
            symbols=self.symbols[terms],
            powers=self.powers[terms],
        )

    def constant_in(self, variable_count: int) -> Polynomials:
        """The terms that have none of the first symbols."""
        terms = ~((self.symbols < variable_count) & (self.powers != 0)).any(axis=1)
        parts = (part[terms] for part in (self.owners, self.coefficients, self.symbols, self.powers))
        return Polynomials(self.count, self.symbol_count, *parts)

    def weighted_sum(self) -> Polynomials:
        """The sum of all, each times a new symbol of its own."""
        symbols = np.column_stack([self.symbols, self.symbol_count + self.owners])
        powers = np.column_stack([self.powers, np.ones(len(self.owners), self.powers.dtype)])
        owners = np.zeros_like(self.owners)
        return Polynomials(1, self.symbol_count + self.count, owners, self.coefficients, symbols, powers)

    def linear_in(self, variable_count: int) -> np.ndarray:
        """Which polynomials are linear in the first symbols."""
        powers = self.powers * (self.symbols < variable_count)
        is_product = np.count_nonzero(powers, axis=1) > 1
        is_raised = ((powers != 0) & (powers != 1)).any(axis=1)
        return np.bincount(self.owners[is_product | is_raised], minlength=self.count) == 0

    @cached_property
    def _evaluation(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], sparse.csr_array]:
        """Each distinct power and monomial is computed once; a sparse matrix then sums them."""
        is_raised = (self.powers != 0) & (self.powers != 1)
        # A symbol and its power are packed into one complex number, so that `unique` can sort the pairs.
        pairs = self.symbols[is_raised] + 1j * self.powers[is_raised]
        raised, which = np.unique(pairs, return_inverse=True)
        row_of_ones = self.symbol_count + len(raised)
        factors = np.where(self.powers == 0, row_of_ones, self.symbols)
        factors[is_raised] = self.symbol_count + which
        factors.sort(axis=1)

        # Monomials with most factors come first, so that later factors act on a leading slice.
        sort_key = np.count_nonzero(factors == row_of_ones, axis=1)
        for column in factors.T:
            if (int(sort_key.max(initial=0)) + 1) * (row_of_ones + 1) > np.iinfo(sort_key.dtype).max:
                sort_key = np.unique(sort_key, return_inverse=True)[1]
            sort_key = sort_key * (row_of_ones + 1) + column
        distinct, monomial = np.unique(sort_key, return_inverse=True)
        term_of = np.empty(len(distinct), int)
        term_of[monomial] = np.arange(len(monomial))
        columns = factors.take(term_of, axis=0).T
        slices = [np.ascontiguousarray(columns[0])]
        for column in columns[1:]:
            is_factor = column != row_of_ones
            if is_factor.any():
                slices.append(column[is_factor])
        matrix = sparse.csr_array((self.coefficients, (self.owners, monomial)), (self.count, len(distinct)))
        return raised.real.astype(int), raised.imag[:, None], slices, matrix
