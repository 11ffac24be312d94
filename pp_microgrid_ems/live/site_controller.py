"""One call of a live site: carry the state on, take the measurements, step, and save."""

from __future__ import annotations

import os
import time
from collections.abc import Collection, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..control.decision import Decision
from ..data.errors import InputError, raise_any, warn
from ..data.result import Entry, Result
from ..inputs.profiles.names import is_switched
from ..inputs.tables import Net
from ..inputs.timeline import Source
from ..model.state import State
from ..plant.balance import point_at
from ..simulation import snapshot
from .call import Call, as_frames
from .carrying import at_last_set_points, on_the_way, with_times_in_state, within_capacity
from .cars import Session, with_reports
from .folder import Folder
from .measurements import StateNames
from .models import Models, SiteInputs
from .outcome import outcome
from .record import empty_record, with_row
from .series import Series, bound
from .site_clock import SiteClock, as_time

# A unit that tripped or did not start is left alone for so long, unless load would be shed without it.
_LEFT_ALONE_S = 3600.0
_TIME_TO_START_S = 120.0
# Of a call's time limit. The rest is for the plant, the result and the folder.
_SHARE_FOR_SOLVERS = 0.7


class Answer(NamedTuple):
    result: Result
    set_points: dict[str, float]


@dataclass(frozen=True)
class _LastCall:
    """All that the folder's state holds. `before` and `after` are the operator at the step's two ends."""

    time_s: float
    zone: str | None
    # The history that the user gives counts up to here, and the measurements from here on.
    first_s: float
    horizon_minutes: list[float]
    values: dict[str, float]
    # As they were last measured.
    switches: dict[str, float]
    # By unit, until when it is left alone.
    failed: dict[str, float]
    # The sessions that the chargers have reported.
    reported: list[Any]
    before: dict[str, Any]
    after: dict[str, Any]
    step: dict[str, Any]
    plan: list[dict[str, Any]]
    site: dict[str, Any]


@dataclass
class _Progress:
    """What a call works out on its way, and keeps only if it ends well."""

    now_s: float
    clock: SiteClock
    record: pd.DataFrame
    failed: dict[str, float]
    switches: dict[str, float]
    # The last step, booked for as long as it really lasted.
    finished: dict[str, Any] | None = None
    reported: list[Session] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    # Each makes the step a fallback, unless it is empty.
    failures: list[str] = field(default_factory=list)


