"""What the name of a column says about its content."""

from __future__ import annotations

import re

# A column that names a cell: table, index and attribute.
OUTRIGHT = re.compile(r"(\w+)\.([^.]+)\.(.+)")
SPREAD = ".std"
_POWER = re.compile(
    r"(?!storage)\w+\.[^.]+\.(p(_[abc])?_mw|q(_[abc])?_mvar|heat_mw|scaling)|sgen\.[^.]+\.max_p_mw"
)
_SWITCHED = re.compile(r"\w+\.[^.]+\.(in_service|closed|tap2?_pos|step)")
_TIME = re.compile(
    r"time|date|datum|zeit|stamp|epoch|unix|fecha|\b(ts|dt|t|day|tag|start|begin|from|von|utc|period|mtu|tid|yyyymmdd\w*)\b"
)
_END = re.compile(
    r"\b(end|ends|ending|ended|ende|to|until|till|stop|bis|fin|slut|he)\b|end(time|date)|(hour|interval)end"
)
_START = re.compile(r"start|begin|\b(from|von)\b")
_TOTAL = re.compile(
    r"\W*((grand|daily|sub)\W?)?(totals?|totale|totaal|sum|summe|summa|somme|gesamt\w*|average|avg|mean|mittel\w*"
    r"|durchschnitt|min|minimum|max|maximum|count|anzahl)\b",
    re.IGNORECASE,
)


UNIT_NAME = re.compile(
    r"(measurement |mess)?(units?|einheit|eenheid|unit[ée]|unit[àa]|unidade?|enhe[td]|yksikkö|jednostka|uom)"
    r"( of measure(ment)?)?"
)


def words(name: str) -> str:
    """The name in lower case, with a space between its words: HourEnding and hour_ending are alike."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def is_time_name(name: str) -> bool:
    return bool(_TIME.search(words(name))) or is_end_name(name)


def is_end_name(name: str) -> bool:
    return bool(_END.search(words(name))) and not _START.search(words(name))


def is_total(label: str) -> bool:
    return bool(_TOTAL.match(label))


def is_power(name: str) -> bool:
    """Whether the column is an element's power, or a named profile, which multiplies powers."""
    name = name.strip().lower()
    return not name.endswith(SPREAD) and (bool(_POWER.fullmatch(name)) or not OUTRIGHT.fullmatch(name))


def is_switched(name: str) -> bool:
    """Whether the column is a switch or a position, which stays as it is until someone changes it."""
    return bool(_SWITCHED.fullmatch(name.strip().lower()))
