"""What an operator must remember, so that another process can go on from it.

Elements are named by table and index. Warm starts, cuts and the like are kept apart as hints,
which are dropped if the models have changed since.
"""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..control.planner_memory import PlannerMemory
from ..control.replan_policy import Origin
from ..forecasts.correction import Correction
from ..forecasts.errors import ErrorHistory, Experience
from ..model.state import State
from ..problems.commitment_reuse import ReusedCommitment
from ..problems.dispatch_problem import Levels
from ..problems.feedback import FeasibilityCut, LossEstimate
from ..problems.feeder_capacity import FeederCapacity
from ..problems.opf_solution import WarmStart
from ..solvers.relaxation import basis_from_numbers, basis_to_numbers
from .step import Operator

# The keys under which format 1 holds these columns of state.
_SHORT_KEYS = {
    "demand_charge.paid_peak_mw": "demand_charge",
    "energy_need.delivered_mwh": "energy_need",
    "members.exchange_mw": "members",
    "members.highest_purchase_mw": "highest_purchase_mw",
    "members.paid_peak_eur": "paid_peak_eur",
}


def take(operator: Operator) -> dict[str, Any]:
    memory = operator.planner.memory
    rows = _names(operator)[1]
    terminal_mwh = {
        rows[store.NAME][row]: level
        for store in operator.study.grid.stores
        for row, level in zip(store.planned, memory.terminal_mwh.get(store.NAME, ()), strict=False)
    }
    policy = operator.replan_policy
    reusable = policy.reusable_from
    arrays = [*_arrays(operator, operator.state), *_supervisor_arrays(operator)]
    return {
        "state": {key: dict(zip(names, values, strict=True)) for key, names, values in arrays},
        "terminal_mwh": terminal_mwh,
        "alone": operator.alone and take(operator.alone),
        "hints": {
            "models": _fingerprint(operator),
            "memory": _memory_to_dict(memory),
            "memory_at_origin": policy.memory_at_origin and _memory_to_dict(policy.memory_at_origin),
            "plant": operator.plant.last_solution,
            "origins": [_origin_to_list(policy.origin), _origin_to_list(policy.ahead)],
            "experience": asdict(policy.experience),
            "lateness": policy.lateness,
            "reusable_from": reusable and [reusable[0], asdict(reusable[1])],
        },
    }


def restore(operator: Operator, saved: dict[str, Any]) -> None:
    """An element that the snapshot does not name keeps the state that its table gives it."""
    memory = operator.planner.memory
    rows = _names(operator)[1]
    operator.has_run = True
    operator.state = state_in(operator, saved)
    for key, names, values in _supervisor_arrays(operator):
        _fill(values, names, saved["state"].get(key, {}))
    for store in operator.study.grid.stores:
        if store.NAME in memory.terminal_mwh:
            planned = [rows[store.NAME][row] for row in store.planned]
            _fill(memory.terminal_mwh[store.NAME], planned, saved["terminal_mwh"])
    hints = saved.get("hints", {})
    if operator.alone and saved.get("alone"):
        restore(operator.alone, saved["alone"] if hints else saved["alone"] | {"hints": {}})
    if hints.get("models") == _fingerprint(operator):
        _restore_hints(operator, hints)


def state_in(operator: Operator, saved: dict[str, Any]) -> State:
    state = deepcopy(operator.state)
    for key, names, values in _arrays(operator, state):
        _fill(values, names, saved["state"].get(key, {}))
    return state


def _fill(values: np.ndarray, names: list[str], known: dict[str, Any]) -> None:
    values[:] = [known.get(name, value) for name, value in zip(names, values, strict=True)]


def _restore_hints(operator: Operator, hints: dict[str, Any]) -> None:
    terminal_mwh = operator.planner.memory.terminal_mwh
    operator.planner.go_on_from(_memory_from_dict(hints["memory"], terminal_mwh))
    operator.plant.last_solution = hints["plant"]
    policy = operator.replan_policy
    if hints["memory_at_origin"]:
        policy.memory_at_origin = _memory_from_dict(hints["memory_at_origin"], terminal_mwh)
    origin, ahead = hints["origins"]
    policy.origin = _origin_from_list(origin)
    policy.ahead = _origin_from_list(ahead)
    policy.lateness = hints["lateness"]
    reusable = hints["reusable_from"]
    policy.reusable_from = reusable and (reusable[0], State(**reusable[1]))
    policy.experience = _experience(hints["experience"])


