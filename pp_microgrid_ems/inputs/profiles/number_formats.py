"""Numbers from text: decimal marks, thousands separators, currency signs and missing values."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .text_columns import TextColumn, categorical

# 1.020 and 1,020 may each be a thousand and twenty, or little more than one.
AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = re.compile(
    r"|[-\u2013\u2014?]+|nan|n[/.]?\s?[aev]\.?|#n/?[av]|null"
    r"|none|missing|unavailable|unknown|no data|k\.\s?a\.",
    re.IGNORECASE,
)
_TRUTH = {"true": 1.0, "false": 0.0}
_SWITCH = {"on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0, "wahr": 1.0, "falsch": 0.0}
_CURRENCY = re.compile(r"^([-+(]?)\s*[$€£¥]\s*|\s*[$€£¥]$")
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([\s'\u2019]\d{3})+([.,]\d*)?")
_OTHER_MARK = {".": ",", ",": "."}


def _number(mark: str) -> re.Pattern[str]:
    whole = rf"(\d*|[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?=[{mark}]?\d){whole}([{mark}]\d*)?([eE][+-]?\d+)?", re.ASCII)


def _proof(mark: str) -> re.Pattern[str]:
    """Matches a line whose number can have no other decimal mark than this."""
    other = _OTHER_MARK[mark]
    sign = r"[-+\u2212$€£¥( ]*"
    forms = (
        rf"\d*[{mark}](\d{{1,2}}|\d{{4,}})",
        rf"(0?|\d{{4,}})[{mark}]\d{{3}}",
        rf"\d*[{mark}]\d+[eE][+-]?\d+",
        rf"\d{{1,3}}([{other} \u00a0\u202f'\u2019]\d{{3}})+[{mark}]\d+",
        rf"\d{{1,3}}([{other}]\d{{3}}){{2,}}",
    )
    return re.compile(rf"(?m)^{sign}(?:{'|'.join(forms)})[-$€£¥) \u00a0]*$")


_NUMBER = {mark: _number(mark) for mark in ".,"}
_PROOF = {mark: _proof(mark) for mark in ".,"}
_AMBIGUOUS_LINE = re.compile(rf"(?m)^[-\u2212$€£¥( ]*({AMBIGUOUS_NUMBER.pattern})[-$€£¥) \u00a0]*$")
_HUNDREDS_LINE = re.compile(r"(?m)^[+-]?[1-9]\d\d$")
_UNGROUPED_LINE = re.compile(r"(?m)^[+-]?\d{4}")


@dataclass
class Numbers:
    """`values` is NaN where a cell is missing or `is_text`."""

    values: np.ndarray
    is_text: np.ndarray


def looks_like_a_number(text: str) -> bool:
    plain = _plain(text)
    return any(pattern.fullmatch(plain) for pattern in _NUMBER.values())


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def _plain(text: str) -> str:
    """Without a currency sign or spaces between thousands, and with an ordinary minus in front."""
    text = _CURRENCY.sub(r"\1", text.replace("\u2212", "-").replace("\u2013", "-"))
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    if _SPACED_THOUSANDS.fullmatch(text):
        return re.sub(r"[\s'\u2019]", "", text)
    return text


def _search(pattern: re.Pattern[str], column: TextColumn) -> re.Match[str] | None:
    return next(filter(None, map(pattern.search, column.blocks)), None)


def proven_mark(column: TextColumn) -> str | None:
    """The decimal mark that the column's own cells prove. Where they prove both, the commoner."""
    if not any("," in block for block in column.blocks):
        has_point = any("." in block for block in column.blocks)
        marks = ".," if has_point else ""
        return next((mark for mark in marks if _search(_PROOF[mark], column)), None)
    proven = [mark for mark in ".," if _search(_PROOF[mark], column)]
    if len(proven) < 2:
        return proven[0] if proven else None
    return max(proven, key=lambda mark: sum(len(_PROOF[mark].findall(block)) for block in column.blocks))


def commonest_mark(marks: Iterable[str | None]) -> str | None:
    counts = Counter(filter(None, marks))
    return counts.most_common(1)[0][0] if counts else None


def first_ambiguous(column: TextColumn) -> str | None:
    match = _search(_AMBIGUOUS_LINE, column)
    return match[1] if match else None


def has_grouped_decimals(column: TextColumn, mark: str) -> bool:
    """Whether a number such as 1,020.5 shows that the column has thousands separators."""
    other = _OTHER_MARK[mark]
    pattern = re.compile(rf"\d[{other}]\d{{3}}[{mark}{other}]\d")
    return any(other in block and pattern.search(block) for block in column.blocks)


def suggests_thousands(column: TextColumn) -> bool:
    """Whether a column with numbers like 1.020 also has some like 870, but none like 1020."""
    return bool(_search(_HUNDREDS_LINE, column)) and not _search(_UNGROUPED_LINE, column)


def read_numbers(
    column: TextColumn, mark: str, reads_switches: bool = False, is_sure: bool = True
) -> Numbers:
    """Unless the mark `is_sure`, 1,020 among much smaller decimals is taken for a slip, and not for 1020."""
    words = _TRUTH | _SWITCH if reads_switches else _TRUTH
    blocks = [_read_block(block, mark, words) for block in column.blocks]
    values, is_text, is_doubtful = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    if is_doubtful.any() and not is_sure:
        others = np.abs(values[~is_doubtful & ~np.isnan(values)])
        if (others % 1).any() and others.max() < np.abs(values[is_doubtful]).min() / 20:
            values[is_doubtful] = np.nan
            is_text |= is_doubtful
    return Numbers(values, is_text)


def _read_block(block: str, mark: str, words: dict[str, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, where there is text, and where the other mark may or may not group thousands."""
    other = _OTHER_MARK[mark]
    if other not in block and "_" not in block:
        with suppress(ValueError):
            values = np.array(block.replace(mark, ".").split("\n"), dtype=float)
            if np.isfinite(values).all():
                return values, np.zeros(len(values), bool), np.zeros(len(values), bool)
    cells = categorical(block.split("\n"))
    texts = cells.categories.tolist()
    values = np.array([_value(text, mark, words) for text in texts])
    is_text = np.isnan(values) & np.array([not is_missing(text) for text in texts])
    is_doubtful = np.array([other in text and bool(AMBIGUOUS_NUMBER.fullmatch(text)) for text in texts])
    return values[cells.codes], is_text[cells.codes], is_doubtful[cells.codes]


def _value(text: str, mark: str, words: dict[str, float]) -> float:
    if not _NUMBER[mark].fullmatch(text):
        text = _plain(text)
        if not _NUMBER[mark].fullmatch(text):
            return words.get(text.lower(), math.nan)
    value = float(text.replace(_OTHER_MARK[mark], "").replace(mark, "."))
    return value if math.isfinite(value) else math.nan
