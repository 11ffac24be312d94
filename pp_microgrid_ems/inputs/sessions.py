"""When cars are plugged in: `net.ev_session`, and what its rows mean for each step."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import Finding, warn
from ..data.horizon import DAY_S
from .tables import Column, Table, planning
from .values import Values

SESSION_COLUMNS = planning(
    Column("storage", required=True, refers_to="storage"),
    Column("arrival", "", required=True),
    Column("departure", "", required=True),
    Column("arrival_soc_percent", required=True, low=0, high=100),
    Column("target_soc_percent", required=True, low=0, high=100),
)
# What the sessions make of each step. They are columns of `storage`.
PLUGGED_SHARE = Column("_plugged_share", 1.0)
# How long the car stays after the step's end.
HOURS_LEFT = Column("_hours_left", 0.0)
TARGET = Column("_target_soc_percent")
# It is NaN unless a session begins in the step.
ARRIVAL = Column("_arrival_soc_percent")
# That of the present session, or else of the nearest.
LATEST_ARRIVAL = Column("_latest_arrival_soc_percent")
STEP_COLUMNS = PLUGGED_SHARE, HOURS_LEFT, TARGET, ARRIVAL, LATEST_ARRIVAL
_SAME_TIME_S = 1e-3


def as_stamp(cell: Any) -> pd.Timestamp:
    """NaT for what is no time. Text must be ISO 8601. A column of times without a zone is read as ns."""
    try:
        if isinstance(cell, str):
            return pd.Timestamp(datetime.datetime.fromisoformat(cell.strip()))
        is_time = isinstance(cell, datetime.date | np.datetime64) or (isinstance(cell, int) and cell > 1e17)
        return pd.Timestamp(cell) if is_time else pd.NaT
    except (ValueError, OverflowError):
        return pd.NaT


def warn_of_unused_zones(table: Table, origin: pd.Timestamp) -> None:
    cells = [] if origin.tz else [*table["arrival"], *table["departure"]]
    if zoned := [stamp for stamp in map(as_stamp, cells) if stamp.tz]:
        warn(
            f"ev_session: {zoned[0]} has a time zone and the profiles have none, so it is taken as "
            f"{zoned[0]:%H:%M} on their clock. Give the profiles their zone."
        )


def _seconds(cells: np.ndarray, origin: pd.Timestamp) -> np.ndarray:
    """A time without a zone is the site's own. On a site without a zone, each counts as it is written."""

    def seconds(stamp: pd.Timestamp) -> float:
        if not (stamp.tz and origin.tz):
            stamp = stamp.tz_localize(None).tz_localize(
                origin.tz, ambiguous=True, nonexistent="shift_forward"
            )
        return round((stamp - origin).total_seconds(), 3)

    return np.array([np.nan if stamp is pd.NaT else seconds(stamp) for stamp in map(as_stamp, cells)], float)


