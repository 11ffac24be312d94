"""Time zones as people spell them, and the zone behind a file's clock changes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from ...data.errors import InputError, warn
from .spacing import nanoseconds, unevenness

Zone = str | tzinfo

# One zone for each common rule of clock changes.
ZONES_BY_RULE = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
# For each region: its standard offset in hours, and its names for standard, summer and either time.
_REGIONS = {
    "Europe/Berlin": (1, "CET MEZ", "CEST MESZ", "CET/CEST MEZ/MESZ"),
    "Europe/London": (0, "WET", "BST WEST", "WET/WEST GMT/BST"),
    "Europe/Helsinki": (2, "EET", "EEST", "EET/EEST"),
    "America/New_York": (-5, "EST", "EDT", "ET EPT EST/EDT"),
    "America/Chicago": (-6, "CST", "CDT", "CT CPT CST/CDT"),
    "America/Denver": (-7, "MST", "MDT", "MT MPT MST/MDT"),
    "America/Los_Angeles": (-8, "PST", "PDT", "PT PPT PST/PDT"),
    "America/Anchorage": (-9, "AKST", "AKDT", ""),
    "America/Halifax": (-4, "", "ADT", ""),
    "Australia/Sydney": (10, "AEST", "AEDT", "AET"),
    "Australia/Adelaide": (9.5, "ACST", "ACDT", ""),
    "Pacific/Auckland": (12, "NZST", "NZDT", "NZT"),
}
_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "MSK": 3, "SAST": 2, "WAT": 1, "EAT": 3, "BRT": -3, "HST": -10}
_HOURS |= {"SGT": 8, "HKT": 8, "AWST": 8, "JST": 9, "KST": 9}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+\u2212])(\d{1,2}?)(?::?([0-5]\d))?(?!\d)", re.IGNORECASE)


def as_zone(tz: Zone | None, place: str) -> Zone | None:
    """The `tz` option. A name that pandas knows means what it means there."""
    if not tz:
        return None
    if isinstance(tz, tzinfo) or (isinstance(tz, str) and _is_known(tz)):
        return tz
    meanings = zones_called(str(tz))
    if not meanings:
        raise InputError(f'{place}: there is no time zone "{tz}". Give a name such as "Europe/Berlin".')
    return meanings[0]


def _is_known(name: str) -> bool:
    try:
        return pd.Timestamp(0, tz=name).tz is not None
    except (KeyError, ValueError, OSError, TypeError):
        return False


def zones_called(text: str) -> list[Zone]:
    """What the text may mean. CET is an offset, but people also use it for a clock with summer time."""
    text = text.strip("()[] ")
    name = text.upper()
    offset = _OFFSET.match(text)
    if offset:
        hours = int(offset[2]) + int(offset[3] or 0) / 60
        return [fixed(hours if offset[1] == "+" else -hours)] if hours <= 14 else []
    if name in _HOURS:
        return [fixed(_HOURS[name])]
    for region, (standard_h, standard, summer, either) in _REGIONS.items():
        if name in either.split():
            return [region]
        if name in standard.split() + summer.split():
            return [region, fixed(standard_h + (name in summer.split()))]
    return [text] if "/" in text and _is_known(text) else []


def fixed(hours: float) -> tzinfo:
    return timezone(timedelta(hours=hours))


def zone_of_stamp(text: str, tz: Zone | None, year: int) -> Zone | None:
    """The zone that a stamp names. `tz` settles a name that several regions use, such as IST or CST."""
    if tz and text.isalpha():
        for month in (1, 7):
            stamp = pd.Timestamp(year, month, 15).tz_localize(tz)
            if stamp.tzname() == text.upper():
                return timezone(stamp.utcoffset())
    meanings = zones_called(text)
    return meanings[-1] if meanings else None


def in_zone(local: pd.DatetimeIndex, zone: Zone) -> pd.DatetimeIndex:
    """A repeated time is summer time when it comes first. A time that does not exist is NaT."""
    is_ascending = local[0] <= local[-1]
    in_order = local if is_ascending else local[::-1]
    stamps_ns = nanoseconds(in_order)
    is_summer = ~in_order.duplicated()
    behind_ns = np.maximum.accumulate(stamps_ns) - stamps_ns
    if behind_ns.max() <= pd.Timedelta(hours=1).value:
        # Uneven stamps do not repeat. Their clock is only seen to step back.
        is_summer &= behind_ns == 0
    return local.tz_localize(
        zone, ambiguous=is_summer if is_ascending else is_summer[::-1], nonexistent="NaT"
    )


def localized(
    local: pd.DatetimeIndex, stated: Sequence[Zone] = (), tz: Zone | None = None
) -> pd.DatetimeIndex:
    """Stamps without offsets, in the zone that the file `stated`, else in `tz`.

    Without `tz` they stay as they are, unless a zone's clock changes make them more even.
    """
    if tz:
        readings = [in_zone(local, zone) for zone in stated or [tz]]
        best = min(readings, key=unevenness) if len(readings) > 1 else readings[0]
        return best.tz_convert(tz)
    best = local
    least = unevenness(local)
    if not any(least):
        return local
    for zone in stated or ZONES_BY_RULE:
        zoned = in_zone(local, zone)
        found = unevenness(zoned)
        if found < least and not zoned.hasnans:
            best = zoned
            least = found
    return best


def with_offsets(local: pd.DatetimeIndex, zones: list[Zone], which: np.ndarray) -> pd.DatetimeIndex:
    """The instants in UTC, where row k is in `zones[which[k]]`."""
    instants_ns = np.empty(len(local), np.int64)
    for number in np.unique(which):
        rows = which == number
        instants_ns[rows] = nanoseconds(in_zone(local[rows], zones[number]))
    return pd.DatetimeIndex(instants_ns.view("M8[ns]"), tz=UTC)


def zone_with_clock(instants: pd.DatetimeIndex, local: pd.DatetimeIndex, place: str) -> Zone:
    """A named zone whose clock shows `local` at these instants. Only a name can be saved with a result."""
    is_known = ~instants.isna()
    instants = instants[is_known]
    local = local[is_known]
    # A few rows rule out most zones.
    _, probes = np.unique(nanoseconds(local) - nanoseconds(instants), return_index=True)
    for zone in _named_zones():
        if all(
            instants[rows].tz_convert(zone).tz_localize(None).equals(local[rows])
            for rows in (probes, slice(None))
        ):
            return zone
    warn(
        f"{place}: its UTC offsets change as those of no time zone do, so times of day are taken in UTC. "
        "Pass tz to have the local clock."
    )
    return UTC


def _named_zones() -> Iterator[str]:
    yield from _REGIONS
    yield from filter(_is_known, sorted(name for name in available_timezones() if "/" in name))
