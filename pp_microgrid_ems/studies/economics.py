"""What a microgrid costs over its life, if every year is like one run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real

import numpy as np
import pandas as pd

from ..data.errors import InputError, raise_any, warn
from ..data.result import Result
from ..data.site import Element, Site
from ..data.unit_use import running_hours, series_of, throughput_mwh
from ..inputs.reader import Reader
from ..inputs.tables import Column, Net, Table, merge_schemas
from ..model import lifetime

_YEAR_H = 8760.0
_SHORTEST_YEAR_H = 360 * 24.0
_KINDS = "capital", "replacement", "om", "fuel", "utility", "co2", "other", "salvage"
_SCHEMA = merge_schemas([{"bus": (Column("vn_kv"),)}, lifetime.COLUMNS])


def economics(net: Net, result: Result, *, years: int = 25, discount_percent: float = 5.0) -> pd.Series:
    """The net present cost `npc_eur` and the cost of energy `lcoe_eur_per_mwh`, with their parts.

    The run is scaled to 8,760 hours, and paid at each year's end. A unit is replaced at its price when
    its life is over, and the life that is left at the end is salvaged in proportion.
    """
    site = _checked_site(result, years, discount_percent)
    tables = Reader(_SCHEMA, for_planning=True).read(net)
    raise_any(tables.findings)
    raise_any(
        f"result: it has {unit.table} {unit.index}, which the net lacks. Pass the net that was simulated."
        for unit in site.units
        if unit.table in lifetime.TABLES and unit.index not in tables[unit.table].index
    )
    run = _Year(result, site)
    run.warn()
    discount = 1 / (1 + discount_percent / 100)
    annuity = float(np.sum(discount ** np.arange(1, years + 1)))

    by_unit = {
        name: {kind: annuity * eur for kind, eur in parts.items()} for name, parts in run.running_costs_eur()
    }
    for table in lifetime.TABLES:
        rows = tables[table]
        for row in np.flatnonzero(rows["capex_eur"] + rows["om_eur_per_year"] > 0).tolist():
            parts = _equipment_eur(rows["capex_eur"][row], run.life_years(rows, row), years, discount)
            parts["om"] = annuity * rows["om_eur_per_year"][row]
            by_unit.setdefault(f"{table}.{rows.index[row]}", {}).update(parts)
    by_kind = {kind: sum(parts.get(kind, 0.0) for parts in by_unit.values()) for kind in _KINDS}
    # What no one unit causes: shed load, tap moves and a community's margin.
    running_eur = sum(by_kind[kind] for kind in ("fuel", "utility", "co2", "other"))
    by_kind["other"] += annuity * run.cost_eur - running_eur
    if not by_kind["capital"]:
        warn("economics: no unit has a capex_eur, so the figures are those of running the site alone.")

    per_mwh = 1 / (annuity * run.served_mwh) if run.served_mwh > 0 else np.nan
    npc_eur = sum(by_kind.values())
    figures = {
        "npc_eur": npc_eur,
        "lcoe_eur_per_mwh": npc_eur * per_mwh,
        "served_mwh_per_year": run.served_mwh,
    }
    figures |= {f"{kind}_eur": eur for kind, eur in by_kind.items()}
    figures |= {f"{kind}_eur_per_mwh": eur * per_mwh for kind, eur in by_kind.items()}
    for name, parts in by_unit.items():
        figures[f"{name}.npc_eur"] = sum(parts.values())
        figures[f"{name}.lcoe_eur_per_mwh"] = sum(parts.values()) * per_mwh
        figures |= {f"{name}.{kind}_eur": parts[kind] for kind in _KINDS if kind in parts}
    # Adding 0 turns -0.0 into 0.0.
    return pd.Series(figures, dtype=float) + 0


def _checked_site(result: Result, years: int, discount_percent: float) -> Site:
    if not isinstance(result, Result) or result._site is None:
        raise InputError("result: it does not describe its site. Pass what simulate or load_result returned.")
    if not (isinstance(years, Real) and 1 <= float(years) <= 1000 and not float(years) % 1):
        raise InputError(f"years is {years!r}. Give a whole number from 1 to 1,000.")
    if not (isinstance(discount_percent, Real) and -50 < float(discount_percent) < np.inf):
        raise InputError(f"discount_percent is {discount_percent!r}. Give the real rate in percent, as 5.")
    if result.steps["cost_eur"].isna().any():
        stamp = result.steps["cost_eur"].isna().idxmax()
        raise InputError(
            f"result: the step at {stamp} has no cost, so the year's is unknown. See its message."
        )
    return result._site


def _equipment_eur(
    price_eur: float, life_years: float | None, years: int, discount: float
) -> dict[str, float]:
    """With no life given, a unit lasts just as long as the project."""
    life_years = years if life_years is None else life_years
    lives = years / life_years
    bought = max(math.ceil(lives - 1e-9), 1)
    replaced_in = life_years * np.arange(1, bought)
    return {
        "capital": price_eur,
        "replacement": price_eur * float(np.sum(discount**replaced_in)),
        "salvage": -price_eur * max(bought - lives, 0) * discount**years,
    }


class _Year:
    """A run, scaled to a year."""

    def __init__(self, result: Result, site: Site) -> None:
        self._result = result
        self._site = site
        steps = result.steps
        self._hours = np.append((steps.index[1:] - steps.index[:-1]).total_seconds() / 3600, site.last_step_h)
        self._scale = _YEAR_H / self._hours.sum()
        self._units = {(unit.table, unit.index): unit for unit in site.units}
        self._stores = {(store.table, store.index): store for store in site.stores}
        self.cost_eur = self._scale * float(steps["cost_eur"].sum())
        cars_mw = sum(series_of(result, unit, "p_mw") for unit in site.units if unit.kind == "car")
        makes_hydrogen = (unit for unit in site.units if unit.kind == "electrolyser")
        stored_mw = sum(series_of(result, unit, "p_mw") for unit in makes_hydrogen)
        self.served_mwh = self._scale * float(
            (steps["load_mw"].to_numpy() + cars_mw - stored_mw) @ self._hours
        )

    def warn(self) -> None:
        if self._hours.sum() < _SHORTEST_YEAR_H:
            warn(
                f"economics: the run covers {self._hours.sum() / 24:.3g} days, which is too short to "
                "stand for a year. It lacks the seasons, and its demand charges and use of the stores count "
                f"{self._scale:.3g} times. Simulate a year."
            )

    def _total(self, element: Element, column: str) -> float:
        return self._scale * float(np.nansum(series_of(self._result, element, column)))

    def running_costs_eur(self) -> Iterator[tuple[str, dict[str, float]]]:
        """Of each unit that has any, by kind."""
        steps = self._result.steps
        co2_kg = steps["co2_kg"].sum() if "co2_kg" in steps else 0.0
        co2_eur_per_kg = steps["co2_eur"].sum() / co2_kg if co2_kg and "co2_eur" in steps else 0.0
        for unit in self._site.units:
            co2_eur = co2_eur_per_kg * self._total(unit, "co2_kg")
            kind = {"engine": "fuel", "utility": "utility"}.get(unit.kind, "other")
            parts = {kind: self._total(unit, "cost_eur") - co2_eur, "co2": co2_eur}
            if any(parts.values()):
                yield f"{unit.table}.{unit.index}", {kind: eur for kind, eur in parts.items() if eur}

    def life_years(self, rows: Table, row: int) -> float | None:
        """The shortest of those that are given."""
        key = rows.name, int(rows.index[row])
        unit = self._units.get(key)
        store = self._stores.get(key)
        # How much of each kind of life a year uses. NaN where the run does not tell.
        used = {"lifetime_years": 1.0, "lifetime_h": np.nan, "lifetime_cycles": np.nan}
        if unit:
            used["lifetime_h"] = self._scale * running_hours(self._result, unit, self._hours)
        if unit and store and store.capacity_mwh and rows.name == "storage":
            cycles = throughput_mwh(self._result, store, self._hours) / store.capacity_mwh
            used["lifetime_cycles"] = self._scale * cycles
        given = {column: rows[column][row] for column in used if rows[column][row] > 0}
        raise_any(
            rows.finding(
                row, column, f"the run does not tell how it uses its {column}.", "Give lifetime_years."
            )
            for column in given
            if np.isnan(used[column])
        )
        return min(
            (life / used[column] if used[column] else np.inf for column, life in given.items()), default=None
        )
