"""Print the tables of docs/validation.md on what the EMS saves against the two rules."""

import warnings

import pandas as pd

import pp_microgrid_ems as ems

CIGRE = "cigre_mv_microgrid"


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


if __name__ == "__main__":
    warnings.simplefilter("ignore", ems.InputWarning)
    day()
