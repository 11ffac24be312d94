"""Where a long step of the horizon is split, so that a limit or a deadline falls on the edge of a step."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.clock import Clock
from ..data.horizon import Horizon
from ..inputs.tables import Tables
from ..inputs.timeline import Timeline
from ..inputs.values import Values
from ..model.microgrid import Microgrid

# Enough for a day of quarter hours.
_MOST_ADDED_STEPS = 64
# A limit of power that moves by less than this share of its highest value is not worth a step.
_SMALL_CHANGE = 0.05


def split_horizon(
    horizon: Horizon, clock: Clock, grid: Microgrid, expected: Timeline, tables: Tables
) -> Horizon:
    """`clock` has the horizon's edges. A step that stays whole takes the strictest value of each limit."""
    if max(horizon.minutes) <= horizon.minutes[0]:
        return horizon
    deadlines_s = [device.deadlines_s(clock) for device in grid.devices]
    power_changes_s = []
    columns = [(name, tables.schema[name][column]) for name, column in expected.profiled]
    columns = [(name, column) for name, column in columns if column.is_flag or column.is_limit]
    if columns:
        pieces_s = expected.changes_s(clock.edges_s[0], clock.edges_s[-1])
        values = expected.window(tables, pieces_s)
        changes_s = pieces_s[1:-1]
        for name, column in columns:
            series = values(tables[name], column.name)
            if column.is_flag:
                deadlines_s.append(changes_s[_changes(series)])
            elif column.limits_a_level:
                # A level counts at the end of a step, so a new limit first applies one interval later.
                changed_s = changes_s[_changes(series)]
                deadlines_s += [changed_s, changed_s + horizon.interval_s]
            else:
                is_limit = ~_is_available_power(grid, values, name, column.name)
                power_changes_s.append(changes_s[_changes(series[:, is_limit], _SMALL_CHANGE)])

    start_s = clock.edges_s[0]
    cuts_s = [*_cuts_s(horizon, deadlines_s, start_s), *_cuts_s(horizon, power_changes_s, start_s)]
    return horizon.split_at(list(dict.fromkeys(cuts_s))[:_MOST_ADDED_STEPS])


def _changes(series: np.ndarray, least_share: float = 0.0) -> np.ndarray:
    """For each row but the first, whether some column differs from the row before."""
    finite = np.nan_to_num(series.astype(float), posinf=0, neginf=0)
    is_large = np.abs(np.diff(finite, axis=0)) > least_share * np.abs(finite).max(axis=0)
    begins_or_ends = np.diff(np.isfinite(series), axis=0)
    return (is_large | begins_or_ends).any(axis=1)


def _is_available_power(grid: Microgrid, values: Values, table: str, column: str) -> np.ndarray:
    """The rows in which `max_p_mw` gives a renewable source's weather, and so is no limit."""
    units = grid.units
    found = np.zeros(len(values.tables[table]), bool)
    if column == "max_p_mw":
        is_weather = (units.table == table) & units.is_renewable & ~units.follows_availability
        found[units.position[is_weather]] = True
    return found


def _cuts_s(horizon: Horizon, times_s: list[np.ndarray], start_s: float) -> Iterator[float]:
    """The edges of the control intervals around these times that lie within a step, the nearest first."""
    intervals = np.round((np.concatenate([[start_s], *times_s]) - start_s) / horizon.interval_s, 6)
    cuts_s = np.union1d(np.floor(intervals), np.ceil(intervals)) * horizon.interval_s
    is_new = np.abs(cuts_s[:, None] - horizon.edges_s).min(axis=1) > 1e-2
    yield from cuts_s[is_new & (cuts_s > 0) & (cuts_s < horizon.edges_s[-1])].tolist()
