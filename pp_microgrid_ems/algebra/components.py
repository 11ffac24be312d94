"""Pyomo components that create a member only when it is asked for.

The members that no one has asked for are stated through templates, when the model is compiled.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.param import IndexedParam
from pyomo.core.base.var import IndexedVar

from .templates import Case, Members, Template, cases

Rule = Callable[..., Any]
Sets = tuple[Collection[Any], ...]


def as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)


class OnDemand:
    """Its indices are all combinations of some sets, each of whole numbers or of tuples of them."""

    _data: dict[Any, Any]
    index_set: Callable[[], Any]
    parent_block: Callable[[], Any]

    def __init__(self, sets: Sets, rule: Rule | None, **options: Any) -> None:
        super().__init__(*sets, **options)
        self._sets = [np.array(list(members)).reshape(len(members), -1) for members in sets]
        self._template_rule = rule

    def __len__(self) -> int:
        return math.prod(map(len, self._sets))

    def __contains__(self, index: Any) -> bool:
        return index in self.index_set()

    def __getitem__(self, index: Any) -> Any:
        try:
            return self._data[index]
        except KeyError:
            pass
        except TypeError:
            if any(isinstance(part, Template) for part in as_tuple(index)):
                return self._for_template(as_tuple(index))
        return super().__getitem__(index)  # type: ignore[misc]

    def _for_template(self, index: tuple[Any, ...]) -> Any:
        return Members(self, self._positions([getattr(part, "values", part) for part in index]))

    @cached_property
    def indices(self) -> np.ndarray:
        """(member, part of the index)"""
        picks = np.indices(list(map(len, self._sets))).reshape(len(self._sets), -1)
        return np.hstack([members[pick] for members, pick in zip(self._sets, picks, strict=True)])

    @cached_property
    def _position_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest value of each part of the index, and the positions by the index counted from there."""
        lowest = self.indices.min(axis=0)
        table = np.full(self.indices.max(axis=0) - lowest + 1, -1)
        table[tuple((self.indices - lowest).T)] = np.arange(len(self))
        return lowest, table

    def _positions(self, index: Any) -> np.ndarray:
        lowest, table = self._position_table
        counted = [part - low for part, low in zip(index, lowest.tolist(), strict=True)]
        positions = table.take(np.ravel_multi_index(counted, table.shape))
        if positions.min() < 0:
            raise KeyError(index)
        return positions

    def created(self) -> dict[int, Any]:
        """The members that have been asked for, by their positions."""
        if not self._data:
            return {}
        positions = self._positions(np.array(list(self._data)).reshape(len(self._data), -1).T)
        return dict(zip(positions.tolist(), self._data.values(), strict=True))

    def stated(self, read: Callable[[Any], Any]) -> list[Case]:
        """What is `read` from the created members, and what the rule returns for the others."""
        assert self._template_rule is not None
        created = self.created()
        others = np.delete(np.arange(len(self)), list(created))
        found: list[Case] = [(position, read(member)) for position, member in created.items()]
        return found + cases(partial(self._template_rule, self.parent_block()), self.indices, others)


class ParameterOnDemand(OnDemand, IndexedParam):
    pass


class VariableOnDemand(OnDemand, IndexedVar):
    """Its rule gives the bounds."""


class _ByRule(OnDemand):
    _setitem_when_not_present: Rule

    def _by_rule(self, index: Any) -> Any:
        assert self._template_rule is not None
        return self._template_rule(self.parent_block(), *as_tuple(index))

    def _getitem_when_not_present(self, index: Any) -> Any:
        return self._setitem_when_not_present(index, self._by_rule(index))

    _for_template = _by_rule


class ConstraintOnDemand(_ByRule, IndexedConstraint):
    pass


class ExpressionOnDemand(_ByRule, IndexedExpression):
    pass
