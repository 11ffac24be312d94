"""A site that is one busbar needs no OPF, and gets the reactive powers that the OPF would give."""

from unittest.mock import patch

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from pp_microgrid_ems.problems.opf import Opf
from tests.sites import column, engine, near, one_bus, profiles, simulate

ONE_HOUR = ems.Settings(horizon_minutes=[60], mip_gap=0.0)


def with_the_count_of_opfs(net, series):
    with patch.object(Opf, "solve", autospec=True, side_effect=Opf.solve) as solve:
        return simulate(net, series, ONE_HOUR), solve.call_count


def two_engines():
    net = one_bus()
    engine(net, 0.4, 200, sn_mva=0.5, committable=False)
    engine(net, 0.8, 300, sn_mva=1.0, committable=False)
    return net


def test_reactive_power_is_shared_by_size_within_each_rating():
    """At 0.4 MW, the cheap engine has room for 0.3 Mvar. The other then takes the rest."""
    net = two_engines()
    net.gen.loc[1, "min_q_mvar"] = -0.1
    series = profiles(load_0_p_mw=[0.8, 0.4, 0.8], load_0_q_mvar=[0.6, 1.2, -0.3])
    result, opfs = with_the_count_of_opfs(net, series)
    assert opfs == 0
    assert column(result, "res_gen.q_mvar", 0) == near([0.2, 0.3, -0.2])
    assert column(result, "res_gen.q_mvar", 1) == near([0.4, 0.9, -0.1])
    assert set(result.steps.status) == {"optimal"}


def test_the_opf_takes_over_where_the_ratings_bind():
    net = two_engines()
    net.bus["max_vm_pu"] = 1.0
    net.gen.loc[1, "max_q_mvar"] = 0.1
    result, opfs = with_the_count_of_opfs(net, profiles(load_0_p_mw=[0.8, 0.8], load_0_q_mvar=[0.1, 0.5]))
    assert opfs == 1
    # To give 0.4 Mvar, the cheap engine must come down to 0.3 MW.
    assert column(result, "res_gen.p_mw") == pytest.approx([0.4, 0.3], abs=1e-4)
    assert set(result.steps.status) == {"optimal"}


@pytest.mark.parametrize(
    ("table", "name", "value"),
    [
        ("load", "const_z_p_percent", 50.0),
        ("sgen", "loss_rated_mw", 0.01),
        ("poly_cost", "cp2_eur_per_mw2", 10.0),
        ("poly_cost", "cq1_eur_per_mvar", 1.0),
        ("gen", "vm_pu", [1.0, 1.02]),
        ("bus", "min_vm_pu", 1.01),
    ],
)
def test_the_opf_is_solved_if_there_is_more_to_decide(table, name, value):
    net = two_engines()
    ems.create_pv(net, 0, 0.1)
    net[table][name] = value
    assert with_the_count_of_opfs(net, profiles(load_0_p_mw=[0.5, 0.5]))[1] == 2


@settings(max_examples=12)
@given(st.integers(0, 10_000))
def test_it_gives_what_the_opf_of_a_schedule_gives(seed):
    random = np.random.default_rng(seed)
    net = one_bus(utility=seed % 2)
    net.ext_grid["buy_eur_per_mwh"] = 240.0
    net.load[["p_mw", "q_mvar"]] = random.uniform(0.3, 0.9), random.uniform(-0.4, 0.4)
    for price in (200, 300):
        engine(net, random.uniform(0.5, 1), price, 5, max_q_mvar=random.uniform(0.05, 0.5))
    ems.create_pv(net, 0, random.uniform(0.05, 0.25), controllable=random.random() < 0.7)
    pp.create_load(net, 0, 0.0, controllable=True, min_p_mw=0.02, max_p_mw=0.05, sn_mva=0.06)
    series = profiles(load_0_scaling=[1.0, 1.0])
    found = simulate(net, series, ONE_HOUR)
    expected = ems.schedule(net, series, ONE_HOUR)
    assert set(found.steps.status) == {"optimal"}
    for name in (name for name in expected if name.endswith((".p_mw", ".q_mvar", ".vm_pu"))):
        # The OPF only prefers this sharing, and so comes near it.
        np.testing.assert_allclose(found[name].iloc[0], expected[name].iloc[0], atol=3e-3, err_msg=name)
