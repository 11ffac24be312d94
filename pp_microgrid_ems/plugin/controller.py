"""The EMS as a pandapower controller."""

from __future__ import annotations

import logging
import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
from pandapower.auxiliary import LoadflowNotConverged
from pandapower.control.basic_controller import Controller

from ..control.decision import Decision
from ..data.errors import InputError, InputWarning, raise_any
from ..data.packing import from_text, to_text
from ..data.result import steps_table
from ..data.settings import Settings, as_settings
from ..forecasts.forecaster import as_forecast, from_stored, to_stored
from ..inputs.binding import controllers_in_service
from ..inputs.profile_files import as_profiles
from ..inputs.reader import edited_ratings
from ..inputs.tables import Net
from ..model.operating_limits import OperatingLimits
from ..model.operating_point import OperatingPoint
from ..plant.plant import set_points_from_plan
from ..powerflow.results import clear_results, point_results, write_results
from ..problems.own_rows import as_constraints
from ..simulation import snapshot
from ..simulation.kinds import NetReader
from ..simulation.step import Operator
from ..simulation.study import EnergyManager, Study
from ..solvers.failure import SolveError
from . import net_writer
from .other_controllers import fingerprints, with_other_controllers

logger = logging.getLogger("pp_microgrid_ems")
_GIVE_CONSTRAINTS_AGAIN = "After loading, set the controller's constraints to it again, or to None."


@dataclass
class _Step:
    """A step that is decided and not yet booked."""

    operator: Operator
    time_s: float
    decision: Decision
    written: OperatingLimits
    stand_ins: dict[int, int]
    point: OperatingPoint | None = None


