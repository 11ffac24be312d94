"""Many independent runs as one table."""

from __future__ import annotations

import reprlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import joblib
import pandas as pd
from tqdm import tqdm

from ..data.errors import InputError, InputWarning
from ..data.result import Result
from ..data.settings import Settings

_ERROR = "error"


class _Outcome(NamedTuple):
    figures: dict[str, Any]
    error: str = ""
    remarks: tuple[tuple[str, type[Warning]], ...] = ()


def sweep(
    run: Callable[..., Any], /, *, n_jobs: int = -1, progress: bool = True, **values: Iterable[Any]
) -> pd.DataFrame:
    """Call `run` with each combination of the `values`, side by side, and return a row for each.

    `run` returns a `Result`, whose summary is taken, or a dict of figures. The row of a run that
    fails says why in `error`. Within `joblib.parallel_config(backend="dask")` they run on the cluster.
    """
    lists = {name: _listed(name, given) for name, given in values.items()}
    if not callable(run) or not lists:
        raise InputError(
            "sweep: give a function, and a list for each of its arguments, as sweep(run, seed=range(9))."
        )
    if not isinstance(n_jobs, int) or not n_jobs:
        raise InputError(f"sweep: n_jobs is {n_jobs!r}. Give the number of processes, or -1 for all cores.")
    points = [dict(zip(lists, point, strict=True)) for point in product(*lists.values())]
    outcomes: dict[int, _Outcome] = {}
    with tqdm(total=len(points), unit="run", disable=not progress) as bar:

        def attempt(numbers: list[int]) -> None:
            """A worker that dies takes the whole pool with it, so what is left is tried again by halves."""
            try:
                parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
                jobs = (joblib.delayed(_run)(run, number, points[number]) for number in numbers)
                for number, outcome in parallel(jobs):
                    outcomes[number] = outcome
                    bar.update()
            except Exception as error:
                left = [number for number in numbers if number not in outcomes]
                if len(numbers) == 1:
                    outcomes.setdefault(numbers[0], _Outcome({}, _described(error)))
                    return
                for half in (left[::2], left[1::2]):
                    if half:
                        attempt(half)

        try:
            attempt(list(range(len(points))))
        except KeyboardInterrupt:
            for number in range(len(points)):
                outcomes.setdefault(number, _Outcome({}, "interrupted"))
    return _table(points, [outcomes[number] for number in range(len(points))])


def _listed(name: str, given: Any) -> list[Any]:
    if name == _ERROR:
        raise InputError(f'sweep: "{_ERROR}" is a column of the table. Give the argument another name.')
    is_one_value = isinstance(given, str | Mapping | pd.DataFrame | Settings)
    listed = list(given) if isinstance(given, Iterable) and not is_one_value else []
    if not listed:
        raise InputError(f"sweep: {name} is {reprlib.repr(given)}. Give a list of values.")
    return listed


def _run(run: Callable[..., Any], number: int, point: dict[str, Any]) -> tuple[int, _Outcome]:
    """One run in a worker. Its warnings are sent back, since no one would see them there."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            outcome = _Outcome(_figures(run(**point)))
        except (Exception, SystemExit) as error:
            outcome = _Outcome({}, _described(error))
    remarks = tuple((str(warning.message), warning.category) for warning in caught)
    return number, outcome._replace(remarks=remarks)


def _figures(found: Any) -> dict[str, Any]:
    if isinstance(found, Result):
        counts = found.steps["status"].value_counts()
        return found.summary | {
            "relaxed_steps": int(counts.get("relaxed", 0)),
            "fallback_steps": int(counts.get("fallback", 0)),
        }
    if not isinstance(found, Mapping | pd.Series):
        raise InputError(f"the function returned a {type(found).__name__}. Return a Result or a dict.")
    return dict(found)


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _table(points: list[dict[str, Any]], outcomes: list[_Outcome]) -> pd.DataFrame:
    remarks = list(dict.fromkeys(remark for outcome in outcomes for remark in outcome.remarks))
    errors = [outcome.error for outcome in outcomes if outcome.error]
    if errors:
        message = f"sweep: {len(errors)} of {len(points)} runs failed, the first with {errors[0]}"
        remarks.append((message, InputWarning))
    for message, category in remarks:
        warnings.warn(message, category, stacklevel=3)
    figures = pd.DataFrame([outcome.figures for outcome in outcomes], range(len(points)))
    taken = [*points[0], _ERROR]
    figures = figures.rename(columns=lambda name: f"{name}_found" if name in taken else name)
    table = pd.DataFrame(points).join(figures)
    table[_ERROR] = [outcome.error for outcome in outcomes]
    return table
