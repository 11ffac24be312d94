"""Print the table of docs/validation.md on 200 cars on the European LV feeder."""

import sys
import warnings

import numpy as np
import pandas as pd

import pp_microgrid_ems as ems

HOUR = pd.Timedelta(hours=1)


def with_cars(net, noon: pd.Timestamp, count: int = 200) -> None:
    """Each is at a home and on its phase. It comes in the evening, and needs 2 to 14 kWh by the morning."""
    random = np.random.default_rng(0)
    homes = net.asymmetric_load
    for k in range(count):
        home = homes.iloc[k % len(homes)]
        phase = "abc"[np.argmax(home[["p_a_mw", "p_b_mw", "p_c_mw"]])]
        session = {
            "arrival": noon + np.clip(random.normal(6, 1.5), 2, 11) * HOUR,
            "departure": noon + np.clip(random.normal(19.5, 1), 17, 23) * HOUR,
            "arrival_soc_percent": 80 - random.uniform(2, 14) / 0.6,
            "target_soc_percent": 80.0,
        }
        ems.create_ev(net, home.bus, 0.0037, 0.06, pd.DataFrame([session]), phases=phase)


def day(count: int, **changes) -> dict[str, float]:
    """From noon to noon. The bundled day repeats."""
    net, profiles, settings = ems.load_case("european_lv_feeder")
    noon = profiles.index[0] + 12 * HOUR
    with_cars(net, noon, count)
    span = {"start": noon, "end": noon + 24 * HOUR}
    result = ems.simulate(net, profiles, dict(settings) | changes, **span, progress=False)
    steps = result.steps
    return {
        "cost": result.summary["cost_eur"],
        "missing charge, kWh": 1000 * result.summary.get("ev_short_mwh", 0),
        "steps with a limit broken": result.summary["violation_steps"],
        "steps not optimal": (steps.status != "optimal").sum(),
        "lowest voltage, pu": min(result[f"res_bus_3ph.vm_{phase}_pu"].min().min() for phase in "abc"),
        "highest loading, %": result["res_line.loading_percent"].max().max(),
        "median step, s": steps.solve_s.median(),
        "mean step, s": steps.solve_s.mean(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ems.InputWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    runs = {"no cars": day(0), "the EMS": day(count), "on arrival": day(count, strategy="load_following")}
    print(pd.DataFrame(runs).round(3).to_string())
