"""The settings of a run."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from .errors import Finding, InputError, suggestion
from .limits import LONGEST_STEP_MINUTES, MOST_HORIZON_STEPS

_Positive = Annotated[float, Field(gt=0)]
_StepMinutes = Annotated[float, Field(ge=1 / 60, le=LONGEST_STEP_MINUTES)]


class Settings(BaseModel):
    """How the EMS plans. docs/inputs.md explains each key; an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, validate_assignment=True)

    horizon_minutes: (
        Annotated[list[_StepMinutes], Field(min_length=1, max_length=MOST_HORIZON_STEPS)] | None
    ) = None
    opf_steps: Annotated[int, Field(ge=1)] = 12
    network_model: Literal["unbalanced", "balanced", "copper_plate"] = "unbalanced"
    reserve_percent: Annotated[float, Field(ge=0)] = 0.0
    reserve_mw: Annotated[float, Field(ge=0)] = 0.0
    terminal_soc: Literal["initial", "free"] = "initial"
    milp_solver: Literal["highs", "glpk"] = "highs"
    mip_gap: Annotated[float, Field(ge=0, lt=1)] = 0.005
    time_limit_s: _Positive | None = None

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _input_error(error) from None

    def __setattr__(self, key: str, value: Any) -> None:
        try:
            super().__setattr__(key, value)
        except ValidationError as error:
            raise _input_error(error) from None


def as_settings(settings: Settings | Mapping[str, Any] | None) -> Settings:
    """A checked copy, which later edits by the caller cannot reach."""
    if settings is not None and not isinstance(settings, Settings | Mapping):
        raise InputError(f"settings: got a {type(settings).__name__}. Pass ems.Settings(...) or a dict.")
    return Settings(**dict(settings or {}))


def _input_error(error: ValidationError) -> InputError:
    findings = []
    for fault in error.errors():
        key = str(fault["loc"][0])
        if key in Settings.model_fields:
            cause, remedy = f"settings: {key} cannot be {reprlib.repr(fault['input'])}.", f"{fault['msg']}."
        else:
            cause = f'settings: there is no key "{key}".{suggestion(key, Settings.model_fields)}'
            remedy = f"The keys are {', '.join(Settings.model_fields)}."
        findings.append(Finding(cause, remedy, table="settings", column=key))
    return InputError(*findings)
