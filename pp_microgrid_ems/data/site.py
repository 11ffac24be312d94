"""What a result keeps of its net, so that it can be shown and compared without it."""

from __future__ import annotations

from typing import Literal

from pydantic import BaseModel, Field

Kind = Literal[
    "renewable",
    "engine",
    "utility",
    "fuel cell",
    "battery",
    "car",
    "heat pump",
    "electrolyser",
    "flexible load",
]


class Element(BaseModel):
    table: str = Field(pattern=r"^[a-z0-9_]+$")
    index: int
    name: str = ""

    @property
    def label(self) -> str:
        return self.name or f"{self.table} {self.index}"


class Unit(Element):
    kind: Kind
    bus: int | None = None
    is_committable: bool = False


class Store(Element):
    """`deliverable_mwh` is what its whole capacity would give, after the losses on the way out."""

    deliverable_mwh: float
    first_soc_percent: float
    # A result of an earlier release lacks it.
    capacity_mwh: float | None = None


class Bus(Element):
    position: tuple[float, float] | None = None
    min_vm_pu: float
    max_vm_pu: float


class Branch(Element):
    buses: list[int]
    max_loading_percent: float | None = None
    phases: str = "abc"


class Site(BaseModel):
    title: str = ""
    strategy: str = ""
    last_step_h: float = Field(gt=0, allow_inf_nan=False)
    # How many steps the run was to have. A run that was cut off has fewer.
    steps: int = 0
    min_hz: float | None = None
    units: list[Unit] = []
    stores: list[Store] = []
    buses: list[Bus] = []
    branches: list[Branch] = []
    members: list[Element] = []