class EMSControl(Controller, EnergyManager):
    """Plans at each time step, and writes the profiles' values and its set-points into the net.

    With no `profiles` it reads the net's ConstControls ahead, and SimBench's `net.profiles`. Time
    step k is k control intervals from the start of the profiles; a time stamp serves too. `constraints`
    is as for `simulate`. `kwargs` are those of any pandapower controller, such as `in_service`.
    """

    # Saved nets name this module, which stays whatever becomes of the private ones.
    __module__ = "pp_microgrid_ems"

    def __init__(
        self,
        net: Net,
        profiles: Any = None,
        settings: Settings | None = None,
        *,
        forecast: Any = None,
        constraints: Callable[[Any], Any] | None = None,
        **kwargs: Any,
    ) -> None:
        forecast = as_forecast(forecast)
        if isinstance(forecast, list):
            forecast = [frame.copy() for frame in forecast]
        self._begin(
            {
                "profiles": None if profiles is None else as_profiles(profiles, "profiles").copy(),
                "forecast": forecast,
                "constraints": as_constraints(constraints),
                "settings": as_settings(settings).model_dump(),
            }
        )
        # This checks the input now rather than at the first time step.
        self._study(net)
        if not kwargs.get("drop_same_existing_ctrl") and kwargs.get("in_service", True):
            self._refuse_second_ems(net)
        kwargs.setdefault("matching_params", {})
        kwargs.update(recycle=False, initial_run=True)
        super().__init__(net, **kwargs)

    def _begin(self, saved: dict[str, Any]) -> None:
        self._inputs: dict[str, Any] = {
            name: saved.get(name) for name in ("profiles", "forecast", "constraints")
        }
        self.settings = Settings(**saved["settings"])
        self._rows: list[dict[str, Any]] = saved.get("rows", [])
        self._last_s: float | None = saved.get("last_s")
        self._snapshot: dict[str, Any] | None = saved.get("operator")
        self._operator: Operator | None = None
        self._reader = NetReader(for_planning=True)
        self._built_for: Any = None
        self._time_step: Any = None
        self._step: _Step | None = None
        self._warned: set[str] = set()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "forecast" and callable(value) and callable(self._inputs["forecast"]):
            self._inputs["forecast"] = as_forecast(value)
            self._built_for = None
            return
        if name == "constraints":
            self._inputs["constraints"] = as_constraints(value)
            self._built_for = None
            return
        if name in ("profiles", "forecast"):
            raise InputError(
                f"EMSControl: its {name} cannot be replaced. "
                "Make a new one, with drop_same_existing_ctrl=True."
            )
        super().__setattr__(name, value)

    @property
    def forecast(self) -> Any:
        """As it was given, but a DataFrame is a list of one. Only a function can be replaced."""
        return self._inputs["forecast"]

    @property
    def constraints(self) -> Callable[[Any], Any] | None:
        """The function that adds your own constraints. It may be replaced between steps."""
        return self._inputs["constraints"]

    @property
    def steps(self) -> pd.DataFrame:
        """A row for each step of the present run, as in `Result.steps`, by the time step's label."""
        labels = pd.Index([_label(row["time"]) for row in self._rows], name="time")
        return steps_table(self._rows, labels)

    def time_step(self, net: Net, time: Any) -> None:
        self._time_step = time

    def initialize_control(self, net: Net) -> None:
        """All ConstControls have written by now, and no power flow has run yet."""
        self._step = None
        self._refuse_second_ems(net)
        net_writer.drop_stand_ins(net)
        operator, time_s = self._operator_for(net)
        grid = operator.study.grid
        decision = operator.decide(time_s)
        limits = operator.plant_limits(decision, decision.actual.values)
        set_points = set_points_from_plan(grid, decision.set_points, limits)
        net_writer.write_set_points(net, grid, limits, set_points, decision.set_points)
        applied = net_writer.as_applied(net, self._reader.read(net))
        written = operator.plant_limits(decision, applied)
        stand_ins = net_writer.add_stand_ins(net, limits, set_points)
        self._step = _Step(operator, time_s, decision, written, stand_ins)

    def is_converged(self, net: Net) -> bool:
        return True

    def finalize_control(self, net: Net) -> None:
        """This runs before the OutputWriter, so the state at the step's end is logged in the step's row."""
        if step := self._step:
            net_writer.drop_stand_ins(net, step.operator.study.grid, step.stand_ins)
            try:
                self._book(net, step, step.point or self._plant_point(net, step))
            except SolveError as error:
                self._book(net, step, None, f"in the plant, {error}")

    def finalize_step(self, net: Net, time: Any) -> None:
        if step := self._step:
            net_writer.drop_stand_ins(net)
            self._book(net, step, None, "the power flow or another controller did not converge")

    def _run_power_flow(self, net: Net) -> bool:
        """`runpp_3ph` hands over to this, so that within a step it is the plant of `simulate`."""
        step = self._step
        if not step:
            return False
        study = step.operator.study
        net_writer.drop_stand_ins(net)
        step.point = None
        step.stand_ins = {}
        net["converged"] = False
        net["OPF_converged"] = False
        try:
            step.point = self._plant_point(net, step)
        except SolveError as error:
            clear_results(net, study.tables)
            self._book(net, step, None, f"in the plant, {error}")
            raise LoadflowNotConverged(f"runpp_3ph: {error}.") from None
        except InputError:
            # The step is left over from a run that was broken off, and the net has been edited since.
            self._step = None
            return False
        write_results(net, study.tables, point_results(study.grid, step.point))
        net["converged"] = True
        return True

    def _plant_point(self, net: Net, step: _Step) -> OperatingPoint:
        tables = self._reader.read(net)
        study = step.operator.study
        raise_any(tables.findings)
        if tables.signature(study.actual.profiled) != self._built_for[0]:
            raise InputError(
                "net: a row, a limit or an impedance changed within a step, after EMSControl had planned it. "
                "Change these between steps, or give them as profiles."
            )
        limits = step.operator.plant_limits(step.decision, net_writer.as_applied(net, tables))
        set_points = set_points_from_plan(study.grid, step.decision.set_points, limits)
        set_points = with_other_controllers(set_points, step.written, limits)
        return step.operator.apply(limits, set_points)

    def _book(self, net: Net, step: _Step, point: OperatingPoint | None, failure: str = "") -> None:
        operator = step.operator
        time_step = self._time_step
        entry = operator.settle(step.decision, point, failure)
        row = entry.row
        net_writer.write_bills(net, operator.study.grid, entry.results)
        net_writer.write_prices(net, entry.results)
        net_writer.accept_changes(net, operator.study.tables)
        net_writer.write_state(net, operator.study.grid, operator.state)
        if time_step is None:
            time_step = round(step.time_s / operator.study.horizon.interval_s)
        label = time_step if isinstance(time_step, numbers.Real) else str(time_step)
        self._rows.append(row | {"time": label})
        self._step = None
        self._time_step = None
        self._last_s = step.time_s
        if row["message"]:
            logger.warning("time step %s %s: %s.", time_step, row["status"], row["message"])

    def _operator_for(self, net: Net) -> tuple[Operator, float]:
        """The models are built again only if the net, its ConstControls or the settings have changed."""
        tables = self._reader.read(net)
        operator = self._operator
        study = operator.study if operator else self._study(net)
        time_s = self._seconds(study)
        inputs = repr((fingerprints(net), self.settings))
        is_new_run = self._last_s is None or time_s <= self._last_s
        if is_new_run:
            self._rows = []
            self._snapshot = None
        if operator and (
            is_new_run
            or tables.findings
            or (tables.signature(study.actual.profiled), inputs) != self._built_for
            or (self._time_step is not None and study.has_stale_feeds(tables, time_s))
        ):
            self._snapshot = None if is_new_run else snapshot.take(operator) | {"hints": {}}
            self._operator = None
            operator = None
            study = self._study(net)
        if operator is None:
            operator = Operator(study, time_s)
            if self._snapshot:
                snapshot.restore(operator, self._snapshot)
            self._operator = operator
            self._snapshot = None
            self._built_for = tables.signature(study.actual.profiled), inputs
        for remark in edited_ratings(net, tables, study.driven):
            self._warn(remark)
        operator.follow(tables, time_s)
        return operator, time_s

    def _seconds(self, study: Study) -> float:
        time_step = self._time_step
        interval_s = study.horizon.interval_s
        next_s = 0.0 if self._last_s is None else self._last_s + interval_s
        if isinstance(time_step, numbers.Real):
            time_s = float(time_step) * interval_s
        else:
            time_s = study.seconds(time_step, "time step", next_s)
        if self._last_s is not None and time_s > self._last_s and abs(time_s - next_s) > 1e-3:
            self._warn(
                f"The time steps are not {interval_s / 60:g} minutes apart, yet each is booked as that long. "
                "Make the first of horizon_minutes their spacing."
            )
        return time_s

    def _study(self, net: Net) -> Study:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            study = Study(net, settings=self.settings, **self._inputs, is_in_a_controller=True)
        for warning in caught:
            self._warn(str(warning.message), warning.category)
        return study

    def _warn(self, message: str, category: type[Warning] = InputWarning) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, category, stacklevel=4)

    def _refuse_second_ems(self, net: Net) -> None:
        for number, control in controllers_in_service(net):
            if isinstance(control, EMSControl) and control is not self:
                raise InputError(
                    f"controller {number}: the net has an EMSControl already. "
                    "Drop it, or pass drop_same_existing_ctrl=True."
                )

    def to_dict(self) -> dict[str, Any]:
        """All is packed into one text, since pandapower's JSON would change stamps, flags and infinities."""
        place = f"controller {self.index} (EMSControl)"
        if self.constraints:
            message = (
                f"{place}: its constraints are a function, which is not saved. {_GIVE_CONSTRAINTS_AGAIN}"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return self._packed(to_stored(self._inputs["forecast"], place))

    def _packed(self, forecast: Any) -> dict[str, Any]:
        operator = snapshot.take(self._operator) if self._operator else self._snapshot
        content = self._inputs | {
            "forecast": forecast,
            "constraints": self.constraints is not None,
            "rows": self._rows,
            "last_s": self._last_s,
            "operator": operator,
            "settings": as_settings(self.settings).model_dump(),
        }
        return {
            "index": int(self.index),
            "matching_params": self.matching_params,
            "ems": to_text(content),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> EMSControl:
        control = cls.__new__(cls)
        control.__setstate__(saved)
        return control

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.index = saved["index"]
        self.matching_params = saved["matching_params"]
        place = f"controller {self.index} (EMSControl)"
        content = from_text(saved["ems"], place)
        forecast = from_stored(content["forecast"], place)
        constraints = partial(_lost_constraints, place) if content.get("constraints") else None
        self._begin(content | {"forecast": forecast, "constraints": constraints})

    def __deepcopy__(self, memo: dict[int, Any]) -> EMSControl:
        """The copy shares the forecast and the constraints, and so keeps functions too."""
        control = self.from_dict(self._packed(None))
        memo[id(self)] = control
        control._inputs["forecast"] = self._inputs["forecast"]
        control._inputs["constraints"] = self.constraints
        return control

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, EMSControl) and self.to_dict() == other.to_dict())

    def __hash__(self) -> int:
        return id(self)


def _lost_constraints(place: str, model: Any) -> None:
    raise InputError(
        f"{place}: its constraints were a function, which was not saved. {_GIVE_CONSTRAINTS_AGAIN}"
    )


def _label(time: Any) -> Any:
    return pd.Timestamp(time) if isinstance(time, str) else time
