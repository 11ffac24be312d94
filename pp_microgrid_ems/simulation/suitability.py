"""Whether the settings have anything to act on in this microgrid."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..community.community import members_of
from ..community.members import REACTIVE
from ..data.errors import Finding
from ..data.horizon import Horizon
from ..data.settings import FrequencySettings, Settings
from ..forecasts.forecaster import Forecaster, without_spread
from ..inputs.tables import Tables
from ..model.microgrid import Microgrid
from ..plant.response import FrequencyResponse

_OF_A_PLAN = (
    "max_loss_mw",
    "island_hours",
    "float_policy",
    "replan_minutes",
    "commitment_minutes",
    "plans_ahead",
    "uncertainty",
)


def settings_findings(grid: Microgrid, settings: Settings, horizon: Horizon) -> Iterator[Finding]:
    units = grid.units
    can_be_steered = units.is_dispatched & (units.is_storage | grid.units.is_curtailable)
    for key, is_wrong, cause, remedy in (
        (
            "island_hours",
            not (units.forms_grid & ~units.is_utility).any(),
            "nothing could hold the voltage in an outage",
            "Add a gen, or set grid_forming to True on a converter.",
        ),
        (
            "float_policy",
            np.isnan(units.column("float_soc_percent", np.nan)).all(),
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
            not units.is_utility.any(),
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
        (
            "supervisor",
            settings.strategy != "optimal",
            f'the rule "{settings.strategy}" makes no plan that it could hold',
            "Leave one of them out.",
        ),
        (
            "community",
            not len(grid.tables["member"]),
            "the net has no members",
            "Add them with create_member.",
        ),
        (
            "community",
            settings.community and settings.community.weighs_members and settings.objective != "cost",
            f'its objective weighs costs, while objective is "{settings.objective}"',
            'Set community.objective to "sum", or objective to "cost".',
        ),
        (
            "commitment_minutes",
            abs(math.remainder(settings.commitment_minutes or 0, horizon.minutes[0])) > 1e-9,
            f"it is no multiple of the control interval, {horizon.minutes[0]:g} minutes",
            "Make it one.",
        ),
        (
            "plans_ahead",
            2 * max(settings.replan_minutes or 0, horizon.minutes[0]) > sum(horizon.minutes) + 1e-9,
            "the horizon is too short for an older plan to stand in for a late one",
            "Make horizon_minutes cover two periods of planning.",
        ),
    ):
        if getattr(settings, key) and is_wrong:
            yield Finding(f"settings: {key} is set, but {cause}.", remedy, "settings", None, key)
    if settings.frequency:
        yield from _frequency_findings(grid, settings.frequency)


def _frequency_findings(grid: Microgrid, frequency: FrequencySettings) -> Iterator[Finding]:
    gens = grid.tables["gen"].index.tolist()
    by_engine = frequency.hz_per_engine
    has_slopes = bool(by_engine or frequency.hz_per_storage_mw or frequency.hz_per_renewable_mw)
    for key, is_wrong, cause, remedy in (
        (
            "min_hz",
            frequency.min_hz >= grid.tables.f_hz,
            f"is not below net.f_hz, {grid.tables.f_hz:g}",
            "Lower it.",
        ),
        (
            "intercept_hz",
            frequency.intercept_hz is None and (has_slopes or not frequency.step_mw),
            "is missing",
            "Take the section from fit_nadir. To watch the nadir only, give just min_hz and step_mw.",
        ),
        (
            "hz_per_engine",
            sorted(by_engine) != sorted(gens)
            if isinstance(by_engine, dict)
            else np.shape(by_engine) not in ((), (len(gens),)),
            f"does not fit net.gen, whose index is {gens}",
            "Give one number, or one for each gen.",
        ),
        (
            "step_mw",
            frequency.step_mw and not (grid.units.is_machine & grid.units.is_dispatched).any(),
            "is set, but no gen is controllable and could take it",
            "Add one, or leave step_mw out.",
        ),
        (
            "step_mw",
            frequency.step_mw and frequency.intercept_hz is None and not FrequencyResponse(grid).has_data,
            "is set, but no gen has the inertia to simulate it with",
            "Give inertia_s and droop_percent.",
        ),
    ):
        if is_wrong:
            yield Finding(f"settings: frequency.{key} {cause}.", remedy, "settings", None, f"frequency.{key}")


def _uncertainty_remarks(settings: Settings, forecaster: Forecaster) -> Iterator[Finding]:
    forecast = forecaster.standing
    if not forecaster.is_function:
        yield from without_spread(forecast, settings)
    if not settings.uncertainty and any(forecast.uncertain()):
        yield Finding("The plan takes the forecast's mean, and not its spread.", "Set uncertainty to use it.")


def _beyond_a_rule(settings: Settings) -> Iterator[Finding]:
    unused = [key for key in _OF_A_PLAN if getattr(settings, key)]
    unused += ["objective"] * (settings.objective != "cost")
    unused += ["the nadir constraint"] * bool(
        settings.frequency and settings.frequency.intercept_hz is not None
    )
    unused += ["the members' limits"] * bool(settings.community)
    if unused:
        yield Finding(f'settings: the rule "{settings.strategy}" takes no account of {", ".join(unused)}.')


def _unused_members(tables: Tables) -> Iterator[Finding]:
    remedy = "Only a run over time with members and the community setting uses them."
    if len(tables["member"]) or len(tables["member_group"]):
        yield Finding("net.member: the members and their limits have no effect.", remedy)
    if any(tables["ext_grid"][name].any() for name in REACTIVE.prices):
        yield Finding("ext_grid: the prices of reactive power have no effect.", remedy)


def settings_remarks(grid: Microgrid, settings: Settings, forecaster: Forecaster | None) -> Iterator[Finding]:
    if settings.strategy != "optimal":
        yield from _beyond_a_rule(settings)
    elif forecaster:
        yield from _uncertainty_remarks(settings, forecaster)
    if settings.frequency and FrequencyResponse(grid).has_data:
        if settings.frequency.step_mw:
            yield from FrequencyResponse(grid).remarks()
        else:
            yield Finding(
                "settings: the nadir is not simulated, since frequency has no step_mw.", "Give it one."
            )
    if not members_of(grid):
        yield from _unused_members(grid.tables)
    if settings.strategy == "optimal" and settings.cycle_soc_percent != Settings().cycle_soc_percent:
        yield Finding('settings: cycle_soc_percent has no effect, since strategy is "optimal".')
    if settings.max_loss_mw and settings.network_model == "copper_plate":
        yield Finding('settings: max_loss_mw has no effect, since "copper_plate" has no losses.')
    if settings.island_hours and not grid.units.is_utility.any():
        yield Finding("settings: island_hours has no effect, since there is no ext_grid to lose.")
    if settings.supervisor and settings.supervisor.follows_plan:
        storage = grid.tables["storage"]
        begin = settings.supervisor.contingency_soc_percent[0]
        lowest = np.maximum(
            storage["min_soc_percent"], 100 * storage["min_e_mwh"] / storage["max_e_mwh"].clip(1e-12)
        )
        cause = f"a plan may take it to {begin:g}%, where the supervisor overrules the plan and recharges it."
        remedy = "Raise min_soc_percent, or lower the supervisor's contingency_soc_percent."
        yield from storage.findings(
            storage["controllable"] & (lowest < begin), "min_soc_percent", cause, remedy
        )


def constraints_remarks(settings: Settings) -> Iterator[Finding]:
    """Where a user's own constraints have nothing to act on."""
    if settings.strategy != "optimal":
        yield Finding(f'constraints: the rule "{settings.strategy}" makes no plan, and does not keep them.')
    elif settings.supervisor and not settings.supervisor.follows_plan:
        yield Finding("constraints: the supervisor follows no plan, and does not keep them.")
