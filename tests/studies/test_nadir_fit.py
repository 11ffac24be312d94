"""The fitted constraint against the dynamic model, on the bundled cases."""

import pandas as pd
import pytest

import pp_microgrid_ems as ems
from tests.sites import simulate


@pytest.fixture(scope="module")
def case():
    net, profiles, settings = ems.load_case("pv_diesel_island")
    quicker = {"horizon_minutes": [30] * 4 + [120] * 2, "opf_steps": 1}
    return net, profiles, dict(settings) | quicker, ems.fit_nadir(net, 1.5)


def test_the_fit_has_the_papers_signs_and_promises_less_when_safe(case):
    net, _, _, safe = case
    plain = ems.fit_nadir(net, 1.5, safe=False)
    for fit in (safe, plain):
        assert fit["hz_per_engine"] > 0 > fit["hz_per_storage_mw"]
    for engines in (3, 5):
        assert (
            safe["intercept_hz"] + engines * safe["hz_per_engine"]
            < plain["intercept_hz"] + engines * plain["hz_per_engine"]
        )
    assert 0.5 < safe["r_squared"] < 1
    assert ems.fit_nadir(net, 1.5, safe=False, available_percent=100)["hz_per_renewable_mw"] < 0


def test_the_nadir_stays_above_its_limit_on_all_three_days(case):
    net, profiles, keys, _ = case
    result = simulate(net, profiles, ems.Settings(**keys))
    assert (len(result.steps), set(result.steps.status), result.summary["violation_steps"]) == (
        144,
        {"optimal"},
        0,
    )
    assert result.steps.nadir_hz.min() > 49


def test_a_limit_that_binds_is_broken_without_the_constraint(case):
    net, profiles, keys, fit = case
    span = {"start": "2016-05-15 06:00", "end": "2016-05-15 18:00"}
    kept, watched = (
        simulate(net, profiles, ems.Settings(**keys | {"reserve_mw": 0, "frequency": section}), **span).steps
        for section in (fit | {"min_hz": 49.5}, {"min_hz": 49.5, "step_mw": 1.5})
    )
    assert kept.nadir_hz.min() >= 49.5 > watched.nadir_hz.min()
    assert ((watched.nadir_hz < 49.5) == watched.message.str.contains("take the frequency to")).all()


def test_the_fit_serves_the_unequal_engines_of_the_cigre_feeder():
    net, profiles, settings = ems.load_case("cigre_mv_microgrid")
    fit = ems.fit_nadir(net, 0.5, min_hz=59.0)
    assert max(fit["hz_per_engine"]) == fit["hz_per_engine"][net.gen.sn_mva.argmax()]
    keys = dict(settings) | {"horizon_minutes": [120] * 12, "opf_steps": 2, "frequency": fit}
    result = ems.schedule(net, profiles, ems.Settings(**keys))
    promised_hz = (
        fit["intercept_hz"]
        + result["res_gen.committed"] @ pd.Series(fit["hz_per_engine"], net.gen.index)
        - fit["hz_per_storage_mw"] * (result["res_storage.p_mw"] - result["res_storage.pl_mw"]).sum(axis=1)
    )
    assert promised_hz.min() > 59 - 1e-6
    assert (result.steps.nadir_hz >= promised_hz).all()


@pytest.mark.parametrize(
    "mishap",
    [{"storage.0.in_service": False}, {"storage.0.min_p_mw": -0.1}, {"gen.0.in_service": False}],
    ids=str,
)
def test_the_plane_counts_on_no_unit_that_is_not_there(mishap):
    net, profiles, _ = ems.load_case("pv_diesel_island")
    net.gen.loc[0, ["committable", "inertia_s"]] = False, 12.0
    section = ems.fit_nadir(net, 1.5, min_hz=49.3)
    settings = ems.Settings(horizon_minutes=[60], network_model="copper_plate", frequency=section)
    series = profiles[["load", "pv"]].assign(**mishap)
    steps = simulate(net, series, settings, start="2016-05-13 09:00", end="2016-05-13 13:00").steps
    assert set(steps.status) == {"optimal"}
    assert steps.nadir_hz.min() >= 49.3