@dataclass(frozen=True)
class Sessions:
    """`car` is a position in `net.storage`. Times are in seconds from the study's origin."""

    car: np.ndarray
    arrival_s: np.ndarray
    departure_s: np.ndarray
    arrival_soc_percent: np.ndarray
    target_soc_percent: np.ndarray

    @classmethod
    def of(cls, table: Table, origin: pd.Timestamp) -> Sessions:
        times_s = (_seconds(table[name], origin) for name in ("arrival", "departure"))
        return cls(table["storage"], *times_s, table["arrival_soc_percent"], table["target_soc_percent"])  # type: ignore[call-arg]

    def __len__(self) -> int:
        return len(self.car)

    def take(self, rows: np.ndarray) -> Sessions:
        return Sessions(*(getattr(self, field.name)[rows] for field in fields(self)))

    def before(self, others: Sessions) -> Sessions:
        """These, and those of the `others` that overlap none of them."""
        is_free = np.ones(len(others), bool)
        for car in np.intersect1d(self.car, others.car).tolist():
            own = self.take(self.car == car)
            theirs = others.car == car
            begins_early = others.arrival_s[theirs, None] < own.departure_s
            is_free[theirs] = ~(begins_early & (own.arrival_s < others.departure_s[theirs, None])).any(axis=1)
        kept = others.take(is_free)
        return Sessions(*(np.append(getattr(self, f.name), getattr(kept, f.name)) for f in fields(self)))

    def period_s(self, now_s: float) -> float:
        """A week tells weekdays from weekends, once there has been one."""
        return 7 * DAY_S if (self.arrival_s < now_s - 6 * DAY_S).any() else DAY_S

    def repeated(self, known_until_s: float, period_s: float) -> Sessions:
        """A guess at those that begin later: the last period's again."""
        is_recent = (self.arrival_s < known_until_s) & (self.arrival_s >= known_until_s - period_s)
        recent = self.take(is_recent)
        return replace(
            recent, arrival_s=recent.arrival_s + period_s, departure_s=recent.departure_s + period_s
        )

    def as_guessed(self, known_until_s: float, period_s: float) -> Sessions:
        """Without those that begin later. A car that is there has told its departure and its target."""
        known_until_s -= _SAME_TIME_S
        return self.take(self.arrival_s < known_until_s).before(self.repeated(known_until_s, period_s))

    def applied_to(self, values: Values, cars: Table, edges_s: np.ndarray) -> Values:
        """A step in which one session ends and the next begins belongs to the first."""
        shape = len(edges_s) - 1, len(cars)
        found = {column.name: np.full(shape, column.default) for column in STEP_COLUMNS}
        found[PLUGGED_SHARE.name][:] = 0
        row = np.searchsorted(cars.positions, self.car)
        distance_s = np.maximum(self.arrival_s - edges_s[0], edges_s[0] - self.departure_s + _SAME_TIME_S)
        nearest_last = np.argsort(-distance_s, kind="stable")
        found[LATEST_ARRIVAL.name][:, row[nearest_last]] = self.arrival_soc_percent[nearest_last]

        starts_s, ends_s = edges_s[:-1], edges_s[1:]
        # The step before the first tells whether a session has had a step already.
        earlier_s = np.append(2 * edges_s[0] - edges_s[1], starts_s)
        near = np.flatnonzero((self.departure_s > earlier_s[0]) & (self.arrival_s < edges_s[-1]))
        near = near[np.argsort(-self.arrival_s[near], kind="stable")]
        plugged_s = np.minimum(self.departure_s[near, None], edges_s) - np.maximum(
            self.arrival_s[near, None], earlier_s
        )
        session, step = np.nonzero(plugged_s > _SAME_TIME_S)
        owner = np.full((len(edges_s), len(cars)), -1)
        owner[step, row[near[session]]] = session

        step, car = np.nonzero(owner[1:] >= 0)
        session = owner[step + 1, car]
        own = self.take(near[session])
        found[PLUGGED_SHARE.name][step, car] = plugged_s[session, step + 1] / (ends_s - starts_s)[step]
        found[HOURS_LEFT.name][step, car] = (own.departure_s - ends_s[step]).round(2).clip(0) / 3600
        found[TARGET.name][step, car] = own.target_soc_percent
        found[ARRIVAL.name][step, car] = np.where(
            owner[step, car] == session, np.nan, own.arrival_soc_percent
        )
        for name, by_step in found.items():
            values = values.with_column(cars, name, by_step)
        return values


def session_findings(table: Table, storage: Table) -> Iterator[Finding]:
    stamps = [stamp for stamp in map(as_stamp, table["arrival"][:1]) if stamp is not pd.NaT]
    sessions = Sessions.of(table, stamps[0] if stamps else pd.Timestamp(0))
    for name, seconds in (("arrival", sessions.arrival_s), ("departure", sessions.departure_s)):
        is_wrong = np.isnan(seconds) & (table[name] != "")
        yield from table.findings(
            is_wrong, name, f'{name} is "{{{name}}}".', 'Write it as "2024-06-03 18:00".'
        )
    cause = "its departure {departure} is not after its arrival {arrival}."
    yield from table.findings(sessions.departure_s <= sessions.arrival_s, "departure", cause, "Correct one.")

    in_order = np.lexsort((sessions.arrival_s, sessions.car))
    ordered = sessions.take(in_order)
    overlaps = np.zeros(len(table), bool)
    overlaps[in_order[1:]] = (np.diff(ordered.car) == 0) & (ordered.arrival_s[1:] < ordered.departure_s[:-1])
    cause = "its car arrives at {arrival}, before it has left from its last session."
    yield from table.findings(overlaps, "arrival", cause, "Give each car a storage row of its own.")

    is_too_high = table["target_soc_percent"] > np.append(storage["max_soc_percent"], 100)[table["storage"]]
    cause = "target_soc_percent {target_soc_percent:g} is above its car's max_soc_percent."
    yield from table.findings(is_too_high, "target_soc_percent", cause, "Lower one or raise the other.")
