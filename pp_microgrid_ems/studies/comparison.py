"""Several settings on one microgrid, side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..control.runs import simulate
from ..data.errors import InputError
from ..data.result import Result
from ..data.settings import Settings, as_settings
from ..network.tables import Net

_RULES = "load_following", "cycle_charging"
_COLUMNS = (
    *("cost_eur", "stored_mwh", "corrected_cost_eur", "saving_percent", "fuel_eur", "corrected_fuel_eur"),
    *("renewable_percent", "starts", "shed_mwh", "violation_steps"),
)


def compare(
    net: Net,
    profiles: Any,
    settings: Any = None,
    *,
    start: Any = None,
    end: Any = None,
    forecast: Any = None,
    stored_eur_per_mwh: float | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run `simulate` under each of several settings, and return a row for each.

    `settings` is a dict of them by name, or a list. One alone is run under both rules and the EMS.
    The corrected columns value the energy that a run leaves in the stores at `stored_eur_per_mwh`,
    by default the mean cost of energy from engines and the utility over all the runs.
    """
    rows = {
        name: _figures(
            simulate(net, profiles, keys, start=start, end=end, forecast=forecast, progress=progress)
        )
        for name, keys in _named(settings).items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("settings")
    bought_eur, bought_mwh = table["bought_eur"].sum(), table["bought_mwh"].sum()
    if stored_eur_per_mwh is None:
        stored_eur_per_mwh = bought_eur / bought_mwh if bought_mwh else 0.0
    worth_eur = stored_eur_per_mwh * table["stored_mwh"]
    corrected_eur = table["corrected_cost_eur"] = table["cost_eur"] - worth_eur
    table["corrected_fuel_eur"] = table["fuel_eur"] - worth_eur * (
        table["fuel_eur"].sum() / bought_eur if bought_eur else 0
    )
    table["saving_percent"] = 100 * (corrected_eur.iloc[0] - corrected_eur) / abs(corrected_eur.iloc[0])
    return table[list(_COLUMNS)]


def _named(settings: Any) -> dict[Any, Settings]:
    """All are checked before the first run."""
    if isinstance(settings, list | tuple):
        if not settings:
            raise InputError("settings: the list is empty. Give the settings to compare.")
        return dict(enumerate(map(as_settings, settings)))
    is_by_name = isinstance(settings, Mapping) and all(
        isinstance(v, Settings | Mapping) for v in settings.values()
    )
    if is_by_name and not settings.keys() <= Settings.model_fields.keys():
        return {name: as_settings(keys) for name, keys in settings.items()}
    keys = dict(as_settings(settings))
    rules = {rule: Settings(**keys | {"strategy": rule, "supervisor": None}) for rule in _RULES}
    return rules | {"optimal": Settings(**keys | {"strategy": "optimal"})}


def _figures(result: Result) -> dict[str, Any]:
    site, steps = result._site, result.steps
    assert site, "a run describes its site"

    def supplied_mwh(kind: str, price: str | None = None) -> float:
        """With a price, in euros."""
        total = 0.0
        for unit in (unit for unit in site.units if unit.kind == kind):
            weights = result[f"res_{unit.table}.{price}"][unit.index] if price else 1
            total += (weights * result[f"res_{unit.table}.p_mw"][unit.index].clip(0)).sum(skipna=False)
        return total * site.last_step_h

    if not len(result):
        return dict.fromkeys((*_COLUMNS, "bought_eur", "bought_mwh"), np.nan)
    renewable_mwh, bought_mwh = supplied_mwh("renewable"), supplied_mwh("engine") + supplied_mwh("utility")
    fuel_eur = steps["fuel_eur"].sum(skipna=False)
    return {key: result.summary[key] for key in ("cost_eur", "shed_mwh", "violation_steps")} | {
        "stored_mwh": sum(
            (result[f"res_{s.table}.soc_percent"][s.index].iloc[-1] - s.first_soc_percent)
            / 100
            * s.deliverable_mwh
            for s in site.stores
        ),
        "fuel_eur": fuel_eur,
        "renewable_percent": 100 * renewable_mwh / (renewable_mwh + bought_mwh) if renewable_mwh else 0.0,
        "starts": steps["starts"].sum(),
        "bought_eur": fuel_eur + supplied_mwh("utility", "buy_eur_per_mwh"),
        "bought_mwh": bought_mwh,
    }
