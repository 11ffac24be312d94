"""Running costs, from `poly_cost` and `pwl_cost`."""

from __future__ import annotations

import ast
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, parameter, total
from ..data.errors import Finding
from ..inputs.tables import Column, Tables, Varies, planning
from ..inputs.values import Values
from .fuel import Fuel

_COEFFICIENTS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_ELEMENT = Column("element", required=True), Column("et", "", required=True)
COLUMNS = {
    "poly_cost": planning(
        *_ELEMENT,
        Column("cp0_eur", 0.0, varies=Varies.BY_PROFILE),
        Column("cp1_eur_per_mw", 0.0, varies=Varies.BY_PROFILE),
        Column("cq0_eur", 0.0, varies=Varies.BY_PROFILE),
        Column("cq1_eur_per_mvar", 0.0, varies=Varies.BY_PROFILE),
        Column("cp2_eur_per_mw2", 0.0, low=0),
        Column("cq2_eur_per_mvar2", 0.0, low=0),
    ),
    "pwl_cost": planning(
        *_ELEMENT, Column("power_type", "p", choices=("p", "q")), Column("points", "", required=True)
    ),
}


def _lines(points: Any) -> np.ndarray | None:
    """The intercept and slope of each segment, or None if the points cannot be read.

    As in pandapower, the first segment runs through the origin.
    """
    try:
        # A net from Excel has them as text.
        if isinstance(points, str):
            points = ast.literal_eval(points)
        start, end, slope = np.array(points, float).reshape(-1, 3).T
    except (TypeError, ValueError, SyntaxError):
        return None
    if not len(start) or not np.isfinite([start, slope]).all():
        return None
    if not (end >= start).all() or not np.allclose(start[1:], end[:-1]):
        return None
    intercept = np.append(0, np.cumsum(-np.diff(slope) * start[1:]))
    return np.column_stack([intercept, slope])


