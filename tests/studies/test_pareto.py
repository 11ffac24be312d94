import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from tests.nets import feeder
from tests.sites import column, engine, hourly, profiles, simulate

SERIES = profiles(ext_grid_0_buy_eur_per_mwh=[100.0, 100.0])


def resistive_feeder(**columns):
    """1 ohm at 10 kV, so that P MW from the utility lose P² / 100."""
    net = feeder(2, km=1.0)
    net.ext_grid.vm_pu = 1.0
    net.line[["r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km"]] = 1.0, 1e-6, 0.0
    pp.create_load(net, 1, 2.0)
    engine(net, 1.5, 300, bus=1, **columns)
    return net


@pytest.mark.parametrize("network_model", ["balanced", "unbalanced"])
def test_the_cap_starts_an_engine_and_limits_the_import(network_model):
    net = resistive_feeder(no_load=10.0, committed=False)
    result = simulate(net, SERIES, hourly(2, network_model=network_model, max_loss_mw=0.01))
    assert column(result, "res_ext_grid.p_mw") == pytest.approx([1.0] * 2, abs=1e-5)
    assert result.summary["cost_eur"] == pytest.approx(2 * (100 + 1.01 * 300 + 10), abs=0.01)
    assert set(result.steps.status) == {"optimal"}


def test_a_cap_out_of_reach_gives_way_before_load():
    step = simulate(
        resistive_feeder(), SERIES, hourly(1, network_model="balanced", max_loss_mw=1e-3)
    ).steps.iloc[0]
    assert (step.status, step.shed_mw, step.violations) == ("relaxed", 0, 1)
    assert step.message.startswith("the network's losses are above max_loss_mw")


def test_the_front_follows_the_hand_calculation():
    front = ems.pareto_front(resistive_feeder(), SERIES, hourly(1, network_model="balanced"))
    import_mw = np.sqrt(100 * front.max_loss_mw)
    np.testing.assert_allclose(
        front.cost_eur, 2 * (100 * import_mw + 300 * (2 + front.max_loss_mw - import_mw)), rtol=1e-4
    )
    np.testing.assert_allclose(front.loss_mwh, 2 * front.max_loss_mw, rtol=1e-4)
    assert import_mw.iloc[0] > 2 and import_mw.iloc[-1] < 0.6
    assert not front.relaxed_steps.any()


def test_runopp_keeps_the_cap_too():
    net = resistive_feeder()
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    ems.runopp_3ph(net, ems.Settings(max_loss_mw=0.01))
    assert net.res_line.pl_mw[0] == pytest.approx(0.01, rel=1e-5)
