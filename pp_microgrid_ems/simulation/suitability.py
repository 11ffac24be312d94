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
from ..forecasts.forecaster import LEARNT, Forecaster, without_spread
from ..inputs.tables import Tables
from ..model.microgrid import Microgrid
from ..model.stepped import Stepped
from ..plant.response import FrequencyResponse

_SETTINGS_OF_A_PLAN = (
    "max_loss_mw",
    "island_hours",
    "float_policy",
    "replan_minutes",
    "commitment_minutes",
    "plans_ahead",
    "uncertainty",
    "real_time",
    "n_minus_1",
)
_LEAVE_ONE_OUT = "Leave one of them out."


def settings_findings(grid: Microgrid, settings: Settings, horizon: Horizon) -> Iterator[Finding]:
    units = grid.units
    interval_minutes = horizon.minutes[0]
    reach_minutes = sum(horizon.minutes) + 1e-9
    if settings.island_hours and not (units.forms_grid & ~units.is_utility).any():
        remedy = "Add a gen, or set grid_forming to True on a converter."
        yield _unusable("island_hours", "nothing could hold the voltage in an outage", remedy)
    if settings.network_model == "balanced" and not grid.wiring.is_symmetrical:
        cause = "this net has laterals, phase matrices or coils, which have no balanced model"
        yield _unusable("network_model", cause, 'Use "unbalanced" or "copper_plate".')
    if settings.float_policy and np.isnan(units.column("float_soc_percent", np.nan)).all():
        remedy = "Give one float_soc_percent and float_p_mw."
        yield _unusable("float_policy", "no battery has a two-stage charger", remedy)
    if settings.replan_minutes and settings.replan_minutes > reach_minutes:
        remedy = "Lower it, or lengthen horizon_minutes."
        yield _unusable("replan_minutes", "it is longer than the horizon", remedy)
    yield from _supervisor_findings(grid, settings)
    yield from _community_findings(grid, settings)
    commitment_minutes = settings.commitment_minutes
    if commitment_minutes and abs(math.remainder(commitment_minutes, interval_minutes)) > 1e-9:
        cause = f"it is no multiple of the control interval, {interval_minutes:g} minutes"
        yield _unusable("commitment_minutes", cause, "Make it one.")
    period_minutes = max(settings.replan_minutes or 0, interval_minutes)
    if settings.plans_ahead and 2 * period_minutes > reach_minutes:
        cause = "the horizon is too short for an older plan to stand in for a late one"
        yield _unusable("plans_ahead", cause, "Make horizon_minutes cover two periods of planning.")
    if settings.frequency:
        yield from _frequency_findings(grid, settings.frequency)


def _unusable(key: str, cause: str, remedy: str) -> Finding:
    return Finding(f"settings: {key} is set, but {cause}.", remedy, "settings", None, key)


def _supervisor_findings(grid: Microgrid, settings: Settings) -> Iterator[Finding]:
    if not settings.supervisor:
        return
    units = grid.units
    can_be_steered = units.is_dispatched & (units.is_storage | units.is_curtailable)
    if not units.is_utility.any():
        yield _unusable("supervisor", "there is no ext_grid whose exchange it could hold", "Leave it out.")
    if not can_be_steered.any():
        yield _unusable("supervisor", "no battery or renewable source is controllable", "Make one so.")
    if settings.island_hours and not settings.supervisor.follows_plan:
        cause = "the supervisor follows no plan that could hold the energy"
        yield _unusable("island_hours", cause, _LEAVE_ONE_OUT)
    if settings.real_time == "redispatch":
        yield _unusable(
            "supervisor", 'real_time is "redispatch", which would set the same units', _LEAVE_ONE_OUT
        )
    if settings.strategy != "optimal":
        cause = f'the rule "{settings.strategy}" makes no plan that it could hold'
        yield _unusable("supervisor", cause, _LEAVE_ONE_OUT)


def _community_findings(grid: Microgrid, settings: Settings) -> Iterator[Finding]:
    if not settings.community:
        return
    if not len(grid.tables["member"]):
        yield _unusable("community", "the net has no members", "Add them with create_member.")
    if settings.community.settlement == "no_loser" and not settings.community.bills_alone:
        cause = 'its settlement "no_loser" needs the bills that the members would have alone'
        yield _unusable("community", cause, "Set community.bills_alone to True.")
    if settings.community.weighs_members and settings.objective != "cost":
        cause = f'its objective weighs costs, while objective is "{settings.objective}"'
        yield _unusable("community", cause, 'Set community.objective to "sum", or objective to "cost".')


