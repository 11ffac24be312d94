"""A pandapower net as the EMS sees it."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..data.clock import Clock
from ..data.errors import Finding, InputWarning
from ..inputs import unsupported
from ..inputs.characteristics import missing_steps
from ..inputs.tables import KEPT, REPLACED_BY, Net
from ..inputs.timeline import Timeline
from ..inputs.values import Values
from ..network import branches, lines, transformer_checks, transformers
from ..network.topology import Network
from .chosen_position import ChosenPosition
from .commitment import Switching
from .costs import CostCurves, RunningCosts
from .demand import Demand
from .device import Device
from .energisation import Energisations
from .extension import Extension
from .fuel import Fuel
from .grounding import without_neutral
from .local_control import LocalControl
from .operating_limits import OperatingLimits
from .plausibility import feeder_remarks
from .sizing import sizing_remarks
from .state import State
from .stepped import POSITION_COLUMNS, without_effect
from .storage import Storage
from .store import Store
from .unit import Unit
from .units import Units

_PRICE_UNITS = "_eur_per_mwh", "_eur_per_mvarh"


class Microgrid:
    """All that stays fixed while profiles and state change. `values` says what follows a profile.

    `build_microgrid` makes one, with every kind of device.
    """

    def __init__(
        self,
        values: Values,
        demand: Demand,
        kinds: Sequence[Device],
        extensions: Sequence[Extension] = (),
        network_kind: type[Network] = Network,
        co2_eur_per_t: float = 0.0,
    ) -> None:
        self.tables = demand.tables
        self.demand = demand
        self.extensions = list(extensions)
        self.plans_q = any(extension.plans_q for extension in extensions)
        self.wiring = demand.wiring

        self._every_kind = [*kinds, *(device for extension in extensions for device in extension.devices)]
        self.devices = [device for device in self._every_kind if len(device.rows)]
        self.stores = [device for device in self.devices if isinstance(device, Store)]
        self.storages = [device for device in self.devices if isinstance(device, Storage)]
        self.local_controls = [device for device in self.devices if isinstance(device, LocalControl)]
        self.chosen = [device for device in self.devices if isinstance(device, ChosenPosition)]
        # With no unit at all, an empty kind still gives the arrays their types.
        unit_kinds = [device for device in self._every_kind if isinstance(device, Unit)]
        self.unit_devices = [device for device in unit_kinds if len(device.rows)] or unit_kinds[:1]
        _refuse_shared_rows(self.unit_devices)

        self.costs = self._running_costs(values, co2_eur_per_t)
        ends = np.cumsum([len(device.rows) for device in self.unit_devices])
        has_cost = np.split(self.costs.p.has_cost, ends[:-1])
        kinds_of_unit = zip(self.unit_devices, has_cost, strict=True)
        self.units = Units(
            [device.describe(values, is_costed, self.wiring) for device, is_costed in kinds_of_unit]
        )
        for device in self._every_kind:
            device.units = self.units
        for device, end in zip(self.unit_devices, ends, strict=True):
            device.numbers = np.arange(end - len(device.rows), end)
        self.switching = Switching(self.units)
        self.cars = self.tables["storage"].take(self.units.position[self.units.is_vehicle])
        self.is_balanced = (
            self.wiring.is_symmetrical and self.units.legs.are_three_phase and not demand.is_asymmetric
        )
        self._energisations = Energisations(self.units, self.wiring, network_kind)

    def _running_costs(self, values: Values, co2_eur_per_t: float) -> RunningCosts:
        keys = [(d.rows.name, index) for d in self.unit_devices for index in d.rows.index.tolist()]
        names = {column.name for d in self.devices for columns in d.COLUMNS.values() for column in columns}
        fuel = Fuel([device.rows for device in self.unit_devices], values, co2_eur_per_t)
        return RunningCosts(
            p=CostCurves(self.tables, keys, "p", values, fuel.co2_cost),
            q=CostCurves(self.tables, keys, "q", values),
            price_columns=sorted(name for name in names if name.endswith(_PRICE_UNITS)),
            fuel=fuel,
        )

    def limits(
        self,
        values: Values,
        running: np.ndarray | None = None,
        honours_slack: bool = False,
        clock: Clock | None = None,
        outlook: Timeline | None = None,
        kind: type[OperatingLimits] = OperatingLimits,
    ) -> OperatingLimits:
        """What the units may do in the steps of `values`."""
        return kind(
            self.units,
            self.demand,
            self.costs,
            self._energisations,
            values,
            running,
            honours_slack,
            clock,
            outlook,
            output_caps=[device.cap_output for device in self.devices],
        )

    def overlap_matters(self, limits: OperatingLimits) -> np.ndarray:
        """Where a two-way unit would gain by running both ways at once, (step, unit)."""
        matters = np.hstack([device.overlap_matters(limits.values) for device in self.unit_devices])
        for extension in self.extensions:
            matters = matters | extension.overlap_matters(limits)
        return matters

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
        p_mw = units.column("p_mw", np.nan, tables)
        # Where EMSControl has replaced p_mw, the tables hold the user's value and not the real output.
        user_mw = units.column(f"{KEPT}p_mw", np.nan, tables)
        ems_mw = units.column(f"{REPLACED_BY}p_mw", np.nan, tables)
        terminal_mw = np.where(p_mw == user_mw, ems_mw, p_mw) * units.column("scaling", 1.0, tables)
        carried = {}
        for device in self.devices:
            if device.STATE:
                table = tables[device.rows.name]
                rows = device.rows.positions
                own = carried[device.NAME] = {name: table[name][rows] for name in device.STATE}
                own |= {name: own[name] / np.bincount(rows)[rows] for name in device.DIVIDED_STATE}
        return State(
            running=running,
            time_in_state_h=units.column("time_in_state_h", np.inf, tables),
            output_mw=np.where(running, terminal_mw, 0.0),
            energy_mwh={store.NAME: store.first_level_mwh(limits.values) for store in self.stores},
            carried=carried,
        )

    def energy_after(
        self, state: State, output_mw: np.ndarray, hours: float, values: Values, step: int = 0
    ) -> dict[str, np.ndarray]:
        """Each store's levels after `hours` of this step at these outputs."""
        levels = {}
        for store in self.stores:
            start_mwh = store.start_mwh(state, values, step)
            levels[store.NAME] = store.in_step(values, step).level_after_mwh(start_mwh, output_mw, hours)
        return levels

    def within_capacity(self, state: State) -> State:
        """A level below empty or above full is reported as a violation, and later steps do not inherit it."""
        levels = {store.NAME: store.within_capacity(state.energy_mwh[store.NAME]) for store in self.stores}
        return replace(state, energy_mwh=levels)

    def findings(self) -> Iterator[Finding]:
        """What stops even a power flow."""
        yield from branches.findings(self.tables)
        yield from lines.findings(self.tables, self.wiring)
        yield from transformer_checks.findings(self.tables)
        yield from self.wiring.findings()
        yield from self.demand.findings
        for unit in self.unit_devices:
            yield from self.units.legs.findings(self.wiring, unit.rows, unit.numbers)
        for device in self.devices:
            yield from device.findings()
        if not self.units.forms_grid.any():
            remedy = "Add an ext_grid or a gen, or set grid_forming to True on a converter."
            yield Finding("net: nothing can hold the voltage.", remedy, "ext_grid", None, "grid_forming")

    def planning_findings(self, values: Values) -> Iterator[Finding]:
        yield from values.disordered(self.tables["bus"], "min_vm_pu", "max_vm_pu")
        yield from values.disordered(self.tables["gen"], "min_vm_pu", "max_vm_pu")
        yield from self.costs.p.findings()
        for unit, curve in self.units.capability_curves.items():
            if not curve.is_ordered:
                cause = "its capability curve has a q_min_mvar above its q_max_mvar."
                yield self.units.finding(unit, "reactive_capability_curve", cause, "Correct the curve.")
        for name, column in POSITION_COLUMNS.items():
            yield from missing_steps(self.tables[name], column, values(self.tables[name], column))
        yield from self.demand.on_missing_legs(values)
        for device in self._every_kind:
            yield from device.planning_findings(values)

    def voltage_conflicts(self, limits: OperatingLimits, holding: np.ndarray) -> Iterator[Finding]:
        """Units at one node that are told to hold different voltages."""
        units = self.units
        holders = np.flatnonzero(limits.available[0] & holding)
        nodes = limits.energisations[0].network.node_of_bus[units.bus[holders]]
        angles = units.values(limits.values, "va_degree", np.nan)[0]
        first_at_node: dict[int, int] = {}
        for unit, node in zip(holders.tolist(), nodes.tolist(), strict=True):
            other = first_at_node.setdefault(node, unit)
            for column, values in (("vm_pu", limits.vm_pu[0]), ("va_degree", angles)):
                if abs(values[unit] - values[other]) > 1e-8:
                    cause = f"{column} differs from that of {units.label(other)} at the same bus."
                    yield units.finding(unit, column, cause, "Give them the same voltage.")

    @cached_property
    def _assumed_columns(self) -> list[str]:
        assumed = []
        if not self.is_balanced:
            assumed += (
                lines.assumed(self.tables) + branches.assumed(self.tables) + transformers.assumed(self.tables)
            )
        for device in self.devices:
            assumed += device.assumed(self.is_balanced)
        return assumed

    @cached_property
    def _transformer_remarks(self) -> list[Finding]:
        return list(transformer_checks.remarks(self.tables))

    def warn(self, net: Net, values: Values, for_planning: bool, has_network: bool = True) -> None:
        """One warning for all assumed columns, and one for each kind of remark."""
        messages = []
        if self._assumed_columns and has_network:
            columns = ", ".join(dict.fromkeys(self._assumed_columns))
            messages.append(
                f"Typical values stand in for missing data in {columns}. "
                "They can change the result; give your own."
            )
        remarks = [*unsupported.remarks(net, self.tables.schema), *self._transformer_remarks]
        if has_network:
            may_stop = self.units.is_committable & for_planning
            remarks += without_neutral(self.demand, self.units, self._energisations, values, may_stop)
            remarks += feeder_remarks(self.demand, self.units)
        if for_planning:
            remarks += [
                *branches.remarks(self.tables),
                *branches.filled_voltage_limits(self.tables),
                *(remark for device in self.unit_devices for remark in sizing_remarks(device, values)),
                *self.costs.p.remarks(),
                *self.costs.fuel.remarks(self.units.is_engine, self.units.is_utility),
                *without_effect(self.tables, self.local_controls),
                *(remark for device in self.devices for remark in device.remarks()),
            ]
        alike: dict[tuple[str | None, str | None], list[Finding]] = defaultdict(list)
        for remark in remarks:
            alike[remark.table, remark.column].append(remark)
        for first, *rest in alike.values():
            more = f" So too in {len(rest)} more rows." if rest else ""
            messages.append(first + more)
        for message in messages:
            warnings.warn(message, InputWarning, stacklevel=4)


def _refuse_shared_rows(devices: Sequence[Unit]) -> None:
    """A row that two kinds select would be two units."""
    owners: dict[tuple[str, int], Unit] = {}
    for device in devices:
        for position in device.rows.positions.tolist():
            owner = owners.setdefault((device.rows.name, position), device)
            if owner is not device:
                raise TypeError(
                    f"{type(owner).__name__} and {type(device).__name__} select the same row of "
                    f"net.{device.rows.name}. Give the new kind a table of its own, or make it a DeviceRule."
                )
