"""What an operator must remember, so that another process can go on from it.

Elements are named by table and index. What only saves time or feedback is kept apart as hints,
which are dropped if the models that they were learnt on have changed.
"""

from __future__ import annotations

import hashlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..problems.carry import Carried
from ..problems.feedback import Extras, Lesson
from ..solvers.relaxation import basis_from_numbers, basis_to_numbers
from .step import Operator

# Raise this when a hint changes its form or meaning. Older hints are then dropped.
_HINTS_VERSION = 1
_OF_UNITS = "running", "time_in_state_h", "output_mw"


def take(operator: Operator) -> dict[str, Any]:
    state, memory, (units, stores) = operator.state, operator.planner.memory, _names(operator)
    bases = {name: basis_to_numbers(basis) for name, basis in memory.carried.bases.items()}
    terminal_mwh = {
        stores[store.NAME][row]: level
        for store in operator.study.grid.stores
        for row, level in zip(store.planned, memory.terminal_mwh.get(store.NAME, ()), strict=False)
    }
    return {name: dict(zip(units, getattr(state, name), strict=True)) for name in _OF_UNITS} | {
        "energy_mwh": {
            name: level
            for kind in stores
            for name, level in zip(stores[kind], state.energy_mwh[kind], strict=True)
        },
        "terminal_mwh": terminal_mwh,
        "hints": {
            "models": _fingerprint(operator),
            "islands": memory.islands,
            "extras": asdict(memory.extras),
            "lessons": [*map(asdict, memory.lessons)],
            "carried": asdict(replace(memory.carried, bases=bases)),
        },
    }


def restore(operator: Operator, saved: dict[str, Any]) -> None:
    """An element that the snapshot does not name keeps the state that its table gives it."""
    state, memory, (units, stores) = operator.state, operator.planner.memory, _names(operator)

    def fill(values: np.ndarray, names: list[str], known: dict[str, Any]) -> None:
        values[:] = [known.get(name, value) for name, value in zip(names, values, strict=True)]

    operator.has_run = True
    for name in _OF_UNITS:
        fill(getattr(state, name), units, saved[name])
    for store in operator.study.grid.stores:
        fill(state.energy_mwh[store.NAME], stores[store.NAME], saved["energy_mwh"])
        if store.NAME in memory.terminal_mwh:
            planned = [stores[store.NAME][row] for row in store.planned]
            fill(memory.terminal_mwh[store.NAME], planned, saved["terminal_mwh"])
    hints = saved.get("hints", {})
    if hints.get("models") == _fingerprint(operator):
        bases = {name: basis_from_numbers(numbers) for name, numbers in hints["carried"]["bases"].items()}
        memory.islands = [*map(tuple, hints["islands"])]
        memory.extras, memory.carried = (
            Extras(**hints["extras"]),
            Carried(**hints["carried"] | {"bases": bases}),
        )
        memory.lessons = [Lesson(**lesson) for lesson in hints["lessons"]]


def _names(operator: Operator) -> tuple[list[str], dict[str, list[str]]]:
    grid = operator.study.grid
    units = [f"{device.rows.name} {device.rows.index[row]}" for device, row in grid.fleet.members]
    return units, {s.NAME: [f"{s.rows.name} {index}" for index in s.rows.index] for s in grid.stores}


def _fingerprint(operator: Operator) -> str:
    study = operator.study
    rows = {name: table.index.tolist() for name, table in study.tables.tables.items() if len(table)}
    fleet, settings = study.grid.fleet, study.settings.model_dump(exclude={"time_limit_s"})
    parts = _HINTS_VERSION, rows, _names(operator), fleet.is_committable.tolist(), settings
    return hashlib.sha256(repr(parts).encode()).hexdigest()
