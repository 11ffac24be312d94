"""How much a run has used its engines, its batteries and its renewables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .site import Element, Site, Unit

Frames = Mapping[str, pd.DataFrame]


def series_of(frames: Frames, element: Element, column: str) -> np.ndarray:
    """NaN if no step has this result."""
    frame = frames.get(f"res_{element.table}.{column}")
    return np.full(1, np.nan) if frame is None else frame.to_numpy()[:, frame.columns.get_loc(element.index)]


def running_hours(frames: Frames, unit: Unit, hours: Any) -> float:
    """An engine runs while it is committed. A unit that is never switched runs while it has power."""
    if unit.is_committable or unit.kind == "engine":
        return float(np.sum(series_of(frames, unit, "committed") * hours))
    power_mw = np.abs(series_of(frames, unit, "p_mw"))
    return float(np.sum(np.where(np.isnan(power_mw), np.nan, power_mw > 1e-4 * power_mw.max()) * hours))


def throughput_mwh(frames: Frames, store: Element, hours: Any) -> float:
    """The mean of what went in and what came out. A full cycle is one capacity of it."""
    return float(np.sum(np.abs(series_of(frames, store, "p_mw")) * hours)) / 2


def use_of_units(frames: Frames, site: Site | None, hours: Any) -> dict[str, float]:
    """As entries of the summary."""
    if site is None or not frames:
        return {}

    def supplied_mwh(*kinds: str) -> float:
        powers_mw = (series_of(frames, unit, "p_mw") for unit in site.units if unit.kind in kinds)
        return sum(float(np.sum(power_mw.clip(0) * hours)) for power_mw in powers_mw)

    renewable_mwh = supplied_mwh("renewable")
    all_mwh = renewable_mwh + supplied_mwh("engine", "utility")
    found = {"renewable_percent": 100 * renewable_mwh / all_mwh if all_mwh else 0.0}
    if engines := [unit for unit in site.units if unit.kind == "engine"]:
        found["running_hours"] = sum(running_hours(frames, unit, hours) for unit in engines)
    keys = {(unit.table, unit.index) for unit in site.units if unit.kind == "battery"}
    if batteries := [
        store for store in site.stores if (store.table, store.index) in keys and store.capacity_mwh
    ]:
        capacity_mwh = sum(store.capacity_mwh or 0.0 for store in batteries)
        found["battery_cycles"] = (
            sum(throughput_mwh(frames, store, hours) for store in batteries) / capacity_mwh
        )
    return found
