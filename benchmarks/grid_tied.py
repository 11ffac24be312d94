"""Print the figures of docs/validation.md for the systems of Agnoletto et al. and Luna et al."""

import pandas as pd

import pp_microgrid_ems as ems


def bench(day: int, has_fixed_k: bool = False, **changes) -> ems.Result:
    """Day 0 has the PV, and day 1 the battery."""
    net, profiles, settings = ems.load_case("two_inverter_bench")
    if has_fixed_k:
        ramp_mw_per_h = 12 * net.storage.pop("max_step_percent") / 100 * net.storage.max_p_mw
        net.storage["ramp_up_mw_per_h"] = net.storage["ramp_down_mw_per_h"] = ramp_mw_per_h
    profiles = profiles.iloc[288 * day : 288 * (day + 1)]
    return ems.simulate(net, profiles, ems.Settings(**dict(settings) | changes), progress=False)


def site(day: int, is_forecast_wrong: bool = False, **changes) -> ems.Result:
    """Day 0 is the light one, and day 1 the heavy one."""
    net, profiles, settings = ems.load_case("pv_wind_battery_site")
    profiles = profiles.iloc[96 * day : 96 * (day + 1)]
    wrong = profiles.assign(
        pv=0.6 * profiles.pv, wind=profiles.wind.shift(8).bfill(), load=0.85 * profiles.load
    )
    settings = ems.Settings(**dict(settings) | changes)
    return ems.simulate(
        net, profiles, settings, forecast=wrong if is_forecast_wrong else None, progress=False
    )


def site_cost_eur(result: ems.Result) -> float:
    """With the charge that is gained or lost valued at the night's price of 1 per kWh."""
    return result.summary["cost_eur"] + (60 - result["res_storage.soc_percent"].iat[-1, 0]) / 100 * 8.96


def deviations_kwh(day: int) -> tuple[float, float, int]:
    """From the scheduled exchange without and with the supervisor, in the hours that the battery has room."""
    runs = site(day, True, supervisor=None), site(day, True)
    soc_percent = runs[1]["res_storage.soc_percent"][0]
    ends = pd.concat([soc_percent.shift(fill_value=60), soc_percent], axis=1)
    has_room = ((ends > 52) & (ends < 96)).all(axis=1)
    alone, supervised = (
        1e3 * (r["res_ext_grid.p_mw"] - r["res_ext_grid.planned_p_mw"])[0].abs() for r in runs
    )
    return alone[has_room].sum(), supervised[has_room].sum(), has_room.sum()


if __name__ == "__main__":
    for label, run in {
        "PV, no cap": bench(0, max_loss_mw=None),
        "PV": bench(0),
        "battery, fixed K": bench(1, has_fixed_k=True),
        "battery": bench(1),
    }.items():
        relaxed = (run.steps.status != "optimal").sum()
        loss_w = 1e6 * run.steps.loss_mw.max()
        print(f"{label}: cost {run.summary['cost_eur']:.3f}, losses up to {loss_w:.2f} W, {relaxed} relaxed")
    for day, label in enumerate(("light", "heavy")):
        without = site(day, supervisor={"base_mva": 0.0022, "follows_plan": False})
        with_ems = site(day)
        costs = ", ".join(
            f"{site_cost_eur(run):.2f} (paid {run.summary['cost_eur']:.2f})" for run in (without, with_ems)
        )
        print(f"{label} day, without and with the EMS: {costs}")
        print(
            "  deviation without and with the supervisor: {:.2f} and {:.2f} kWh in {} hours".format(
                *deviations_kwh(day)
            )
        )
