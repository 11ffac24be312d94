"""A pandapower net as the EMS sees it."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..community.bills import HighestPurchase, PaidPeak
from ..community.members import REACTIVE, Members
from ..community.standalone import StandaloneNetwork, with_a_tie_each
from ..data.errors import Finding, InputWarning
from ..data.settings import CommunitySettings
from ..devices import demand
from ..devices.battery import Battery
from ..devices.converter import FlexibleLoad, Source
from ..devices.demand import Demand
from ..devices.demand_charge import DemandCharge
from ..devices.energy_need import EnergyNeed
from ..devices.float_charger import FloatCharger
from ..devices.generator import Generator
from ..devices.gradient_limit import GradientLimit
from ..devices.hydrogen import HydrogenTank
from ..devices.induction import InductionGenerator
from ..devices.utility import Utility
from ..devices.ward import WardSource
from ..inputs import unsupported
from ..inputs.reader import Reader
from ..inputs.tables import KEPT, REPLACED_BY, Net, Tables, merge_schemas
from ..inputs.values import Values
from ..network import branches, transformers
from ..network.topology import Network
from ..plant import response
from ..plant.response import FrequencyResponse
from . import costs
from .commitment import Switching
from .costs import CostCurves
from .device import Device, Unit
from .energisation import Energisations
from .operating_limits import OperatingLimits
from .state import State
from .store import Store
from .units import Units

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

    Members count only with a `community`. With `stand_alone`, each of them stands alone.
    """

    def __init__(
        self, values: Values, community: CommunitySettings | None = None, stand_alone: bool = False
    ) -> None:
        tables = self.tables = with_a_tie_each(values.tables) if stand_alone else values.tables
        every_kind = [kind(tables) for kind in DEVICES]
        self.demand = Demand(tables)
        self.members = None
        if community and len(tables["member"]):
            self.members = Members(tables, values, self.demand, community, stand_alone)
            every_kind += [self.members, HighestPurchase(tables), PaidPeak(tables)]
        # Whether even a plan without a network has reactive power.
        self.plans_q = self.members is not None and REACTIVE in self.members.commodities
        self.units = units = Units(
            [d for d in every_kind if isinstance(d, Unit) and (len(d.rows) or isinstance(d, Generator))]
        )
        for device in every_kind:
            device.units = units
        self._every_kind = every_kind
        self.devices = [device for device in every_kind if len(device.rows)]
        self.stores = [device for device in self.devices if isinstance(device, Store)]
        self.tallying = [device for device in self.devices if device.TALLY]
        self.p_costs = CostCurves(tables, units, "p", values)
        self.q_costs = CostCurves(tables, units, "q", values)
        self.follows_availability = (
            units.gather(lambda d: d.follows_availability(values)) & units.is_dispatched
        )
        self.is_fuelled = units.gather(lambda d: d.is_fuelled(values, self.p_costs.has_cost[d.numbers]))
        self.is_engine = (
            (self.is_fuelled | units.is_machine) & ~units.is_utility & (units.column("tank", -1) < 0)
        )
        self.is_renewable = (
            (units.table == "sgen") & units.is_dispatched & ~self.is_fuelled & (units.column("tank", -1) < 0)
        )
        # A renewable source that has a limit, and so a power that it would give if left alone.
        has_limit = np.isfinite(np.fmin(units.sn_mva, units.column("max_p_mw", np.nan)))
        self.is_free_source = self.is_renewable & (self.follows_availability | has_limit)
        self.is_balanced = not self.demand.is_asymmetric
        self.energisations = Energisations(units, StandaloneNetwork if stand_alone else Network)
        self.switching = Switching(units)

    @cached_property
    def responses(self) -> FrequencyResponse:
        return FrequencyResponse(self.tables, self.units)

    @cached_property
    def counts_as_renewable(self) -> np.ndarray:
        """Sources that are not controllable do too."""
        return self.is_renewable | ((self.units.table == "sgen") & ~self.units.is_dispatched)

    @property
    def vm_range_pu(self) -> tuple[np.ndarray, np.ndarray]:
        """Each bus's limits, narrowed by those of its generators."""
        lowest = self.tables["bus"]["min_vm_pu"].copy()
        highest = self.tables["bus"]["max_vm_pu"].copy()
        np.maximum.at(lowest, self.units.bus, self.units.column("min_vm_pu", 0.0))
        np.minimum.at(highest, self.units.bus, self.units.column("max_vm_pu", np.inf))
        return lowest, highest

    def state(self, limits: OperatingLimits) -> State:
        """As the tables give it."""
        units = self.units
        tables = limits.values.tables
        running = np.where(units.is_committable, units.column("committed", True, tables), limits.available[0])
        given = units.column("p_mw", np.nan, tables)
        kept = units.column(f"{KEPT}p_mw", np.nan, tables)
        written = units.column(f"{REPLACED_BY}p_mw", np.nan, tables)
        terminal_mw = np.where(given == kept, written, given) * units.column("scaling", 1.0, tables)
        return State(
            running=running,
            time_in_state_h=units.column("time_in_state_h", np.inf, tables),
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
        if not self.units.forms_grid.any():
            remedy = "Add an ext_grid or a gen, or set grid_forming to True on a converter."
            yield Finding("net: nothing can hold the voltage.", remedy, "ext_grid", None, "grid_forming")

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from values.disordered(self.tables["bus"], "min_vm_pu", "max_vm_pu")
        yield from values.disordered(self.tables["gen"], "min_vm_pu", "max_vm_pu")
        yield from self.p_costs.findings()
        for device in self._every_kind:
            yield from device.planning_findings(values)

    def voltage_conflicts(self, limits: OperatingLimits, holding: np.ndarray) -> Iterator[Finding]:
        """Units at one node that are told to hold different voltages."""
        units = self.units
        numbers = np.flatnonzero(limits.available[0] & holding)
        angles = units.values(limits.values, "va_degree", np.nan)[0]
        first: dict[int, int] = {}
        for unit, node in zip(
            numbers.tolist(),
            limits.energisations[0].network.node_of_bus[units.bus[numbers]].tolist(),
            strict=True,
        ):
            other = first.setdefault(node, unit)
            for column, values in (("vm_pu", limits.vm_pu[0]), ("va_degree", angles)):
                if abs(values[unit] - values[other]) > 1e-8:
                    device, row = units.elements[unit]
                    cause = f"{column} differs from that of {units.label(other)} at the same bus."
                    yield device.rows.finding(row, column, cause, "Give them the same voltage.")

    def _unscaled(self) -> Iterator[Finding]:
        for device in self.units.devices:
            is_unused = (
                device.is_dispatched
                & ~self.follows_availability[device.numbers]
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