def _frequency_findings(grid: Microgrid, frequency: FrequencySettings) -> Iterator[Finding]:
    def wrong(key: str, cause: str, remedy: str) -> Finding:
        return Finding(f"settings: frequency.{key} {cause}.", remedy, "settings", None, f"frequency.{key}")

    if frequency.min_hz >= grid.tables.f_hz:
        yield wrong("min_hz", f"is not below net.f_hz, {grid.tables.f_hz:g}", "Lower it.")

    by_engine = frequency.hz_per_engine
    has_slopes = bool(by_engine or frequency.hz_per_storage_mw or frequency.hz_per_renewable_mw)
    if frequency.intercept_hz is None and (has_slopes or not frequency.step_mw):
        remedy = "Take the section from fit_nadir. To watch the nadir only, give just min_hz and step_mw."
        yield wrong("intercept_hz", "is missing", remedy)

    gens = grid.tables["gen"].index.tolist()
    if isinstance(by_engine, dict):
        fits_gens = sorted(by_engine) == sorted(gens)
    else:
        fits_gens = np.shape(by_engine) in ((), (len(gens),))
    if not fits_gens:
        cause = f"does not fit net.gen, whose index is {gens}"
        yield wrong("hz_per_engine", cause, "Give one number, or one for each gen.")

    if frequency.step_mw and not (grid.units.is_machine & grid.units.is_dispatched).any():
        cause = "is set, but no gen is controllable and could take it"
        yield wrong("step_mw", cause, "Add one, or leave step_mw out.")
    if frequency.step_mw and frequency.intercept_hz is None and not FrequencyResponse(grid).has_data:
        cause = "is set, but no gen has the inertia to simulate it with"
        yield wrong("step_mw", cause, "Give inertia_s and droop_percent.")


def _uncertainty_remarks(settings: Settings, forecaster: Forecaster) -> Iterator[Finding]:
    forecast = forecaster.standing
    if not forecaster.is_function and forecaster.name != LEARNT:
        yield from without_spread(forecast, settings)
    if forecaster.is_exact and not settings.uncertainty and any(forecast.uncertain()):
        remedy = "Set uncertainty to use it, or pass it as a forecast."
        yield Finding("The plan takes the forecast's mean, and not its spread.", remedy)
    if forecaster.is_exact and settings.risk_percent != Settings().risk_percent:
        yield Finding("settings: risk_percent has no effect, since there is no forecast that could be wrong.")


def _ignored_by_a_rule(settings: Settings) -> Iterator[Finding]:
    unused = [key for key in _SETTINGS_OF_A_PLAN if getattr(settings, key)]
    if settings.risk_percent != Settings().risk_percent:
        unused.append("risk_percent")
    if settings.objective != "cost":
        unused.append("objective")
    if settings.frequency and settings.frequency.intercept_hz is not None:
        unused.append("the nadir constraint")
    if settings.community:
        unused.append("the members' limits")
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
        yield from _ignored_by_a_rule(settings)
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
        yield from _contingency_remarks(grid.tables, settings.supervisor.contingency_soc_percent[0])


def _contingency_remarks(tables: Tables, start_percent: float) -> Iterator[Finding]:
    """For batteries that a plan may discharge to where the supervisor starts a contingency charge."""
    storage = tables["storage"]
    min_e_percent = 100 * storage["min_e_mwh"] / storage["max_e_mwh"].clip(1e-12)
    lowest_percent = np.maximum(storage["min_soc_percent"], min_e_percent)
    may_get_there = storage["controllable"] & (lowest_percent < start_percent)
    cause = (
        f"a plan may take it to {start_percent:g}%, where the supervisor overrules the plan and recharges it."
    )
    remedy = "Raise min_soc_percent, or lower the supervisor's contingency_soc_percent."
    yield from storage.findings(may_get_there, "min_soc_percent", cause, remedy)


def constraints_remarks(settings: Settings) -> Iterator[Finding]:
    """Where a user's own constraints have nothing to act on."""
    if settings.strategy != "optimal":
        yield Finding(f'constraints: the rule "{settings.strategy}" makes no plan, and does not keep them.')
    elif settings.supervisor and not settings.supervisor.follows_plan:
        yield Finding("constraints: the supervisor follows no plan, and does not keep them.")


def position_remarks(grid: Microgrid, settings: Settings) -> Iterator[Finding]:
    """Taps and shunts that these settings never move."""
    if settings.network_model == "copper_plate":
        idle: list[Stepped] = [*grid.chosen, *grid.local_controls]
        cause = 'it stays where it is, since network_model is "copper_plate".'
    else:
        idle = [*grid.chosen] if settings.strategy != "optimal" else []
        cause = f'it stays where it is, since the rule "{settings.strategy}" chooses no positions.'
    for device in idle:
        yield device.rows.finding(0, device.column, cause, "Change that setting to let it move.")
