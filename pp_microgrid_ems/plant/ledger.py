"""Cost, energy and commitment booked from a flow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..community.bills import Costs, make_bills
from ..community.members import ACTIVE
from ..data.result import Entry
from ..data.settings import FrequencySettings
from ..model.microgrid import Microgrid
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..network.flows import Results
from ..powerflow.reading import TOLERANCE
from .frequency import nadirs_hz

_MOST_REASONS = 7
_NUDGE = 1e-5
_ALONE = "res_member.alone_cost_eur", "res_member.alone_shed_mwh"


def running_costs_eur_per_h(point: OperatingPoint) -> tuple[np.ndarray, np.ndarray]:
    """Of each unit, and of the load shed from each row of the demand."""
    limits = point.limits
    grid = point.limits.grid
    cost = grid.units.gather(lambda device: device.cost_eur_per_h(point))
    # An engine that is driven as a motor gives no fuel back.
    is_engine = grid.is_fuelled & ~grid.units.is_utility & (limits.rated_min_mw[point.step] >= 0)
    powers = np.where(is_engine, point.output_mw.clip(0), point.output_mw), point.q_mvar
    for curves, terms, power in zip(
        (grid.p_costs, grid.q_costs), limits.cost_coefficients, powers, strict=True
    ):
        if curves.has_cost.any():
            cost += curves.eur_per_h(terms[:, [point.step]], point.running[None], power[None])[0]
    return cost, point.shed_mw * np.nan_to_num(grid.demand.shed_eur_per_mwh, posinf=0)


def _marginal_eur_per_mwh(point: OperatingPoint, unit_eur_per_h: np.ndarray) -> float:
    """Of the engines and the import, weighted by their power."""
    grid = point.limits.grid
    bought_mw = point.output_mw.clip(0) * (grid.is_engine | grid.units.is_utility)
    if bought_mw.sum() <= TOLERANCE * point.limits.power_scale_mw:
        return np.nan
    less = replace(point, output_mw=point.output_mw - _NUDGE * bought_mw)
    saved_eur_per_h = (unit_eur_per_h - running_costs_eur_per_h(less)[0]).sum()
    return round(float(saved_eur_per_h / (_NUDGE * bought_mw.sum())), 6)


class Booking(NamedTuple):
    """A step's figures, the state at its end, and the members' bills."""

    figures: dict[str, Any]
    state: State
    bills: Results


def book(point: OperatingPoint, state: State, hours: float) -> Booking:
    limits = point.limits
    grid = point.limits.grid
    switched = point.running != state.running
    starts = switched & point.running
    stops = switched & state.running
    is_emergency = grid.switching.is_held(state)
    offered_mw = limits.limits_mw[1][point.step]
    is_fixed_source = (grid.units.table == "sgen") & ~grid.units.is_dispatched & ~grid.units.forms_grid
    offered_mw = np.where(is_fixed_source, limits.given_p_mw[point.step], offered_mw)
    given_mw = np.where(is_fixed_source, point.terminal_mw, point.output_mw)
    is_curtailable = (
        (grid.is_renewable | is_fixed_source) & np.isfinite(offered_mw) & limits.could_run[point.step]
    )
    booked = {device.NAME: device.book(point, state.tallies[device.NAME]) for device in grid.tallying}
    tallies = {name: tally for name, (_, tally) in booked.items()}
    unit_eur_per_h, shed_eur_per_h = running_costs_eur_per_h(point)
    unit_eur = unit_eur_per_h * hours
    shed_eur = shed_eur_per_h * hours
    fuel_eur = float(unit_eur @ grid.is_engine)
    peak_eur = np.zeros(len(unit_eur)) + sum(eur for eur, _ in booked.values())
    unit_eur += grid.switching.cost_eur(starts, stops) + peak_eur
    figures = {
        "cost_eur": float(unit_eur.sum() + shed_eur.sum()),
        "load_mw": point.load_mw,
        "loss_mw": point.loss_mw,
        "shed_mw": float(point.shed_mw.sum()),
        "curtailed_mw": float(np.maximum(offered_mw - given_mw, 0)[is_curtailable].sum()),
        "fuel_eur": fuel_eur,
        "marginal_eur_per_mwh": _marginal_eur_per_mwh(point, unit_eur_per_h),
        "starts": int((starts & grid.is_engine & grid.units.is_committable).sum()),
        "emergency_starts": int((starts & is_emergency).sum()),
        "emergency_stops": int((stops & is_emergency & limits.could_run[point.step]).sum()),
    }
    results = {}
    if grid.members:
        wear_eur = (
            grid.units.gather(lambda device: device.cost_eur_per_h(point)) * ~grid.units.is_utility * hours
        )
        bills = make_bills(grid.members, point, state, hours, Costs(unit_eur, shed_eur, peak_eur, wear_eur))
        figures |= bills.figures | {"cost_eur": figures["cost_eur"] + bills.added_eur}
        tallies = tallies | bills.tallies
        results = bills.results
    levels_mwh = grid.energy_after(state, point.output_mw, hours)
    time_in_state_h = np.where(switched, 0, state.time_in_state_h) + hours
    return Booking(
        figures, State(point.running, time_in_state_h, point.output_mw, levels_mwh, tallies), results
    )


def state_results(grid: Microgrid, state: State) -> Results:
    results = {
        f"res_{s.rows.name}.soc_percent": 100 * state.energy_mwh[s.NAME] / s.capacity_mwh for s in grid.stores
    }
    for device in grid.units.devices:
        if "committable" in device.rows.columns and len(device.rows):
            committed = results.setdefault(
                f"res_{device.rows.name}.committed", np.ones(len(grid.tables[device.rows.name]))
            )
            committed[device.rows.positions] = state.running[device.numbers]
    return results


def price_results(point: OperatingPoint) -> Results:
    limits = point.limits
    ties = limits.values.tables["ext_grid"]
    if limits.grid.members and limits.grid.members.stand_alone:
        return {}
    return {
        f"res_ext_grid.{name}": limits.values(ties, name)[point.step] for name in ACTIVE.prices if len(ties)
    }


def cap_results(planned: OperatingPoint) -> Results:
    units = planned.limits.grid.units
    sgen = planned.limits.grid.tables["sgen"]
    if planned.cap_mw is None or not len(sgen):
        return {}
    cap_mw = np.full(len(sgen), np.nan)
    is_sgen = units.table == "sgen"
    cap_mw[units.position[is_sgen]] = planned.cap_mw[is_sgen]
    return {"res_sgen.cap_mw": cap_mw}


def store_violations(point: OperatingPoint, state: State) -> list[str]:
    stores = point.limits.grid.stores
    values = point.limits.values
    return [
        text
        for store in stores
        for text in store.violations(values, point.step, state.energy_mwh[store.NAME])
    ]


def frequency_figures(
    point: OperatingPoint, state: State, settings: FrequencySettings | None
) -> tuple[dict[str, float], list[str]]:
    """The simulated nadir of the worst island, and a line for each island in which it is too low."""
    grid = point.limits.grid
    if not settings or not settings.step_mw or not grid.responses.has_data:
        return {}, []
    nadirs = dict(nadirs_hz(point, state, settings.step_mw))
    return {"nadir_hz": float(np.min([*nadirs.values()])) if nadirs else np.nan}, [
        f"a step of {settings.step_mw:g} MW would "
        + ("meet no inertia" if np.isnan(hz) else f"take the frequency to {hz:.2f} Hz")
        + f" in the island of {grid.tables['bus'].label(bus)}"
        for bus, hz in nadirs.items()
        if not hz >= settings.min_hz * (1 - TOLERANCE)
    ]


def beside_alone(entry: Entry, alone: Entry) -> Entry:
    """With each member's bill in that step had it stood alone, if that step could be planned."""
    if "res_member.cost_eur" not in entry.results:
        return entry
    if alone.row["status"] == "fallback":
        parts = entry.row["message"], f"the bills alone are unknown, since for them {alone.row['message']}"
        unknown = dict.fromkeys(_ALONE, np.full(len(entry.results["res_member.cost_eur"]), np.nan))
        return Entry(entry.row | {"message": "; ".join(filter(None, parts))}, entry.results | unknown)
    return Entry(
        entry.row, entry.results | {name: alone.results[name.replace("alone_", "")] for name in _ALONE}
    )


def verdict(failure: str, reasons: Sequence[str], violations: Sequence[str]) -> dict[str, Any]:
    def sentences(texts: Sequence[str]) -> list[str]:
        shown = list(dict.fromkeys(texts))
        return shown[:_MOST_REASONS] + [f"and {len(shown) - _MOST_REASONS} more"] * (
            len(shown) > _MOST_REASONS
        )

    parts = (
        [failure] * bool(failure)
        + sentences(reasons)
        + sentences([f"in the plant, {text}" for text in violations if text not in reasons])
    )
    return {
        "status": "fallback" if failure else "relaxed" if reasons else "optimal",
        "message": "; ".join(parts),
        "violations": len(violations),
    }
