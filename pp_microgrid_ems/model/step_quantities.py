"""One step as a device's cost sees it: as Pyomo expressions in a plan, and as numbers in the plant."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..algebra.modelling import Block, Expr, parameter
from ..algebra.templates import Lookup
from ..inputs.tables import Table
from .dispatch import Dispatch
from .operating_point import OperatingPoint
from .state import Figures


class StepQuantities(ABC):
    """Each array has a value for each of the device's rows. Combine them by +, - and * alone."""

    hours: float
    co2_eur_per_kg: float

    @property
    @abstractmethod
    def output_mw(self) -> np.ndarray:
        """In the table's own sign."""

    @property
    @abstractmethod
    def forward_mw(self) -> np.ndarray:
        """The positive part of the output: a storage unit's charge, or the import."""

    @property
    @abstractmethod
    def backward_mw(self) -> np.ndarray:
        """The size of the negative part: a storage unit's discharge, or the export."""

    @property
    @abstractmethod
    def on(self) -> np.ndarray:
        """1 while the unit runs, and 0 otherwise."""

    @abstractmethod
    def value(self, column: str) -> np.ndarray:
        """A column of the device's table, which may follow a profile."""

    @abstractmethod
    def own(self, name: str) -> np.ndarray:
        """A quantity that `add_dispatch` puts on the block by step and row, and that `account` returns."""


_ARITHMETIC: dict[np.ufunc, Callable[..., Expr]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.negative: operator.neg,
}


class _ByRow(np.lib.mixins.NDArrayOperatorsMixin):
    """An array of Pyomo expressions. Each is made only when it is asked for, so the row may be a template."""

    def __init__(self, count: int, of_row: Callable[[Any], Expr]) -> None:
        self._count = count
        self._of_row = of_row

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: Any) -> Expr:
        return self._of_row(row)

    def __iter__(self) -> Iterator[Expr]:
        return map(self._of_row, range(self._count))

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return np.fromiter(self, object, self._count)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if ufunc not in _ARITHMETIC or method != "__call__":
            return getattr(ufunc, method)(*map(np.asarray, operands))
        columns = [one if isinstance(one, _ByRow) else Lookup(np.full(self._count, one)) for one in operands]
        return _ByRow(self._count, lambda row: _ARITHMETIC[ufunc](*(column[row] for column in columns)))


class PlannedStep(StepQuantities):
    """`profiled` collects the columns for which the block has got a parameter."""

    def __init__(
        self, dispatch: Dispatch, block: Block, rows: Table, numbers: np.ndarray, t: int, profiled: set[str]
    ) -> None:
        self.hours = dispatch.hours(t)
        self.co2_eur_per_kg = dispatch.settings.co2_eur_per_t / 1000
        self._dispatch = dispatch
        self._block = block
        self._rows = range(len(rows))
        self._numbers = numbers
        self._t = t
        self._profiled = profiled

    def _of_units(self, term: Callable[[int, int], Expr]) -> Any:
        units = Lookup(self._numbers)
        return _ByRow(len(self._numbers), lambda row: term(self._t, units[row]))

    @property
    def output_mw(self) -> np.ndarray:
        return self._of_units(self._dispatch.output)

    @property
    def forward_mw(self) -> np.ndarray:
        return self._of_units(self._dispatch.forward)

    @property
    def backward_mw(self) -> np.ndarray:
        return self._of_units(self._dispatch.backward)

    @property
    def on(self) -> np.ndarray:
        return self._of_units(self._dispatch.on)

    def value(self, column: str) -> np.ndarray:
        if column not in self._profiled:
            self._profiled.add(column)
            self._block.add_component(column, parameter(self._dispatch.steps, self._rows))
        return self.own(column)

    def own(self, name: str) -> Any:
        component = self._block.component(name)
        if component is not None:
            return _ByRow(len(self._rows), lambda row: component[self._t, row])
        if self._dispatch.tracks_energy:
            raise LookupError(f'add_dispatch of "{self._block.name}" states no "{name}", which its cost uses')
        return np.zeros(len(self._rows))


class ActualStep(StepQuantities):
    """`figures` is what the device's `account` returned. A single instant has none."""

    def __init__(
        self, point: OperatingPoint, rows: Table, numbers: np.ndarray, hours: float, figures: Figures | None
    ) -> None:
        self.hours = hours
        self.co2_eur_per_kg = point.limits.costs.fuel.co2_eur_per_kg
        self._point = point
        self._rows = rows
        self._numbers = numbers
        self._figures = figures

    @property
    def output_mw(self) -> np.ndarray:
        return self._point.output_mw[..., self._numbers]

    @property
    def forward_mw(self) -> np.ndarray:
        return np.maximum(self.output_mw, 0)

    @property
    def backward_mw(self) -> np.ndarray:
        return np.maximum(-self.output_mw, 0)

    @property
    def on(self) -> np.ndarray:
        return self._point.running[..., self._numbers].astype(float)

    def value(self, column: str) -> np.ndarray:
        return self._point.limits.values(self._rows, column)[self._point.step]

    def own(self, name: str) -> np.ndarray:
        if self._figures is None:
            return np.zeros(len(self._rows))
        if name not in self._figures:
            raise LookupError(f'account returns no "{name}" for {self._rows.name}, which its cost uses')
        return self._figures[name]
