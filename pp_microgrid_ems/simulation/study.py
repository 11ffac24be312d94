"""A net, its profiles and the settings, read and checked together."""

from __future__ import annotations

import copy
import hashlib
import time
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl

from ..data.clock import stamps_at
from ..data.errors import Finding, InputError, InputWarning, raise_any
from ..data.horizon import DAY_S, Horizon
from ..data.settings import CommunitySettings, Settings, as_settings
from ..forecasts.conditions import Conditions
from ..forecasts.forecast import Forecast
from ..forecasts.forecaster import Forecaster, as_forecast, refusals, remarks
from ..inputs.binding import Binder, ControllerProfile, const_control_feeds, controllers_in_service
from ..inputs.profile_files import as_profiles
from ..inputs.profiles.spacing import gaps
from ..inputs.reader import edited_ratings
from ..inputs.step_controllers import is_step_controller
from ..inputs.tables import Column, Net, Table, Tables
from ..inputs.timeline import Timeline
from ..model.microgrid import Microgrid
from ..problems.own_constraints import OwnConstraints
from ..problems.own_rows import as_constraints
from ..solvers.glpk import find_glpsol
from .kinds import NetReader, build_microgrid
from .suitability import constraints_remarks, position_remarks, settings_findings, settings_remarks

_DEFAULT_STEP_MINUTES = 15.0
_SETTINGS_OF_WHOLE_NET = "max_loss_mw", "supervisor", "uncertainty", "frequency"
_DEFAULT_ORIGIN = pd.Timestamp("2000-01-01")


class EnergyManager:
    """The base of `EMSControl`, so that a study can tell it from other controllers without importing it."""


