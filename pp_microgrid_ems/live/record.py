"""What a site has measured, for as long as its forecasts go by it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..data.horizon import DAY_S
from ..forecasts.learnt import DAYS_REMEMBERED

# Forecasts are learnt on intervals of five minutes or more, so closer rows would only fill the folder.
_CLOSEST_ROWS_S = 60.0


def empty_record() -> pd.DataFrame:
    """A record has a row for each time, in the site's seconds, and NaN for what was not measured."""
    return pd.DataFrame(index=pd.Index([], dtype=float), dtype=float)


def days_of(record: pd.DataFrame) -> np.ndarray:
    return (record.index.to_numpy() // DAY_S).astype(int)


def with_row(record: pd.DataFrame, time_s: float, values: Mapping[str, float]) -> pd.DataFrame:
    """All rows of the record must be earlier. Only days that have rows count towards its length."""
    if not values or (len(record) and time_s - record.index[-1] < _CLOSEST_ROWS_S):
        return record
    names = list(dict.fromkeys([*record, *values]))
    row = [values.get(name, np.nan) for name in names]
    data = np.vstack([record.reindex(columns=names).to_numpy(float), row])
    longer = pd.DataFrame(data, np.append(record.index, time_s), names)
    days = days_of(longer)
    return longer[days >= np.unique(days)[-DAYS_REMEMBERED - 2 :][0]]
