"""The taps and shunts that are `controllable`."""

from __future__ import annotations

from typing import ClassVar

from ..model.chosen_position import ChosenPosition
from ..model.stepped import STEP_COLUMNS, TAP_RANGE


class ChosenTap(ChosenPosition):
    NAME = "chosen_tap"
    COLUMNS: ClassVar = {"trafo": (*STEP_COLUMNS, *TAP_RANGE)}
    STATE = "tap_pos", "steps_today"


class ChosenThreeWindingTap(ChosenPosition):
    NAME = "chosen_three_winding_tap"
    COLUMNS: ClassVar = {"trafo3w": (*STEP_COLUMNS, *TAP_RANGE)}
    STATE = "tap_pos", "steps_today"


class ChosenRegulatorTap(ChosenPosition):
    NAME = "chosen_regulator_tap"
    COLUMNS: ClassVar = {"regulator": STEP_COLUMNS}
    STATE = "tap_pos", "steps_today"


class ChosenShuntStep(ChosenPosition):
    NAME = "chosen_shunt_step"
    COLUMNS: ClassVar = {"shunt": STEP_COLUMNS}
    STATE = "step", "steps_today"
