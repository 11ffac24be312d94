"""The result of a run."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import live_files, result_files
from .clock import stamps_at
from .errors import InputError, suggestion
from .site import Site
from .unit_use import use_of_units

_FIGURES = "cost_eur", "planned_cost_eur", "load_mw", "planned_load_mw", "loss_mw", "shed_mw", "curtailed_mw"
_COUNTS = "feedback_rounds", "emergency_starts", "emergency_stops", "unplanned_starts", "violations"
# These are columns of `steps` only if some step has them.
_OPTIONAL_FIGURES = (
    "fuel_eur",
    "marginal_eur_per_mwh",
    "incremental_eur_per_mwh",
    "starts",
    "fuel_l",
    "co2_kg",
    "co2_eur",
    "ev_short_mwh",
    "heat_short_mwh",
    "nadir_hz",
    "utility_cost_eur",
    "local_margin_eur",
    "renewable_mw",
    "planned_renewable_mw",
    "margin_up_mw",
    "margin_down_mw",
    "margin_vm_pu",
    "margin_loading_percent",
)
_OPTIONAL_TOTALS = "fuel_l", "co2_kg", "ev_short_mwh", "heat_short_mwh"
# Two bills that differ by this share of the largest are the same to the solvers.
_SAME_BILL = 1e-5
_TIMES = "solve_s", "commitment_s", "opf_s", "power_flow_s"


class Result(Mapping[str, pd.DataFrame]):
    """`result["res_gen.p_mw"]` is a DataFrame of time by element index.

    `steps` has a row for each step, and `summary` the figures of the whole run.
    """

    def __init__(
        self,
        frames: Mapping[str, pd.DataFrame],
        steps: pd.DataFrame,
        summary: dict[str, Any],
        site: Site | None = None,
    ) -> None:
        self._frames = dict(frames)
        self.steps = steps
        self.summary = summary
        self._site = site
        # Of a live site, the plan that it is following.
        self._plan: Result | None = None

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._frames:
            raise KeyError(
                f'There is no result "{name}".{suggestion(str(name), self)} list(result) names them all.'
            )
        return self._frames[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._frames)

    def __len__(self) -> int:
        return len(self._frames)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result) or self.keys() != other.keys():
            return False
        if not self.steps.equals(other.steps):
            return False
        return all(frame.equals(other[name]) for name, frame in self.items())

    def __repr__(self) -> str:
        first = self.steps.index[0]
        cost_eur = self.summary["cost_eur"]
        return f"<Result of {len(self.steps)} steps from {first}, cost {cost_eur:.2f}>"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write plain CSV and JSON files, which `load_result` opens. They replace a result that is there."""
        result_files.clear(Path(folder))
        result_files.write(Path(folder), self, self.steps, self.summary, self._site)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file, which needs no network, with the summary and the charts."""
        _page().write(self, Path(path))

    def _repr_html_(self) -> str:
        return str(_page().overview(self))


def _page() -> Any:
    """The one import that goes upward, and only when it is asked for."""
    return import_module("..report.page", __package__)


@dataclass(frozen=True)
class Entry:
    """One step: its row of `Result.steps`, and its results with a value for each element."""

    row: dict[str, Any]
    results: dict[str, np.ndarray]


def table_of(result_name: str) -> str:
    return result_name.split(".")[0].removeprefix("res_").removesuffix("_3ph")


def steps_table(rows: Sequence[dict[str, Any]], index: pd.Index) -> pd.DataFrame:
    blank: dict[str, Any] = {"status": "", "message": ""}
    blank |= dict.fromkeys(_FIGURES, np.nan)
    blank |= dict.fromkeys(_COUNTS, 0)
    blank |= dict.fromkeys(_TIMES, 0.0)
    for name in _OPTIONAL_FIGURES:
        if any(name in row for row in rows):
            blank[name] = np.nan
    return pd.DataFrame([blank | row for row in rows], index, list(blank))


class Collector:
    """Puts each step's results straight into the tables, so that a long run holds nothing but them."""

    def __init__(self, indices: Mapping[str, Any], most_steps: int, entries: Iterable[Entry] = ()) -> None:
        self._indices = indices
        self._most_steps = most_steps
        self.rows: list[dict[str, Any]] = []
        self._tables: dict[str, np.ndarray] = {}
        for entry in entries:
            self.add(entry)

    def add(self, entry: Entry) -> None:
        self.put(len(self.rows), entry.results)
        self.rows.append(entry.row)

    def put(self, steps: int | np.ndarray, results: Mapping[str, np.ndarray]) -> None:
        """The results of one step or of several, in place of any that they had."""
        for name in results.keys() - self._tables.keys():
            self._tables[name] = np.full((self._most_steps, len(self._indices[table_of(name)])), np.nan)
        for name, table in self._tables.items():
            table[steps] = results.get(name, np.nan)

    def entry(self, step: int) -> Entry:
        return Entry(self.rows[step], {name: table[step] for name, table in self._tables.items()})

    def result(self, stamps: pd.DatetimeIndex, hours: Any, wall_s: float, site: Site | None) -> Result:
        steps = steps_table(self.rows, stamps)
        frames = {}
        for name, table in sorted(self._tables.items()):
            elements = pd.Index(self._indices[table_of(name)], copy=True)
            frames[name] = pd.DataFrame(table[: len(stamps)], stamps, elements, copy=False)
        summary = (
            _summary(steps, hours)
            | use_of_units(frames, site, hours)
            | _worse_off(frames)
            | {"wall_s": wall_s}
        )
        return Result(frames, steps, summary, site)


