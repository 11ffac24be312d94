"""The unit that a header states, and its conversion to the unit in a column's new name."""

from __future__ import annotations

import re
from typing import NamedTuple

from ...data.errors import InputError

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_ALONE = r"(?<![^\W\d_])({})(?![^\W_])"
_PRICE = re.compile(
    r"(?:((?:[^\W\d_]|[¢€$£])+)\.?[ _]*)?(?:/|(?<![a-z])(?:per|pro|je))[ _]*([kmg]?)wh(?![a-z])"
)
_HUNDREDTHS = re.compile(
    r"(eur?o?|us|au|nz|[€$])?(c|cts?|c[eé]nt(s|imes?|imos?|esimi)?|¢)(eur|usd|[€$])?"
    r"|p|pence|gbx|[öø]re|rp|rappen|snt|gr|groszy|pais[ae]|zac"
)
# What an energy is divided by, in hours.
_HOURS = {"h": 1.0, "hr": 1.0, "hh": 0.5, "min": 1 / 60}
_AMOUNT = re.compile(_ALONE.format(r"([kmg]?)(w|var|va)(h?)") + r"( ?/ ?[^\W\d_]+)?")
_OF_NAME = re.compile(r"(?:_(per)_([km]?)wh|_([km]?)(w|var|va)(h?))(?:\.std)?$")
_OTHER_UNITS = re.compile(
    r"[\[(].*[\])]|[-%]|p\.?u\.?|°.?|deg ?[cf]?|[km]?[va]|hz|m/s|[hk]?pa|m?bar|[€$£]|eur|usd|utc"
    r"|[dmy]{2,4}[-./][-./dmyh: s]+|hh:mm(:ss)?"
)


class Unit(NamedTuple):
    """`size` is in MW, Mvar, MVA, one of them times an hour, or money per MWh."""

    quantity: str
    size: float
    text: str


def unit_in(header: str) -> Unit | None:
    """A unit in brackets outranks one in the words before them."""
    # Only its case tells pence from pounds.
    header = header.replace("GBp", "GBX")
    for text in [*re.findall(r"[\[(]([^\])]*)", header)[::-1], header]:
        # PowerKW and SpotPriceEUR have their unit as a word of its own.
        for spelling in (text, re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)):
            unit = _unit(spelling.lower())
            if unit:
                return unit
    return None


def _unit(text: str) -> Unit | None:
    text = re.sub(
        r"\b(kilo|mega)?watt[- ]?(hour)?s?\b", lambda m: f"{(m[1] or ' ')[0]}w{'h' * bool(m[2])}", text
    )
    price = _PRICE.search(text)
    if price:
        money = 0.01 if _HUNDREDTHS.fullmatch(price[1] or "") else 1.0
        return Unit("price", money / _PREFIXES[price[2]], price[0].strip())
    amounts = list(_AMOUNT.finditer(text))
    if not amounts:
        return None
    _, prefix, quantity, hours, per = amounts[-1].groups()
    divisor = (per or "").strip(" /")
    if hours and divisor in _HOURS:
        return Unit(quantity, _PREFIXES[prefix] / _HOURS[divisor], amounts[-1][0])
    if hours and divisor == "interval":
        per = None
    return Unit(quantity + hours + (per or ""), _PREFIXES[prefix], amounts[-1][0])


def looks_like_a_unit(text: str) -> bool:
    unit = unit_in(text)
    is_bare = unit is not None and len(text) <= len(unit.text) + 1
    return is_bare or bool(_OTHER_UNITS.fullmatch(text.lower()))


def unit_of_name(name: str) -> Unit | None:
    """That of a name such as load.0.p_mw or ext_grid.0.buy_eur_per_mwh."""
    match = _OF_NAME.search(name.lower())
    if not match:
        return None
    is_price, price_prefix, prefix, quantity, hours = match.groups()
    if is_price:
        return Unit("price", 1 / _PREFIXES[price_prefix], match[0])
    return Unit(quantity + hours, _PREFIXES[prefix], match[0])


def conversion(given: Unit | None, name: str, place: str) -> tuple[float, bool]:
    """The factor to the unit of the name, and whether to divide by each row's hours as well."""
    wanted = unit_of_name(name)
    if given is None or wanted is None:
        return 1.0, False
    is_energy_for_power = given.quantity == f"{wanted.quantity}h"
    if given.quantity != wanted.quantity and not is_energy_for_power:
        raise InputError(
            f'{place}: its unit "{given.text}" cannot be converted to that of "{name}". '
            "Pick another column, or give it a name without a unit."
        )
    return given.size / wanted.size, is_energy_for_power
