"""Numbers for the members of a Pyomo model's components."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .components import OnDemand
from .templates import Case


class Numbering:
    """The members of some Pyomo components, numbered in order. It is needed only to compile a model."""

    def __init__(self, components: Iterable[Any]) -> None:
        self.components = {component.name: component for component in components}
        # Either a list, or an array (member, part of the index).
        self.indices: dict[str, Any] = {}
        self.first: dict[str, int] = {}
        self.count = 0
        for name, component in self.components.items():
            self.indices[name] = component.indices if isinstance(component, OnDemand) else list(component)
            self.first[name] = self.count
            self.count += len(self.indices[name])

    def shape(self, name: str) -> tuple[int, ...]:
        component = self.components[name]
        shape = tuple(map(len, component.index_set().subsets())) if component.dim() else ()
        count = len(self.indices[name])
        return shape if math.prod(shape) == count else (count,)

    def numbers(self) -> dict[str, np.ndarray]:
        return {
            name: np.arange(first, first + len(self.indices[name])).reshape(self.shape(name))
            for name, first in self.first.items()
        }

    def created_in(self, name: str) -> Iterable[tuple[int, Any]]:
        """The members that exist as Pyomo objects, with their positions in the component."""
        component = self.components[name]
        if isinstance(component, OnDemand):
            return component.created().items()
        return enumerate(map(component.__getitem__, self.indices[name]))

    def created(self) -> dict[int, Any]:
        return {
            first + k: member for name, first in self.first.items() for k, member in self.created_in(name)
        }

    def stated_in(self, name: str, read: Callable[[Any], Any]) -> list[Case]:
        """What is `read` from each member, or what the component's rule gives in its place."""
        component = self.components[name]
        if isinstance(component, OnDemand):
            return component.stated(read)
        return [(k, read(member)) for k, member in self.created_in(name)]

    def stated(self, read: Callable[[Any], Any]) -> list[Case]:
        return [
            (first + k, value)
            for name, first in self.first.items()
            for k, value in self.stated_in(name, read)
        ]
