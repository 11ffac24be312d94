"""`runpp_3ph`."""

from __future__ import annotations

import threading
from typing import Any

import pandapower as pp
from pandapower.auxiliary import ControllerNotConverged, LoadflowNotConverged

from ..data.errors import InputError, raise_any
from ..inputs.binding import controllers_in_service
from ..inputs.tables import Net
from ..inputs.values import Values
from ..model.energisation import LruCache
from ..model.microgrid import Microgrid
from ..plant.local_controls import at_rest
from ..plant.plant import Plant, set_points_from_net
from ..powerflow.circuit import Circuits
from ..powerflow.results import clear_results, point_results, write_results
from ..simulation.kinds import NetReader, build_microgrid
from ..solvers.failure import SolveError
from .controller import EMSControl

# What pandapower's loops pass on to any power flow, and options that only tune its own solver.
_IGNORED_OPTIONS = {
    "recycle",
    "only_v_results",
    "run",
    "progress_function",
    "output_writer",
    "start_step",
    "stop_step",
    "continue_on_divergence",
    "check_each_level",
    "run_control_fct",
    "output_writer_fct",
    "numba",
    "init",
}


class _Cache(threading.local):
    """A time series asks for the same net again and again, with other powers."""

    def __init__(self) -> None:
        self.reader = NetReader(for_planning=False)
        self.prepared: LruCache[tuple[Microgrid, Plant]] = LruCache(2)


_cache = _Cache()


def runpp_3ph(net: Net, *, run_control: bool = False, **kwargs: Any) -> None:
    """Run an unbalanced power flow, islands included, and fill `net.res_*` and `net.res_*_3ph`.

    It can be given to pandapower's `run_timeseries` and `run_control` as `run=`. Raises
    `InputError` for a net that needs mending, and `LoadflowNotConverged` if there is no solution.
    With `run_control`, regulators, capacitors and the net's controllers act.
    Their positions are then written to the net.
    """
    if unknown := kwargs.keys() - _IGNORED_OPTIONS:
        raise InputError(f"runpp_3ph has no option {', '.join(sorted(unknown))}. Leave it out.")
    has_controllers = isinstance(net, dict) and "controller" in net
    controllers = net["controller"]["object"] if has_controllers else ()
    for control in controllers:
        # While an EMSControl applies a step, it knows more of the set-points than the net can hold.
        if isinstance(control, EMSControl) and control._run_power_flow(net):
            return
    if run_control and controllers_in_service(net):
        pp.control.run_control(net, run=lambda net, **_: _solve(net, runs_controls=True))
    else:
        _solve(net, run_control)


def _solve(net: Net, runs_controls: bool) -> None:
    tables = _cache.reader.read(net)
    net["converged"] = False
    net["OPF_converged"] = False
    raise_any(tables.findings)
    values = Values(tables)

    def prepare() -> tuple[Microgrid, Plant]:
        grid = build_microgrid(values)
        raise_any(grid.findings())
        return grid, Plant(Circuits(grid))

    grid, plant = _cache.prepared.get(tables.signature({}), prepare)
    grid.warn(net, values, for_planning=False)
    limits = grid.limits(values, honours_slack=True)
    try:
        if not limits.energisations[0].references:
            raise InputError(
                "net: no ext_grid, gen or grid-forming converter is in service. Put one in service."
            )
        set_points = set_points_from_net(limits)
        holds_voltage = grid.units.is_machine | grid.units.is_utility | (set_points.q_weight > 0)
        raise_any(grid.voltage_conflicts(limits, holds_voltage))
        if runs_controls:
            point, hunting = at_rest(grid, plant, limits, set_points)
            if hunting:
                raise ControllerNotConverged(f"runpp_3ph: {hunting}. Widen its band.")
        else:
            point = plant.run(limits, set_points)
    except SolveError as error:
        clear_results(net, tables)
        raise LoadflowNotConverged(f"runpp_3ph: {error}. Look for an overload or a wrong unit.") from None
    for control in grid.local_controls if runs_controls else ():
        frame = net[control.rows.name]
        positions = point.limits.values(tables[control.rows.name], control.column)[0]
        frame[control.column] = positions.astype(
            frame[control.column].dtype if control.column in frame else float
        )
    write_results(net, tables, point_results(grid, point))
    net["converged"] = True
