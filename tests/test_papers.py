"""What the papers of Agnoletto et al. and Luna et al. report, on their bundled systems."""

import numpy as np
import pytest

from benchmarks.grid_tied import bench, deviations_kwh, site, site_cost_eur


def assert_rides_through_four_outages(result):
    is_out = result["res_ext_grid.p_mw"][0] == 0
    assert np.count_nonzero(np.diff(is_out.astype(int), prepend=0) > 0) == 4
    assert set(result.steps.status) == {"optimal"}
    assert result.summary["shed_mwh"] == result.summary["violation_steps"] == 0


def test_losses_stay_under_the_cap_at_a_higher_cost():
    free, capped = bench(0, max_loss_mw=None), bench(0)
    assert free["res_line.pl_mw"].sum(axis=1).max() > 1.2e-5
    assert capped["res_line.pl_mw"].sum(axis=1).max() < 1e-5 * (1 + 1e-5)
    assert capped.summary["cost_eur"] > free.summary["cost_eur"]
    assert_rides_through_four_outages(capped)


def test_a_fixed_gradient_limit_strands_the_battery_and_the_adaptive_one_does_not():
    fixed, adaptive = bench(1, has_fixed_k=True), bench(1)
    stranded = fixed.steps.message.str.contains("storage 0 .* too far")
    assert stranded.any()
    assert not fixed["res_storage.soc_percent"][0][stranded].between(30.01, 89.99).any()
    assert_rides_through_four_outages(adaptive)
    change_mw, soc_percent = (
        adaptive["res_storage.p_mw"][0].diff().abs(),
        adaptive["res_storage.soc_percent"][0],
    )
    # Five minutes at full power are 100 / 24 percent.
    is_inside = soc_percent.shift().between(30 + 100 / 24 + 1e-3, 90 - 100 / 24 - 1e-3)
    assert change_mw[is_inside].max() == pytest.approx(0.15 * 0.45e-3, rel=1e-4)


def test_the_ems_saves_on_the_heavy_day():
    without = site(1, supervisor={"base_mva": 0.0022, "follows_plan": False})
    assert site_cost_eur(site(1)) < 0.85 * site_cost_eur(without)


@pytest.mark.parametrize("day", [0, 1])
def test_the_supervisor_cuts_the_deviation_by_four_fifths(day):
    alone_kwh, supervised_kwh, hours = deviations_kwh(day)
    assert hours >= 6
    assert supervised_kwh < 0.2 * alone_kwh
