"""A pandapower net as the EMS sees it."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..data.errors import Finding, InputWarning
from ..data.settings import CommunitySettings
from ..network import branches, transformers
from ..network.apart import Apart, with_a_tie_each
from ..network.reader import Reader
from ..network.tables import KEPT, REPLACED_BY, Net, Tables, merge_schemas
from ..network.topology import Network
from ..network.values import Values
from . import costs, demand, response, unsupported
from .battery import Battery
from .bills import HighestPurchase, PaidPeak
from .commitment import Switching
from .converter import FlexibleLoad, Source
from .costs import Curves
from .demand import Demand
from .demand_charge import DemandCharge
from .device import Device, Unit
from .energy_need import EnergyNeed
from .fleet import Fleet
from .float_charger import FloatCharger
from .generator import Generator
from .gradient_limit import GradientLimit
from .hydrogen import HydrogenTank
from .induction import InductionGenerator
from .layout import Layouts
from .members import REACTIVE, Members
from .outlook import Outlook
from .response import Responses
from .state import State
from .store import Store
from .utility import Utility
from .ward import WardSource

DEVICES: tuple[type[Device], ...] = (
    Utility,
    Generator,
    Source,
    InductionGenerator,
    Battery,
    FlexibleLoad,
    WardSource,
    HydrogenTank,
    GradientLimit,
    FloatCharger,
    DemandCharge,
    EnergyNeed,
)
SCHEMA = merge_schemas(
    [
        branches.COLUMNS,
        transformers.COLUMNS,
        demand.COLUMNS,
        *(kind.COLUMNS for kind in DEVICES),
        costs.COLUMNS,
        response.COLUMNS,
        *(kind.COLUMNS for kind in (Members, HighestPurchase, PaidPeak)),
    ]
)


class NetReader(Reader):
    def __init__(self, for_planning: bool) -> None:
        super().__init__(SCHEMA, for_planning)

    def read(self, net: Net) -> Tables:
        tables = super().read(net)
        tables.findings.extend(unsupported.findings(net, self.for_planning))
        return tables


class Microgrid:
    """All that stays fixed while profiles and state change. `values` says what follows a profile.

    Members count only with a `community`. With `are_apart`, each of them stands alone.
    """

    def __init__(
        self, values: Values, community: CommunitySettings | None = None, are_apart: bool = False
    ) -> None:
        tables = self.tables = with_a_tie_each(values.tables) if are_apart else values.tables
        every_kind = [kind(tables) for kind in DEVICES]
        self.demand = Demand(tables)
        self.members = None
        if community and len(tables["member"]):
            self.members = Members(tables, values, self.demand, community, are_apart)
            every_kind += [self.members, HighestPurchase(tables), PaidPeak(tables)]
        # Whether even a plan without a network has reactive power.
        self.plans_q = self.members is not None and REACTIVE in self.members.goods
        self.fleet = fleet = Fleet(
            [d for d in every_kind if isinstance(d, Unit) and (len(d.rows) or isinstance(d, Generator))]
        )
        for device in every_kind:
            device.fleet = fleet
        self._every_kind = every_kind
        self.devices = [device for device in every_kind if len(device.rows)]
        self.stores = [device for device in self.devices if isinstance(device, Store)]
        self.tallying = [device for device in self.devices if device.TALLY]
        self.p_costs = Curves(tables, fleet, "p", values)
        self.q_costs = Curves(tables, fleet, "q", values)
        self.follows_availability = (
            fleet.gather(lambda d: d.follows_availability(values)) & fleet.is_dispatched
        )
        self.is_fuelled = fleet.gather(lambda d: d.is_fuelled(values, self.p_costs.has_cost[d.units]))
        self.is_engine = (
            (self.is_fuelled | fleet.is_machine) & ~fleet.is_utility & (fleet.column("tank", -1) < 0)
        )
        self.is_renewable = (
            (fleet.table == "sgen") & fleet.is_dispatched & ~self.is_fuelled & (fleet.column("tank", -1) < 0)
        )
        # A renewable source that has a limit, and so a power that it would give if left alone.
        has_limit = np.isfinite(np.fmin(fleet.sn_mva, fleet.column("max_p_mw", np.nan)))
        self.is_free_source = self.is_renewable & (self.follows_availability | has_limit)
        self.is_balanced = not self.demand.is_asymmetric
        self.layouts = Layouts(fleet, Apart if are_apart else Network)
        self.switching = Switching(fleet)

    @cached_property
    def responses(self) -> Responses:
        return Responses(self.tables, self.fleet)

    @cached_property
    def counts_as_renewable(self) -> np.ndarray:
        """Sources that are not controllable do too."""
        return self.is_renewable | ((self.fleet.table == "sgen") & ~self.fleet.is_dispatched)

    @property
    def vm_range_pu(self) -> tuple[np.ndarray, np.ndarray]:
        """Each bus's limits, narrowed by those of its generators."""
        lowest = self.tables["bus"]["min_vm_pu"].copy()
        highest = self.tables["bus"]["max_vm_pu"].copy()
        np.maximum.at(lowest, self.fleet.bus, self.fleet.column("min_vm_pu", 0.0))
        np.minimum.at(highest, self.fleet.bus, self.fleet.column("max_vm_pu", np.inf))
        return lowest, highest

    def state(self, outlook: Outlook) -> State:
        """As the tables give it."""
        fleet = self.fleet
        tables = outlook.values.tables
        running = np.where(
            fleet.is_committable, fleet.column("committed", True, tables), outlook.available[0]
        )
        given = fleet.column("p_mw", np.nan, tables)
        kept = fleet.column(f"{KEPT}p_mw", np.nan, tables)
        written = fleet.column(f"{REPLACED_BY}p_mw", np.nan, tables)
        terminal_mw = np.where(given == kept, written, given) * fleet.column("scaling", 1.0, tables)
        return State(
            running=running,
            time_in_state_h=fleet.column("time_in_state_h", np.inf, tables),
            output_mw=np.where(running, terminal_mw, 0.0),
            energy_mwh={store.NAME: store.level_mwh(tables) for store in self.stores},
            tallies={d.NAME: tables[d.rows.name][d.TALLY][d.rows.positions] for d in self.tallying},
        )

    def energy_after(self, state: State, output_mw: np.ndarray, hours: float) -> dict[str, np.ndarray]:
        """A leak ends when the store is empty."""
        levels = {}
        for store in self.stores:
            used_mwh = (
                state.energy_mwh[store.NAME] + (store.inflow_mw(output_mw) - store.idle_inflow_mw) * hours
            )
            levels[store.NAME] = np.maximum(used_mwh + store.idle_inflow_mw * hours, np.minimum(used_mwh, 0))
        return levels

    def findings(self) -> Iterator[Finding]:
        """What stops even a power flow."""
        yield from branches.findings(self.tables)
        yield from transformers.findings(self.tables)
        yield from self.demand.findings()
        for device in self.devices:
            yield from device.findings()
        if not self.fleet.forms_grid.any():
            remedy = "Add an ext_grid or a gen, or set grid_forming to True on a converter."
            yield Finding("net: nothing can hold the voltage.", remedy, "ext_grid", None, "grid_forming")

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from values.disordered(self.tables["bus"], "min_vm_pu", "max_vm_pu")
        yield from values.disordered(self.tables["gen"], "min_vm_pu", "max_vm_pu")
        yield from self.p_costs.findings()
        for device in self._every_kind:
            yield from device.planning_findings(values)

    def voltage_conflicts(self, outlook: Outlook, holding: np.ndarray) -> Iterator[Finding]:
        """Units at one node that are told to hold different voltages."""
        fleet = self.fleet
        units = np.flatnonzero(outlook.available[0] & holding)
        angles = fleet.values(outlook.values, "va_degree", np.nan)[0]
        first: dict[int, int] = {}
        for unit, node in zip(
            units.tolist(), outlook.layouts[0].network.node_of_bus[fleet.bus[units]].tolist(), strict=True
        ):
            other = first.setdefault(node, unit)
            for column, values in (("vm_pu", outlook.vm_pu[0]), ("va_degree", angles)):
                if abs(values[unit] - values[other]) > 1e-8:
                    device, row = fleet.elements[unit]
                    cause = f"{column} differs from that of {fleet.label(other)} at the same bus."
                    yield device.rows.finding(row, column, cause, "Give them the same voltage.")

    def _unscaled(self) -> Iterator[Finding]:
        for device in self.fleet.devices:
            is_unused = (
                device.is_dispatched
                & ~self.follows_availability[device.units]
                & (device.rows.get("scaling", 1.0) != 1)
            )
            cause = "scaling {scaling:g} does not act on the limits of a dispatched unit."
            yield from device.rows.findings(
                is_unused, "scaling", cause, "Change max_p_mw or in_service instead."
            )

    @cached_property
    def _assumed_and_remarked(self) -> tuple[list[str], list[Finding]]:
        assumed = (
            [] if self.is_balanced else branches.assumed(self.tables) + transformers.assumed(self.tables)
        )
        assumed += [column for device in self.devices for column in device.assumed(self.is_balanced)]
        return assumed, [*transformers.remarks(self.tables)]

    def warn(self, net: Net, for_planning: bool, has_network: bool = True) -> None:
        """One warning for all assumed columns, and one for each kind of remark."""
        assumed, of_network = self._assumed_and_remarked
        messages = []
        if assumed and has_network:
            columns = ", ".join(dict.fromkeys(assumed))
            messages.append(
                f"Typical values stand in for missing data in {columns}. "
                "They can change the result; give your own."
            )
        remarks = [*unsupported.remarks(net, SCHEMA), *of_network]
        if for_planning:
            remarks += [
                *branches.remarks(self.tables),
                *self._unscaled(),
                *self.p_costs.remarks(),
                *(remark for device in self.devices for remark in device.remarks()),
            ]
        alike: dict[tuple[str | None, str | None], list[Finding]] = defaultdict(list)
        for remark in remarks:
            alike[remark.table, remark.column].append(remark)
        messages += [
            first + f" So too in {len(rest)} more rows." * bool(rest) for first, *rest in alike.values()
        ]
        for message in messages:
            warnings.warn(message, InputWarning, stacklevel=4)