def _memory_to_dict(memory: PlannerMemory) -> dict[str, Any]:
    bases = {name: basis_to_numbers(basis) for name, basis in memory.carried.bases.items()}
    return {
        "islands": memory.islands,
        "losses": vars(memory.losses),
        "cuts": [vars(cut) for cut in memory.cuts],
        "capacity": vars(memory.capacity),
        "carried": vars(memory.carried) | {"bases": bases},
        "warm": vars(memory.warm),
        "shapes": memory.shapes,
    }


def _memory_from_dict(saved: dict[str, Any], terminal_mwh: Levels) -> PlannerMemory:
    bases = {name: basis_from_numbers(numbers) for name, numbers in saved["carried"]["bases"].items()}
    return PlannerMemory(
        terminal_mwh=terminal_mwh,
        islands=[tuple(island) for island in saved["islands"]],
        losses=LossEstimate(**saved["losses"]),
        cuts=[FeasibilityCut(**cut) for cut in saved["cuts"]],
        capacity=FeederCapacity(**saved["capacity"]),
        carried=ReusedCommitment(**saved["carried"] | {"bases": bases}),
        warm=WarmStart(**saved["warm"]),
        shapes=saved["shapes"],
    )


def _experience(saved: dict[str, Any]) -> Experience:
    return Experience(Correction(**saved["correction"]), ErrorHistory(**saved["history"]))


def _origin_to_list(origin: Origin | None) -> list[Any] | None:
    if origin is None:
        return None
    return [origin.time_s, asdict(origin.state), origin.issued_s, asdict(origin.experience)]


def _origin_from_list(saved: list[Any] | None) -> Origin | None:
    if saved is None:
        return None
    time_s, state, issued_s, experience = saved
    return Origin(time_s, State(**state), issued_s, _experience(experience))


def _arrays(operator: Operator, state: State) -> Iterator[tuple[str, list[str], np.ndarray]]:
    """Each array of the state, with its key and the names of its elements."""
    units, rows = _names(operator)
    for key in ("running", "time_in_state_h", "output_mw"):
        yield key, units, getattr(state, key)
    for name, values in state.energy_mwh.items():
        yield name, rows[name], values
    for name, columns in state.carried.items():
        for column, values in columns.items():
            key = f"{name}.{column}"
            yield _SHORT_KEYS.get(key, key), rows[name], values


def _supervisor_arrays(operator: Operator) -> Iterator[tuple[str, list[str], np.ndarray]]:
    if operator.supervisor:
        units = _names(operator)[0]
        yield "supervisor.extra_mw", units, operator.supervisor.extra_mw
        yield "supervisor.is_recharging", units, operator.supervisor.is_recharging


def _names(operator: Operator) -> tuple[list[str], dict[str, list[str]]]:
    """The names of all units, and those of each device's rows."""
    grid = operator.study.grid
    units = [f"{rows.name} {rows.index[row]}" for rows, row in grid.units.elements]
    rows = {
        device.NAME: _numbered([f"{device.rows.name} {index}" for index in device.rows.index])
        for device in grid.devices
    }
    return _numbered(units), rows


def _numbered(names: list[str]) -> list[str]:
    """Members that stand alone each have a copy of the tie."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        numbered.append(f"{name}, copy {seen[name]}" if seen[name] else name)
        seen[name] += 1
    return numbered


@cache
def _code_digest() -> str:
    """Hints fit only the very models that left them, and any change of the code may change those."""
    files = sorted(Path(__file__).parents[1].glob("*/*.py"))
    return hashlib.sha256("".join(file.read_text("utf-8") for file in files).encode()).hexdigest()


def _fingerprint(operator: Operator) -> str:
    study = operator.study
    rows = {name: table.index.tolist() for name, table in study.tables.tables.items() if len(table)}
    settings = study.settings.model_dump(exclude={"time_limit_s"})
    # Numbers are rounded as far as pandapower's JSON may change them.
    signature = study.tables.signature(study.forecaster.standing.expected.profiled, np.float32)
    parts = (_code_digest(), rows, settings, signature)
    return hashlib.sha256(repr(parts).encode()).hexdigest()