class Study:
    """Time is in seconds from `origin`, the first stamp. `actual` is what happens."""

    def __init__(
        self,
        net: Net,
        profiles: Any,
        settings: Settings | None,
        forecast: Any = None,
        constraints: Any = None,
        is_instant: bool = False,
        is_in_a_controller: bool = False,
        lacks_settings: bool = False,
    ) -> None:
        started = time.perf_counter()
        self.settings = as_settings(settings)
        self.tables = NetReader(for_planning=True).read(net)
        constraints = as_constraints(constraints)
        self.title = net.get("name")
        self.bus_geo = net["bus"].get("geo", pd.Series()).to_dict()
        if lacks_settings and len(self.tables["member"]):
            self.settings.community = CommunitySettings()

        feeds, unread = ([], []) if is_instant else const_control_feeds(net, self.tables)
        frame = _profile_frame(net, profiles, is_instant)
        forecast = as_forecast(forecast)
        time_indices = _time_indices(frame, feeds)
        self.origin = _first_stamp(time_indices, forecast)
        self.horizon = Horizon((60.0,)) if is_instant else self._horizon(time_indices)

        binder = Binder(self.tables)
        if is_in_a_controller:
            binder.remarks.extend(unread)
        else:
            binder.findings.extend(unread)
        self._bind_const_controls(net, binder, feeds)
        perfect_forecast = self._bind_profiles(binder, frame, is_instant)
        self.forecaster = Forecaster(forecast, binder, perfect_forecast, self.origin, self.edges_s)

        self.grid = self._checked_grid(binder.findings, is_instant)
        self.conditions = self._conditions()
        if not is_instant and self.end_s > self.horizon.interval_s:
            binder.remarks += self.conditions.session_remarks(self.end_s)
        if constraints:
            self.grid.extensions.append(OwnConstraints(constraints, self.grid))
            binder.remarks += constraints_remarks(self.settings)

        has_network = self.settings.network_model != "copper_plate"
        self.grid.warn(net, self.actual.all_values(self.tables), for_planning=True, has_network=has_network)
        if not is_instant:
            raise_any(settings_findings(self.grid, self.settings, self.horizon))
        self._warn_of_remarks(binder, checks_uncertainty=not (is_instant or lacks_settings))
        if self.settings.milp_solver == "glpk":
            find_glpsol()
        if not is_instant and not is_in_a_controller:
            _warn_of_other_controllers(net)
        self.set_up_s = time.perf_counter() - started

    def _bind_const_controls(self, net: Net, binder: Binder, feeds: list[ControllerProfile]) -> None:
        self.driven = {(feed.table, index) for feed in feeds for index in feed.frame.columns}
        binder.remarks += edited_ratings(net, self.tables, self.driven)
        self.feeds = Timeline([binder.feed(feed, self._feed_edges_s(feed)) for feed in feeds])

    def _bind_profiles(self, binder: Binder, frame: pd.DataFrame | None, is_instant: bool) -> Forecast:
        """Set `actual` and `end_s`, and return the forecast that equals the profiles."""
        sources = list(self.feeds.sources)
        spreads = []
        if frame is None:
            if not is_instant:
                # This reports each row that names a profile.
                binder.frame("profiles", pd.DataFrame(), np.zeros(1))
            self.end_s = max((source.edges_s[-1] for source in sources), default=self.horizon.interval_s)
        else:
            label = frame.attrs.get("file", "profiles")
            source = binder.frame(label, frame, self.edges_s(frame.index, label))
            sources.append(source)
            spreads = binder.spreads(label, frame, source.edges_s)
            binder.remarks += [
                Finding(f"{label}: there is a gap before {frame.index[row]}, and the row before it holds.")
                for row in gaps(frame.index)[:1]
            ]
            self.end_s = source.edges_s[-1]
        self.actual = Timeline(sources)
        return Forecast(self.actual, spreads)

    def _warn_of_remarks(self, binder: Binder, checks_uncertainty: bool) -> None:
        forecaster = self.forecaster if checks_uncertainty else None
        binder.remarks += remarks(self.forecaster.standing, self.grid)
        binder.remarks += settings_remarks(self.grid, self.settings, forecaster)
        binder.remarks += position_remarks(self.grid, self.settings)
        if binder.remarks:
            warnings.warn("\n".join(binder.remarks), InputWarning, stacklevel=4)

    @cached_property
    def digests(self) -> dict[str, str]:
        """Equal for two studies of which one can resume the other's run, in this release or a later one."""

        def unset(column: Column) -> Any:
            # Format 1 counts a tank that is not set as given.
            return -1 if column.refers_to and column.name != "tank" else column.default

        def counts(table: Table, column: Column) -> bool:
            # Format 1 did not read the range of a tap or a shunt.
            is_range = table.name != "regulator" and column.name in ("tap_min", "tap_max", "max_step")
            return not column.is_derived and (not is_range or bool(table["controllable"].any()))

        given = {
            f"{name}.{column}": values.tolist()
            for name, table in self.tables.tables.items()
            for column, values in table.columns.items()
            if counts(table, known := self.tables.schema[name][column])
            and (~pd.isna(values) & (values != unset(known))).any()
        }
        profiles = b"".join(
            source.edges_s.tobytes() + source.data.tobytes() for source in self.forecaster.sources
        )
        settings = self.settings.model_dump(exclude_defaults=True, exclude={"time_limit_s"})
        columns = [
            (key, binding.rows.tolist(), binding.series.tolist(), binding.is_relative.tolist())
            for source in self.forecaster.sources
            for key, binding in sorted(source.bindings.items())
        ]
        parts = {
            "net": repr(sorted(given.items())).encode(),
            "profiles": profiles + self.forecaster.name.encode(),
            "settings": repr(sorted(settings.items())).encode(),
            "profiles' columns": repr(columns).encode(),
            "time zone": str(self.origin.tz).encode(),
            "frequency": repr(self.tables.f_hz).encode(),
        }
        return {part: hashlib.sha256(content).hexdigest() for part, content in parts.items()}

    def standing_alone(self) -> Study:
        """The community's members each alone, on one node, and planning on the forecast's mean."""
        study = copy.copy(self)
        keys = dict(self.settings) | dict.fromkeys(_SETTINGS_OF_WHOLE_NET)
        keys |= {"network_model": "copper_plate", "n_minus_1": False, "community": {"bills_alone": False}}
        study.settings = Settings(**keys)
        all_values = self.forecaster.standing.expected.all_values(self.tables)
        study.grid = build_microgrid(all_values, study.settings.community, True, self.settings.co2_eur_per_t)
        study.conditions = study._conditions()
        return study

    def _conditions(self) -> Conditions:
        return Conditions(
            self.grid, self.tables, self.settings, self.origin, self.horizon, self.actual, self.forecaster
        )

    def follow(self, tables: Tables) -> None:
        """Take a later reading of the same net."""
        self.tables = tables
        self.conditions.tables = tables

    def go_on_with(self, origin: pd.Timestamp, actual: Timeline, forecaster: Forecaster) -> None:
        """Take other values for the same series, as a live site has them."""
        self.origin = origin
        self.actual = actual
        self.conditions.go_on_with(origin, actual, forecaster)

    @property
    def reach_s(self) -> float:
        """How far a plan looks ahead, with the outage that it prepares for."""
        return float(self.horizon.edges_s[-1]) + 3600 * (self.settings.island_hours or 0)

    def _checked_grid(self, findings: list[Finding], is_instant: bool) -> Microgrid:
        expected = self.forecaster.standing.expected
        findings = [*self.tables.findings, *findings, *refusals(self.forecaster.standing, self.tables)]
        all_values = expected.all_values(self.tables)
        # A faulty value was replaced to let the other checks run. They need not name it again.
        named = {(finding.table, finding.row, finding.column) for finding in findings}
        if any(str(finding.column).endswith("bus") for finding in findings):
            raise_any(findings)
        with np.errstate(all="ignore"):
            community = None if is_instant else self.settings.community
            grid = build_microgrid(all_values, community, co2_eur_per_t=self.settings.co2_eur_per_t)
            more = [*grid.findings(), *grid.planning_findings(all_values)]
            if expected is not self.actual:
                more += grid.planning_findings(self.actual.all_values(self.tables))
        if is_instant:
            more = [finding for finding in more if finding.column not in ("soc_percent", "max_e_mwh")]
        more = [finding for finding in more if (finding.table, finding.row, finding.column) not in named]
        raise_any(findings + more)
        limits = grid.limits(self.actual.window(self.tables, self.horizon.edges_s[:2]))
        raise_any(grid.voltage_conflicts(limits, grid.units.keeps_vm_pu))
        return grid

    def _horizon(self, time_indices: list[pd.DatetimeIndex]) -> Horizon:
        if self.settings.horizon_minutes:
            return Horizon(tuple(self.settings.horizon_minutes))
        if not time_indices or len(time_indices[0]) < 2:
            message = (
                f"Nothing says how long a time step is, so {_DEFAULT_STEP_MINUTES:g} minutes are assumed."
            )
            warnings.warn(f"{message} Set horizon_minutes to say.", InputWarning, stacklevel=4)
            return Horizon.growing(_DEFAULT_STEP_MINUTES)
        shortest_row_s = float(np.diff(self.edges_s(time_indices[0], "profiles")).min())
        return Horizon.growing(shortest_row_s / 60)

    def edges_s(self, stamps: pd.DatetimeIndex, label: str) -> np.ndarray:
        """The last row lasts as long as the one before."""
        if stamps.tz is None and self.origin.tz is not None:
            stamps = stamps.tz_localize(self.origin.tz, ambiguous=True, nonexistent="shift_forward")
        if stamps.tz is not None and self.origin.tz is None:
            raise InputError(f"{label}: either all stamps have a time zone or none has. Use tz_localize.")
        seconds = np.round((stamps - self.origin).total_seconds().to_numpy(), 3)
        last_row_s = seconds[-1] - seconds[-2] if len(seconds) > 1 else self.horizon.interval_s
        return np.append(seconds, seconds[-1] + last_row_s)

    def _feed_edges_s(self, feed: ControllerProfile) -> np.ndarray:
        index = feed.frame.index
        is_by_time_or_step = isinstance(index, pd.DatetimeIndex) or pd.api.types.is_numeric_dtype(index)
        if not len(index) or not index.is_unique or not is_by_time_or_step:
            raise InputError(
                f"{feed.label}: its rows are not labelled by time step. "
                "Index them by 0, 1, 2, ... or by time."
            )
        if isinstance(index, pd.DatetimeIndex):
            return self.edges_s(index, feed.label)
        return np.append(index, index[-1] + 1) * self.horizon.interval_s

    def seconds(self, when: Any, name: str, otherwise: float = 0.0) -> float:
        if when is None:
            return otherwise
        try:
            stamp = pd.NaT if isinstance(when, int | float) else pd.Timestamp(when)
            if stamp.tz is None and self.origin.tz is not None:
                stamp = stamp.tz_localize(self.origin.tz, ambiguous=True, nonexistent="shift_forward")
            seconds = round((stamp - self.origin).total_seconds(), 3)
        except (ValueError, TypeError):
            seconds = np.nan
        if np.isnan(seconds):
            raise InputError(
                f'{name}: {when!r} is not a time like those of the profiles. Write it as "{self.origin}".'
            )
        if not 0 <= seconds <= self.end_s + 366 * DAY_S:
            raise InputError(
                f"{name}: {when} is far from the profiles, which run from {self.origin} to "
                f"{self.stamps([self.end_s])[0]}. Give a time from their start on."
            )
        return seconds

    def stamps(self, seconds: Any) -> pd.DatetimeIndex:
        return stamps_at(self.origin, np.asarray(seconds))

    def has_stale_feeds(self, tables: Tables, time_s: float) -> bool:
        """Whether the ConstControls have just written other values than were read ahead."""
        ahead = self.feeds.window(tables, np.array([time_s, time_s + 1e-3]))
        for (name, column), rows in self.feeds.profiled.items():
            read_ahead = ahead(tables[name], column)[0, rows]
            written = tables[name][column][rows]
            if not np.allclose(read_ahead, written, rtol=1e-9, atol=0):
                return True
        return False


