"""The time of a call, in the site's zone and in seconds."""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.packing import zone_name
from ..inputs.profiles.zones import ZONES_BY_RULE

_EPOCH = pd.Timestamp("2000-01-01")
_YEARS = range(1970, 2200)
_HOUR_S = 3600.0
_ON_TIME_S = 30.0


def as_time(now: Any) -> pd.Timestamp:
    """Text must be ISO 8601, since 03/04 could be either day."""
    try:
        given = datetime.datetime.fromisoformat(now.strip()) if isinstance(now, str) else now
        stamp = pd.Timestamp(given) if isinstance(given, datetime.date | np.datetime64) else pd.NaT
    except (ValueError, OverflowError):
        stamp = pd.NaT
    if stamp is pd.NaT or stamp.year not in _YEARS:
        raise InputError(f'now: {now!r:.60} is no time. Write it as "2024-06-03T10:00:00+02:00".')
    return stamp.as_unit("ns").floor("ms", ambiguous=bool(stamp.dst()))


@dataclass(frozen=True)
class SiteClock:
    """Seconds count from the year 2000: in UTC, or on the wall clock of a site that has no `zone`."""

    zone: str | None

    @classmethod
    def at(cls, now: pd.Timestamp, history: pd.DataFrame, before: SiteClock | None) -> SiteClock:
        """The history's zone counts first. A site whose first call had no zone stays without one."""
        if before and not before.zone:
            return before
        of_history = zone_name(history.index)
        if of_history or not now.tz:
            return cls(of_history or (before.zone if before else None))
        return cls(zone_name(pd.DatetimeIndex([now])))

    @property
    def origin(self) -> pd.Timestamp:
        return _EPOCH.tz_localize("UTC").tz_convert(self.zone) if self.zone else _EPOCH

    def seconds(self, stamps: pd.DatetimeIndex, is_summer_time: bool = True) -> np.ndarray:
        if not self.zone:
            stamps = stamps.tz_localize(None)
        elif stamps.tz is None:
            ambiguous = np.full(len(stamps), is_summer_time)
            stamps = stamps.tz_localize(self.zone, ambiguous=ambiguous, nonexistent="shift_forward")
        return np.round((stamps - self.origin).total_seconds().to_numpy(), 3)

    def call_s(self, now: pd.Timestamp, due_s: float) -> float:
        """A time that the clock shows twice is the one nearer to when the call was due."""
        readings = [self.seconds(pd.DatetimeIndex([now]), summer)[0] for summer in (True, False)]
        return float(min(readings, key=lambda seconds: abs(seconds - due_s)))

    def on_time_s(self, now_s: float, interval_s: float) -> float:
        """A call within seconds of a whole interval is on time, or its step would reach into the next."""
        offset = (self.origin + pd.Timedelta(seconds=now_s)).utcoffset()
        late_s = math.remainder(now_s + (offset.total_seconds() if offset else 0), interval_s)
        return round(now_s - late_s, 3) if abs(late_s) <= min(_ON_TIME_S, interval_s / 20) else now_s

    def change_s(self, last_s: float, now_s: float, interval_s: float) -> float:
        """How far a clock without a zone was put forward between two calls, if a common rule explains it."""
        is_an_hour_off = abs(abs(now_s - last_s - interval_s) - _HOUR_S) < interval_s / 2
        if self.zone or not (is_an_hour_off or now_s < last_s):
            return 0.0
        wall = pd.DatetimeIndex(_EPOCH + pd.to_timedelta([last_s, now_s], "s"))
        for zone in ZONES_BY_RULE:
            clock = SiteClock(zone)
            elapsed_s = clock.seconds(wall[1:], False)[0] - clock.seconds(wall[:1], True)[0]
            change_s = round(now_s - last_s - elapsed_s)
            if change_s and elapsed_s > 0:
                return float(change_s)
        return 0.0
