"""One call of a Pyomo rule for many indices.

A rule is written for one index. Given a `Template` for each part of the index, it returns one
expression that stands for all. Where the rule branches, the indices are divided, and it is called
again for each branch. A rule that cannot take templates is called index by index.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

# For fewer indices, a call for each is quicker.
FEWEST_INDICES = 32

# The position of one index or those of several, and what a rule returned for them.
Case = tuple[int | np.ndarray, Any]


@dataclass(eq=False)
class Coefficients(NumericValue):
    """In an expression: a number for each index."""

    values: np.ndarray


@dataclass(eq=False)
class Members(NumericValue):
    """In an expression: a member of a variable or a parameter for each index, by its position there."""

    component: Any
    positions: np.ndarray

    def is_potentially_variable(self) -> bool:
        return True


@dataclass(eq=False)
class Spread(NumericValue):
    """In an expression: makes a term for each index of what it multiplies, so many rows further down."""

    rows: np.ndarray


class _Branches(Exception):
    """The rule does not treat all indices alike. It treats those alike that have the same `branch`."""

    def __init__(self, branch: np.ndarray) -> None:
        self.branch = branch


def _common(values: np.ndarray) -> Any:
    if (values != values[0]).any():
        raise _Branches(values)
    return values[0].item()


def _for_each(operation: Callable[[Any, Any], Any], is_reflected: bool = False) -> Any:
    def apply(template: Template, other: Any) -> Any:
        if not isinstance(other, Template | Real):
            return NotImplemented
        operands = template.values, other.values if isinstance(other, Template) else other
        return Template(operation(*(operands[::-1] if is_reflected else operands)))

    return apply


class Template:
    """A number for each index, which a rule uses like a single number."""

    # This makes numpy's numbers leave the arithmetic to the methods below.
    __array_ufunc__ = None

    def __init__(self, values: np.ndarray) -> None:
        # Two numpy booleans would add up to 1.
        self.values = values.astype(int) if values.dtype == bool else values

    __add__ = __radd__ = _for_each(operator.add)
    __mul__ = __rmul__ = _for_each(operator.mul)
    __sub__ = _for_each(operator.sub)
    __rsub__ = _for_each(operator.sub, is_reflected=True)
    __truediv__ = _for_each(operator.truediv)
    __rtruediv__ = _for_each(operator.truediv, is_reflected=True)
    __eq__ = _for_each(operator.eq)
    __ne__ = _for_each(operator.ne)
    __lt__ = _for_each(operator.lt)
    __le__ = _for_each(operator.le)
    __gt__ = _for_each(operator.gt)
    __ge__ = _for_each(operator.ge)

    def __neg__(self) -> Template:
        return Template(-self.values)

    def __bool__(self) -> bool:
        return _common(self.values != 0)

    # Pyomo asks these two when a template meets one of its expressions.
    def is_numeric_type(self) -> bool:
        return False

    def as_numeric(self) -> Coefficients:
        return Coefficients(self.values)


class Lookup:
    """A list of numbers that a template can index too."""

    def __init__(self, numbers: Sequence[float] | np.ndarray) -> None:
        self._array = np.asarray(numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Template):
            return Template(self._array[index.values])
        return self._array.item(index)


class Groups(list[list[Any]]):
    """A list of lists of whole numbers that a template can index too. Groups of one length are one branch."""

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, Template):
            return super().__getitem__(index)
        lengths, starts, flat = self._arrays
        return [Template(flat[starts[index.values] + k]) for k in range(_common(lengths[index.values]))]

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        lengths = np.fromiter(map(len, self), int)
        return lengths, np.cumsum(lengths) - lengths, np.fromiter(chain.from_iterable(self), int)


def cases(rule: Callable[..., Any], indices: np.ndarray, positions: np.ndarray) -> list[Case]:
    """What the rule returns for the `indices`, (index, part), at these positions."""
    if len(positions) >= FEWEST_INDICES:
        try:
            with np.errstate(all="raise"):
                return [(positions, rule(*map(Template, indices[positions].T)))]
        except _Branches as found:
            branches = [positions[found.branch == branch] for branch in np.unique(found.branch)]
        except Exception:
            # If the rule itself is at fault, the calls below raise the error again.
            branches = []
        if branches:
            return [case for branch in branches for case in cases(rule, indices, branch)]
    return [
        (k, rule(*index)) for k, index in zip(positions.tolist(), indices[positions].tolist(), strict=True)
    ]
