"""What a step's result says: its tables, the limits that it broke, and its status."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..model.device import DeviceRule
from ..model.microgrid import Microgrid
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..model.unit import Unit
from ..network.flows import Results
from ..powerflow.results import point_results

_MOST_REASONS = 7
_MOST_SHORTFALLS = 2


def step_results(grid: Microgrid, point: OperatingPoint, planned: OperatingPoint, after: State) -> Results:
    """`after` is the state at the step's end."""
    return point_results(grid, point) | state_results(grid, after) | _tariff(grid, point) | _caps(planned)


def state_results(grid: Microgrid, state: State) -> Results:
    results: Results = {}
    for store in grid.stores:
        whole = state.for_each(len(grid.tables[store.rows.name]), np.nan)
        percent = results.setdefault(f"res_{store.rows.name}.soc_percent", whole)
        percent[..., store.rows.positions] = 100 * state.energy_mwh[store.NAME] / store.capacity_mwh
    for device in grid.unit_devices:
        if "committable" in device.rows.columns and len(device.rows):
            whole = state.for_each(len(grid.tables[device.rows.name]), 1.0)
            committed = results.setdefault(f"res_{device.rows.name}.committed", whole)
            committed[..., device.rows.positions] = state.running[..., device.numbers]
    return results | _carried_results(grid, state)


def _carried_results(grid: Microgrid, state: State) -> Results:
    """The `STATE` columns of units and rules. An extension reports its own."""
    results: Results = {}
    for device in grid.devices:
        if not isinstance(device, Unit | DeviceRule):
            continue
        for column in (name for name in device.STATE if not name.startswith("_")):
            blank = np.full(len(grid.tables[device.rows.name]), np.nan)
            whole = results.setdefault(f"res_{device.rows.name}.{column}", blank)
            whole[device.rows.positions] = state.carried[device.NAME][column]
    return results


def planned_levels(grid: Microgrid, planned: State) -> Results:
    levels = {
        name: percent for name, percent in state_results(grid, planned).items() if "soc_percent" in name
    }
    return {name.replace("soc_percent", "planned_soc_percent"): percent for name, percent in levels.items()}


def plan_beside_outcome(planned: OperatingPoint, point: OperatingPoint) -> dict[str, float]:
    """The columns of `Result.steps` that only a run on a forecast has, apart from its margins."""
    is_renewable = point.limits.units.counts_as_renewable
    return {
        "renewable_mw": float(point.terminal_mw @ is_renewable),
        "planned_renewable_mw": float(planned.terminal_mw @ is_renewable),
    }


def _tariff(grid: Microgrid, point: OperatingPoint) -> Results:
    ties = grid.tables["ext_grid"]
    names = ("buy_eur_per_mwh", "sell_eur_per_mwh") if len(ties) else ()
    return {f"res_ext_grid.{name}": point.limits.values(ties, name)[point.step] for name in names}


def _caps(planned: OperatingPoint) -> Results:
    units = planned.limits.units
    is_sgen = units.table == "sgen"
    if planned.cap_mw is None or not is_sgen.any():
        return {}
    cap_mw = np.full(is_sgen.sum(), np.nan)
    cap_mw[units.position[is_sgen]] = planned.cap_mw[is_sgen]
    return {"res_sgen.cap_mw": cap_mw}


def store_violations(grid: Microgrid, point: OperatingPoint, after: State) -> Iterator[str]:
    for store in grid.stores:
        yield from store.violations(point.limits.values, point.step, after.energy_mwh[store.NAME])


def shortfalls(grid: Microgrid, point: OperatingPoint, after: State) -> Iterator[str]:
    """A line for each car that leaves short of its target, and each store of heat that has run out.

    Of many, only those that lack the most are named.
    """
    for store in grid.stores:
        if store.SHORTFALL:
            short_mwh = store.short_mwh(point.limits.values, point.step, after.energy_mwh[store.NAME])
            rows = np.argsort(-short_mwh, kind="stable")[: np.count_nonzero(short_mwh)]
            for row in rows[:_MOST_SHORTFALLS].tolist():
                yield f"{store.rows.label(row)} {store.SHORTFALL[1].format(short_mwh[row])}"
            if len(rows) > _MOST_SHORTFALLS:
                yield f"{len(rows)} such rows of {store.rows.name} lack {short_mwh.sum():.3g} MWh in all"


def verdict(failure: str, reasons: Sequence[str], violations: Sequence[str]) -> dict[str, Any]:
    """A step's status and message. `reasons` say what was relaxed, and `violations` what the plant broke."""
    in_the_plant = [f"in the plant, {text}" for text in violations if text not in reasons]
    parts = [failure, *_first_few(reasons), *_first_few(in_the_plant)]
    status = "relaxed" if reasons or violations else "optimal"
    return {
        "status": "fallback" if failure else status,
        "message": "; ".join(filter(None, parts)),
        "violations": len(violations),
    }


def _first_few(texts: Sequence[str]) -> list[str]:
    unique = list(dict.fromkeys(texts))
    if len(unique) <= _MOST_REASONS:
        return unique
    return [*unique[:_MOST_REASONS], f"and {len(unique) - _MOST_REASONS} more"]
