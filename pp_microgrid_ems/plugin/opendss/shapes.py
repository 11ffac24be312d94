"""Load shapes as profiles, in the form of SimBench's `net.profiles`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.limits import refuse_large_table
from .element import Element
from .script import Engine

# OpenDSS's hours have no date. This is a Monday, in a year of 365 days.
START = pd.Timestamp("2001-01-01")
_KINDS = "daily", "yearly", "duty"
_UNEVEN_STEP_S = 900


class _Series(NamedTuple):
    """Value k holds until `ends_s[k]`. With `is_uneven`, the values are points on a line."""

    ends_s: np.ndarray
    values: np.ndarray
    is_uneven: bool


class Shapes:
    """An element follows its shape for the script's `mode`, or else the first that it has."""

    def __init__(self, engine: Engine, mode: str) -> None:
        self._engine = engine
        self._kinds = sorted(_KINDS, key=lambda kind: not (mode and kind.startswith(mode[:4])))
        self._series: dict[str, _Series] = {}

    def profile(self, element: Element, power_mva: complex, has_fixed_q: bool) -> str | None:
        """The name of the profile that multiplies the element's nominal power."""
        shape = next(filter(None, map(element.text, self._kinds)), None)
        if shape is None:
            return None
        api = self._engine.LoadShape
        api.Name(shape)
        is_actual = api.UseActual()
        name = (
            f"{shape} for {element.name}" if is_actual else f"{shape} with fixed q" if has_fixed_q else shape
        )
        if not {name, f"{name}_pload"} & self._series.keys():
            self._add(name, 1000 * power_mva if is_actual else 1 + 1j, has_fixed_q)
        element.activate()
        return name

    def _add(self, name: str, base: complex, has_fixed_q: bool) -> None:
        api = self._engine.LoadShape
        active = np.array(api.PMult()) / (base.real or 1)
        reactive = np.array(api.QMult()) / (base.imag or 1)
        interval_s = round(api.SInterval(), 3)
        ends_s = (
            interval_s * np.arange(1, len(active) + 1) if interval_s else 3600 * np.array(api.TimeArray())
        )
        series = {name: active}
        if has_fixed_q or (len(reactive) == len(active) and reactive.any()):
            series = {
                f"{name}_pload": active,
                f"{name}_qload": np.ones(len(active)) if has_fixed_q else reactive,
            }
        self._series |= {key: _Series(ends_s, values, not interval_s) for key, values in series.items()}

    def frame(self) -> pd.DataFrame | None:
        """At the shortest interval, and for the longest span. A shorter shape repeats, as in OpenDSS."""
        if not self._series:
            return None
        step_s = min(_UNEVEN_STEP_S if one.is_uneven else one.ends_s[0] for one in self._series.values())
        count = max(round(max(one.ends_s[-1] for one in self._series.values()) / step_s), 1)
        refuse_large_table("the load shapes", count, len(self._series))
        starts_s = step_s * np.arange(count)
        columns = {"time": (START + pd.to_timedelta(starts_s, "s")).astype(str)}
        for name, (ends_s, values, is_uneven) in self._series.items():
            within_s = (starts_s + step_s / 2) % (ends_s[-1] or np.inf)
            if is_uneven:
                columns[name] = np.interp(within_s + step_s / 2, ends_s, values)
            else:
                columns[name] = values[np.searchsorted(ends_s, within_s)]
        return pd.DataFrame(columns)
