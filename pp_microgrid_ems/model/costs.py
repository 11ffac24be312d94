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
from ..inputs.tables import Column, Table, Tables, Varies, planning
from ..inputs.values import Values

_COEFFICIENTS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_ELEMENT = Column("element", required=True), Column("et", "", required=True)
COLUMNS = {
    "poly_cost": planning(
        *_ELEMENT,
        *(
            Column(name, 0.0, varies=Varies.BY_PROFILE)
            for names in _COEFFICIENTS.values()
            for name in names[:2]
        ),
        *(Column(names[2], 0.0, low=0) for names in _COEFFICIENTS.values()),
    ),
    "pwl_cost": planning(
        *_ELEMENT, Column("power_type", "p", choices=("p", "q")), Column("points", "", required=True)
    ),
}


def _lines(points: Any) -> np.ndarray | None:
    """Intercept and slope of each segment. As in pandapower, the first runs through the origin."""
    try:
        # A net from Excel has them as text.
        start, end, slope = (
            np.array(ast.literal_eval(points) if isinstance(points, str) else points, float).reshape(-1, 3).T
        )
    except (TypeError, ValueError, SyntaxError):
        return None
    if (
        not len(start)
        or not np.isfinite([start, slope]).all()
        or not (end >= start).all()
        or not np.allclose(start[1:], end[:-1])
    ):
        return None
    return np.column_stack([np.append(0, np.cumsum(-np.diff(slope) * start[1:])), slope])


class CostCurves:
    """The cost per hour of each unit's active ("p") or reactive ("q") power.

    `keys` has the table and the index of each unit.
    """

    def __init__(self, tables: Tables, keys: Sequence[tuple[str, int]], power: str, profiled: Values) -> None:
        self.tables = tables
        self._count = len(keys)
        self._names = _COEFFICIENTS[power]
        poly = tables["poly_cost"]
        pwl = tables["pwl_cost"]
        unit_of = {key: unit for unit, key in enumerate(keys)}
        # Members that stand alone each have a copy of the tie, and so of its costs.
        self._original = np.array([unit_of[key] for key in keys], int)
        self._numbers = {
            rows.name: np.array(
                [unit_of.get(key, -1) for key in zip(rows["et"], rows["element"], strict=True)], int
            )
            for rows in (poly, pwl)
        }
        is_priced = np.any([poly[name] != 0 for name in self._names], axis=0) | profiled.follows_profile(
            poly, *self._names
        )
        self.priced = np.flatnonzero(np.isin(self._original, self._numbers["poly_cost"][is_priced])).tolist()
        self.piecewise = [
            (copy, lines)
            for unit, points, kind in zip(
                self._numbers["pwl_cost"], pwl["points"], pwl["power_type"], strict=True
            )
            if unit >= 0 and kind == power and (lines := _lines(points)) is not None
            for copy in np.flatnonzero(self._original == unit).tolist()
        ]
        self.has_cost = np.isin(np.arange(len(keys)), self.priced + [unit for unit, _ in self.piecewise])
        self.costed = np.flatnonzero(self.has_cost).tolist()
        self.quadratic = self.coefficients(Values(tables))[2, 0]

    def coefficients(self, values: Values) -> np.ndarray:
        """(power of the term, step, unit)"""
        found = np.zeros((3, values.steps, self._count + 1))
        given = [values(self.tables["poly_cost"], name) for name in self._names]
        np.add.at(found.T, self._numbers["poly_cost"], np.transpose(given))
        return found[..., self._original]

    @staticmethod
    def _polynomial(constant: Any, linear: Any, quadratic: Any, on: Any, power: Any) -> Any:
        return constant * on + linear * power + quadratic * power**2

    def eur_per_h(self, coefficients: np.ndarray, on: np.ndarray, power: np.ndarray) -> np.ndarray:
        """(step, unit)"""
        constant, linear, quadratic = coefficients
        cost = self._polynomial(constant, linear, quadratic, on, power)
        for unit, lines in self.piecewise:
            cost[:, unit] += (np.column_stack([on[..., unit], power[..., unit]]) @ lines.T).max(axis=1)
        return cost

    def add(self, block: Any, steps: range, on: Any, power: Any, is_exact: bool) -> Any:
        """State the cost, and return it as a function of step and unit. The quadratic only if exact."""
        block.constant_eur_per_h = parameter(steps, self.priced)
        block.linear_eur_per_mwh = parameter(steps, self.priced)
        curves = range(len(self.piecewise))
        block.piecewise_eur_per_h = pyo.Var(steps, curves)

        @block.Constraint(steps, [(c, k) for c in curves for k in range(len(self.piecewise[c][1]))])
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
            terms = (
                block.constant_eur_per_h[t, u],
                block.linear_eur_per_mwh[t, u],
                float(self.quadratic[u]) * is_exact,
            )
            return piecewise + self._polynomial(*terms, on(t, u), power(t, u))

        return cost

    def inputs(self, values: Values) -> dict[str, np.ndarray]:
        constant, linear, _ = self.coefficients(values)[:, :, self.priced]
        return {"constant_eur_per_h": constant, "linear_eur_per_mwh": linear}

    def findings(self) -> Iterator[Finding]:
        for rows in (self.tables["poly_cost"], self.tables["pwl_cost"]):
            is_known = np.array(
                [self._exists(*key) for key in zip(rows["et"], rows["element"], strict=True)], bool
            )
            yield from rows.findings(
                ~is_known, "element", "there is no {et} {element:g}.", "Correct it or drop the row."
            )
        pwl: Table = self.tables["pwl_cost"]
        for row, lines in enumerate(map(_lines, pwl["points"])):
            if lines is None:
                yield pwl.finding(
                    row,
                    "points",
                    "points cannot be read.",
                    "Give adjoining segments as [[from, to, price], ...].",
                )
            elif (np.diff(lines[:, 1]) < 0).any():
                yield pwl.finding(
                    row,
                    "points",
                    "the price falls from one segment to the next.",
                    "Give a convex curve; put a no-load cost in poly_cost's cp0_eur.",
                )

    def _exists(self, table: str, element: float) -> bool:
        return table not in self.tables.tables or element in self.tables[table].index

    def remarks(self) -> Iterator[Finding]:
        for name, units in self._numbers.items():
            cause = "this cost is not counted, since {et} {element:g} is not dispatched."
            yield from self.tables[name].findings(
                units < 0, "element", cause, "Make it controllable or drop the row."
            )


@dataclass(frozen=True)
class RunningCosts:
    """The curves of active and reactive power, and the units' columns that hold a price of energy."""

    p: CostCurves
    q: CostCurves
    price_columns: Sequence[str]
