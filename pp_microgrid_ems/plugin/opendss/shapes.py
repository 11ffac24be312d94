"""Load shapes as profiles, in the form of SimBench's `net.profiles`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.limits import refuse_large_table
from .element import Element, Row, Rows
from .script import Engine

# OpenDSS's hours have no date. This is a Monday, in a year of 365 days.
START = pd.Timestamp("2001-01-01")
_KINDS = "daily", "yearly", "duty"
# For a shape whose points lie on no grid of whole minutes.
_UNEVEN_STEP_S = 900


class _Series(NamedTuple):
    """The points of a shape. With no interval, they are at the given times."""

    values: np.ndarray
    interval_s: float
    times_s: np.ndarray

    @property
    def span_s(self) -> float:
        return self.interval_s * len(self.values) or self.times_s[-1]

    @property
    def step_s(self) -> float:
        if self.interval_s:
            return self.interval_s
        common_s = int(np.gcd.reduce([3600, *self.times_s.round().astype(int)]))
        return _UNEVEN_STEP_S if common_s % 60 else common_s

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """As OpenDSS reads it: at the nearest point, or on the line between two that have their own times."""
        if self.interval_s:
            return self.values[(np.round(times_s / self.interval_s).astype(int) - 1) % len(self.values)]
        within_s = np.where(times_s > self.span_s, times_s % (self.span_s or np.inf), times_s)
        return np.interp(within_s, self.times_s, self.values)


class _PVSystem(NamedTuple):
    element: Element
    power_mva: complex
    rows: list[Row]
    # By the property that each drives.
    series: dict[str, _Series]


class Shapes:
    """An element follows its shape for the script's `mode`, or else the first that it has."""

    def __init__(self, engine: Engine, mode: str, rows: Rows) -> None:
        self._engine = engine
        self._remarks = rows.remarks
        self._kinds = sorted(_KINDS, key=lambda kind: not (mode and kind.startswith(mode[:4])))
        self._series: dict[str, _Series] = {}
        self._pv_systems: list[_PVSystem] = []

    def _shape_of(self, element: Element, prefix: str = "") -> str | None:
        return next(filter(None, (element.text(prefix + kind) for kind in self._kinds)), None)

    def _load_shape(self, name: str) -> _Series:
        api = self._engine.LoadShape
        api.Name(name)
        interval_s = round(api.SInterval(), 3)
        return _Series(
            np.array(api.PMult()), interval_s, 3600 * np.array([] if interval_s else api.TimeArray())
        )

    def _temperature_shape(self, name: str) -> _Series:
        def numbers(of: str) -> np.ndarray:
            self._engine.Text.Command(f"? tshape.{name}.{of}")
            return np.array(self._engine.Text.Result().strip("[] ").replace(",", " ").split(), float)

        return _Series(numbers("temp"), round(numbers("sinterval")[0], 3), 3600 * numbers("hour"))

    def profile(self, element: Element, power_mva: complex, has_fixed_q: bool) -> str | None:
        """The name of the profile that multiplies this power, which is the element's with its `scaling`."""
        shape = self._shape_of(element)
        if shape is None:
            return None
        series = self._load_shape(shape)
        is_actual = self._engine.LoadShape.UseActual()
        name = f"{shape} for {element.label}" if is_actual else shape + " with fixed q" * has_fixed_q
        if not {name, f"{name}_pload"} & self._series.keys():
            active = series.values
            given = np.array(self._engine.LoadShape.QMult())
            reactive = given if len(given) == len(active) and given.any() else None
            if is_actual:
                active, reactive = self._actual_as_shares(element, active, reactive, 1000 * power_mva)
            if has_fixed_q:
                reactive = np.ones(len(active))
            columns = _columns(name, active, reactive)
            self._series |= {key: series._replace(values=values) for key, values in columns.items()}
        element.activate()
        return name

    def _actual_as_shares(
        self, element: Element, kw: np.ndarray, kvar: np.ndarray | None, base_kva: complex
    ) -> tuple[np.ndarray, np.ndarray | None]:
        active = self._shares(element, kw, base_kva.real)
        if kvar is None:
            return active, None
        reactive = self._shares(element, kvar, base_kva.imag)
        # A load with no power factor of its own has that of the shape's peak. Any other uses its own for a 0.
        peak = np.abs(kw).argmax()
        if element.kind == "load" and not np.isclose(active[peak], reactive[peak]):
            reactive = np.where(kvar == 0, active, reactive)
        return active, reactive

    def _shares(self, element: Element, powers: np.ndarray, base: float) -> np.ndarray:
        if abs(base) > 1e-9:
            return powers / base
        if np.abs(powers).max() > 1e-9:
            remark = "its kW or kvar is 0 in the snapshot, and stays 0 under its shape. Give it another value"
            self._remarks[remark].append(element.label)
        return np.zeros(len(powers))

    def add_pv_system(self, element: Element, power_mva: complex, rows: list[Row]) -> None:
        """Its rows get their `profile` in `frame`, once the times are known."""
        irradiance = element.number("irradiance")
        sun, heat = self._shape_of(element), self._shape_of(element, "t")
        series = {}
        if sun:
            shape = self._load_shape(sun)
            series["irradiance"] = shape._replace(values=irradiance * shape.values)
        if heat:
            series["temperature"] = self._temperature_shape(heat)
        if series:
            self._pv_systems.append(_PVSystem(element, power_mva, rows, series))

    def frame(self) -> pd.DataFrame | None:
        """At the shortest interval, and for the longest span. Each row has OpenDSS's values at its end."""
        every = [*self._series.values(), *(one for pv in self._pv_systems for one in pv.series.values())]
        if not every:
            return None
        step_s = min(one.step_s for one in every)
        count = max(round(max(one.span_s for one in every) / step_s), 1)
        refuse_large_table("the load shapes", count, len(self._series) + len(self._pv_systems))
        starts_s = step_s * np.arange(count)
        columns = {"time": (START + pd.to_timedelta(starts_s, "s")).astype(str)}
        columns |= {name: series.at(starts_s + step_s) for name, series in self._series.items()}
        return pd.DataFrame(columns | self._pv_columns(starts_s + step_s))

    def _pv_columns(self, times_s: np.ndarray) -> dict[str, np.ndarray]:
        """PV systems that differ only in their bus share a profile."""
        columns: dict[str, np.ndarray] = {}
        names: dict[tuple[object, ...], str] = {}
        for element, power_mva, rows, series in self._pv_systems:
            element.activate()
            properties = self._engine.Element.AllPropertyNames()
            key = power_mva, *(element.text(name) for name in properties if name.lower() != "bus1")
            if key not in names:
                names[key] = element.label
                kva = _pv_output_kva(element, {name: one.at(times_s) for name, one in series.items()})
                active = self._shares(element, kva.real / 1000, power_mva.real)
                reactive = self._shares(element, kva.imag / 1000, power_mva.imag)
                columns |= _columns(element.label, active, reactive if kva.imag.any() else None)
            for row in rows:
                row["profile"] = names[key]
        return columns


def _columns(name: str, active: np.ndarray, reactive: np.ndarray | None) -> dict[str, np.ndarray]:
    return {name: active} if reactive is None else {f"{name}_pload": active, f"{name}_qload": reactive}


def _pv_output_kva(element: Element, properties: dict[str, np.ndarray]) -> np.ndarray:
    """OpenDSS's own inverter gives it, point by point, since its cut-in depends on the point before."""
    engine = element.engine
    api = engine.PVsystems
    api.Name(element.name)
    found: list[complex] = []
    last = None
    for point in np.column_stack(list(properties.values())).tolist():
        if point != last:
            settings = " ".join(f"{name}={value!r}" for name, value in zip(properties, point, strict=True))
            engine.Text.Command(f'edit "{element.label}" {settings}')
        found.append(complex(api.kW(), api.kvar()))
        last = point
    return np.array(found)
