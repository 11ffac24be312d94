"""Where a unit is not as large as one of its columns says, because another was left as it was."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.errors import Finding
from ..inputs.values import Values
from .operating_limits import NO_REAL_LIMIT_MW
from .unit import Unit

_ROUNDING = 1 + 1e-3
_HIGH_PEAK = 1.2


def sizing_remarks(device: Unit, values: Values) -> Iterator[Finding]:
    yield from _unused_scaling(device)
    yield from _capped_by_rating(device, values)
    yield from _capped_by_power_limit(device, values)


def _unused_scaling(device: Unit) -> Iterator[Finding]:
    is_scaled = device.rows.get("scaling", 1.0) != 1
    is_unused = is_scaled & device.is_dispatched & ~device.units.follows_availability[device.numbers]
    cause = "scaling {scaling:g} does not act on the limits of a dispatched unit."
    yield from device.rows.findings(is_unused, "scaling", cause, "Change max_p_mw or in_service instead.")


def _capped_by_rating(device: Unit, values: Values) -> Iterator[Finding]:
    rows = device.rows
    asked_mw = {
        "max_p_mw": values(rows, "max_p_mw", 0.0).max(axis=0),
        "min_p_mw": -values(rows, "min_p_mw", 0.0).min(axis=0),
        "p_mw": _resized_mw(device, values),
    }
    is_open = device.is_dispatched.copy()
    for column, size_mw in asked_mw.items():
        is_capped = is_open & (size_mw > _ROUNDING * device.sn_mva) & (size_mw < NO_REAL_LIMIT_MW)
        is_open &= ~is_capped
        for row in np.flatnonzero(is_capped).tolist():
            cause = f"sn_mva {device.sn_mva[row]:g} caps the {size_mw[row]:g} MW of its {column}."
            yield rows.finding(row, "sn_mva", cause, "If the unit was resized, raise sn_mva too.")


def _capped_by_power_limit(device: Unit, values: Values) -> Iterator[Finding]:
    rows = device.rows
    size_mw = _resized_mw(device, values)
    limit_mw = values(rows, "max_p_mw", np.inf).max(axis=0)
    for row in np.flatnonzero(size_mw > _ROUNDING * limit_mw.clip(0)).tolist():
        cause = f"max_p_mw {limit_mw[row]:g} caps the {size_mw[row]:g} MW of its p_mw."
        yield rows.finding(row, "max_p_mw", cause, "If the unit was resized, raise max_p_mw too.")


def _resized_mw(device: Unit, values: Values) -> np.ndarray:
    """The table's size of a unit whose profile gives its available power, as far as that reaches it.

    A profile that peaks only a little above that size is no sign of a resized unit.
    """
    rows = device.rows
    peak_mw = (values(rows, "p_mw", 0.0) * values(rows, "scaling", 1.0)).max(axis=0)
    size_mw = rows.get("p_mw", 0.0) * rows.get("scaling", 1.0)
    size_mw = np.where(
        peak_mw > _HIGH_PEAK * np.fmax(size_mw, rows.get("max_p_mw", np.nan)), peak_mw, size_mw
    )
    return np.minimum(size_mw, peak_mw) * device.units.follows_availability[device.numbers]
