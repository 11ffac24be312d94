"""The closed loop, which can write each finished step to a folder and go on from there."""

from __future__ import annotations

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ..control.busbar import has_no_network
from ..data import result_files
from ..data.errors import InputError
from ..data.result import Collector, Result, saved_entries
from . import snapshot
from .many_steps import may_take_many_steps
from .plan_by_plan import PlanByPlan
from .side_by_side import SideBySide
from .site import describe
from .step import Operator
from .step_by_step import StepByStep
from .study import Study


class Loop:
    """With a `folder`, the first finished step replaces any result there, unless the loop `resumes` it."""

    def __init__(
        self, study: Study, start: Any, end: Any, folder: Path | None = None, resumes: bool = False
    ) -> None:
        self._study = study
        self._folder = folder
        self._interval_s = study.horizon.interval_s
        self._started = time.perf_counter() - study.set_up_s
        saved = self._saved(folder, start) if folder and resumes else {}
        self._start_s = study.seconds(start, "start", saved.get("start_s", 0.0))
        self._end_s = study.seconds(end, "end", saved.get("end_s", study.end_s))
        if self._end_s <= self._start_s:
            first, last = study.stamps([self._start_s, self._end_s])
            raise InputError(
                f"start {first} is not before the end, {last}. Give an earlier start or a later end."
            )
        self._operator = Operator(study, self._start_s)
        entries = saved.get("entries", [])
        steps_in_span = math.ceil((self._end_s - self._start_s) / self._interval_s - 1e-9)
        self._count = max(steps_in_span, len(entries))
        self._site = describe(study, self._operator.state, self._interval_s / 3600)
        self._site.steps = self._count
        self._collector = Collector(study.tables.indices, self._count, entries)
        if folder and saved:
            snapshot.restore(self._operator, saved["operator"])
            self._started -= saved["wall_s"]

    @property
    def done(self) -> int:
        return len(self._collector.rows)

    def run(self, progress: bool) -> None:
        edges_s = self._start_s + self._interval_s * np.arange(self._count + 1)
        steps = self._way(edges_s)(self._operator, edges_s, self._collector)
        with tqdm(initial=self.done, total=self._count, unit="step", disable=not progress) as bar:
            while (first := self.done) < self._count:
                try:
                    steps.go_on()
                    if self._folder and self.done > first:
                        self._record(self._folder, first)
                except KeyboardInterrupt:
                    # They may not have been recorded.
                    del self._collector.rows[first:]
                    raise
                bar.update(steps.taken - bar.n)

    def _way(self, edges_s: np.ndarray) -> type[StepByStep]:
        study = self._study
        if not may_take_many_steps(self._operator, edges_s[-1] - edges_s[0]):
            return StepByStep
        if study.settings.strategy != "optimal":
            return SideBySide
        # A network's power flow is less exact, and its last digits would decide between equal plans.
        if study.conditions.is_foreseen and has_no_network(study.grid, study.settings):
            return PlanByPlan
        return StepByStep

    def try_plans(self) -> None:
        """Raise the input errors that only a plan finds: the first, and the one in which trade pays most."""
        self._operator.decide(self._start_s)
        edges_s = self._study.actual.changes_s(self._start_s, self._end_s)
        spread = self._study.conditions.actual(edges_s).unlimited_spread_eur_per_mwh()
        if spread.max() > 0:
            time_s = edges_s[spread.argmax()]
            Operator(self._study, time_s).decide(time_s)

    def finish(self) -> Result:
        """The result of the steps so far, which is also written to the folder."""
        stamps = self._study.stamps(self._start_s + self._interval_s * np.arange(self.done))
        wall_s = time.perf_counter() - self._started
        result = self._collector.result(stamps, self._interval_s / 3600, wall_s, self._site)
        if self._folder:
            result_files.write(self._folder, result, result.steps, result.summary, self._site)
            # Ctrl-C may have come just after a record.
            if result_files.read_state(self._folder)["steps"] == self.done:
                result_files.drop_journal(self._folder)
        return result

    def _record(self, folder: Path, first: int) -> None:
        """The steps from `first` on. The state is written last, and says how many of them are complete."""
        if first == 0:
            result_files.clear(folder)
            result_files.write_site(folder, self._site)
        for number in range(first, self.done):
            entry = self._collector.entry(number)
            result_files.write_step(folder, number, entry.row, entry.results)
        state = {
            "start_s": self._start_s,
            "end_s": self._end_s,
            "interval_s": self._interval_s,
            "steps": self.done,
            "first": self._study.stamps([self._start_s]),
            "wall_s": time.perf_counter() - self._started,
            "indices": {name: index.to_numpy(int) for name, index in self._study.tables.indices.items()},
            "study": self._study.digests,
            "operator": snapshot.take(self._operator),
        }
        result_files.write_state(folder, state)

    def _saved(self, folder: Path, start: Any) -> dict[str, Any]:
        try:
            saved = result_files.read_state(folder)
            saved["entries"] = saved_entries(folder, saved["steps"])
            changed = self._differences(saved)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{folder}: its run cannot be resumed ({error}). Start again with --force."
            ) from None
        if self._study.seconds(start, "start", saved["start_s"]) != saved["start_s"]:
            changed.append("start")
        if changed:
            raise InputError(
                f"{folder}: its run differs in the {' and the '.join(changed)}. "
                "Give the same case and options, or start again with --force."
            )
        return saved

    def _differences(self, saved: dict[str, Any]) -> list[str]:
        """An earlier release saved fewer digests."""
        study = self._study
        changed = [part for part, digest in saved["study"].items() if digest != study.digests.get(part)]
        if any(
            not np.array_equal(study.tables[name].index, index) for name, index in saved["indices"].items()
        ):
            changed.append("net")
        if study.stamps([saved["start_s"]])[0] != saved["first"][0]:
            changed.append("profiles")
        return list(dict.fromkeys(changed))
