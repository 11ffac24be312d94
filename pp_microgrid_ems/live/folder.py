"""The one writer of a live site's folder."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from ..data import live_files, result_files
from ..data.errors import InputError
from .record import days_of, empty_record

_LOCK = "live.lock"
_HOURS_SHOWN = 72
_MOST_STEPS_KEPT = 864
# Of this process, by their folders.
_LOCKS: WeakValueDictionary[Path, Any] = WeakValueDictionary()
_WRITERS: WeakValueDictionary[Path, Folder] = WeakValueDictionary()


class Folder:
    """Another process is refused while this object lives. Within a process, the newest takes over."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._resolved = path.resolve()
        self._rows_by_day: dict[int, int] = {}
        if result_files.holds_a_run(path):
            raise InputError(f"{path} holds the result of a run. Give the live site a folder of its own.")
        self._lock = _LOCKS[self._resolved] = _LOCKS.get(self._resolved) or self._new_lock()
        _WRITERS[self._resolved] = self

    def _new_lock(self) -> Any:
        lock = FileLock(self._resolved / _LOCK, thread_local=False)
        try:
            self._resolved.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"{self.path}: another process is running this site. Stop it, or give another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"cannot write in {self.path} ({error.strerror}). Give another folder."
            ) from None
        return lock

    def check_is_writer(self) -> None:
        if _WRITERS.get(self._resolved) is not self:
            raise InputError(f"{self.path}: a newer LiveEMS has taken over this folder. Call that one.")

    def read_state(self) -> dict[str, Any] | None:
        file = self._resolved / live_files.STATE
        return self._read(file) if file.exists() else None

    def read_record(self) -> pd.DataFrame:
        history = self._resolved / live_files.HISTORY
        days = [self._read(live_files.numbered_file(history, day)) for day in live_files.numbers_in(history)]
        frames = [pd.DataFrame(day["values"], day["starts_s"], day["names"]) for day in days]
        return pd.concat(frames) if frames else empty_record()

    def _read(self, file: Path) -> dict[str, Any]:
        try:
            return live_files.read(file)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{file} cannot be read ({error}). Move it away to go on without it.") from None

    def write(self, state: dict[str, Any], finished: dict[str, Any] | None, record: pd.DataFrame) -> None:
        """The state comes last, so a process that is killed leaves either this step or the one before."""
        steps = self._resolved / live_files.STEPS
        if finished:
            live_files.write(live_files.numbered_file(steps, finished["number"]), finished)
        self._write_record(record)
        live_files.write(self._resolved / live_files.STATE, state)
        kept = min(round(_HOURS_SHOWN / state["step"]["hours"]), _MOST_STEPS_KEPT)
        for number in live_files.numbers_in(steps):
            if not 0 < state["step"]["number"] - number < max(kept, 2):
                live_files.numbered_file(steps, number).unlink()

    def _write_record(self, record: pd.DataFrame) -> None:
        history = self._resolved / live_files.HISTORY
        days = days_of(record)
        rows_by_day = dict(zip(*(part.tolist() for part in np.unique(days, return_counts=True)), strict=True))
        for day, count in rows_by_day.items():
            if day == days[-1] or self._rows_by_day.get(day) != count:
                rows = record[days == day]
                content = {"names": list(rows), "starts_s": rows.index.to_numpy(), "values": rows.to_numpy()}
                live_files.write(live_files.numbered_file(history, day), content)
        for day in set(live_files.numbers_in(history)) - rows_by_day.keys():
            live_files.numbered_file(history, day).unlink()
        self._rows_by_day = rows_by_day
