"""Print the table of docs/validation.md on frequency."""

import warnings

import pandas as pd

import pp_microgrid_ems as ems

from .scenarios import DAYS

NAMES = ("clear", "mixed", "broken cloud")
PAPERS_PERCENT = (95.0, 84.5, 94.6)


def day_of(net, profiles, keys: dict, day: str) -> ems.Result:
    end = pd.Timestamp(day) + pd.Timedelta(days=1)
    return ems.simulate(net, profiles, ems.Settings(**keys), start=day, end=end, progress=False)


def frequency() -> None:
    net, profiles, settings = ems.load_case("pv_diesel_island")
    fit = dict(settings.frequency)
    variants = {
        "49 Hz": fit,
        "49.5 Hz": fit | {"min_hz": 49.5},
        "49.5 Hz, only watched": {"min_hz": 49.5, "step_mw": 1.5},
    }
    for name, section in variants.items():
        for day, label, paper in zip(DAYS, NAMES, PAPERS_PERCENT, strict=True):
            keys = dict(settings) | {"frequency": section} | ({} if name == "49 Hz" else {"reserve_mw": 1.5})
            result = day_of(net, profiles, keys, day)
            steps = result.steps
            used_mw = result["res_sgen.p_mw"].sum().sum()
            print(
                f"{name}, {label}: lowest nadir {steps.nadir_hz.min():.2f} Hz, "
                f"{(steps.nadir_hz < section['min_hz']).sum()} steps below the limit, "
                f"{(steps.status != 'optimal').sum()} not optimal, cost {result.summary['cost_eur']:,.0f}, "
                f"PV used {100 * used_mw / (used_mw + steps.curtailed_mw.sum()):.1f}% (paper {paper}%)",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ems.InputWarning)
    frequency()
