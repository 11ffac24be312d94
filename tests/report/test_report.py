import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import pp_microgrid_ems as ems
from tests.report.runs import HOSTILE, stored, surprised_island, with_stores
from tests.sites import community, hourly, lossless_battery, near, profiles, simulate, tied_site, village


@cache
def everything():
    """An island that sheds load, with frequency data, and a name on all that can have one."""
    net, series, settings = village()
    net.gen["inertia_s"], net.gen["droop_percent"], net.gen["governor_lag_s"], net.gen["engine_lag_s"] = (
        3.0,
        3.0,
        0.1,
        0.1,
    )
    net.name = HOSTILE
    for table in ("gen", "storage", "bus", "line"):
        net[table].loc[0, "name"] = HOSTILE
    series.iloc[3, 0] = 2.0
    settings.frequency = {"min_hz": 49.0, "step_mw": 0.05}
    return simulate(net, series, settings, end=series.index[6])


@cache
def members():
    net = community([-3, 2, 4])
    net.member.loc[0, "name"] = HOSTILE
    return simulate(net, profiles(load_1_p_mw=[2.0, 2.0]), hourly(1, community={}))


@cache
def month():
    short = everything()
    stamps = pd.date_range("2024-10-01", periods=8940, freq="5min", tz="Europe/Berlin", name="time")
    rows = np.arange(len(stamps)) % len(short.steps)
    frames = {name: frame.iloc[rows].set_axis(stamps) for name, frame in short.items()}
    return ems.Result(frames, short.steps.iloc[rows].set_axis(stamps), short.summary, short._site)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    quiet = [f"--disable-{what}" for what in ("background-networking", "component-update", "sync", "quic")]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


ISLAND = "dispatch commitment storage prices frequency voltage loading network"


@pytest.mark.parametrize(
    ("result", "charts"),
    [
        (everything, ISLAND),
        (month, ISLAND),
        (members, "dispatch prices bills"),
        (surprised_island, "dispatch plan margins commitment prices"),
        (with_stores, "dispatch plan margins storage prices"),
        (stored, "dispatch commitment storage prices"),
    ],
)
def test_the_page_draws_its_charts_with_no_error_and_no_request(browser, tmp_path, result, charts):
    result().report(file := tmp_path / "report.html")
    page, noise, requests = browser.new_page(), [], []
    page.on("console", lambda message: message.type in ("error", "warning") and noise.append(message.text))
    page.on("pageerror", lambda error: noise.append(error))
    page.on("dialog", lambda dialog: (noise.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(file.as_uri())
    assert [chart.get_attribute("id") for chart in page.locator(".chart").all()] == charts.split()
    for chart in charts.split():
        page.locator(f"#{chart} .plot .trace, #{chart} .overplot .trace, #{chart} .hm image").first.wait_for(
            state="attached"
        )
    assert (noise, requests) == ([], [file.as_uri()])
    assert page.locator("img, b").count() == 0
    if result is not stored:
        assert HOSTILE in page.locator("#bills .xtick, #dispatch .legendtext").all_text_contents()
    if result is with_stores:
        assert HOSTILE in page.locator("#plan .legendtext").all_text_contents()
    if result is everything:
        assert page.title() == page.inner_text("h1") == HOSTILE
        for message in result().steps.message[result().steps.status == "relaxed"]:
            assert message in page.inner_text(".remarks")
        assert page.inner_text(".remarks").count("relaxed") > 0
    page.close()


def test_the_mark_of_a_broken_limit_gives_the_reason_as_text(browser, tmp_path):
    run = surprised_island()
    steps = run.steps.assign(violations=[0, 0, 2], message=["", "", HOSTILE])
    ems.Result(run, steps, run.summary, run._site).report(file := tmp_path / "report.html")
    page = browser.new_page()
    page.goto(file.as_uri())
    page.locator("#dispatch .point").last.hover(force=True)
    assert (
        f"limit broken: 2{HOSTILE}" in page.locator("#dispatch .hoverlayer .legendtext").all_text_contents()
    )
    page.close()


def test_a_month_is_thinned_and_keeps_its_extremes_and_its_energy():
    lowest = ems.plot_voltage(month()).data[2]
    (load,) = ems.plot_dispatch(month()).select_traces({"name": "load"})
    assert len(load.y) <= 1501
    assert lowest.y.min() == pytest.approx(month()["res_bus_3ph.vm_a_pu"].min().min())
    assert load.y[:-1].mean() == pytest.approx(month().steps.load_mw.mean(), rel=1e-5)


def test_charging_is_below_zero_and_the_stack_adds_up_to_the_load():
    net = tied_site(1.0)
    lossless_battery(net, 0.5, 0.5, soc_percent=0.0, name="battery")
    result = ems.schedule(net, profiles(ext_grid_0_buy_eur_per_mwh=[100.0, 300.0]), hourly(2))
    assert {
        (trace.name, trace.stackgroup): trace.y[:-1].tolist() for trace in ems.plot_dispatch(result).data
    } == {
        ("utility", "above"): near([1.5, 0.5]),
        ("battery", "above"): near([0, 0.5]),
        ("battery", "below"): near([-0.5, 0]),
        ("load", None): near([1, 1]),
    }
    assert ems.plot_storage(result).data[0].y.tolist() == near([0, 100, 0])
    assert ems.plot_prices(result).data[0].y.tolist() == [100, 300, 300]


def test_each_step_is_drawn_beside_a_gap_and_across_a_clock_change():
    net, series, settings = village()
    series.index = pd.date_range("2024-10-27 02:30+02:00", periods=len(series), freq="15min").tz_convert(
        "Europe/Berlin"
    )
    highest = ems.plot_voltage(ems.schedule(net, series, settings)).data[0]
    assert np.diff(highest.x[~np.isnan(highest.y)]).tolist() == [15 * 60_000] * settings.opf_steps


@pytest.mark.parametrize(
    "spoil", [lambda text: text[:50], lambda text: text.replace('"index": 1', '"index": 77')]
)
def test_a_damaged_description_costs_only_the_names(tmp_path, spoil):
    everything().save(tmp_path)
    (tmp_path / "site.json").write_text(spoil((tmp_path / "site.json").read_text("utf-8")), "utf-8")
    with pytest.warns(ems.InputWarning, match="site.json cannot be used"):
        result = ems.load_result(tmp_path)
    assert result == everything() and ems.plot_dispatch(result).data[0].name == "gen 0"


def test_the_network_is_drawn_at_the_step_of_the_overload():
    assert "00:45" in ems.plot_network(everything()).layout.title.text


def test_a_saved_result_gives_the_same_page(tmp_path):
    everything().save(tmp_path)
    everything().report(tmp_path / "a.html"), ems.load_result(tmp_path).report(tmp_path / "b.html")
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()


@pytest.mark.parametrize("plot", ["commitment", "storage", "voltage", "loading", "network", "frequency"])
def test_a_chart_with_nothing_to_show_says_so(plot):
    with pytest.raises(ems.InputError, match="result: "):
        getattr(ems, f"plot_{plot}")(members())


def test_a_notebook_shows_the_summary_and_names_stay_text():
    shown = everything()._repr_html_()
    assert f"{everything().summary['cost_eur']:,.2f}" in shown and "relaxed" in shown
    assert "<img" not in shown and "&lt;img" in shown
