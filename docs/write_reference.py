"""Write reference.md from the code. A test holds that the two agree."""

import math
from collections import defaultdict
from pathlib import Path

from pp_microgrid_ems.data.settings import SECTIONS, Settings
from pp_microgrid_ems.inputs.tables import KEPT, REPLACED_BY, Varies
from pp_microgrid_ems.simulation.kinds import SCHEMA

HEAD = """# Every column and setting

Use this page to look up the unit and the default of a column or a setting. [Inputs](inputs.md) explains what
they mean. The page is generated from the code by `python docs/write_reference.py`.

## Columns

The table lists every column that the EMS reads, including pandapower's own.

- A default of "none" means that there is no limit, or that a [typical value](inputs.md#typical-values)
  is used.
- Under "profile", "yes" means that the column may follow a profile. "state" means that `EMSControl` writes
  the column back to the net.
- "on" lists the tables that have the column.
"""
SYMBOLS = {
    "mw": "MW",
    "mw2": "MW²",
    "mwh": "MWh",
    "mvar": "Mvar",
    "mvar2": "Mvar²",
    "mvarh": "Mvarh",
    "mva": "MVA",
    "kv": "kV",
    "v": "V",
    "ka": "kA",
    "a": "A",
    "ppm": "ppm",
    "kw": "kW",
    "km": "km",
    "ohm": "Ω",
    "nf": "nF",
    "us": "µS",
    "pu": "pu",
    "hz": "Hz",
    "percent": "%",
    "degree": "°",
    "h": "h",
    "s": "s",
    "day": "day",
    "year": "year",
    "years": "years",
    "l": "l",
    "kg": "kg",
    "t": "t",
    "eur": "currency",
    "per": "/",
}


def unit_of(name: str) -> str:
    # The "a" of p_a_mw is a phase.
    words = name.replace("_a_", "_phase_").split("_")[1:]
    found = []
    while words and words[-1] in SYMBOLS:
        found.insert(0, SYMBOLS[words.pop()])
    return "".join(found) + " per hour" * name.startswith(("cp0", "cp1", "cp2", "cq0", "cq1", "cq2"))


def shown(default) -> str:
    if default is None or default == "" or (isinstance(default, float) and not math.isfinite(default)):
        return "none"
    return f"{default:g}" if isinstance(default, float) else f"`{default!r}`".replace("'", '"')


def table(head: list[str], rows) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, ["---"] * len(head), *rows))


def columns() -> str:
    tables_of = defaultdict(list)
    for name, schema in SCHEMA.items():
        for column in (
            c for c in schema.values() if not (c.name.startswith((KEPT, REPLACED_BY)) or c.is_derived)
        ):
            default = "required" if column.required else shown(column.default)
            follows = {Varies.NEVER: "", Varies.AS_STATE: "state"}.get(column.varies, "yes")
            tables_of[f"`{column.name}`", unit_of(column.name), default, follows].append(name)
    rows = ([*row, ", ".join(tables)] for row, tables in sorted(tables_of.items()))
    return table(["column", "unit", "default", "profile", "on"], rows)


def settings() -> str:
    kinds = {"": Settings} | {f"{name}.": kind for name, kind in SECTIONS.items()}
    rows = (
        [f"`{section}{key}`", "required" if field.is_required() else shown(field.default)]
        for section, kind in kinds.items()
        for key, field in kind.model_fields.items()
    )
    return table(["key", "default"], rows)


def page() -> str:
    return f"{HEAD}\n{columns()}\n## Settings\n\n{settings()}"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), "utf-8")
