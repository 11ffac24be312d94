"""Cost against network losses, by the ε-constraint method."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.settings import Settings, as_settings
from ..inputs.tables import Net
from ..simulation.runs import simulate

_POINTS = 5
# A cap this share of the uncapped losses is out of reach, and so shows the least that they can be.
_OUT_OF_REACH = 1e-3


def pareto_front(
    net: Net,
    profiles: Any = None,
    settings: Settings | None = None,
    *,
    max_loss_mw: Sequence[float] | None = None,
    start: Any = None,
    end: Any = None,
    forecast: Any = None,
) -> pd.DataFrame:
    """Run `simulate` under each cap on the network's losses, and return a row for each, the loosest first.

    By default there are five caps, from the highest losses of a run with no cap down to nearly the
    least that can be kept in every step. `relaxed_steps` counts those in which a constraint was relaxed.
    """
    keys = dict(as_settings(settings))
    if keys["network_model"] == "copper_plate":
        raise InputError('settings: "copper_plate" has no losses to trade. Choose another network_model.')

    def run(cap_mw: float | None) -> dict[str, Any]:
        capped = Settings(**(keys | {"max_loss_mw": cap_mw}))
        result = simulate(net, profiles, capped, start=start, end=end, forecast=forecast, progress=False)
        return {
            "max_loss_mw": cap_mw,
            "cost_eur": result.summary["cost_eur"],
            "loss_mwh": result.summary["loss_mwh"],
            "peak_loss_mw": float(result.steps["loss_mw"].max(skipna=False)),
            "relaxed_steps": int((result.steps["status"] != "optimal").sum()),
        }

    if max_loss_mw is not None:
        return pd.DataFrame([run(float(cap_mw)) for cap_mw in sorted(max_loss_mw, reverse=True)])
    uncapped = run(None)
    most_mw = uncapped["peak_loss_mw"]
    uncapped["max_loss_mw"] = most_mw
    if np.isnan(most_mw) or most_mw <= 1e-12:
        return pd.DataFrame([uncapped])
    tightest = run(_OUT_OF_REACH * most_mw)
    least_mw = min(tightest["peak_loss_mw"], most_mw)
    # A cap at the least losses would leave the OPF no room at all.
    lowest_cap_mw = least_mw + 0.02 * (most_mw - least_mw)
    caps_mw = np.linspace(most_mw, lowest_cap_mw, _POINTS)[1:]
    rows = [run(cap_mw) for cap_mw in caps_mw.tolist()]
    return pd.DataFrame([uncapped, *rows])
