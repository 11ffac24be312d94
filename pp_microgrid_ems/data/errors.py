"""What the user must mend, and what the user should know."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable
from itertools import islice

_MOST_SHOWN = 20
_MOST_FROM_A_FILE = 1_000


class Finding(str):
    """One fault in the input. It is its own message, and also has the parts as attributes."""

    table: str | None
    row: object
    column: str | None
    remedy: str

    def __new__(
        cls,
        cause: str,
        remedy: str = "",
        table: str | None = None,
        row: object = None,
        column: str | None = None,
    ) -> Finding:
        finding = super().__new__(cls, f"{cause} {remedy}".strip())
        finding.table = table
        finding.row = row
        finding.column = column
        finding.remedy = remedy
        return finding


class InputError(ValueError):
    """The net, the profiles or the settings need mending. `findings` lists every fault."""

    def __init__(self, *findings: str) -> None:
        super().__init__(*findings)
        self.findings = [text if isinstance(text, Finding) else Finding(text) for text in findings]

    def __str__(self) -> str:
        lines: list[str] = list(self.findings[:_MOST_SHOWN])
        if len(self.findings) > _MOST_SHOWN:
            lines.append(f"... and {len(self.findings) - _MOST_SHOWN} more; `check` lists them all.")
        return "\n".join(lines)


class InputWarning(UserWarning):
    """The input can be used, but something in it was assumed or has no effect."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def raise_any(findings: Iterable[str]) -> None:
    found = list(dict.fromkeys(findings))
    if found:
        raise InputError(*found)


def raise_first(findings: Iterable[str]) -> None:
    """As `raise_any`, for a file that may have a fault in each of millions of rows."""
    raise_any(islice(findings, _MOST_FROM_A_FILE))


def suggestion(word: str, known: Iterable[str], cutoff: float = 0.65) -> str:
    """A question that offers the nearest known word, or nothing if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=cutoff)
    return f' Did you mean "{by_lower_case[near[0]]}"?' if near else ""
