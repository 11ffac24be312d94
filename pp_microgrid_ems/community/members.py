"""The members of a community: which devices are whose, what each exchanges, and the limits on that."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from ..algebra.templates import Groups
from ..data.errors import Finding
from ..data.settings import CommunitySettings
from ..inputs.tables import Column, Table, Tables, Varies, planning
from ..inputs.values import Values
from ..model.demand import Demand
from ..model.device import Device
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..model.state import Figures


class Commodity(NamedTuple):
    """What is traded, and its units as they stand in names."""

    symbol: str
    power: str
    energy: str

    @property
    def prices(self) -> tuple[str, str]:
        return f"buy_eur_per_{self.energy}", f"sell_eur_per_{self.energy}"


ACTIVE = Commodity("p", "mw", "mwh")
REACTIVE = Commodity("q", "mvar", "mvarh")
_LIMITS = (
    *(Column(name, varies=Varies.BY_PROFILE) for name in ("min_p_mw", "max_p_mw")),
    Column("sn_mva", np.inf, positive=True),
)


def _indices(listed: Any) -> np.ndarray | None:
    try:
        # A net from Excel has them as text.
        return np.array(ast.literal_eval(listed) if isinstance(listed, str) else listed, float).reshape(-1)
    except (TypeError, ValueError, SyntaxError):
        return None


class Members(Device):
    """A member's exchange is what its devices draw together.

    A meter is a member or, after all of those, a group of them. With `stand_alone`, each member has
    a tie of its own, and there are no groups.
    """

    NAME = "members"
    # The exchange in the last step; and in this billing period, the highest purchase from the utility
    # and what is paid of the demand charge; and for the settlement, what each has gained so far.
    STATE = "exchange_mw", "highest_purchase_mw", "paid_peak_eur", "gain_eur"
    COLUMNS: ClassVar = {
        "member": planning(
            Column("priority", 1.0, low=1),
            *_LIMITS,
            *(Column(f"ramp_{way}_mw_per_h", np.inf, low=0) for way in ("up", "down")),
            Column("exchange_mw", varies=Varies.AS_STATE),
            Column("highest_purchase_mw", 0.0, low=0, varies=Varies.AS_STATE),
            Column("paid_peak_eur", 0.0, low=0, varies=Varies.AS_STATE),
            Column("gain_eur", 0.0, varies=Varies.AS_STATE),
        ),
        "member_group": planning(Column("members", "", required=True), *_LIMITS),
        "bus": planning(Column("member", refers_to="member")),
        "ext_grid": planning(*(Column(name, 0.0, varies=Varies.BY_PROFILE) for name in REACTIVE.prices)),
    }

    def __init__(
        self, tables: Tables, values: Values, demand: Demand, settings: CommunitySettings, stand_alone: bool
    ) -> None:
        super().__init__(tables)
        self.settings = settings
        self.stand_alone = stand_alone
        self._demand = demand
        group_count = 0 if stand_alone else len(tables["member_group"])
        self._groups = tables["member_group"].take(np.arange(group_count))
        self._tie = tables["ext_grid"].take(np.arange(len(tables["ext_grid"]))[:1])
        self.of_demand = tables["bus"]["member"][demand.bus]
        self.sn_mva = np.concatenate([self.rows["sn_mva"], self._groups["sn_mva"]])
        self.has_limit = [np.isfinite(limit).any(axis=0) for limit in self.limits_mw(values)]
        is_priced = any(values(self._tie, name).any() for name in REACTIVE.prices)
        plans_q = is_priced or np.isfinite(self.sn_mva).any() or (self._tie["sn_mva"] > 0).any()
        self.commodities = (ACTIVE, REACTIVE) if plans_q else (ACTIVE,)
        # 0 is the highest.
        self.level = np.unique(self.rows["priority"], return_inverse=True)[1]

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def ties(self) -> np.ndarray:
        return np.flatnonzero(self.units.is_utility)

    @cached_property
    def tie_of(self) -> np.ndarray:
        """For each member, the unit through which it faces the utility."""
        return np.broadcast_to(self.ties, len(self))

    @cached_property
    def of_unit(self) -> np.ndarray:
        """-1 for a tie, and for a unit of the community as a whole."""
        return np.where(self.units.is_utility, -1, self.tables["bus"]["member"][self.units.bus])

    @cached_property
    def units_of(self) -> Groups:
        """The community's own come last."""
        found = Groups([] for _ in range(len(self) + 1))
        for unit in np.flatnonzero(~self.units.is_utility).tolist():
            found[self.of_unit[unit]].append(unit)
        return found

    @cached_property
    def behind(self) -> Groups:
        """The members behind each meter."""
        groups = (self.rows.index.get_indexer(_indices(listed)) for listed in self._groups["members"])
        return Groups(
            [[member] for member in range(len(self))] + [np.unique(group).tolist() for group in groups]
        )

    def label(self, meter: int) -> str:
        return self.rows.label(meter) if meter < len(self) else self._groups.label(meter - len(self))

    def totals(self, values: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Sums of the last axis by owner, with those that have none in a last column."""
        columns = np.arange(len(owners))
        rows = owners % (len(self) + 1)
        ownership = sparse.csr_array((np.ones(len(owners)), (rows, columns)), (len(self) + 1, len(owners)))
        return (ownership @ values.T).T

    def limits_mw(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """(step, meter)"""
        meters = self.rows, self._groups
        min_mw = np.hstack([values(rows, "min_p_mw", -np.inf) for rows in meters])
        max_mw = np.hstack([values(rows, "max_p_mw", np.inf) for rows in meters])
        return min_mw, max_mw

    def utility_prices(self, limits: OperatingLimits, commodity: Commodity) -> tuple[np.ndarray, np.ndarray]:
        """To buy and to sell in each step. The tie's linear `poly_cost` is a part of both."""
        linear = limits.cost_coefficients[0][1, :, self.ties[0]] * (commodity is ACTIVE)
        buy_column, sell_column = commodity.prices
        buy = limits.values(self._tie, buy_column)[:, 0] + linear
        if commodity is ACTIVE:
            buy = limits.buy_eur_per_mwh[:, self.ties[0]] + linear
        sell = limits.values(self._tie, sell_column)[:, 0] + linear
        return buy, sell

    def local_prices(self, limits: OperatingLimits, commodity: Commodity) -> tuple[np.ndarray, np.ndarray]:
        buy = self.utility_prices(limits, commodity)[0]
        return self.settings.local_buy_ratio * buy, self.settings.local_sell_ratio * buy

    def margin_and_spread(
        self, limits: OperatingLimits, commodity: Commodity
    ) -> tuple[np.ndarray, np.ndarray]:
        """The buy price less the sell price, locally and at the utility."""
        local_buy, local_sell = self.local_prices(limits, commodity)
        utility_buy, utility_sell = self.utility_prices(limits, commodity)
        return local_buy - local_sell, utility_buy - utility_sell

    def exchange_mva(self, point: OperatingPoint) -> np.ndarray:
        by_unit, by_demand = point.drawn_mva
        return (self.totals(by_unit, self.of_unit) + self.totals(by_demand, self.of_demand))[:-1]

    def account(self, point: OperatingPoint, carried: Figures) -> Figures:
        """The bills move the rest of the state on."""
        return {"exchange_mw": self.exchange_mva(point).real}

    def violations(self, point: OperatingPoint, tolerance_mw: float) -> Iterator[str]:
        own_mva = self.exchange_mva(point)
        metered_mva = np.append(own_mva, [own_mva[group].sum() for group in self.behind[len(self) :]])
        min_mw, max_mw = self.limits_mw(point.limits.values)
        low = min_mw[point.step]
        high = max_mw[point.step]
        p_mw = metered_mva.real
        for k in np.flatnonzero(np.maximum(low - p_mw, p_mw - high) > tolerance_mw).tolist():
            limits = f"{low[k]:.4g} to {high[k]:.4g}"
            yield f"{self.label(k)} is at {p_mw[k]:.4g} MW, outside its limits of {limits}"
        for k in np.flatnonzero(np.abs(metered_mva) - self.sn_mva > tolerance_mw).tolist():
            yield f"{self.label(k)} is at {abs(metered_mva[k]):.4g} MVA, above its {self.sn_mva[k]:.4g}"

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        rows = self.rows
        groups = self._groups
        ties = values.tables["ext_grid"]
        if len(ties) != 1:
            cause = f"net: a community faces the utility at one ext_grid, and there are {len(ties)}."
            remedy = "Keep exactly one. Out of service, it still gives the prices."
            yield Finding(cause, remedy, "ext_grid", None, "bus")
        has_bus = np.isin(rows.positions, self.tables["bus"]["member"])
        yield from rows.findings(~has_bus, "buses", "it has no bus.", "Name it in bus.member, or drop it.")
        for row, listed in enumerate(map(_indices, groups["members"])):
            if listed is None or not len(listed) or not np.isin(listed, rows.index).all():
                cause = f"members is {groups['members'][row]!r}."
                yield groups.finding(row, "members", cause, "Give a list of indices of net.member.")
        for meters in (rows, groups):
            yield from values.disordered(meters, "min_p_mw", "max_p_mw")
        buy_column, sell_column = REACTIVE.prices
        yield from values.disordered(ties, sell_column, buy_column)
        if values(ties, sell_column).any():
            yield from self._unlimited_in_q()
        yield from self._paid_peak_findings(ties, values)

    def _paid_peak_findings(self, ties: Table, values: Values) -> Iterator[Finding]:
        rows = self.rows
        has_paid = rows["paid_peak_eur"] > 0
        is_charged = (ties["peak_eur_per_mw"] + values(ties, "period_peak_eur_per_mw") > 0).any()
        cause = "paid_peak_eur is {paid_peak_eur:g}, but there is no demand charge."
        yield from rows.findings(has_paid & ~is_charged, "paid_peak_eur", cause, "Set it to 0.")
        is_unsplit = has_paid & is_charged & (rows["highest_purchase_mw"] == 0)
        cause = "paid_peak_eur is {paid_peak_eur:g}, but it has bought nothing."
        remedy = "Give the highest_purchase_mw by which the charge was split."
        yield from rows.findings(is_unsplit, "highest_purchase_mw", cause, remedy)

    def _unlimited_in_q(self) -> Iterator[Finding]:
        units = self.units
        has_range = np.isfinite(units.column("max_q_mvar", np.nan) - units.column("min_q_mvar", np.nan))
        is_free = (units.is_dispatched | units.forms_grid) & units.sets_q & ~units.is_utility
        for unit in np.flatnonzero(is_free & ~has_range & np.isinf(units.sn_mva)).tolist():
            cause = "reactive power has a sell price, and nothing limits what it gives."
            yield units.finding(unit, "sn_mva", cause, "Give it sn_mva, or min_q_mvar and max_q_mvar.")

    def remarks(self) -> Iterator[Finding]:
        bus = self.tables["bus"]
        units = self.units
        tank = units.column("tank", -1)
        tanks = self.tables["hydrogen_tank"]
        is_shared = np.array([len(set(self.of_unit[tank == row])) > 1 for row in range(len(tanks))], bool)
        cause = (
            "several members use it. They pay each other nothing for its hydrogen, in the community or alone."
        )
        yield from tanks.findings(is_shared, "member", cause, "Give each member a tank of its own.")
        is_used = np.isin(bus.positions, [*units.bus[~units.is_utility], *self._demand.bus])
        cause = "it belongs to no member, so all members share what its devices draw and cost."
        is_common = is_used & (bus["member"] < 0)
        yield from bus.findings(is_common, "member", cause, "Set bus.member if it should.")
