"""What the members of a community gain by batteries and by trade."""

from __future__ import annotations

import copy
from typing import Any

import pandas as pd

from ..data.result import Result
from ..data.settings import CommunitySettings, Settings, as_settings
from ..inputs.tables import Net
from ..simulation.runs import simulate

_EXCHANGE_LIMITS = "min_p_mw", "max_p_mw", "sn_mva", "ramp_up_mw_per_h", "ramp_down_mw_per_h"


def compare_community(
    net: Net,
    profiles: Any = None,
    settings: Settings | None = None,
    *,
    start: Any = None,
    end: Any = None,
    forecast: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """A row for each of "no EMS", "alone", "trade without batteries" and "trade with batteries".

    The columns are the total `cost_eur`, the `saving_percent` on the first row, `shed_mwh`, and each
    member's cost as `member.0.cost_eur`. With no EMS, each member stands alone with no battery and
    no limit on its exchange.
    """
    given = as_settings(settings)
    community = dict(given.community or CommunitySettings())

    def run(net: Net, bills_alone: bool, **keys: Any) -> Result:
        keys["community"] = community | {"bills_alone": bills_alone or community["settlement"] == "no_loser"}
        changed = Settings(**(dict(given) | keys))
        return simulate(net, profiles, changed, start=start, end=end, forecast=forecast, progress=progress)

    with_batteries = run(net, bills_alone=True)

    stripped = copy.deepcopy(net)
    stripped.storage["in_service"] = False
    stripped.storage["self_discharge_mw"] = 0.0
    no_storage = {"island_hours": None, "supervisor": None}
    without_batteries = run(stripped, bills_alone=False, **no_storage)

    stripped.member = stripped.member.drop(columns=list(_EXCHANGE_LIMITS), errors="ignore")
    no_ems = run(stripped, bills_alone=True, **no_storage, network_model="copper_plate", max_loss_mw=None)

    def by_member(column: str) -> pd.DataFrame:
        frames = {
            "no EMS": no_ems[f"res_member.alone_{column}"],
            "alone": with_batteries[f"res_member.alone_{column}"],
            "trade without batteries": without_batteries[f"res_member.{column}"],
            "trade with batteries": with_batteries[f"res_member.{column}"],
        }
        return pd.DataFrame({strategy: frame.sum(skipna=False) for strategy, frame in frames.items()})

    cost_eur = by_member("cost_eur")
    total_eur = cost_eur.sum(skipna=False)
    no_ems_eur = total_eur["no EMS"]
    totals = {
        "cost_eur": total_eur,
        "saving_percent": 100 * (no_ems_eur - total_eur) / abs(no_ems_eur),
        "shed_mwh": by_member("shed_mwh").sum(skipna=False),
    }
    members = cost_eur.T.rename(columns=lambda member: f"member.{member}.cost_eur")
    return pd.DataFrame(totals).join(members).rename_axis("strategy")
