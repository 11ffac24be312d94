"""The settings of a run."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from .errors import Finding, InputError, suggestion
from .limits import LONGEST_STEP_MINUTES, MOST_HORIZON_STEPS, MOST_SCENARIOS

_Positive = Annotated[float, Field(gt=0)]
_Percent = Annotated[float, Field(ge=0, le=100)]
_StepMinutes = Annotated[float, Field(ge=1 / 60, le=LONGEST_STEP_MINUTES)]


class _Checked(BaseModel):
    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, validate_assignment=True, revalidate_instances="always"
    )

    def __setattr__(self, key: str, value: Any) -> None:
        try:
            super().__setattr__(key, value)
        except ValidationError as error:
            section = [name for name, kind in SECTIONS.items() if isinstance(self, kind)]
            raise _input_error(error, *section) from None


class UncertaintySettings(_Checked):
    scenarios: Annotated[int, Field(ge=1, le=MOST_SCENARIOS)] = 5
    seed: Annotated[int, Field(ge=0)] = 0


class FrequencySettings(_Checked):
    min_hz: _Positive
    intercept_hz: float | None = None
    hz_per_engine: float | list[float] | dict[int, float] = 0.0
    hz_per_storage_mw: float = 0.0
    hz_per_renewable_mw: float = 0.0
    step_mw: _Positive | None = None
    # What `fit_nadir` says of its fit. The plan does not use them.
    r_squared: float | None = None
    worst_error_hz: float | None = None


class SupervisorSettings(_Checked):
    step_s: Annotated[float, Field(ge=0.1)] = 30.0
    base_mva: _Positive | None = None
    follows_plan: bool = True
    contingency_soc_percent: tuple[_Percent, _Percent] = (45.0, 55.0)

    @field_validator("contingency_soc_percent")
    @classmethod
    def _rises(cls, levels: tuple[float, float]) -> tuple[float, float]:
        if levels[0] > levels[1]:
            raise ValueError("Give the level at which the charge begins, and then the higher one")
        return levels


class CommunitySettings(_Checked):
    objective: Literal["sum", "l1", "l2", "priority"] = "sum"
    local_buy_ratio: Annotated[float, Field(ge=0, le=1)] = 0.57
    local_sell_ratio: Annotated[float, Field(ge=0, le=1, validate_default=True)] = 0.5
    bills_alone: bool = True
    settlement: Literal["market", "no_loser"] = "market"

    @field_validator("local_sell_ratio")
    @classmethod
    def _leaves_no_deficit(cls, ratio: float, known: ValidationInfo) -> float:
        if ratio > known.data.get("local_buy_ratio", 1):
            raise ValueError(
                "Make it (0.5 by default) at most local_buy_ratio, or sellers would get more than is paid"
            )
        return ratio

    @property
    def weighs_members(self) -> bool:
        """Whether it matters who pays. No member pays less than at its utopia point, so l1 is the sum."""
        return self.objective in ("l2", "priority")


class Settings(_Checked):
    """How the EMS plans. docs/inputs.md explains each key; an unknown key is an error."""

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
    max_loss_mw: _Positive | None = None
    island_hours: Annotated[float, Field(ge=0, le=14 * 24)] | None = None
    billing_period: Literal["day", "week", "month", "year"] = "month"
    float_policy: bool = False
    replan_minutes: _Positive | None = None
    supervisor: SupervisorSettings | None = None
    objective: Literal["cost", "renewables"] = "cost"
    commitment_minutes: _StepMinutes | None = None
    ends_at_midnight: bool = False
    plans_ahead: bool = False
    uncertainty: UncertaintySettings | None = None
    frequency: FrequencySettings | None = None
    community: CommunitySettings | None = None
    strategy: Literal["optimal", "load_following", "cycle_charging"] = "optimal"
    cycle_soc_percent: _Percent = 80.0
    real_time: Literal["redispatch", "droop"] | None = None
    risk_percent: Annotated[float, Field(gt=0, le=100)] = 5.0
    n_minus_1: bool = False
    co2_eur_per_t: Annotated[float, Field(ge=0)] = 0.0

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _input_error(error) from None


def redispatches(settings: Settings) -> bool:
    """By default, set-points stand under the settings that describe a site on which they do."""
    if settings.real_time:
        return settings.real_time == "redispatch"
    return not (
        settings.replan_minutes or settings.plans_ahead or settings.supervisor or settings.uncertainty
    )


SECTIONS: dict[str, type[BaseModel]] = {
    "supervisor": SupervisorSettings,
    "uncertainty": UncertaintySettings,
    "frequency": FrequencySettings,
    "community": CommunitySettings,
}


def as_settings(settings: Settings | Mapping[str, Any] | None) -> Settings:
    """A checked copy, which later edits by the caller cannot reach."""
    if settings is not None and not isinstance(settings, Settings | Mapping):
        raise InputError(f"settings: got a {type(settings).__name__}. Pass ems.Settings(...) or a dict.")
    return Settings(**dict(settings or {}))


def _input_error(error: ValidationError, *section: str) -> InputError:
    findings: dict[str, Finding] = {}
    for fault in error.errors():
        parts = [part for part in (*section, *fault["loc"]) if isinstance(part, str)]
        # Past the key, pydantic names the member of a union that failed.
        parts = parts[:2] if parts[0] in SECTIONS else parts[:1]
        key = ".".join(parts)
        is_in_section = len(parts) > 1
        known = (SECTIONS[parts[0]] if is_in_section else Settings).model_fields
        if fault["type"] == "missing":
            cause = f"settings: {key} is missing."
            remedy = "Give it a value."
        elif parts[-1] in known:
            cause = f"settings: {key} cannot be {reprlib.repr(fault['input'])}."
            remedy = f"{fault['msg'].removeprefix('Value error, ')}."
        else:
            cause = f'settings: there is no key "{key}".' + suggestion(parts[-1], known)
            remedy = (
                f"Its keys are {', '.join(known)}." if is_in_section else "docs/inputs.md lists the keys."
            )
        findings.setdefault(key, Finding(cause, remedy, table="settings", column=key))
    return InputError(*findings.values())
