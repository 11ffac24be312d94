"""Pyomo expressions multiplied out into polynomials."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr

from .polynomials import Polynomials

# The coefficient of each monomial, which is the sorted numbers of its factors.
_Terms = dict[tuple[int, ...], float]
# Terms that cancel, as in 1 + a + a², leave this much of their size behind as rounding.
_ROUNDING = 1e-14


class Expander:
    """Expands expressions in the given variables and parameters, which are numbered in order."""

    def __init__(self, symbols: Sequence[Any]) -> None:
        self._symbol_count = len(symbols)
        self._symbols: dict[int, _Terms] = {
            id(symbol): {(number,): 1.0} for number, symbol in enumerate(symbols)
        }
        # A symbol to a power other than 2 is a factor of its own, numbered after the symbols.
        self._raised: dict[tuple[int, float], int] = {}
        self._known: dict[int, _Terms] = {}

    def polynomials(self, differences: Sequence[tuple[Any, Any]]) -> Polynomials:
        """One polynomial for each pair: the first expression less the second."""
        self._known = dict(self._symbols)
        expanded = [self._difference(first, second) for first, second in differences]
        monomials = [monomial for terms in expanded for monomial in terms]
        degree = max([1, *map(len, monomials)])
        # Shorter monomials are padded with the factor -1, which is the last one: a symbol to the power 0.
        padded = [monomial + (-1,) * (degree - len(monomial)) for monomial in monomials]
        factors = np.array(padded, np.int32).reshape(-1, degree)
        first_powers = [(symbol, 1) for symbol in range(self._symbol_count)]
        factor_symbols, factor_powers = np.array([*first_powers, *self._raised, (0, 0)], float).T
        return Polynomials(
            count=len(expanded),
            symbol_count=self._symbol_count,
            owners=np.repeat(np.arange(len(expanded)), [len(terms) for terms in expanded]),
            coefficients=np.array([value for terms in expanded for value in terms.values()], float),
            symbols=factor_symbols.astype(np.int32)[factors],
            powers=factor_powers.astype(np.float32)[factors],
        )

    def _difference(self, first: Any, second: Any) -> _Terms:
        return _sum([self._expand(first), _scaled(self._expand(second), -1.0)])

    def _expand(self, node: Any) -> _Terms:
        terms = self._known.get(id(node))
        if terms is not None:
            return terms
        if isinstance(node, int | float):
            return {(): float(node)} if node else {}
        if isinstance(node, numeric_expr.ProductExpression):
            left, right = node.args
            terms = _product(self._expand(left), self._expand(right))
        elif isinstance(node, numeric_expr.SumExpression | numeric_expr.NPV_SumExpression):
            terms = _sum([self._expand(argument) for argument in node.args])
        elif isinstance(node, numeric_expr.NegationExpression):
            terms = _scaled(self._expand(node.args[0]), -1.0)
        elif isinstance(node, numeric_expr.DivisionExpression):
            numerator, denominator = node.args
            terms = _product(self._expand(numerator), self._power(denominator, -1))
        elif isinstance(node, numeric_expr.PowExpression):
            base, exponent = node.args
            terms = self._power(base, exponent)
        elif node.is_named_expression_type():
            terms = self._expand(node.expr)
        elif node.is_constant():
            terms = {(): float(node.value)} if node.value else {}
        else:
            raise TypeError(f"{node} is not a sum of products of powers")
        self._known[id(node)] = terms
        return terms

    def _power(self, base: Any, exponent: float) -> _Terms:
        terms = self._expand(base)
        if exponent == 2:
            return _product(terms, terms)
        if set(terms) == {()}:
            return {(): terms[()] ** exponent}
        # Any other power must be that of a single variable or parameter.
        (monomial,) = self._symbols[id(base)]
        (symbol,) = monomial
        factor = self._raised.setdefault((symbol, exponent), self._symbol_count + len(self._raised))
        return {(factor,): 1.0}


def _scaled(terms: _Terms, factor: float) -> _Terms:
    return {monomial: value * factor for monomial, value in terms.items()}


def _sum(parts: list[_Terms]) -> _Terms:
    total = dict(parts[0]) if parts else {}
    for part in parts[1:]:
        for monomial, value in part.items():
            new = total.get(monomial, 0.0) + value
            if abs(new) > _ROUNDING * abs(value):
                total[monomial] = new
            else:
                total.pop(monomial, None)
    return total


def _product(left: _Terms, right: _Terms) -> _Terms:
    if len(left) > len(right):
        left, right = right, left
    parts = []
    for monomial, value in left.items():
        if monomial:
            parts.append({tuple(sorted(monomial + other)): value * factor for other, factor in right.items()})
        else:
            parts.append(_scaled(right, value))
    return parts[0] if len(parts) == 1 else _sum(parts)
