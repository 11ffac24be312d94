"""What a file says about a column outside its cells: in its name, a row of units or the notes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise

from .names import UNIT_NAME, words
from .table import Table
from .units import Unit, unit_in
from .zones import Zone, fixed, zones_called

_ZONE_IN_TEXT = re.compile(r"(?i:UTC|GMT) ?[-+]\d[\d:]*|[A-Za-z]+/[A-Za-z_/]+|[A-Za-z]{2,4}(?![a-z])")
_VALUES_IN = re.compile(r"(?i)\b(?:values?|data|readings?|werte|angaben|valeurs?)(?: are)? [ie]n (\S+)")
_TIMES_IN = re.compile(r"(?i:times?|dates?|zeit)\w*\b.*\b(?:in|are) (UTC\S*|GMT\S*|[A-Z]{3,4}\b)")
_ZONE_KEY = re.compile(r"(time ?zone|zeitzone|tz|utc offset)( seconds)?")


def stated_zones(table: Table, column: int) -> list[Zone]:
    """What the zone of a column of stamps may be, going by the file. Empty if it does not say."""
    name = table.names[column]
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z]{3})", " ", name)
    for text in (spaced, table.units[column], *_descriptions(table, name)):
        for match in _ZONE_IN_TEXT.finditer(text):
            is_a_word = not text[: match.start()][-1:].isalpha()
            # "et" and "west" are also ordinary words.
            is_a_name = (
                not match[0].isalpha() or match[0].isupper() or match[0] in ("utc", "gmt", "cet", "ept")
            )
            if is_a_word and is_a_name and zones_called(match[0]):
                return zones_called(match[0])
    return next(filter(None, _zones_of_file(table)), [])


def _zones_of_file(table: Table) -> Iterator[list[Zone]]:
    for key, value in _keys_and_values(table.notes):
        if _ZONE_KEY.fullmatch(words(key)):
            if re.fullmatch(r"[-+]?\d+(\.\d+)?", value):
                hours = float(value) / (3600 if key.endswith("seconds") else 1)
                yield [fixed(hours)] if abs(hours) <= 14 else []
            else:
                yield zones_called(value)
    for row in table.notes:
        if match := _TIMES_IN.search(" ".join(row)):
            yield zones_called(match[1].rstrip(".,;"))
    if any("PVGIS" in cell for row in table.notes for cell in row):
        yield [fixed(0)]
    # The first line of a TMY3 file: station, name, state, UTC offset, latitude, longitude, elevation.
    first_line = ",".join(table.notes[0]) if table.notes else ""
    station = re.fullmatch(r"\d{6},.+,[A-Z]{2},(-?1?\d\.\d+)(,-?[\d.]+){3},*", first_line)
    if station:
        yield [fixed(float(station[1]))]


def _keys_and_values(notes: list[list[str]]) -> Iterator[tuple[str, str]]:
    """A value stands behind its key and a colon, in the next cell, or in the row below."""
    for row, below in pairwise([*notes, []]):
        cells = [cell for cell in row if cell]
        if len(cells) == 1:
            key, _, value = cells[0].partition(":")
            yield key, value.strip()
        elif len(cells) == 2:
            yield cells[0], cells[1]
        yield from zip(row, below, strict=False)


def _descriptions(table: Table, name: str) -> Iterator[str]:
    """What notes such as "P: PV system power (W)" or "electricity in kW" say about the column."""
    if not name:
        return
    pattern = re.compile(rf"^{re.escape(name)}: (.*)|(?<![\w-]){re.escape(name)} in ([^\s,;]+)")
    for row in table.notes:
        for match in pattern.finditer(", ".join(row)):
            yield match[1] or match[2] or ""


def stated_unit(table: Table, column: int) -> Unit | None:
    name = table.names[column]
    texts = table.units[column], name, *_descriptions(table, name)
    return next(filter(None, map(unit_in, texts)), None)


def unit_of_file(table: Table) -> Unit | None:
    """From a note such as "Unit: kWh" or "Values in kWh", if the notes name no other unit in that way."""
    texts = [value for key, value in _keys_and_values(table.notes) if UNIT_NAME.fullmatch(words(key))]
    texts += [match[1] for row in table.notes for match in _VALUES_IN.finditer(" ".join(row))]
    units = {unit[:2]: unit for unit in map(unit_in, texts) if unit}
    return next(iter(units.values())) if len(units) == 1 else None
