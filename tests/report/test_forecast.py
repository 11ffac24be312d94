import numpy as np
import pandas as pd
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.report.forecast_charts import plot_margins, plot_plan
from tests.report.runs import stored, surprised_island, with_stores
from tests.sites import START, engine, hourly, near, one_bus, profiles, simulate, tied_site, village


def lines(figure):
    return {trace.name: trace.y.tolist() for trace in figure.data if trace.mode == "lines"}


def marks(figure):
    """The hours after the start at which each kind of mark is."""
    return {
        trace.name: ((pd.to_datetime(trace.x, unit="ms") - START) / pd.Timedelta("1h")).tolist()
        for trace in figure.data
        if trace.mode == "markers"
    }


def changed(result, **columns):
    return ems.Result(result, result.steps.assign(**columns), result.summary, result._site)


def test_load_renewables_and_cost_stand_beside_their_plan():
    drawn = {name: y[:2] for name, y in lines(plot_plan(surprised_island())).items()}
    assert drawn == {
        "load": near([0.8, 1.5]),
        "load, planned": near([0.8, 0.8]),
        "renewables": near([0.2, 0.1]),
        "renewables, planned": near([0.2, 0.2]),
        "cost": pytest.approx([0.6 * 100, 1.0 * 100 + 0.4 * 200 + 10], abs=0.01),
        "cost, planned": pytest.approx([60, 60], abs=0.01),
    }


def test_the_summary_gives_the_planned_cost():
    shown = changed(surprised_island(), planned_cost_eur=[1000, 200, 34.5])._repr_html_()
    assert "<th>Planned cost</th><td>1,234.50</td>" in shown


def test_each_store_stands_beside_its_planned_level():
    run = with_stores()
    frames = {**run, "res_hydrogen_tank.planned_soc_percent": run["res_hydrogen_tank.soc_percent"] + 5}
    drawn = lines(plot_plan(ems.Result(frames, run.steps, run.summary, run._site)))
    assert drawn["tank"] == pytest.approx([50, 40, 30, 20], abs=0.01)
    assert drawn["tank, planned"] == pytest.approx([50, 45, 35, 25], abs=0.01)
    assert "renewables" not in drawn


def test_many_stores_are_drawn_as_their_mean():
    drawn = lines(plot_plan(with_stores(batteries=4)))
    assert drawn["mean of 5 stores, planned"] == pytest.approx([74, 64, 54, 44], abs=0.01)


def test_the_deviation_is_drawn_between_the_margins():
    run = changed(surprised_island(), margin_up_mw=[0.1, 0.2, 0.3], margin_down_mw=[0.1, 0.1, 0.0])
    assert {name: y[:2] for name, y in lines(plot_margins(run)).items()} == {
        "upward margin": near([0.1, 0.2]),
        "downward margin": near([-0.1, -0.1]),
        "net load - plan": near([0, (1.5 - 0.1) - (0.8 - 0.2)]),
    }


def test_a_small_site_is_drawn_in_kw_with_its_shed_load():
    run = changed(surprised_island(), load_mw=0.02, shed_mw=[0, 0.004, 0], margin_up_mw=0.003)
    assert lines(plot_margins(run))["upward margin"] == near([3] * 4)
    for plot in (plot_plan, plot_margins):
        assert lines(plot(run))["shed load"] == near([0, 4, 0, 0])
        assert plot(run).layout.yaxis.title.text.endswith("kW")


def test_a_step_without_a_plan_is_a_gap():
    drawn = lines(plot_margins(changed(surprised_island(), margin_up_mw=[1, np.nan, 2])))
    np.testing.assert_array_equal(drawn["upward margin"], [1, 1, np.nan, 2, 2])


def test_a_run_that_held_no_margin_has_no_chart_of_them():
    with pytest.raises(ems.InputError, match="held no margin"):
        plot_margins(changed(surprised_island(), margin_up_mw=0.0, margin_down_mw=np.nan))


@pytest.mark.parametrize("plot", [ems.plot_dispatch, plot_plan, plot_margins])
def test_an_unplanned_start_is_marked_in_the_middle_of_its_step(plot):
    assert marks(plot(surprised_island())) == {"unplanned start": [1.5]}


def test_a_broken_limit_is_marked_with_perfect_foresight_too():
    net = one_bus()
    engine(net, 1.0, 100, min_p_mw=0.5, slack=True)
    run = simulate(net, profiles(load_0_p_mw=[0.8, 0.8, 0.1]), hourly(1))
    assert marks(ems.plot_dispatch(run)) == {"limit broken": [2.5]}


def test_thinning_loses_no_mark():
    run = surprised_island()
    stamps = pd.date_range(START, periods=3000, freq="1h", name="time")
    rows = np.zeros(len(stamps), int)
    frames = {name: frame.iloc[rows].set_axis(stamps) for name, frame in run.items()}
    steps = run.steps.iloc[rows].set_axis(stamps)
    steps.loc[stamps[101], ["violations", "message"]] = 1, "too hot"
    figure = plot_plan(ems.Result(frames, steps, run.summary, run._site))
    assert marks(figure) == {"limit broken": [101]}
    assert figure.data[-1].hovertext == ("limit broken: 1<br>too hot",)


def foreseen():
    return simulate(tied_site(), profiles(load_0_p_mw=[1.0, 2.0]), hourly(1))


@pytest.mark.parametrize("result", [foreseen, stored])
def test_a_run_with_no_forecast_gets_nothing_new(result, tmp_path):
    run = result()
    run.report(file := tmp_path / "report.html")
    page = file.read_text("utf-8")
    assert not [text for text in ('id="plan"', 'id="margins"', "Planned cost") if text in page]
    assert marks(ems.plot_dispatch(run)) == {}


def test_a_result_of_format_1_has_its_broken_limits_marked():
    run = stored()
    assert "unplanned_starts" not in run.steps
    assert list(marks(ems.plot_dispatch(changed(run, violations=1)))) == ["limit broken"]


def on_droop():
    net, series, settings = village()
    settings.real_time = "droop"
    return simulate(net, series, settings, forecast=ems.noisy_forecast(series), end=series.index[2])


def test_the_margins_of_the_network_have_panels_of_their_own():
    figure = plot_margins(on_droop())
    assert [axis.title.text for axis in figure.select_yaxes()] == ["power, kW", "voltage, pu", "loading, %"]


def with_gaps():
    return changed(surprised_island(), margin_up_mw=[1.0, np.nan, 2.0], margin_vm_pu=np.nan)


@pytest.mark.parametrize("result", [with_stores, with_gaps, on_droop])
def test_a_saved_run_keeps_its_plan_and_its_margins_with_their_types(result, tmp_path):
    run = result()
    run.save(tmp_path)
    loaded = ems.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.steps, run.steps, check_exact=True, check_freq=False)
    assert loaded == run
    assert loaded.steps["unplanned_starts"].dtype == np.int64
    assert type(loaded.summary["unplanned_starts"]) is int
    assert plot_plan(loaded).to_json() == plot_plan(run).to_json()
