"""What the members of a community gain by batteries and by trade."""

from __future__ import annotations

import copy
from typing import Any

import pandas as pd

from ..data.result import Result
from ..data.settings import CommunitySettings, Settings, as_settings
from ..inputs.tables import Net
from ..simulation.runs import simulate

_LIMITS = "min_p_mw", "max_p_mw", "sn_mva", "ramp_up_mw_per_h", "ramp_down_mw_per_h"


def compare_community(
    net: Net,
    profiles: Any,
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
        changed = Settings(**dict(given) | keys | {"community": community | {"bills_alone": bills_alone}})
        return simulate(net, profiles, changed, start=start, end=end, forecast=forecast, progress=progress)

    whole = run(net, True)
    bare = copy.deepcopy(net)
    no_storage = {"island_hours": None, "supervisor": None}
    bare.storage["in_service"] = False
    bare.storage["self_discharge_mw"] = 0.0
    traded = run(bare, False, **no_storage)
    bare.member = bare.member.drop(columns=list(_LIMITS), errors="ignore")
    unmanaged = run(bare, True, **no_storage, network_model="copper_plate", max_loss_mw=None)

    runs = {
        "no EMS": (unmanaged, "alone_"),
        "alone": (whole, "alone_"),
        "trade without batteries": (traded, ""),
        "trade with batteries": (whole, ""),
    }
    cost_eur, shed_mwh = (
        pd.DataFrame(
            {
                name: result[f"res_member.{prefix}{column}"].sum(skipna=False)
                for name, (result, prefix) in runs.items()
            }
        )
        for column in ("cost_eur", "shed_mwh")
    )
    total_eur = cost_eur.sum(skipna=False)
    totals = {
        "cost_eur": total_eur,
        "saving_percent": 100 * (total_eur.iloc[0] - total_eur) / abs(total_eur.iloc[0]),
        "shed_mwh": shed_mwh.sum(skipna=False),
    }
    return (
        pd.DataFrame(totals)
        .join(cost_eur.T.rename(columns="member.{}.cost_eur".format))
        .rename_axis("strategy")
    )
