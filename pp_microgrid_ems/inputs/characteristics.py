"""pandapower's characteristic tables, copied into the rows that use them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.errors import Finding
from .tables import Column, Net, Table, Tables

# A row's own points: for each quantity, a list of values. The first quantity is the one looked up.
POINTS = Column("_characteristic", "")


class _Kind(NamedTuple):
    flag: str
    reference: str
    table: str
    key: str
    quantities: tuple[str, ...]


def _of_taps(*sides: str) -> _Kind:
    short_circuit = (f"{name}{side}_percent" for side in sides for name in ("vk", "vkr"))
    quantities = "step", "voltage_ratio", "angle_deg", *short_circuit
    table = "trafo_characteristic_table"
    return _Kind("tap_dependency_table", "id_characteristic_table", table, "id_characteristic", quantities)


_OF_STEPS = _Kind(
    "step_dependency_table",
    "id_characteristic_table",
    "shunt_characteristic_table",
    "id_characteristic",
    ("step", "p_mw", "q_mvar"),
)
_OF_POSITIONS = {"trafo": _of_taps(""), "trafo3w": _of_taps("_hv", "_mv", "_lv"), "shunt": _OF_STEPS}
_CAPABILITY = _Kind(
    "reactive_capability_curve",
    "id_q_capability_characteristic",
    "q_capability_curve_table",
    "id_q_capability_curve",
    ("p_mw", "q_min_mvar", "q_max_mvar"),
)


def read_characteristics(net: Net, tables: Tables, for_planning: bool) -> Iterator[Finding]:
    """Fill the column `POINTS`. A power flow has no use for reactive capability curves."""
    kinds = _OF_POSITIONS | dict.fromkeys(("gen", "sgen") if for_planning else (), _CAPABILITY)
    for name, kind in kinds.items():
        rows = tables[name]
        if not len(rows) or not rows[kind.flag].any():
            continue
        points = rows[POINTS.name].copy()
        references = net[name].reindex(index=rows.index, columns=[kind.reference])[kind.reference]
        for row in np.flatnonzero(rows[kind.flag]).tolist():
            try:
                points[row] = _points(net, kind, references.iloc[row])
            except ValueError as cause:
                remedy = f"Complete that table, or set {kind.flag} to False."
                yield rows.finding(row, kind.flag, f"{kind.flag} is True, but {cause}.", remedy)
        rows.columns[POINTS.name] = points


def _points(net: Net, kind: _Kind, reference: Any) -> dict[str, list[float]]:
    if pd.isna(reference):
        raise ValueError(f"it has no {kind.reference} for net.{kind.table}")
    frame = pd.DataFrame(net.get(kind.table)).reindex(columns=[kind.key, *kind.quantities])
    frame = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    own = frame.loc[frame[kind.key] == reference, list(kind.quantities)].sort_values(kind.quantities[0])
    place = f"{kind.key} {reference} of net.{kind.table}"
    if own.empty:
        raise ValueError(f"there is no {place}")
    if lacking := own.columns[~np.isfinite(own).all()].tolist():
        raise ValueError(f"{place} lacks a value of {', '.join(lacking)}")
    if not own.iloc[:, 0].is_unique:
        raise ValueError(f"{place} has a {kind.quantities[0]} twice")
    return {name: own[name].tolist() for name in kind.quantities}


def has_points(rows: Table) -> np.ndarray:
    return rows.get(POINTS.name, "") != ""


def looked_up(rows: Table, quantity: str, at: np.ndarray, otherwise: Any) -> np.ndarray:
    """The quantity for each row, which is the last axis of `at`. Between points it is interpolated."""
    found = np.broadcast_to(otherwise, at.shape).astype(float)
    for row in np.flatnonzero(has_points(rows)).tolist():
        points = rows[POINTS.name][row]
        found[..., row] = np.interp(at[..., row], next(iter(points.values())), points[quantity])
    return found


def missing_steps(rows: Table, column: str, positions: np.ndarray) -> Iterator[Finding]:
    """Positions, (any, row), for which a row's table has no line."""
    for row in np.flatnonzero(has_points(rows)).tolist():
        missing = np.setdiff1d(positions[:, row], rows[POINTS.name][row]["step"])
        if len(missing):
            cause = f"its characteristic table has no step {missing[0]:g}."
            yield rows.finding(row, column, cause, f"Add that step, or keep {column} from it.")
