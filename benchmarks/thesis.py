"""Print the tables of docs/validation.md that stand beside Rafiee's Tables 5.3 and 6.1."""

import pandas as pd

import pp_microgrid_ems as ems
from networks.microgrid_community.build import build_profiles

from .community import case

START, END = "2016-06-01", "2016-07-01"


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


if __name__ == "__main__":
    month()
