"""Every kind of device, and the microgrid that they make of a net."""

from __future__ import annotations

from importlib import import_module

from ..community.community import Community
from ..community.members import Members
from ..community.standalone import StandaloneNetwork, with_a_tie_each
from ..data.settings import CommunitySettings
from ..devices import demand
from ..inputs import unsupported
from ..inputs.characteristics import read_characteristics
from ..inputs.reader import Reader
from ..inputs.step_controllers import read_step_controllers
from ..inputs.tables import Net, Tables, merge_schemas
from ..inputs.values import Values
from ..model import capability, costs, fuel, lifetime
from ..model.device import Device
from ..model.microgrid import Microgrid
from ..network import branches, transformers, windings
from ..network.topology import Network
from ..plant import response

# The file in devices/, and the class. A new device needs a line here, and nothing else outside its file.
_DEVICES = (
    "utility.Utility",
    "generator.Generator",
    "converter.Source",
    "induction.InductionGenerator",
    "battery.Battery",
    "vehicle.Vehicle",
    "converter.FlexibleLoad",
    "ward.WardSource",
    "hydrogen.HydrogenTank",
    "heat_store.HeatStore",
    "hybrid_inverter.HybridInverter",
    "gradient_limit.GradientLimit",
    "float_charger.FloatCharger",
    "demand_charge.DemandCharge",
    "period_demand_charge.PeriodDemandCharge",
    "energy_need.EnergyNeed",
    "regulator.RegulatorControl",
    "capacitor_control.CapacitorControl",
    "voltage_control.TapControl",
    "voltage_control.ThreeWindingTapControl",
    "voltage_control.ShuntControl",
    "chosen_positions.ChosenTap",
    "chosen_positions.ChosenThreeWindingTap",
    "chosen_positions.ChosenRegulatorTap",
    "chosen_positions.ChosenShuntStep",
)


def _device_class(path: str) -> type[Device]:
    file, name = path.split(".")
    return getattr(import_module(f"..devices.{file}", __package__), name)


DEVICES = tuple(map(_device_class, _DEVICES))
SCHEMA = merge_schemas(
    [
        branches.COLUMNS,
        transformers.COLUMNS,
        windings.COLUMNS,
        demand.COLUMNS,
        *(kind.COLUMNS for kind in DEVICES),
        capability.COLUMNS,
        costs.COLUMNS,
        fuel.COLUMNS,
        lifetime.COLUMNS,
        response.COLUMNS,
        Members.COLUMNS,
    ]
)


class NetReader(Reader):
    def __init__(self, for_planning: bool) -> None:
        super().__init__(SCHEMA, for_planning)

    def read(self, net: Net) -> Tables:
        tables = super().read(net)
        tables.findings.extend(unsupported.findings(net, self.for_planning))
        tables.findings.extend(read_characteristics(net, tables, self.for_planning))
        if self.for_planning:
            tables.findings.extend(read_step_controllers(net, tables))
        return tables


def build_microgrid(
    values: Values,
    community: CommunitySettings | None = None,
    stand_alone: bool = False,
    co2_eur_per_t: float = 0.0,
) -> Microgrid:
    """Members count only with a `community`. With `stand_alone`, each of them has a tie of its own."""
    tables = with_a_tie_each(values.tables) if stand_alone else values.tables
    given_demand = demand.demand_of(tables)
    extensions = []
    if community and len(tables["member"]):
        extensions.append(Community(Members(tables, values, given_demand, community, stand_alone)))
    devices = [kind.of(tables, values) for kind in DEVICES]
    network_kind = StandaloneNetwork if stand_alone else Network
    return Microgrid(values, given_demand, devices, extensions, network_kind, co2_eur_per_t)
