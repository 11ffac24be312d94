"""`pp-ems step`: a line of JSON with measurements in, and a line with set-points out."""

from __future__ import annotations

import json
import sys
import traceback
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any, BinaryIO, TextIO

import pandas as pd

from ..data.errors import InputError, suggestion
from .site_clock import as_time
from .site_controller import SiteController

_MOST_BYTES = 1_000_000
_MOST_LETTERS_OF_AN_ERROR = 2000
_KEYS = "now", "measurements", "forecast"
_EXAMPLE = '{"now": "2024-06-03T10:00:00", "measurements": {"load.0.p_mw": 0.21}}'


def serve(controller: SiteController, lines: BinaryIO, answers: TextIO) -> None:
    for line in _lines(lines):
        # Nothing but the answers may reach the reader of the pipe.
        with redirect_stdout(sys.stderr):
            answer = _answer(controller, line)
        if answer["message"]:
            print(f"{answer.get('now', 'a line')}: {answer['status']}: {answer['message']}", file=sys.stderr)
        answers.write(json.dumps(answer) + "\n")
        answers.flush()


def _lines(stream: BinaryIO) -> Iterator[bytes | None]:
    """A line that is too long is None, and is never held in memory."""
    while line := stream.readline(_MOST_BYTES + 1):
        if len(line) <= _MOST_BYTES:
            yield line
            continue
        while line and not line.endswith(b"\n"):
            line = stream.readline(_MOST_BYTES)
        yield None


def _answer(controller: SiteController, line: bytes | None) -> dict[str, Any]:
    try:
        call = _call(line)
        answer = controller.step(call["now"], call["measurements"], _forecast(call.get("forecast")))
    except InputError as error:
        return {"status": "error", "message": str(error)[:_MOST_LETTERS_OF_AN_ERROR]}
    except Exception as error:
        # One step's fault must not stop the site's later steps.
        traceback.print_exc()
        return {"status": "error", "message": f"the step failed ({error!r:.200}), and changed nothing."}
    status, message = answer.result.steps[["status", "message"]].iloc[0]
    return {"now": call["now"], "status": status, "message": message, "set_points": answer.set_points}


def _call(line: bytes | None) -> dict[str, Any]:
    if line is None:
        raise InputError(
            f"the line is longer than {_MOST_BYTES:,} bytes. Send only what the site's EMS reads."
        )
    try:
        call = json.loads(line.decode("utf-8-sig"), object_pairs_hook=_without_twins)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"the line is not JSON in UTF-8 ({error!s:.100}). Write it as {_EXAMPLE}.") from None
    if not isinstance(call, dict):
        raise InputError(f"the line is not a JSON object. Write it as {_EXAMPLE}.")
    for key in call.keys() - set(_KEYS):
        raise InputError(
            f'there is no key "{key:.60}".{suggestion(key[:60], _KEYS)} The keys are {", ".join(_KEYS)}.'
        )
    for key in _KEYS[:2]:
        if key not in call:
            raise InputError(f'the line has no "{key}". Write it as {_EXAMPLE}.')
    return call


def _without_twins(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f'the key "{key:.60}" stands twice. Drop one.')
        found[key] = value
    return found


def _forecast(columns: Any) -> pd.DataFrame | None:
    if columns is None:
        return None
    is_table = isinstance(columns, dict) and all(isinstance(values, list) for values in columns.values())
    if not is_table or not columns.get("time") or len(set(map(len, columns.values()))) > 1:
        raise InputError('forecast: it is no table. Give a list for "time", and one as long for each series.')
    try:
        stamps = [as_time(time) for time in columns.pop("time")]
        zone = stamps[0].tz
        index = pd.DatetimeIndex([stamp.tz_convert(zone) for stamp in stamps] if zone else stamps)
        return pd.DataFrame(columns, index, dtype=float)
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            'forecast: it cannot be read. Give numbers, and times as "2024-06-03T10:00:00+02:00".'
        ) from None
