"""Print the tables of docs/validation.md that stand beside Rafiee's Tables 5.3 and 6.1, and Figure 5.3."""

import sys
from functools import partial

import pandas as pd

import pp_microgrid_ems as ems
from networks.microgrid_community.build import build_profiles

from .community import case

START = "2016-06-01"
END = "2016-07-01"
SIZED_MEMBERS = 20


def month() -> None:
    net, _, settings = case(10)
    profiles = build_profiles(START, 31)
    strategies = ems.compare_community(net, profiles, settings, end=END, progress=False)
    print(strategies[["cost_eur", "saving_percent", "shed_mwh"]].round(2), flush=True)

    bills = strategies.filter(like="member.").T.set_axis(net.member.index)
    for objective in ("sum", "l2", "priority"):
        settings.community.objective = objective
        result = ems.simulate(net, profiles, settings, end=END, progress=False)
        bills[objective] = result["res_member.cost_eur"].sum()
        worse_off = bills.index[bills[objective] > bills["alone"]].tolist()
        print(
            objective,
            result.steps.status.value_counts().to_dict(),
            "worse off than alone:",
            worse_off,
            flush=True,
        )
    by_level = bills[["no EMS", "alone", "sum", "l2", "priority"]].groupby(net.member.priority).sum()
    print(pd.concat([by_level, by_level.sum().to_frame("all").T]).round(0))


def _month_with(battery_kwh: float, profiles: pd.DataFrame) -> ems.Result:
    net, _, settings = case(SIZED_MEMBERS)
    net.storage["self_discharge_mw"] *= battery_kwh / 1000 / net.storage.max_e_mwh
    net.storage[["max_e_mwh", "min_p_mw", "max_p_mw"]] = [
        battery_kwh / 1000 * share for share in (1, -0.25, 0.25)
    ]
    net.member = net.member[["name"]]
    return ems.simulate(net, profiles, settings, end=END, progress=False)


def sizing() -> None:
    run = partial(_month_with, profiles=build_profiles(START, 31))
    table = ems.sweep(run, battery_kwh=[1, 10, 20, 30, 50], progress=False)
    print(table[["battery_kwh", "cost_eur", "relaxed_steps", "fallback_steps", "error"]].round(0))


if __name__ == "__main__":
    for part in sys.argv[1:] or ("month", "sizing"):
        {"month": month, "sizing": sizing}[part]()
