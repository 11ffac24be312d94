"""The hybrid inverter: `net.inverter`, one AC limit for the PV and the batteries behind it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..algebra.modelling import Expr, Priority, add_slack, parameter, total
from ..algebra.program import Inputs
from ..data.errors import Finding
from ..inputs.tables import IN_SERVICE, Column, Varies, bus_column, planning
from ..inputs.values import Values
from ..model.device import Device
from ..model.dispatch import Dispatch
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import State
from ..model.terminal_equations import TerminalEquations
from ..network.flows import Results

_MEMBER = planning(Column("inverter", refers_to="inverter"))
_WAYS = 1, -1


class HybridInverter(Device):
    """Its units stand at its bus and on the same phases, so the network sees only the sum of their powers."""

    NAME = "hybrid_inverter"
    COLUMNS: ClassVar = {
        "inverter": planning(
            bus_column(),
            IN_SERVICE,
            Column("max_p_mw", required=True, low=0, varies=Varies.BY_PROFILE),
            Column("sn_mva", np.inf, positive=True),
        ),
        "sgen": _MEMBER,
        "storage": _MEMBER,
    }

    @cached_property
    def _signs(self) -> np.ndarray:
        """What each unit's power adds to each inverter's feed, (inverter, unit)."""
        return (self.units.column("inverter", -1) == self.rows.positions[:, None]) * self.units.injects

    @cached_property
    def _members(self) -> list[list[int]]:
        return [np.flatnonzero(signs).tolist() for signs in self._signs]

    @cached_property
    def _used(self) -> list[int]:
        return [row for row, members in enumerate(self._members) if members]

    def _limit_mw(self, values: Values) -> np.ndarray:
        limit_mw = np.minimum(values(self.rows, "max_p_mw"), self.rows["sn_mva"])
        return limit_mw * values(self.rows, "in_service")

    def _feed(self, row: int, power: Any) -> Expr:
        return total(int(self._signs[row, u]) * power(u) for u in self._members[row])

    def _add_slack(self, constraint: Any, row_is: int, limit: str) -> None:
        add_slack(
            constraint,
            Priority.EQUIPMENT,
            lambda *index: f"{self.rows.label(index[row_is])} is beyond its {limit}",
        )

    def add_dispatch(self, dispatch: Dispatch, block: Any) -> None:
        """In the OPF, the limit itself is among the equations of each step."""
        steps = dispatch.steps
        block.limit_mw = parameter(steps, range(len(self.rows)))

        @block.Constraint(steps, [] if dispatch.is_exact else self._used, _WAYS)
        def ac_limit(b: Any, t: int, i: int, way: int) -> Expr:
            return way * self._feed(i, lambda u: dispatch.model.terminal_mw[t, u]) <= b.limit_mw[t, i]

        self._add_slack(block.ac_limit, 1, "max_p_mw")
        reserves_mw = dispatch.reserves_mw if dispatch.holds_reserve else {}
        holders = {i: [u for u in self._members[i] if u in reserves_mw] for i in self._used}

        @block.Constraint(steps, [i for i in self._used if holders[i]])
        def ac_reserve(b: Any, t: int, i: int) -> Expr:
            reserve_mw = total(reserves_mw[u](t) for u in holders[i])
            return self._feed(i, lambda u: dispatch.output(t, u)) + reserve_mw <= b.limit_mw[t, i]

        self._add_slack(block.ac_reserve, 1, "max_p_mw")

    def dispatch_inputs(self, dispatch: Dispatch, limits: OperatingLimits, state: State) -> Inputs:
        return {"limit_mw": self._limit_mw(limits.values)}

    def add_joint_limits(self, equations: TerminalEquations, block: Any) -> None:
        model = equations.model
        block.limit_mw = parameter(range(len(self.rows)))
        sn_mva = self.rows["sn_mva"].tolist()

        @block.Constraint(self._used, _WAYS)
        def ac_limit(b: Any, i: int, way: int) -> Expr:
            return way * self._feed(i, lambda u: model.terminal_mw[u]) <= b.limit_mw[i]

        @block.Constraint([i for i in self._used if np.isfinite(sn_mva[i]) and equations.has_network])
        def ac_rating(b: Any, i: int) -> Expr:
            p_mw, q_mvar = (self._feed(i, power.__getitem__) for power in (model.terminal_mw, model.q_mvar))
            return (p_mw**2 + q_mvar**2) / sn_mva[i] ** 2 <= 1

        self._add_slack(block.ac_limit, 0, "max_p_mw")
        self._add_slack(block.ac_rating, 0, "sn_mva")

    def circuit_inputs(self, limits: OperatingLimits) -> Inputs:
        return {"limit_mw": self._limit_mw(limits.values)}

    def joint_range(
        self, limits: OperatingLimits, wanted_mw: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        """PV beyond the limit charges the batteries before it is curtailed."""
        units = self.units
        limits_mw = self._limit_mw(limits.values)[0]
        for row in self._used:
            # The stores come first.
            members = np.array(sorted(self._members[row], key=lambda unit: units.injects[unit]))
            signs = units.injects[members]
            least_mw, most_mw = np.sort([signs * low[members], signs * high[members]], axis=0)
            feed_mw = np.clip(signs * wanted_mw[members], least_mw, most_mw)
            largest_mw = np.maximum(-least_mw, most_mw)
            losses_mw = units.idle_loss_mw[members] + units.loss_per_mva2[members] * largest_mw**2
            top_mw, bottom_mw = limits_mw[row], min(losses_mw.sum() - limits_mw[row], 0)
            feed_mw -= _in_turn(feed_mw.sum() - top_mw, feed_mw - least_mw)
            feed_mw += _in_turn(bottom_mw - feed_mw.sum(), (most_mw - feed_mw)[::-1])[::-1]
            up_mw = _in_turn(top_mw - feed_mw.sum(), (most_mw - feed_mw)[::-1])[::-1]
            down_mw = _in_turn(feed_mw.sum() - bottom_mw, feed_mw - least_mw)
            low[members], high[members] = np.sort(
                [signs * (feed_mw - down_mw), signs * (feed_mw + up_mw)], axis=0
            )

    def broken_joint_limits(self, point: OperatingPoint, tolerance_mw: float) -> Iterator[str]:
        excess_mw = np.abs(self._signs @ point.terminal_mw) - self._limit_mw(point.limits.values)[point.step]
        for row in np.flatnonzero(excess_mw > tolerance_mw).tolist():
            yield f"{self.rows.label(row)} is beyond its max_p_mw"

    def results(self, point: OperatingPoint) -> Results:
        return {"p_mw": self._signs @ point.terminal_mw, "q_mvar": self._signs @ point.q_mvar}

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        units = self.units
        for row, members in enumerate(self._members):
            name = self.rows.label(row)
            for unit in members:
                if units.bus[unit] != self.rows["bus"][row]:
                    yield units.finding(unit, "bus", f"it is not at the bus of its {name}.", "Put it there.")
                elif (units.legs.needed[unit] != units.legs.needed[members[0]]).any():
                    cause = (
                        f"its phases differ from those of {units.label(members[0])}, behind the same {name}."
                    )
                    yield units.finding(unit, "phases", cause, "Give them the same phases.")
                if not units.is_dispatched[unit]:
                    cause = f"it is not controllable, so its {name} could not keep its limit."
                    yield units.finding(unit, "controllable", cause, "Set controllable to True.")

    def remarks(self) -> Iterator[Finding]:
        remedy = "Put its index in the inverter column of an sgen or a storage."
        is_unused = np.array([not members for members in self._members])
        yield from self.rows.findings(is_unused, "inverter", "nothing is behind it.", remedy)


def _in_turn(amount_mw: float, room_mw: np.ndarray) -> np.ndarray:
    """One after the other takes as much of the amount as it has room for."""
    return np.clip(amount_mw - (np.cumsum(room_mw) - room_mw), 0, room_mw)
