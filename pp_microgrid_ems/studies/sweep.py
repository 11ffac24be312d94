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
                for number, outcome in parallel(joblib.delayed(_run)(run, k, points[k]) for k in numbers):
                    outcomes[number] = outcome
                    bar.update()
            except Exception as error:
                left = [number for number in numbers if number not in outcomes]
                if len(numbers) == 1:
                    outcomes.setdefault(numbers[0], _Outcome({}, _described(error)))
                    return
                for half in filter(None, (left[::2], left[1::2])):
                    attempt(half)

        try:
            attempt(list(range(len(points))))
        except KeyboardInterrupt:
            outcomes = dict.fromkeys(range(len(points)), _Outcome({}, "interrupted")) | outcomes
    return _table(points, [outcomes[number] for number in range(len(points))])


def _listed(name: str, given: Any) -> list[Any]:
    if name == _ERROR:
        raise InputError(f'sweep: "{_ERROR}" is a column of the table. Give the argument another name.')
    is_one_value = isinstance(given, str | Mapping | pd.DataFrame | Settings) or not isinstance(
        given, Iterable
    )
    if is_one_value or not (listed := list(given)):
        raise InputError(f"sweep: {name} is {reprlib.repr(given)}. Give a list of values.")
    return listed


def _run(run: Callable[..., Any], number: int, point: dict[str, Any]) -> tuple[int, _Outcome]:
    """A worker's warnings would otherwise be lost, or go where no one looks."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            outcome = _Outcome(_figures(run(**point)))
        except (Exception, SystemExit) as error:
            outcome = _Outcome({}, _described(error))
    return number, outcome._replace(remarks=tuple((str(w.message), w.category) for w in caught))


def _figures(found: Any) -> dict[str, Any]:
    if isinstance(found, Result):
        counts = found.steps["status"].value_counts()
        return found.summary | {
            f"{status}_steps": int(counts.get(status, 0)) for status in ("relaxed", "fallback")
        }
    if not isinstance(found, Mapping | pd.Series):
        raise InputError(f"the function returned a {type(found).__name__}. Return a Result or a dict.")
    return dict(found)


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _table(points: list[dict[str, Any]], outcomes: list[_Outcome]) -> pd.DataFrame:
    remarks = [*dict.fromkeys(remark for outcome in outcomes for remark in outcome.remarks)]
    if errors := [outcome.error for outcome in outcomes if outcome.error]:
        remarks.append(
            (f"sweep: {len(errors)} of {len(points)} runs failed, the first with {errors[0]}", InputWarning)
        )
    for message, category in remarks:
        warnings.warn(message, category, stacklevel=3)
    figures = pd.DataFrame([outcome.figures for outcome in outcomes], range(len(points)))
    figures = figures.rename(columns=lambda name: f"{name}_found" if name in (*points[0], _ERROR) else name)
    return pd.DataFrame(points).join(figures).assign(**{_ERROR: [outcome.error for outcome in outcomes]})
