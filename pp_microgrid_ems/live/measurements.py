"""A call's measurements: which are state and which are series, and which cannot be true."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.errors import InputError, raise_any
from ..data.horizon import DAY_S
from ..inputs.binding import capacity_mw
from ..inputs.tables import Tables
from ..inputs.values import Values
from ..model.microgrid import Microgrid
from ..model.state import State
from ..model.stepped import Stepped
from .cars import CHARGER_VALUES
from .series import bound

_DRAWING = "load", "asymmetric_load", "motor"
# A source offers, and a load draws, at most so many times its rating or the highest value so far.
_TIMES_THE_SOURCE = 2.0
_TIMES_THE_LOAD = 10.0
# A meter's offset, as a share of the same, may give a power the wrong sign.
_OFFSET = 0.05
_LARGEST_NUMBER = 1e9
# A battery's management system rounds its charge.
_SOC_ROUNDING_PERCENT = 1.0


def as_numbers(measurements: Any) -> dict[str, float]:
    """By the names in lower case. A value that is None is NaN."""
    if not isinstance(measurements, Mapping | pd.Series):
        kind = type(measurements).__name__
        raise InputError(f'measurements: got a {kind}. Give a dict, as {{"load.0.p_mw": 0.21}}.')
    found = {}
    faults = []
    for name, value in measurements.items():
        key = str(name).strip().lower()
        if key in found:
            faults.append(f'measurements: "{name!s:.60}" stands twice. Drop one.')
        elif value is None or value is pd.NA:
            found[key] = np.nan
        elif isinstance(value, numbers.Real | np.bool_):
            found[key] = float(np.inf if abs(value) > 1e300 else value)  # type: ignore[operator]
        else:
            faults.append(
                f'measurements: "{name!s:.60}" is {value!r:.60}. Give a number, or none if it is missing.'
            )
    raise_any(faults)
    return found


class _Place(NamedTuple):
    """Where a value goes in a `State`, and what it may be. `factor` turns it into the state's unit.

    What a charger tells of a car's session has no `path`.
    """

    path: tuple[str, ...]
    position: int
    low: float
    high: float
    factor: float = 1.0
    is_whole: bool = False


class StateNames:
    """The names under which a microgrid's state can be measured. Those of the `series` are left out."""

    def __init__(self, grid: Microgrid, series: Collection[str]) -> None:
        self._places = {name: place for name, place in _places(grid) if name not in series}

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def is_plausible(self, name: str, value: float) -> bool:
        place = self._places[name]
        slack = _SOC_ROUNDING_PERCENT * name.endswith("soc_percent")
        is_within = place.low - slack <= value <= place.high + slack and np.isfinite(value)
        return is_within and not (place.is_whole and value % 1)

    def applied(self, state: State, measured: Mapping[str, float]) -> State:
        state = deepcopy(state)
        for name, value in measured.items():
            place = self._places[name]
            if not place.path:
                continue
            values = getattr(state, place.path[0])
            for key in place.path[1:]:
                values = values[key]
            values[place.position] = np.clip(value, place.low, place.high) * place.factor
        return state


def _most_import_mw(grid: Microgrid) -> float:
    """Far more than the site's tie allows, or than all its loads and units could draw."""
    units = grid.units
    sizes_mw = np.fmin(units.sn_mva, units.column("max_p_mw", np.nan))
    if units.is_utility.any() and np.isfinite(sizes_mw[units.is_utility]).all():
        return float(_TIMES_THE_LOAD * sizes_mw[units.is_utility].sum())
    load_mw = np.abs(grid.demand.nominal_mva(Values(grid.tables))).sum()
    return float(_TIMES_THE_LOAD * (load_mw + capacity_mw(grid.tables))) if load_mw else _LARGEST_NUMBER


