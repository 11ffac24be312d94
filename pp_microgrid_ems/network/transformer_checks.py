"""What is wrong or doubtful in the tables of the transformers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.errors import Finding
from ..inputs.characteristics import missing_steps
from ..inputs.tables import Table, Tables
from . import windings
from .transformers import parsed_vector_group


def _clock_number(vector_group: object) -> float:
    parsed = parsed_vector_group(vector_group)
    if not parsed:
        return np.nan
    _, clock = parsed[-1]
    return float(clock) if clock else np.nan


def remarks(tables: Tables) -> Iterator[Finding]:
    rows = tables["trafo"]
    clock_degree = np.array([_clock_number(group) for group in rows["vector_group"]]) * 30
    difference_degree = (clock_degree - rows["shift_degree"] + 180) % 360 - 180
    differs = np.abs(difference_degree) > 1
    cause = 'shift_degree {shift_degree:g} is used, not the clock number of "{vector_group}".'
    yield from rows.findings(differs, "shift_degree", cause, "Make them agree.")


def findings(tables: Tables) -> Iterator[Finding]:
    yield from windings.findings(tables)
    trafo = tables["trafo"]
    yield from _vector_group_findings(trafo, winding_count=2, example="Dyn")
    yield from _tap_findings(trafo, ("tap", "tap2"))
    yield from _short_circuit_findings(trafo, "")
    trafo3w = tables["trafo3w"]
    yield from _vector_group_findings(trafo3w, winding_count=3, example="YNynd")
    yield from _tap_findings(trafo3w, ("tap",))
    for side in windings.SIDES["trafo3w"]:
        yield from _short_circuit_findings(trafo3w, f"_{side}")


def _vector_group_findings(rows: Table, winding_count: int, example: str) -> Iterator[Finding]:
    is_unknown = [
        group != "" and len(parsed_vector_group(group)) != winding_count for group in rows["vector_group"]
    ]
    cause = 'vector_group "{vector_group}" is unknown.'
    remedy = f'Give one of Y, YN, D, Z or ZN for each winding, as in "{example}".'
    yield from rows.findings(np.array(is_unknown, bool), "vector_group", cause, remedy)


def _tap_findings(rows: Table, taps: tuple[str, ...]) -> Iterator[Finding]:
    lacks_table = ~rows["tap_dependency_table"] & (rows["tap_changer_type"] == "Tabular")
    cause = 'its tap_changer_type is "Tabular", but tap_dependency_table is False.'
    yield from rows.findings(
        lacks_table, "tap_dependency_table", cause, "Set it to True, or change the type."
    )
    yield from missing_steps(rows, "tap_pos", rows["tap_pos"][None])
    for tap in taps:
        percent = f"{tap}_step_percent"
        degree = f"{tap}_step_degree"
        has_both = (rows[f"{tap}_changer_type"] == "Ideal") & (rows[percent] != 0) & (rows[degree] != 0)
        cause = f"an ideal phase shifter has both {percent} and {degree}."
        yield from rows.findings(has_both, percent, cause, "Clear one.")


def _short_circuit_findings(rows: Table, side: str) -> Iterator[Finding]:
    vk = f"vk{side}_percent"
    yield from rows.findings(rows[vk] == 0, vk, f"{vk} is 0.", "Give the short-circuit voltage.")
    for sequence in ("", "0"):
        vk = f"vk{sequence}{side}_percent"
        vkr = f"vkr{sequence}{side}_percent"
        cause = f"{vkr} {{{vkr}:g}} is above {vk} {{{vk}:g}}."
        wrong = (np.abs(rows[vkr]) > np.abs(rows[vk])) & (rows[vk] != 0)
        yield from rows.findings(wrong, vkr, cause, "Lower one or raise the other.")