class SiteController:
    def __init__(
        self, net: Net, settings: Any, history: Any, folder: str | os.PathLike[str] | None, constraints: Any
    ) -> None:
        self._inputs = SiteInputs(net, settings, history, constraints)
        self._folder = None if folder is None else Folder(Path(folder))
        self._record = self._folder.read_record() if self._folder else empty_record()
        self._last = self._saved(self._folder) if self._folder else None
        self._has_history = False
        names = {*self._inputs.history, *self._record, *(self._last.values if self._last else ())}
        self._series = Series(self._inputs.tables, names)
        for name in sorted(names - self._series.defaults.keys()):
            warn(f'{folder}: no element follows "{name}" any more, so its measurements have no effect.')
        if self._last and not self._inputs.settings.horizon_minutes:
            self._inputs.settings.horizon_minutes = self._last.horizon_minutes
        self._models = Models(self._inputs, self._series, {})
        if self._inputs.settings.time_limit_s:
            self._models.operator.warm_up()
        self._at_first = deepcopy(snapshot.take(self._models.operator))
        self._restore(self._last.after if self._last else self._at_first)

    def _saved(self, folder: Folder) -> _LastCall | None:
        state = folder.read_state()
        try:
            return _LastCall(**{key: state[key] for key in _LastCall.__annotations__}) if state else None
        except KeyError as error:
            raise InputError(f"{folder.path}: its state lacks {error}. Give another folder.") from None

    def _restore(self, saved: dict[str, Any]) -> None:
        """No plan is followed any further, since the forecast that it was made on is gone."""
        operator = self._models.operator
        snapshot.restore(operator, deepcopy(saved))
        operator.has_run = self._last is not None
        for each in filter(None, (operator, operator.alone)):
            each.replan_policy.forget_plans()

    def step(self, now: Any, measurements: Any, forecast: Any) -> Answer:
        started = time.monotonic()
        if self._folder:
            self._folder.check_is_writer()
        progress = self._progress_at(as_time(now))
        study = self._models.study
        frames, failure = as_frames(
            forecast, progress.clock.origin + pd.Timedelta(seconds=progress.now_s), study.reach_s
        )
        progress.failures.append(failure)
        call = Call.read(self._inputs, study.grid, self._series, progress.record, measurements, frames)
        models = self._models
        try:
            return self._step(call, progress, started)
        except BaseException:
            self._models = models
            self._restore(self._last.after if self._last else self._at_first)
            raise

    def _progress_at(self, now: pd.Timestamp) -> _Progress:
        last = self._last
        history = self._inputs.history
        clock = SiteClock.at(now, history, SiteClock(last.zone) if last else None)
        now_s = clock.call_s(now, last.time_s + self._interval_s if last else 0.0)
        on_time_s = clock.on_time_s(now_s, self._interval_s)
        if not (last and on_time_s < last.time_s <= now_s):
            now_s = on_time_s
        if last and self._elapsed_s(clock, now_s) < 0:
            stamp = clock.origin + pd.Timedelta(seconds=last.time_s)
            raise InputError(f"now: {now} is before the last step, {stamp}. Check the site's clock.")
        record = self._record
        if not self._has_history:
            if clock.zone and len(history) and history.index.tz is None:
                warn(f"history: it has no time zone, and is taken to be in {clock.zone}. Give it the site's.")
            earlier = history.set_axis(clock.seconds(history.index))
            earlier = earlier[
                (earlier.index < (last.first_s if last else now_s)) & ~earlier.index.duplicated()
            ]
            record = record.combine_first(earlier).sort_index() if len(record) else earlier
        failed = {unit: end_s for unit, end_s in last.failed.items() if end_s > now_s} if last else {}
        switches = dict(last.switches) if last else {}
        reported = [Session(*values) for values in last.reported] if last else []
        return _Progress(now_s, clock, record[record.index < now_s], failed, switches, reported=reported)

    @property
    def _interval_s(self) -> float:
        return self._models.study.horizon.interval_s

    def _elapsed_s(self, clock: SiteClock, now_s: float) -> float:
        assert self._last
        last_s = self._last.time_s
        return round(now_s - last_s - clock.change_s(last_s, now_s, self._interval_s), 3)

    def _step(self, call: Call, progress: _Progress, started: float) -> Answer:
        last = self._last
        if call.series.modelled != self._models.built_for:
            self._models = Models(self._inputs, call.series, call.values)
            if last:
                self._restore(last.after)
        models = self._models
        operator = models.operator
        self._take_state(call, progress)
        step_s = progress.now_s, progress.now_s + self._interval_s
        booked = models.booked(progress.clock.origin)
        progress.reported = with_reports(
            progress.reported, booked, models.study.grid.cars, call.state, operator.state, step_s
        )
        before = deepcopy(snapshot.take(operator))

        limit_s = self._inputs.settings.time_limit_s or self._interval_s
        operator.planner.finish_by(started + _SHARE_FOR_SOLVERS * limit_s)
        progress.record = call.series.completed(progress.record)
        progress.switches |= {name: value for name, value in call.values.items() if is_switched(name)}
        values = self._present_values(call, progress)
        decision = self._decide(values, call, progress)
        entry = operator.carry_out(decision)
        entry = _with_message(entry, [call.failure(), *progress.failures], [*progress.remarks, call.remark()])
        number = (last.step["number"] + bool(progress.finished)) if last else 0
        found = outcome(operator, decision, entry, self._state_in(before), number, started)

        learnt = {name: values[name] for name in call.values if not is_switched(name)}
        record = with_row(progress.record, progress.now_s, dict(sorted(learnt.items())))
        self._last = _LastCall(
            time_s=progress.now_s,
            zone=progress.clock.zone,
            first_s=last.first_s if last else progress.now_s,
            horizon_minutes=list(models.study.horizon.minutes),
            values=values,
            switches=progress.switches,
            failed=progress.failed,
            reported=progress.reported,
            before=before,
            after=deepcopy(snapshot.take(operator)),
            step=found.step,
            plan=found.plan,
            site=found.site,
        )
        self._record = record
        self._series = call.series
        self._has_history = True
        self._save(progress.finished, found.result)
        return Answer(found.result, found.set_points)

    def _save(self, finished: dict[str, Any] | None, result: Result) -> None:
        """A full disk must not cost the site its set-points."""
        if not (self._folder and self._last):
            return
        state: dict[str, Any] = vars(self._last) | {"before": self._last.before | {"hints": {}}}
        try:
            self._folder.write(state, finished, self._record)
        except OSError as error:
            failure = f"the step is not saved in {self._folder.path} ({error.strerror})"
            message = "; ".join(filter(None, (failure, result.steps["message"].iloc[0])))
            result.steps.loc[result.steps.index[0], ["status", "message"]] = "fallback", message

    def _state_in(self, saved: dict[str, Any]) -> State:
        return snapshot.state_in(self._models.operator, saved)

    def _take_state(self, call: Call, progress: _Progress) -> None:
        """Measured state outranks carried state."""
        operator = self._models.operator
        grid = operator.study.grid
        names = StateNames(grid, call.series.defaults)
        if not self._last:
            self._models.measure(progress.clock.origin, self._source(call.series.defaults), [])
            operator.state = names.applied(
                grid.state(operator.study.conditions.actual_step(progress.now_s)), call.state
            )
            operator.state.output_mw[~operator.state.running] = 0
            operator.planner.end_plans_at(operator.state)
            return
        before = self._state_in(self._last.before)
        elapsed_s = self._elapsed_s(progress.clock, progress.now_s)
        carried = self._carried(self._last, before, elapsed_s, progress)
        carried = within_capacity(grid, carried)
        state = with_times_in_state(names.applied(carried, call.state), carried, before, elapsed_s / 3600)
        operator.state = state
        settings = self._inputs.settings
        follows_plans = settings.replan_minutes or settings.plans_ahead
        is_clock_changed = round(progress.now_s - self._last.time_s, 3) != elapsed_s
        is_early = elapsed_s < self._interval_s
        if (state.running != carried.running).any() or is_clock_changed or (is_early and not follows_plans):
            operator.replan_policy.forget_plans()
        may_be_starting = ~before.running & (elapsed_s < min(_TIME_TO_START_S, self._interval_s / 2))
        for unit in range(len(grid.units)):
            name = "{}.{}".format(*grid.units.key(unit))
            if call.state.get(f"{name}.committed"):
                progress.failed.pop(name, None)
            elif carried.running[unit] and not (state.running[unit] or may_be_starting[unit]):
                progress.failed[name] = progress.now_s + _LEFT_ALONE_S
                what = "has tripped" if before.running[unit] else "did not start"
                progress.remarks.append(f"{grid.units.label(unit)} {what}")

    def _carried(self, last: _LastCall, before: State, elapsed_s: float, progress: _Progress) -> State:
        """The state now, if the last set-points were kept. A repeated call takes the place of the last."""
        operator = self._models.operator
        if elapsed_s == 0:
            self._restore(
                last.before if last.before.get("hints") else last.before | {"hints": last.after["hints"]}
            )
            return operator.state
        after = operator.state
        booked_s = round(3600 * last.step["hours"], 3)
        progress.finished = last.step
        if elapsed_s == booked_s:
            return after
        self._models.measure(progress.clock.origin, self._source(last.values), progress.reported)
        is_late = elapsed_s > booked_s
        edges_s = last.time_s + np.array([booked_s * is_late, elapsed_s])
        study = operator.study
        booking = at_last_set_points(
            study.grid, study.conditions, after if is_late else before, after, edges_s
        )
        row = last.step["row"]
        costs = {
            key: booking.figures[key] + is_late * row.get(key, np.nan) for key in ("cost_eur", "fuel_eur")
        }
        progress.finished = last.step | {"row": row | costs, "hours": elapsed_s / 3600}
        return booking.state if is_late else on_the_way(booking.state, before, elapsed_s / booked_s)

    def _source(self, values: Mapping[str, float]) -> Source:
        return bound(self._inputs.tables, values)[0]

    def _present_values(self, call: Call, progress: _Progress) -> dict[str, float]:
        """What is not measured is as expected. A switch that was last seen open stays so."""
        values = call.series.defaults | progress.switches | call.values
        self._expect(values, call, progress)
        still_off = {name: 0.0 for name, value in progress.switches.items() if not value}
        return values | self._models.forecaster.expected_now(progress.now_s) | still_off | call.values

    def _expect(self, values: Mapping[str, float], call: Call, progress: _Progress) -> None:
        present = self._source(values)
        self._models.measure(progress.clock.origin, present, progress.reported)
        self._models.forecaster.issue(progress.now_s, progress.record, present, call.frames)

    def _decide(self, values: dict[str, float], call: Call, progress: _Progress) -> Decision:
        operator = self._models.operator
        study = operator.study
        self._models.measure(progress.clock.origin, self._source(values), progress.reported)
        raise_any(study.grid.planning_findings(study.actual.all_values(study.tables)))
        if not progress.failed:
            return operator.decide(progress.now_s)

        def decide(without: Collection[str]) -> Decision:
            self._expect(values | {f"{unit}.in_service": 0.0 for unit in without}, call, progress)
            return operator.decide(progress.now_s)

        decision = decide(progress.failed)
        if not _shed_mw(decision):
            return decision
        # The healthy units are not relieved on the word of one that has failed.
        with_all = decide(())
        operator.replan_policy.forget_plans()
        units = study.grid.units
        has_failed = np.array(
            ["{}.{}".format(*units.key(unit)) in progress.failed for unit in range(len(units))]
        )
        healthy = decision.set_points
        running = healthy.running | (has_failed & with_all.actual.could_run[0])
        running |= with_all.set_points.running & ~units.is_committable
        output_mw = np.where(healthy.running, healthy.output_mw, with_all.actual.rated_min_mw[0].clip(0))
        trial = operator.at_set_points(with_all, point_at(with_all.actual, running, output_mw))
        if _shed_mw(trial) >= _shed_mw(decision):
            return decision
        progress.failures.append(
            "a unit that has failed is called again, since load would be shed without it"
        )
        return trial


def _shed_mw(decision: Decision) -> float:
    return float(f"{(decision.point or decision.set_points).shed_mw.sum():.5f}")


def _with_message(entry: Entry, failures: list[str], remarks: list[str]) -> Entry:
    message = "; ".join(filter(None, (*failures, *remarks, entry.row["message"])))
    status = "fallback" if any(failures) else entry.row["status"]
    return replace(entry, row=entry.row | {"status": status, "message": message})