def _places(grid: Microgrid) -> Iterator[tuple[str, _Place]]:
    units = grid.units
    # The p_mw of other units is what they are offered or ask for, and so a series.
    has_output = units.is_dispatched & (~units.is_source | units.is_committable | units.has_tank)
    most_mw = _most_import_mw(grid)
    for unit in range(len(units)):
        name = "{}.{}".format(*units.key(unit))
        yield f"{name}.committed", _Place(("running",), unit, 0, 1, is_whole=True)
        yield f"{name}.time_in_state_h", _Place(("time_in_state_h",), unit, 0, np.inf)
        if has_output[unit]:
            size_mw = most_mw if units.is_utility[unit] else _TIMES_THE_SOURCE * units.size_mva[unit]
            yield f"{name}.p_mw", _Place(("output_mw",), unit, -size_mw, size_mw)
    for store in grid.stores:
        for row in np.flatnonzero(np.isfinite(store.capacity_mwh)).tolist():
            place = _Place(("energy_mwh", store.NAME), row, 0, 100, store.capacity_mwh[row] / 100)
            yield f"{store.rows.name}.{store.rows.index[row]}.soc_percent", place
    for index in grid.cars.index:
        for name, (least, most) in CHARGER_VALUES.items():
            yield f"storage.{index}.{name}", _Place((), 0, least, most, is_whole=name == "plugged_in")
    for device in grid.devices:
        rows = device.rows
        for name in device.STATE:
            column = grid.tables.schema[rows.name][name]
            highest = most_mw if name.endswith("_mw") else min(column.high, _LARGEST_NUMBER)
            is_position = isinstance(device, Stepped) and name == device.column
            limits = device.position_range if is_position else (column.low, highest)  # type: ignore[attr-defined]
            low, high = (np.broadcast_to(limit, len(rows)) for limit in limits)
            for row, index in enumerate(rows.index):
                place = _Place(("carried", device.NAME, name), row, low[row], high[row], is_whole=is_position)
                yield f"{rows.name}.{index}.{name}", place


def implausible(tables: Tables, values: Mapping[str, float], record: pd.DataFrame) -> set[str]:
    """The series whose value their column cannot have, or that is far outside their rating and their past."""
    source, binder = bound(tables, values)
    found = {str(finding.column) for finding in binder.findings}
    found |= {name for name, value in values.items() if not abs(value) < _LARGEST_NUMBER}
    past = record.reindex(columns=source.names)
    lowest, highest = past.min().fillna(0).to_numpy(), past.max().fillna(0).to_numpy()
    has_a_day = np.array([_span_s(past[name]) >= DAY_S / 2 for name in past], bool)
    is_wrong = np.zeros(len(source.names), bool)
    for (name, column), binding in source.bindings.items():
        if name not in (*_DRAWING, "sgen") or not (column.startswith("p") and column.endswith("_mw")):
            continue
        rows = tables[name]
        series = binding.series
        own_mw = rows[column][binding.rows]
        sizes_mw = [np.abs(rows.get(size, 0.0)[binding.rows]) for size in (column, "sn_mva", "max_p_mw")]
        rating = np.where(binding.is_relative, 1.0, np.max(sizes_mw, axis=0))
        usual = np.max([rating, highest[series], -lowest[series]], axis=0)
        value = source.data[0, series]
        times = _TIMES_THE_LOAD if name in _DRAWING else _TIMES_THE_SOURCE
        is_beyond_the_site = has_a_day[series] & (usual > 0) & (np.abs(value) > capacity_mw(tables))
        is_too_large = (np.abs(value) > times * usual) & ((rating > 0) | is_beyond_the_site)
        may_be_negative = (lowest[series] < -_OFFSET * usual) | ((own_mw < 0) & ~binding.is_relative)
        is_wrong[series[is_too_large | ((value < -_OFFSET * usual) & ~may_be_negative)]] = True
    return found | {name for name, wrong in zip(source.names, is_wrong, strict=True) if wrong}


def _span_s(series: pd.Series) -> float:
    starts_s = series.index.to_numpy()[series.notna().to_numpy()]
    return float(np.ptp(starts_s)) if len(starts_s) else 0.0