def _profile_frame(net: Net, profiles: Any, is_instant: bool) -> pd.DataFrame | None:
    """The profiles that were given, or else SimBench's `net.profiles`."""
    if profiles is None and not is_instant and len(net.get("profiles", ())):
        profiles = net["profiles"]
    return None if profiles is None else as_profiles(profiles, "profiles")


def _time_indices(frame: pd.DataFrame | None, feeds: list[ControllerProfile]) -> list[pd.DatetimeIndex]:
    """Those of the profiles first, and then those of the ConstControls that have one."""
    indices = [] if frame is None else [frame.index]
    indices += [feed.frame.index for feed in feeds]
    return [index for index in indices if isinstance(index, pd.DatetimeIndex)]


def _first_stamp(time_indices: list[pd.DatetimeIndex], forecast: Any) -> pd.Timestamp:
    if time_indices:
        return time_indices[0][0]
    if isinstance(forecast, list):
        return forecast[0].index[0]
    return _DEFAULT_ORIGIN


def _warn_of_other_controllers(net: Net) -> None:
    for number, control in controllers_in_service(net):
        if not (isinstance(control, ConstControl | EnergyManager) or is_step_controller(net, control)):
            message = f"controller {number} ({type(control).__name__}) does not act here."
            warnings.warn(
                f"{message} Use EMSControl in run_timeseries to run beside it.", InputWarning, stacklevel=4
            )


def check(
    net: Net, profiles: Any = None, settings: Settings | None = None, *, forecast: Any = None
) -> list[Finding]:
    """Everything that would stop a run, each naming table, row, column and remedy. Empty if nothing.

    What was only assumed, or has no effect, is an `InputWarning` instead. With `settings`, it also
    finds those that do not suit the net.
    """
    try:
        has_profiles = profiles is not None or (isinstance(net, dict) and len(net.get("profiles", ())) > 0)
        Study(
            net,
            profiles,
            Settings(horizon_minutes=[_DEFAULT_STEP_MINUTES]) if settings is None else settings,
            forecast,
            is_in_a_controller=True,
            lacks_settings=settings is None,
        )
    except InputError as error:
        return [finding for finding in error.findings if has_profiles or finding.column != "profile"]
    return []
