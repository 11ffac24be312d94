"""Operate a pandapower microgrid at least cost, within its limits on every phase.

Only the names here are public. The modules below them may change in any release.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .data.errors import InputError, InputWarning
    from .data.result import Result, load_result
    from .data.settings import Settings
    from .forecasts.learnt import learnt_forecast
    from .forecasts.noise import noisy_forecast
    from .inputs.cases import load_case
    from .inputs.profile_files import read_profiles
    from .live.live_ems import LiveEMS
    from .plugin.controller import EMSControl
    from .plugin.create import (
        create_battery,
        create_diesel,
        create_electrolyser,
        create_ev,
        create_fuel_cell,
        create_heat_pump,
        create_hydrogen_tank,
        create_inverter,
        create_member,
        create_member_group,
        create_pv,
        create_wind,
    )
    from .plugin.opendss.circuit import from_opendss
    from .plugin.runopp import runopp_3ph
    from .plugin.runpp import runpp_3ph
    from .report.charts import (
        plot_bills,
        plot_commitment,
        plot_dispatch,
        plot_frequency,
        plot_loading,
        plot_positions,
        plot_prices,
        plot_storage,
        plot_voltage,
    )
    from .report.drawing import plot_network
    from .simulation.runs import schedule, simulate
    from .simulation.study import check
    from .studies.community import compare_community
    from .studies.comparison import compare
    from .studies.economics import economics
    from .studies.nadir_fit import fit_nadir
    from .studies.pareto import pareto_front
    from .studies.sweep import sweep

__all__ = [
    "EMSControl",
    "InputError",
    "InputWarning",
    "LiveEMS",
    "Result",
    "Settings",
    "check",
    "compare",
    "compare_community",
    "create_battery",
    "create_diesel",
    "create_electrolyser",
    "create_ev",
    "create_fuel_cell",
    "create_heat_pump",
    "create_hydrogen_tank",
    "create_inverter",
    "create_member",
    "create_member_group",
    "create_pv",
    "create_wind",
    "economics",
    "fit_nadir",
    "from_opendss",
    "learnt_forecast",
    "load_case",
    "load_result",
    "noisy_forecast",
    "pareto_front",
    "plot_bills",
    "plot_commitment",
    "plot_dispatch",
    "plot_frequency",
    "plot_loading",
    "plot_network",
    "plot_positions",
    "plot_prices",
    "plot_storage",
    "plot_voltage",
    "read_profiles",
    "runopp_3ph",
    "runpp_3ph",
    "schedule",
    "simulate",
    "sweep",
]
_MODULES = {
    "plugin.controller": ["EMSControl"],
    "forecasts.learnt": ["learnt_forecast"],
    "live.live_ems": ["LiveEMS"],
    "forecasts.noise": ["noisy_forecast"],
    "plugin.opendss.circuit": ["from_opendss"],
    "plugin.runopp": ["runopp_3ph"],
    "simulation.runs": ["schedule", "simulate"],
    "simulation.study": ["check"],
    "inputs.cases": ["load_case"],
    "data.errors": ["InputError", "InputWarning"],
    "inputs.profile_files": ["read_profiles"],
    "data.result": ["Result", "load_result"],
    "data.settings": ["Settings"],
    "plugin.create": [name for name in __all__ if name.startswith("create_")],
    "plugin.runpp": ["runpp_3ph"],
    "report.drawing": ["plot_network"],
    "report.charts": [name for name in __all__ if name.startswith("plot_")],
    "studies.community": ["compare_community"],
    "studies.comparison": ["compare"],
    "studies.economics": ["economics"],
    "studies.sweep": ["sweep"],
    "studies.nadir_fit": ["fit_nadir"],
    "studies.pareto": ["pareto_front"],
}


def __getattr__(name: str) -> object:
    """Import on first use, so that `pp-ems --help` does not wait for pandapower."""
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(_import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
