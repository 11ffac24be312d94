"""Cost, energy and commitment booked from an operating point."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..inputs.values import Values
from ..model.extension import StepCosts
from ..model.microgrid import Microgrid
from ..model.operating_point import OperatingPoint
from ..model.state import Figures, State
from ..model.step_quantities import ActualStep
from ..network.flows import Results

# The columns by which a table has a result of this name.
_BURNS = {"fuel_l": {"fuel_l_per_h"}, "co2_kg": {"co2_kg_per_l", "co2_kg_per_mwh"}}


class Booking(NamedTuple):
    """A step's columns of `Result.steps`, the state at its end, and its results of money and fuel."""

    figures: dict[str, Any]
    state: State
    results: Results


def account(grid: Microgrid, point: OperatingPoint, state: State, hours: float) -> Booking:
    units = grid.units
    switched = point.running != state.running
    starts = switched & point.running
    stops = switched & state.running
    is_emergency = grid.switching.is_held(state)

    own = {device.NAME: device.account(point, state.carried.get(device.NAME, {})) for device in grid.devices}
    running = running_costs(grid, point, hours, own)
    costs = replace(running, unit_eur=running.unit_eur + grid.switching.cost_eur(starts, stops))
    figures = {
        "cost_eur": costs.total_eur,
        "load_mw": point.load_mw,
        "loss_mw": point.loss_mw,
        "shed_mw": point.shed_mw.sum(axis=-1),
        "curtailed_mw": _curtailed_mw(point),
        "fuel_eur": running.unit_eur @ units.is_engine,
        "starts": (starts & units.is_engine & units.is_committable).sum(axis=-1),
        "emergency_starts": (starts & is_emergency).sum(axis=-1),
        "emergency_stops": (stops & is_emergency & point.limits.could_run[point.step]).sum(axis=-1),
    }
    carried = {
        name: {column: own[name].get(column, before) for column, before in columns.items()}
        for name, columns in state.carried.items()
    }
    after = state_after(grid, state, point.running, point.output_mw, hours, point.limits.values, point.step)
    for store in grid.stores:
        if store.SHORTFALL:
            short_mwh = store.short_mwh(point.limits.values, point.step, after.energy_mwh[store.NAME])
            figures[store.SHORTFALL[0]] = short_mwh.sum(axis=-1)
    by_unit = {"cost_eur": costs.unit_eur} | _fuel_and_co2(point, hours)
    figures |= {name: by_unit[name].sum(axis=-1) for name in by_unit.keys() - {"cost_eur"}}
    if co2_eur_per_kg := grid.costs.fuel.co2_eur_per_kg:
        co2_eur = co2_eur_per_kg * by_unit.get("co2_kg", point.for_each(len(units)))
        figures["co2_eur"] = co2_eur.sum(axis=-1)
        figures["fuel_eur"] -= co2_eur @ units.is_engine
    results = _by_table(grid, point, by_unit)
    for extension in grid.extensions:
        added = extension.account(point, state, hours, costs)
        figures |= added.figures
        figures["cost_eur"] += added.added_eur
        results |= added.results
        for name, columns in added.carried.items():
            carried[name] |= columns
    return Booking(as_plain(figures), replace(after, carried=carried), results)


def state_after(
    grid: Microgrid,
    state: State,
    running: np.ndarray,
    output_mw: np.ndarray,
    hours: float,
    values: Values,
    step: int,
) -> State:
    """Of the units and the stores. What the devices carry stays as it is."""
    return State(
        running=running,
        time_in_state_h=np.where(running != state.running, 0, state.time_in_state_h) + hours,
        output_mw=output_mw,
        energy_mwh=grid.energy_after(state, output_mw, hours, values, step),
        carried=state.carried,
    )


def as_plain(figures: Mapping[str, Any]) -> dict[str, Any]:
    """As Python's own numbers, which can be saved. `SeparateSteps` have a list of each."""
    return {name: np.asarray(figure).tolist() for name, figure in figures.items()}


def _fuel_and_co2(point: OperatingPoint, hours: float) -> dict[str, np.ndarray]:
    fuel = point.limits.costs.fuel
    found = {}
    if fuel.counts_litres:
        found["fuel_l"] = hours * fuel.litres_per_h(point.running, point.output_mw)
    if fuel.counts_co2:
        found["co2_kg"] = hours * fuel.kg_per_h(
            point.running, point.output_mw, point.limits.values, point.step
        )
    return found


def _by_table(grid: Microgrid, point: OperatingPoint, by_unit: Mapping[str, np.ndarray]) -> Results:
    results: Results = {}
    for device in grid.unit_devices:
        rows = device.rows
        for name, values in by_unit.items():
            if len(rows) and (name == "cost_eur" or _BURNS[name] & rows.columns.keys()):
                blank = point.for_each(len(grid.tables[rows.name]))
                whole = results.setdefault(f"res_{rows.name}.{name}", blank)
                np.add.at(whole.T, rows.positions, values.T[device.numbers])
    return results


def running_costs(
    grid: Microgrid, point: OperatingPoint, hours: float, own: Mapping[str, Figures] | None = None
) -> StepCosts:
    """All but starts and stops. `own` is what each device's `account` returned; an instant has none."""
    by_device_eur = {}
    common_eur = 0.0
    for device in grid.devices:
        figures = None if own is None else own[device.NAME]
        eur = device.cost_eur(ActualStep(point, device.rows, device.numbers, hours, figures))
        if eur is not None and len(device.numbers):
            by_device_eur[device.NAME] = point.for_each(len(grid.units))
            by_device_eur[device.NAME][..., device.numbers] = eur
        elif eur is not None:
            common_eur += eur.sum(axis=-1)
    unit_eur = sum(by_device_eur.values(), _by_curves_eur_per_h(point) * hours)
    shed_eur = point.shed_mw * grid.demand.booked_shed_eur_per_mwh * hours
    return StepCosts(unit_eur, shed_eur, by_device_eur, common_eur)


def _by_curves_eur_per_h(point: OperatingPoint) -> np.ndarray:
    limits = point.limits
    units = limits.units
    # An engine that is driven as a motor gives no fuel back.
    is_engine = units.is_fuelled & ~units.is_utility & (limits.rated_min_mw[point.step] >= 0)
    powers = np.where(is_engine, point.output_mw.clip(0), point.output_mw), point.q_mvar
    cost = point.for_each(len(units))
    for curves, terms, power in zip(
        (limits.costs.p, limits.costs.q), limits.cost_coefficients, powers, strict=True
    ):
        if curves.has_cost.any():
            cost += curves.eur_per_h(terms[:, point.step], point.running, power)
    return cost


def _curtailed_mw(point: OperatingPoint) -> np.ndarray:
    limits = point.limits
    units = limits.units
    is_fixed_source = units.is_source & ~units.is_dispatched & ~units.forms_grid
    offered_mw = np.where(is_fixed_source, limits.given_p_mw[point.step], limits.limits_mw[1][point.step])
    given_mw = np.where(is_fixed_source, point.terminal_mw, point.output_mw)
    counts = (units.is_renewable | is_fixed_source) & np.isfinite(offered_mw) & limits.could_run[point.step]
    return np.where(counts, np.maximum(offered_mw - given_mw, 0), 0).sum(axis=-1)
