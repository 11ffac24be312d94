"""Pyomo expressions multiplied out into polynomials."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr

from .numbering import Numbering
from .polynomials import Polynomials
from .templates import Case, Coefficients, Members, Spread, Template

# The coefficient of each monomial, which is the sorted numbers of its factors.
_Terms = dict[tuple[int, ...], float]
# Terms that cancel, as in 1 + a + a², leave this much of their size behind as rounding.
_ROUNDING = 1e-14
_SYMBOL = VarData, ParamData
_TEMPLATE = Coefficients, Members, Spread
_NUMBER = float, int
_SUM = numeric_expr.SumExpression, numeric_expr.NPV_SumExpression


class Expander:
    """Expands expressions in symbols: the variables, and then the parameters."""

    def __init__(self, variables: Numbering, parameters: Numbering) -> None:
        self._symbol_count = variables.count + parameters.count
        # By `id`: the number of each member that exists, and that of each component's first member.
        self._symbols: dict[int, int] = {}
        self._first_symbols: dict[int, int] = {}
        for kind, start in ((variables, 0), (parameters, variables.count)):
            self._symbols |= {id(member): start + k for k, member in kind.created().items()}
            self._first_symbols |= {id(kind.components[name]): start + k for name, k in kind.first.items()}
        # A symbol to a power other than 2 is a factor of its own, numbered after the symbols.
        self._raised: dict[tuple[int, float], int] = {}
        # A factor that differs from index to index, with its power. These are numbered -2, -3 and so on.
        self._templates: list[tuple[Any, float]] = []
        # The factors of products by their `id`, since a voltage or a current is one in many.
        self._known: dict[int, _Terms] = {}

    def polynomials(self, count: int, differences: Sequence[Case]) -> Polynomials:
        """Each case has the numbers of its polynomials, and two expressions: the first less the second."""
        self._known = {}
        owners: list[int] = []
        expanded: list[_Terms] = []
        for owner, (first, second) in differences:
            terms: _Terms = {}
            self._add(first, 1.0, terms)
            self._add(second, -1.0, terms)
            if not isinstance(owner, int):
                spread = self._template(Spread(owner))
                terms = {spread + monomial: value for monomial, value in terms.items()}
                owner = 0
            owners.append(owner)
            expanded.append(terms)

        monomials = list(chain.from_iterable(expanded))
        degrees = np.fromiter(map(len, monomials), int)
        # Shorter monomials are padded with the factor -1, which is the last one: a symbol to the power 0.
        factors = np.full((len(monomials), degrees.max(initial=1)), -1)
        factors[np.arange(factors.shape[1]) < degrees[:, None]] = np.fromiter(
            chain.from_iterable(monomials), int
        )
        raised_symbols, raised_powers = zip(*self._raised, (0, 0.0), strict=True)
        plain = factors.clip(-1)
        found = Polynomials(
            count=count,
            symbol_count=self._symbol_count,
            owners=np.repeat(np.array(owners, int), np.fromiter(map(len, expanded), int)),
            coefficients=np.fromiter(chain.from_iterable(map(dict.values, expanded)), float),
            symbols=np.append(np.arange(self._symbol_count), raised_symbols).astype(np.int32)[plain],
            powers=np.append(np.ones(self._symbol_count), raised_powers).astype(np.float32)[plain],
        )
        return self._for_each_index(found, factors) if factors.min(initial=0) < -1 else found

    def _for_each_index(self, found: Polynomials, factors: np.ndarray) -> Polynomials:
        """Each term with a template among its `factors` becomes one term for each index."""
        places = [(k, slot, *self._templates[-2 - factors[k, slot]]) for k, slot in np.argwhere(factors < -1)]
        spreads = [(k, node) for k, _, node, _ in places if isinstance(node, Spread)]
        if [k for k, _ in spreads] != sorted({k for k, *_ in places}):
            raise TypeError("total_over is within a rule that gets templates, or multiplies another")
        counts = np.ones(len(factors), int)
        for k, spread in spreads:
            counts[k] = len(spread.rows)

        # The other templates leave no factor behind, so the symbols move up into their slots.
        is_symbol = factors >= 0
        for k, slot, node, _ in places:
            is_symbol[k, slot] = isinstance(node, Members)
        new_slot = is_symbol.cumsum(axis=1) - 1
        order = np.argsort(~is_symbol, axis=1, kind="stable")[:, : max(new_slot.max(), 0) + 1]
        symbols = np.take_along_axis(found.symbols, order, axis=1).repeat(counts, axis=0)
        powers = np.take_along_axis(found.powers, order, axis=1).repeat(counts, axis=0)
        owners = found.owners.repeat(counts)
        coefficients = found.coefficients.repeat(counts)

        ends = np.cumsum(counts)
        for k, slot, node, power in places:
            terms = slice(ends[k] - counts[k], ends[k])
            if isinstance(node, Spread):
                owners[terms] += node.rows
            elif isinstance(node, Coefficients):
                coefficients[terms] *= node.values.astype(float) ** power
            else:
                symbols[terms, new_slot[k, slot]] = self._first_symbols[id(node.component)] + node.positions
                powers[terms, new_slot[k, slot]] = power
        kept = np.flatnonzero(coefficients)
        parts = (part.take(kept, axis=0) for part in (owners, coefficients, symbols, powers))
        return Polynomials(found.count, found.symbol_count, *parts)

    def _template(self, node: Any, power: float = 1.0) -> tuple[int]:
        self._templates.append((node, power))
        return (-1 - len(self._templates),)

    def _add(self, node: Any, factor: float, total: _Terms) -> None:
        """Add the node times the factor to the total. The most common kinds of node come first."""
        if isinstance(node, _SYMBOL):
            _add_term((self._symbols[id(node)],), factor, total)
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
        elif isinstance(node, _TEMPLATE):
            _add_term(self._template(node), factor, total)
        elif isinstance(node, Template):
            self._add(node.as_numeric(), factor, total)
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
        if isinstance(base, Coefficients | Members):
            return {self._template(base, exponent): 1.0}
        symbol = self._symbols[id(base)]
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
