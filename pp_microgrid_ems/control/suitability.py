"""Whether the settings have anything to act on in this microgrid."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.errors import Finding
from ..data.horizon import Horizon
from ..data.settings import Settings
from ..devices.microgrid import Microgrid


def settings_findings(grid: Microgrid, settings: Settings, horizon: Horizon) -> Iterator[Finding]:
    fleet = grid.fleet
    can_be_steered = fleet.is_dispatched & ((fleet.table == "storage") | grid.is_free_source)
    for key, is_wrong, cause, remedy in (
        (
            "island_hours",
            not (fleet.forms_grid & ~fleet.is_utility).any(),
            "nothing could hold the voltage in an outage",
            "Add a gen, or set grid_forming to True on a converter.",
        ),
        (
            "float_policy",
            np.isnan(fleet.column("float_soc_percent", np.nan)).all(),
            "no battery has a two-stage charger",
            "Give one float_soc_percent and float_p_mw.",
        ),
        (
            "replan_minutes",
            (settings.replan_minutes or 0) > sum(horizon.minutes) + 1e-9,
            "it is longer than the horizon",
            "Lower it, or lengthen horizon_minutes.",
        ),
        (
            "supervisor",
            not fleet.is_utility.any(),
            "there is no ext_grid whose exchange it could hold",
            "Leave it out.",
        ),
        (
            "supervisor",
            not can_be_steered.any(),
            "no battery or renewable source is controllable",
            "Make one so.",
        ),
        (
            "island_hours",
            settings.supervisor and not settings.supervisor.follows_plan,
            "the supervisor follows no plan that could hold the energy",
            "Leave one of them out.",
        ),
    ):
        if getattr(settings, key) and is_wrong:
            yield Finding(f"settings: {key} is set, but {cause}.", remedy, "settings", None, key)


def settings_remarks(grid: Microgrid, settings: Settings) -> Iterator[Finding]:
    if settings.max_loss_mw and settings.network_model == "copper_plate":
        yield Finding('settings: max_loss_mw has no effect, since "copper_plate" has no losses.')
    if settings.island_hours and not grid.fleet.is_utility.any():
        yield Finding("settings: island_hours has no effect, since there is no ext_grid to lose.")
    if settings.supervisor and settings.supervisor.follows_plan:
        storage, begin = grid.tables["storage"], settings.supervisor.contingency_soc_percent[0]
        lowest = np.maximum(
            storage["min_soc_percent"], 100 * storage["min_e_mwh"] / storage["max_e_mwh"].clip(1e-12)
        )
        cause = f"a plan may take it to {begin:g}%, where the supervisor overrules the plan and recharges it."
        remedy = "Raise min_soc_percent, or lower the supervisor's contingency_soc_percent."
        yield from storage.findings(
            storage["controllable"] & (lowest < begin), "min_soc_percent", cause, remedy
        )
