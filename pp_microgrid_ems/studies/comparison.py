"""Several settings on one microgrid, side by side."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError, InputWarning
from ..data.result import Result
from ..data.settings import Settings, as_settings
from ..data.site import Store
from ..inputs.tables import Net
from ..simulation.runs import simulate

_RULES = "load_following", "cycle_charging"
_COLUMNS = (
    "cost_eur",
    "stored_mwh",
    "stored_eur_per_mwh",
    "corrected_cost_eur",
    "saving_percent",
    "fuel_eur",
    "corrected_fuel_eur",
    "renewable_percent",
    "starts",
    "served_mwh",
    "shed_mwh",
    "violation_steps",
)
# These follow, as far as the summaries have them.
_FROM_THE_SUMMARY = "fuel_l", "co2_kg", "running_hours", "battery_cycles", "ev_short_mwh", "heat_short_mwh"


def compare(
    net: Net,
    profiles: Any = None,
    settings: Any = None,
    *,
    start: Any = None,
    end: Any = None,
    forecast: Any = None,
    constraints: Callable[[Any], Any] | None = None,
    stored_eur_per_mwh: float | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run `simulate` under each of several settings, and return a row for each.

    `settings` is a dict of them by name, or a list. One alone is run under both rules and the EMS.
    The corrected columns value the energy that a run leaves in the stores at `stored_eur_per_mwh`,
    by default the mean incremental cost of engines and the utility over all the runs.
    """
    is_number = isinstance(stored_eur_per_mwh, Real) and np.isfinite(stored_eur_per_mwh)
    if stored_eur_per_mwh is not None and not is_number:
        raise InputError(f"stored_eur_per_mwh is {stored_eur_per_mwh!r}. Give a number.")
    rows = {}
    for name, run_settings in _named(settings).items():
        result = simulate(
            net,
            profiles,
            run_settings,
            start=start,
            end=end,
            forecast=forecast,
            constraints=constraints,
            progress=progress,
        )
        rows[name] = _figures(result)
        # A long run's result is large, and need not stay in memory during the next run.
        del result
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("settings")
    bought_mwh = table["bought_mwh"].sum() or np.inf
    if stored_eur_per_mwh is None:
        stored_eur_per_mwh = table["marginal_eur"].sum() / bought_mwh
    worth_eur = stored_eur_per_mwh * table["stored_mwh"]
    table["stored_eur_per_mwh"] = stored_eur_per_mwh
    corrected_eur = table["cost_eur"] - worth_eur
    table["corrected_cost_eur"] = corrected_eur
    table["corrected_fuel_eur"] = table["fuel_eur"] - worth_eur * table["engine_mwh"].sum() / bought_mwh
    table["saving_percent"] = 100 * (corrected_eur.iloc[0] - corrected_eur) / abs(corrected_eur.iloc[0])
    if table["shed_mwh"].max() - table["shed_mwh"].min() > 1e-4 * table["served_mwh"].max():
        message = "compare: the runs shed different amounts of load, which cost only their shed_eur_per_mwh."
        warnings.warn(message, InputWarning, stacklevel=2)
    return table[[*_COLUMNS, *(name for name in _FROM_THE_SUMMARY if name in table)]]


def _named(settings: Any) -> dict[Any, Settings]:
    """The settings of each run by its name, all checked before the first run."""
    if isinstance(settings, list | tuple):
        if not settings:
            raise InputError("settings: the list is empty. Give the settings to compare.")
        return dict(enumerate(map(as_settings, settings)))
    is_by_name = isinstance(settings, Mapping) and all(
        isinstance(v, Settings | Mapping | None) for v in settings.values()
    )
    if is_by_name and not settings.keys() <= Settings.model_fields.keys():
        return {name: as_settings(keys) for name, keys in settings.items()}
    keys = dict(as_settings(settings))
    named = {rule: Settings(**keys | {"strategy": rule, "supervisor": None}) for rule in _RULES}
    optimal = keys | {"strategy": "optimal", "cycle_soc_percent": Settings().cycle_soc_percent}
    named["optimal"] = Settings(**optimal)
    return named


def _figures(result: Result) -> dict[str, Any]:
    site = result._site
    steps = result.steps
    assert site, "a run describes its site"

    def supplied_mwh(kind: str) -> pd.Series:
        total_mw = pd.Series(0.0, steps.index)
        for unit in site.units:
            if unit.kind == kind:
                total_mw = total_mw + result[f"res_{unit.table}.p_mw"][unit.index].clip(0)
        return total_mw * site.last_step_h

    def stored_mwh(store: Store) -> float:
        last_soc_percent = result[f"res_{store.table}.soc_percent"][store.index].iloc[-1]
        return (last_soc_percent - store.first_soc_percent) / 100 * store.deliverable_mwh

    if not len(result):
        return dict.fromkeys((*_COLUMNS, "marginal_eur", "bought_mwh", "engine_mwh"), np.nan)
    engine_mwh = supplied_mwh("engine").sum(skipna=False)
    bought_by_step_mwh = supplied_mwh("engine") + supplied_mwh("utility")
    return {
        "cost_eur": result.summary["cost_eur"],
        "shed_mwh": result.summary["shed_mwh"],
        "violation_steps": result.summary["violation_steps"],
        "stored_mwh": sum(stored_mwh(store) for store in site.stores),
        "fuel_eur": steps["fuel_eur"].sum(skipna=False),
        "served_mwh": steps["load_mw"].sum(skipna=False) * site.last_step_h,
        "renewable_percent": result.summary["renewable_percent"],
        "starts": steps["starts"].sum(),
        "marginal_eur": (bought_by_step_mwh * steps["incremental_eur_per_mwh"]).sum(),
        "bought_mwh": bought_by_step_mwh.sum(),
        "engine_mwh": engine_mwh,
    } | {name: result.summary[name] for name in _FROM_THE_SUMMARY if name in result.summary}
