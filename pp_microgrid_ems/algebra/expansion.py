"""Pyomo expressions multiplied out into polynomials."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr

from .polynomials import Polynomials

# The coefficient of each monomial, which is the sorted numbers of its factors.
_Terms = dict[tuple[int, ...], float]
# Terms that cancel, as in 1 + a + a², leave this much of their size behind as rounding.
_ROUNDING = 1e-14
_SYMBOL = VarData, ParamData
_NUMBER = float, int
_SUM = numeric_expr.SumExpression, numeric_expr.NPV_SumExpression


class Expander:
    """Expands expressions in the given variables and parameters, which are numbered in order."""

    def __init__(self, symbols: Sequence[Any]) -> None:
        self._symbol_count = len(symbols)
        self._symbols = dict(zip(map(id, symbols), zip(range(len(symbols))), strict=True))
        # A symbol to a power other than 2 is a factor of its own, numbered after the symbols.
        self._raised: dict[tuple[int, float], int] = {}
        # The factors of products by their `id`, since a voltage or a current is one in many.
        self._known: dict[int, _Terms] = {}

    def polynomials(self, differences: Sequence[tuple[Any, Any]]) -> Polynomials:
        """One polynomial for each pair: the first expression less the second."""
        self._known = {}
        expanded: list[_Terms] = []
        for first, second in differences:
            terms: _Terms = {}
            self._add(first, 1.0, terms)
            self._add(second, -1.0, terms)
            expanded.append(terms)

        monomials = list(chain.from_iterable(expanded))
        degrees = np.fromiter(map(len, monomials), int)
        # Shorter monomials are padded with the factor -1, which is the last one: a symbol to the power 0.
        factors = np.full((len(monomials), degrees.max(initial=1)), -1)
        factors[np.arange(factors.shape[1]) < degrees[:, None]] = np.fromiter(
            chain.from_iterable(monomials), int
        )
        raised_symbols, raised_powers = zip(*self._raised, (0, 0.0), strict=True)
        return Polynomials(
            count=len(expanded),
            symbol_count=self._symbol_count,
            owners=np.repeat(np.arange(len(expanded)), np.fromiter(map(len, expanded), int)),
            coefficients=np.fromiter(chain.from_iterable(map(dict.values, expanded)), float),
            symbols=np.append(np.arange(self._symbol_count), raised_symbols).astype(np.int32)[factors],
            powers=np.append(np.ones(self._symbol_count), raised_powers).astype(np.float32)[factors],
        )

    def _add(self, node: Any, factor: float, total: _Terms) -> None:
        """Add the node times the factor to the total. The most common kinds of node come first."""
        if isinstance(node, _SYMBOL):
            _add_term(self._symbols[id(node)], factor, total)
        elif isinstance(node, _NUMBER):
            if node:
                _add_term((), factor * node, total)
        elif isinstance(node, numeric_expr.ProductExpression):
            left, right = node.args
            if isinstance(left, _NUMBER):
                self._add(right, factor * left, total)
            elif isinstance(right, _NUMBER):
                self._add(left, factor * right, total)
            else:
                _add_product(self._expand(left), self._expand(right), factor, total)
        elif isinstance(node, _SUM):
            for argument in node.args:
                self._add(argument, factor, total)
        elif isinstance(node, numeric_expr.NegationExpression):
            self._add(node.args[0], -factor, total)
        elif isinstance(node, numeric_expr.DivisionExpression):
            numerator, denominator = node.args
            _add_product(self._expand(numerator), self._power(denominator, -1), factor, total)
        elif isinstance(node, numeric_expr.PowExpression):
            base, exponent = node.args
            if exponent == 2:
                _add_product(self._expand(base), self._expand(base), factor, total)
            else:
                _add_product(self._power(base, exponent), {(): 1.0}, factor, total)
        elif node.is_named_expression_type():
            self._add(node.expr, factor, total)
        elif node.is_constant():
            self._add(float(node.value), factor, total)
        else:
            raise TypeError(f"{node} is not a sum of products of powers")

    def _expand(self, node: Any) -> _Terms:
        terms = self._known.get(id(node))
        if terms is None:
            terms = {}
            self._add(node, 1.0, terms)
            self._known[id(node)] = terms
        return terms

    def _power(self, base: Any, exponent: float) -> _Terms:
        """Of a number, or of a single variable or parameter."""
        terms = self._expand(base)
        if set(terms) == {()}:
            return {(): terms[()] ** exponent}
        (symbol,) = self._symbols[id(base)]
        factor = self._raised.setdefault((symbol, exponent), self._symbol_count + len(self._raised))
        return {(factor,): 1.0}


def _add_term(monomial: tuple[int, ...], value: float, total: _Terms) -> None:
    if monomial not in total:
        if value:
            total[monomial] = value
    elif abs(new := total[monomial] + value) > _ROUNDING * abs(value):
        total[monomial] = new
    else:
        del total[monomial]


def _add_product(left: _Terms, right: _Terms, factor: float, total: _Terms) -> None:
    for monomial, value in left.items():
        for other, other_value in right.items():
            _add_term(tuple(sorted(monomial + other)), factor * value * other_value, total)
