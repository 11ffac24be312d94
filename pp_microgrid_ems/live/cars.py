"""The sessions that a site's chargers report. They outrank those that are booked in `net.ev_session`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from ..data.horizon import DAY_S
from ..inputs.sessions import Sessions
from ..inputs.tables import Table
from ..model.state import State

# With their lowest and highest values.
CHARGER_VALUES = {"plugged_in": (0, 1), "departure_in_h": (1e-3, 24 * 60), "target_soc_percent": (0, 100)}
_REMEMBERED_S = 8 * DAY_S
# A car that comes at most so long before a booked session has come for that one.
_EARLY_S = 6 * 3600.0


class Session(NamedTuple):
    """`car` is an index of `net.storage`."""

    car: int
    arrival_s: float
    departure_s: float
    arrival_soc_percent: float
    target_soc_percent: float
    # If not, the departure is when full power would have reached the target.
    is_departure_known: bool = True


class _Car(NamedTuple):
    row: Table
    soc_percent: float
    last_target_percent: float

    def seconds_to(self, target_percent: float) -> float:
        """At full power."""
        row = self.row
        percent_per_h = row["charge_efficiency_percent"][0] * row["max_p_mw"][0] / row["max_e_mwh"][0]
        lacking_percent = max(target_percent - self.soc_percent, 0)
        return 3600 * float(np.nan_to_num(lacking_percent / max(percent_per_h, 1e-3)))


def as_sessions(reported: list[Session], cars: Table) -> Sessions:
    """Without those of cars that the net has no more."""
    rows = [session[:5] for session in reported if session.car in cars.index]
    columns = np.array(rows, float).reshape(-1, 5).T
    return Sessions(cars.positions[cars.index.get_indexer(columns[0])], *columns[1:])


def with_reports(
    earlier: list[Session],
    booked: Sessions,
    cars: Table,
    measured: Mapping[str, float],
    state: State,
    step_s: tuple[float, float],
) -> list[Session]:
    """The reported sessions after this call, whose step lies between these two times."""
    now_s = step_s[0]
    reported = [session for session in earlier if session.departure_s > now_s - _REMEMBERED_S]
    known = as_sessions(reported, cars).before(booked)
    for row, index in enumerate(cars.index.tolist()):
        names = (*CHARGER_VALUES, "soc_percent")
        told = {name: measured[key] for name in names if (key := f"storage.{index}.{name}") in measured}
        if not told:
            continue
        as_reported = {session[:5]: session for session in reported}
        its_own = sorted(_listed(known.take(known.car == cars.positions[row]), index))
        expected = next((as_reported.get(own[:5], own) for own in its_own if own.departure_s > now_s), None)
        targets_percent = [own.target_soc_percent for own in its_own if own.departure_s <= now_s]
        car = _Car(
            cars.take(np.array([row])),
            100 * state.energy_mwh["vehicle"][row] / cars["max_e_mwh"][row],
            targets_percent[-1] if targets_percent else 100.0,
        )
        if session := _session(expected, told, car, step_s):
            reported = [other for other in reported if other != expected] + [session]
    return reported


def _listed(sessions: Sessions, index: int) -> Iterator[Session]:
    for values in zip(*(column.tolist() for column in astuple(sessions)[1:]), strict=True):
        yield Session(index, *values)


def _session(
    expected: Session | None,
    told: Mapping[str, float],
    car: _Car,
    step_s: tuple[float, float],
) -> Session | None:
    """What the next expected session turns out to be, if the report changes it."""
    now_s, end_s = step_s
    is_due = expected is not None and expected.arrival_s < end_s
    if not told.get("plugged_in", is_due or "departure_in_h" in told):
        if not (expected and is_due):
            return None
        if expected.arrival_s < now_s:
            return expected._replace(departure_s=now_s)
        # It is late.
        return expected._replace(arrival_s=min(end_s, expected.departure_s - 1e-4))
    if expected and expected.arrival_s < now_s + _EARLY_S:
        session = expected
        if expected.arrival_s >= now_s:
            soc_percent = told.get("soc_percent", expected.arrival_soc_percent)
            arrival_s = now_s if "plugged_in" in told or not is_due else expected.arrival_s
            session = expected._replace(arrival_s=arrival_s, arrival_soc_percent=soc_percent)
    else:
        index = int(car.row.index[0])
        session = Session(index, now_s, end_s, car.soc_percent, car.last_target_percent, False)
    target_percent = told.get("target_soc_percent", session.target_soc_percent)
    session = session._replace(target_soc_percent=float(min(target_percent, car.row["max_soc_percent"][0])))
    if "departure_in_h" in told:
        departure_s = round(now_s + 3600 * told["departure_in_h"], 3)
        return session._replace(departure_s=departure_s, is_departure_known=True)
    if session.is_departure_known:
        return session
    return session._replace(departure_s=max(end_s, now_s + car.seconds_to(session.target_soc_percent)))
