"""A run's summary in words, for the command and the report."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

_LINES = (
    ("Total cost", "cost_eur", "{:,.2f}"),
    ("Peak load", "peak_load_mw", "{:.4g} MW"),
    ("Network losses", "loss_mwh", "{:.4g} MWh"),
    ("Load shed", "shed_mwh", "{:.4g} MWh"),
    ("Cars' missing charge", "ev_short_mwh", "{:.4g} MWh"),
    ("Heat not supplied", "heat_short_mwh", "{:.4g} MWh"),
    ("Renewable share", "renewable_percent", "{:.1f}%"),
    ("Fuel", "fuel_l", "{:,.1f} l"),
    ("CO2", "co2_kg", "{:,.1f} kg"),
    ("Engines' running hours", "running_hours", "{:,.1f} h"),
    ("Battery cycles", "battery_cycles", "{:,.2f}"),
    ("Steps with feedback", "feedback_steps", "{}"),
    ("Emergency starts", "emergency_starts", "{}"),
    ("Emergency stops", "emergency_stops", "{}"),
    ("Unplanned starts", "unplanned_starts", "{}"),
    ("Steps with a limit broken", "violation_steps", "{}"),
    ("Run time", "wall_s", "{:.1f} s"),
)


def summary_lines(
    steps: Any, summary: dict[str, Any], member_name: Callable[[int], str] = str
) -> list[tuple[str, str]]:
    counts = ", ".join(f"{count} {status}" for status, count in steps["status"].value_counts().items())
    lines = [("Steps", counts)]
    for label, key, pattern in _LINES:
        # A site may have nothing to count, and a result of an earlier release may lack a figure.
        if key not in summary:
            continue
        value = summary[key]

        # Adding 0 turns -0.0 into 0.0.
        text = "unknown" if math.isnan(value) else pattern.format(round(value, 9) + 0)
        lines.append((label, text))
    if "members_worse_off" in summary:
        names = ", ".join(map(member_name, summary["members_worse_off"]))
        lines.append(("Members worse off", names or "none"))
    return lines