class CostCurves:
    """The cost per hour of each unit's active ("p") or reactive ("q") power.

    `keys` has the table and the index of each unit. `added` is a further constant and linear cost for each.
    """

    def __init__(
        self,
        tables: Tables,
        keys: Sequence[tuple[str, int]],
        power: str,
        profiled: Values,
        added: np.ndarray | None = None,
    ) -> None:
        self.tables = tables
        self._added = np.zeros((2, len(keys))) if added is None else added
        self._count = len(keys)
        self._names = _COEFFICIENTS[power]
        poly = tables["poly_cost"]
        unit_of = {key: unit for unit, key in enumerate(keys)}
        # Members that stand alone each have a copy of the tie, and so of its costs.
        self._original = np.array([unit_of[key] for key in keys], int)
        # For each row of a cost table, the number of its unit or -1.
        self._unit_of_row: dict[str, np.ndarray] = {}
        for name in ("poly_cost", "pwl_cost"):
            elements = zip(tables[name]["et"], tables[name]["element"], strict=True)
            self._unit_of_row[name] = np.array([unit_of.get(key, -1) for key in elements], int)

        has_coefficient = np.any([poly[name] != 0 for name in self._names], axis=0)
        is_priced = has_coefficient | profiled.follows_profile(poly, *self._names)
        priced_originals = self._unit_of_row["poly_cost"][is_priced]
        self.priced = np.flatnonzero(
            np.isin(self._original, priced_originals) | self._added.any(axis=0)
        ).tolist()
        self.piecewise = list(self._piecewise_curves(power))
        self.has_cost = np.isin(np.arange(len(keys)), self.priced + [unit for unit, _ in self.piecewise])
        self.costed = np.flatnonzero(self.has_cost).tolist()
        self.quadratic = self.coefficients(Values(tables))[2, 0]

    def _piecewise_curves(self, power: str) -> Iterator[tuple[int, np.ndarray]]:
        """Each curve's unit and its segments. `findings` reports the curves that cannot be read."""
        pwl = self.tables["pwl_cost"]
        for row, unit in enumerate(self._unit_of_row["pwl_cost"]):
            if unit < 0 or pwl["power_type"][row] != power:
                continue
            lines = _lines(pwl["points"][row])
            if lines is not None:
                for copy in np.flatnonzero(self._original == unit).tolist():
                    yield copy, lines

    def coefficients(self, values: Values) -> np.ndarray:
        """The constant, linear and quadratic coefficients, (term, step, unit)."""
        # The spare last column takes the rows that belong to no unit.
        coefficients = np.zeros((3, values.steps, self._count + 1))
        given = [values(self.tables["poly_cost"], name) for name in self._names]
        np.add.at(coefficients.T, self._unit_of_row["poly_cost"], np.transpose(given))
        coefficients = coefficients[..., self._original]
        coefficients[:2] += self._added[:, None]
        return coefficients

    @staticmethod
    def _polynomial(constant: Any, linear: Any, quadratic: Any, on: Any, power: Any) -> Any:
        return constant * on + linear * power + quadratic * power**2

    def eur_per_h(self, coefficients: np.ndarray, on: np.ndarray, power: np.ndarray) -> np.ndarray:
        """The arrays' last axis is the unit."""
        constant, linear, quadratic = coefficients
        cost = self._polynomial(constant, linear, quadratic, on, power)
        for unit, lines in self.piecewise:
            intercept, slope = lines.T
            cost[..., unit] += (on[..., unit, None] * intercept + power[..., unit, None] * slope).max(axis=-1)
        return cost

    def add(self, block: Any, steps: range, on: Any, power: Any, is_exact: bool) -> Any:
        """Add the cost to the block, and return it as a function of step and unit.

        The quadratic term is included only if `is_exact`.
        """
        block.constant_eur_per_h = parameter(steps, self.priced)
        block.linear_eur_per_mwh = parameter(steps, self.priced)
        curves = range(len(self.piecewise))
        block.piecewise_eur_per_h = pyo.Var(steps, curves)
        segments = [(curve, k) for curve, (_, lines) in enumerate(self.piecewise) for k in range(len(lines))]

        @block.Constraint(steps, segments)
        def piecewise_cost(b: Any, t: int, curve: int, segment: int) -> Expr:
            unit, lines = self.piecewise[curve]
            intercept, slope = lines[segment].tolist()
            return b.piecewise_eur_per_h[t, curve] >= intercept * on(t, unit) + slope * power(t, unit)

        priced = set(self.priced)
        curves_of = defaultdict(list)
        for curve, (unit, _) in enumerate(self.piecewise):
            curves_of[unit].append(curve)

        def cost(t: int, u: int) -> Expr:
            piecewise = total(block.piecewise_eur_per_h[t, curve] for curve in curves_of[u])
            if u not in priced:
                return piecewise
            constant = block.constant_eur_per_h[t, u]
            linear = block.linear_eur_per_mwh[t, u]
            quadratic = float(self.quadratic[u]) if is_exact else 0.0
            return piecewise + self._polynomial(constant, linear, quadratic, on(t, u), power(t, u))

        return cost

    def inputs(self, values: Values) -> dict[str, np.ndarray]:
        constant, linear, _ = self.coefficients(values)[:, :, self.priced]
        return {"constant_eur_per_h": constant, "linear_eur_per_mwh": linear}

    def findings(self) -> Iterator[Finding]:
        for rows in (self.tables["poly_cost"], self.tables["pwl_cost"]):
            elements = zip(rows["et"], rows["element"], strict=True)
            is_known = np.array([self._exists(table, element) for table, element in elements], bool)
            cause = "there is no {et} {element:g}."
            yield from rows.findings(~is_known, "element", cause, "Correct it or drop the row.")
        pwl = self.tables["pwl_cost"]
        for row, points in enumerate(pwl["points"]):
            lines = _lines(points)
            if lines is None:
                remedy = "Give adjoining segments as [[from, to, price], ...]."
                yield pwl.finding(row, "points", "points cannot be read.", remedy)
            elif (np.diff(lines[:, 1]) < 0).any():
                remedy = "Give a convex curve; put a no-load cost in poly_cost's cp0_eur."
                yield pwl.finding(row, "points", "the price falls from one segment to the next.", remedy)

    def _exists(self, table: str, element: float) -> bool:
        return table not in self.tables.tables or element in self.tables[table].index

    def remarks(self) -> Iterator[Finding]:
        cause = "this cost is not counted, since {et} {element:g} is not dispatched."
        remedy = "Make it controllable or drop the row."
        for name, units in self._unit_of_row.items():
            yield from self.tables[name].findings(units < 0, "element", cause, remedy)


@dataclass(frozen=True)
class RunningCosts:
    """The curves of active and reactive power, and the units' columns that hold a price of energy."""

    p: CostCurves
    q: CostCurves
    price_columns: Sequence[str]
    fuel: Fuel