def _summary(steps: pd.DataFrame, hours: Any) -> dict[str, Any]:
    # A step with no figures leaves the totals unknown, rather than too low.
    return {
        "cost_eur": float(steps["cost_eur"].sum(skipna=False)),
        "peak_load_mw": float(steps["load_mw"].max(skipna=False)),
        "loss_mwh": float((steps["loss_mw"] * hours).sum(skipna=False)),
        "shed_mwh": float((steps["shed_mw"] * hours).sum(skipna=False)),
        "feedback_steps": int((steps["feedback_rounds"] > 0).sum()),
        "emergency_starts": int(steps["emergency_starts"].sum()),
        "emergency_stops": int(steps["emergency_stops"].sum()),
        "unplanned_starts": int(steps["unplanned_starts"].sum()),
        "violation_steps": int((steps["violations"] > 0).sum()),
    } | {name: float(steps[name].sum(skipna=False)) for name in _OPTIONAL_TOTALS if name in steps}


def _worse_off(frames: Mapping[str, pd.DataFrame]) -> dict[str, list[int]]:
    if "res_member.alone_cost_eur" not in frames:
        return {}
    paid_eur = frames["res_member.cost_eur"]
    alone_eur = frames["res_member.alone_cost_eur"]
    tolerance_eur = _SAME_BILL * alone_eur.abs().sum().max()
    is_worse_off = (paid_eur - alone_eur).sum() > tolerance_eur
    return {"members_worse_off": paid_eur.columns[is_worse_off].tolist()}


def saved_entries(folder: Path, count: int) -> list[Entry]:
    """The first steps of a run: those in the folder's tables, and then those in its journal."""
    entries = []
    if result_files.has_tables(folder):
        frames, steps, _ = result_files.read(folder)
        arrays = {name: frame.to_numpy() for name, frame in frames.items()}
        for step, row in enumerate(steps.to_dict("records")[:count]):
            results = {name: array[step] for name, array in arrays.items()}
            entries.append(Entry(row, results))
    for step in range(len(entries), count):
        row, results = result_files.read_step(folder, step)
        entries.append(Entry(row, results))
    return entries


def _from_journal(folder: Path) -> Result:
    run = result_files.read_state(folder)
    stamps = stamps_at(run["first"][0], np.arange(run["steps"]) * run["interval_s"])
    entries = saved_entries(folder, run["steps"])
    collector = Collector(run["indices"], len(entries), entries)
    site = result_files.read_site(folder, collector.result(stamps, 1.0, 0.0, None))
    return collector.result(stamps, run["interval_s"] / 3600, run["wall_s"], site)


def _from_live_folder(folder: Path) -> Result:
    state = live_files.read(folder / live_files.STATE)
    last = state["step"]
    site = Site.model_validate(state["site"])
    result = _from_live_steps(
        [*live_files.earlier_steps(folder, last["number"]), last], last["indices"], site
    )
    if state["plan"]:
        result._plan = _from_live_steps([last, *state["plan"]], last["indices"], site)
    return result


def _from_live_steps(steps: list[dict[str, Any]], indices: dict[str, np.ndarray], site: Site) -> Result:
    """The net may have gained or lost elements since a step was taken."""
    entries = []
    for step in steps:
        results = {}
        for name, values in step["results"].items():
            table = table_of(name)
            then = step.get("indices", indices).get(table)
            if table in indices:
                is_same = np.array_equal(then, indices[table])
                results[name] = (
                    values if is_same else pd.Series(values, then).reindex(indices[table]).to_numpy()
                )
        entries.append(Entry(step["row"], results))
    zone = steps[-1]["time"].tz
    stamps = pd.DatetimeIndex(
        [step["time"].tz_convert(zone)[0] if zone else step["time"][0] for step in steps], name="time"
    )
    hours = np.array([step["hours"] for step in steps])
    first = steps[0]["first_soc_percent"]
    stores = [
        store.model_copy(update={"first_soc_percent": first.get(f"{store.table}.{store.index}", np.nan)})
        for store in site.stores
    ]
    site = site.model_copy(update={"stores": stores, "last_step_h": hours[-1]})
    wall_s = sum(step["row"].get("solve_s", 0.0) for step in steps)
    return Collector(indices, len(entries), entries).result(stamps, hours, wall_s, site)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open what `Result.save` or `pp-ems run` wrote.

    Of a run that was cut off, it gives the finished steps, and of a live site those of the last days.
    """
    root = Path(folder)
    try:
        if live_files.is_live(root):
            return _from_live_folder(root)
        if result_files.has_journal(root):
            return _from_journal(root)
        frames, steps, summary = result_files.read(root)
        return Result(frames, steps, summary, result_files.read_site(root, frames))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{root}: this is not a whole saved result ({error}). Give a folder that Result.save wrote."
        ) from None
