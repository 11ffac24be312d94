"""Print the tables of docs/validation.md on what the EMS saves against the two rules."""

import warnings

import pandas as pd

import pp_microgrid_ems as ems
from networks.cigre_mv_microgrid.build import quarter_hours

CIGRE = "cigre_mv_microgrid"
ERROR_PERCENT = {"residential": 10, "commercial": 10, "pv": 25, "wind": 25}


def show(title: str, table: pd.DataFrame) -> None:
    cost_eur = table["corrected_cost_eur"]
    table = table.assign(ems_saves_percent=100 * (1 - cost_eur["optimal"] / cost_eur)).drop(
        columns="saving_percent"
    )
    print(title, table.round(2).T.to_string(), sep="\n", flush=True)


def day() -> None:
    net, profiles, settings = ems.load_case(CIGRE)
    for model in ("unbalanced", "copper_plate"):
        settings.network_model = model
        show(f"The CIGRE day, {model}", ems.compare(net, profiles, settings, progress=False))


def week() -> None:
    """In steps of 15 minutes, which is the profiles' own spacing."""
    net, _, settings = ems.load_case(CIGRE)
    profiles = quarter_hours(net, "2016-05-10", "2016-05-17")
    settings.horizon_minutes = [15] * 8 + [30] * 6 + [60] * 19
    settings.opf_steps = 8
    forecast = ems.noisy_forecast(profiles, ERROR_PERCENT, seed=0)
    end = profiles.index[0] + pd.Timedelta(days=7)
    show(
        "A week with forecast error",
        ems.compare(net, profiles, settings, end=end, forecast=forecast, progress=False),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ems.InputWarning)
    day()
    week()
