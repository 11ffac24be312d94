"""Print the table of docs/validation.md on learnt forecasts. With `--peer`, LightGBM stands beside them."""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import simbench

import pp_microgrid_ems as ems

DAY = pd.Timedelta(days=1)
ROWS_A_DAY = 96
# The method's constants were chosen on these series, and on no others.
TUNED_ON = [
    *(f"{name}_pload" for name in ("G0-A", "H0-A", "H0-B", "H0-C", "H0-G", "H0-L", "lv_rural2")),
    *("G1-B_pload", "PV3", "PV5", "WP4", "BM2", "Hydro1"),
]


def simbench_year() -> pd.DataFrame:
    """Every load and renewable source of SimBench's 2016, with heat pumps and chargers."""
    year = simbench.get_all_simbench_profiles(0)
    series = pd.concat([year["load"].filter(like="_pload"), year["renewables"].drop(columns="time")], axis=1)
    return series.set_axis(pd.date_range("2016-01-01", periods=len(series), freq="15min", tz="Europe/Berlin"))


def issue_rows(series: pd.DataFrame) -> range:
    """About one a week from March on, at all times of day and on all weekdays."""
    return range(60 * ROWS_A_DAY, len(series) - ROWS_A_DAY, 8 * ROWS_A_DAY + 37)


def learnt(series: pd.DataFrame, row: int, days: int = 366) -> pd.DataFrame:
    history = series.iloc[max(row - days * ROWS_A_DAY, 0) : row]
    return ems.learnt_forecast(history)(series.index[row], DAY).iloc[:ROWS_A_DAY]


def boosted_trees(series: pd.DataFrame) -> Callable[[int], np.ndarray]:
    """LightGBM with an absolute loss, one model for all series, fitted each month to all the past."""
    import lightgbm

    scale = series.iloc[: 60 * ROWS_A_DAY].abs().mean().replace(0, 1).to_numpy()
    scaled = series / scale
    recent = np.stack([scaled.rolling(rows, 1).mean() for rows in (1, 4, 12, 96, 672)], axis=2)
    values = scaled.to_numpy()
    smooth = scaled.rolling(5, 1).mean().to_numpy()
    minute = (60 * series.index.hour + series.index.minute).to_numpy()
    weekday = series.index.weekday.to_numpy()

    def features(target: np.ndarray, lead: np.ndarray, k: np.ndarray) -> np.ndarray:
        days = target[:, None] - ROWS_A_DAY * np.arange(1, 29)
        earlier = values[days, k[:, None]]
        at_issue = np.median(values[days[:, :7] - lead[:, None], k[:, None]], axis=1)
        medians = [np.median(part, axis=1) for part in (earlier[:, :7], earlier[:, 6::7], earlier)]
        lags = earlier[:, [0, 1, 2, 6, 13]], smooth[days[:, [0, 6]], k[:, None]], earlier[:, :10].max(axis=1)
        calendar = minute[target], weekday[target], lead
        return np.column_stack([k, *calendar, *lags, *medians, at_issue, recent[target - lead, k]])

    models = {}

    def predict(row: int) -> np.ndarray:
        month = series.index[row].month
        if month not in models:
            random = np.random.default_rng(0)
            ranges = (29 * ROWS_A_DAY, row), (1, ROWS_A_DAY + 1), (0, len(scale))
            target, lead, k = (random.integers(*bounds, 200_000) for bounds in ranges)
            cases = lightgbm.Dataset(features(target, lead, k), values[target, k], categorical_feature=[0])
            options = {"objective": "l1", "num_leaves": 127, "learning_rate": 0.07, "verbose": -1}
            models[month] = lightgbm.train(options, cases, 250)
        lead, k = (grid.ravel() for grid in np.mgrid[1 : ROWS_A_DAY + 1, : len(scale)])
        return models[month].predict(features(row + lead - 1, lead, k)).reshape(ROWS_A_DAY, -1) * scale

    return predict


def errors(series: pd.DataFrame, with_peer: bool) -> pd.DataFrame:
    """By series: the mean absolute errors over that of persistence, and the percentage within 2 std."""
    peer = boosted_trees(series) if with_peer else None
    found = []
    for row in issue_rows(series):
        truth = series.iloc[row : row + ROWS_A_DAY]
        forecast = learnt(series, row)
        std = forecast[[f"{name}.std" for name in series]].to_numpy()
        forecasts = {
            "persistence": series.iloc[row - ROWS_A_DAY : row].to_numpy(),
            "learnt": forecast[series.columns],
            "on 14 days": learnt(series, row, 14)[series.columns],
            "on 3 days": learnt(series, row, 3)[series.columns],
        }
        if peer:
            forecasts["LightGBM"] = peer(row)
        mean_errors = {name: (truth - values).abs().mean() for name, values in forecasts.items()}
        within = 100 * ((truth - forecasts["learnt"]).abs() <= 2 * std).mean()
        found.append(pd.DataFrame(mean_errors).assign(within=within))
    means = sum(found) / len(found)
    ratios = means.drop(columns=["persistence", "within"]).div(means.persistence, axis=0)
    return ratios.assign(**{"within 2 std, %": means.within})


if __name__ == "__main__":
    warnings.simplefilter("ignore", ems.InputWarning)
    by_series = errors(simbench_year(), "--peer" in sys.argv)
    print(by_series.round(2).to_string())
    group = np.where(by_series.index.isin(TUNED_ON), "tuned on", "others")
    print(by_series.groupby(group).agg(["count", "mean", "min", "max"]).T.round(3).to_string())
