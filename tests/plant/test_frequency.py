import numpy as np
import pandapower as pp
import pytest

import pp_microgrid_ems as ems
from pp_microgrid_ems.inputs.values import Values
from pp_microgrid_ems.plant.frequency import _integrated, _island
from pp_microgrid_ems.plant.response import FrequencyResponse
from pp_microgrid_ems.simulation.kinds import NetReader, build_microgrid
from tests.sites import column, engine, hourly, near, one_bus, profiles, simulate

TIMES_S = np.linspace(0, 30, 30001)
MACHINE = {"sn_mva": 2.0, "inertia_s": 2.5, "droop_percent": 4.0, "governor_lag_s": 0.0, "engine_lag_s": 0.5}
# In MW s/Hz and MW/Hz.
INERTIA, GAIN = 2 * 2.5 * 2.0 / 50, 2.0 / (0.04 * 50)
PAPER = {
    "intercept_hz": 49.91,
    "hz_per_engine": 0.02723,
    "hz_per_storage_mw": -0.1129,
    "hz_per_renewable_mw": -0.08798,
}


def island(**columns):
    net = one_bus()
    engine(net, 2.0, 100, **MACHINE | columns)
    return net


def response_hz(net, step_mw, room_mw=9.0):
    grid = build_microgrid(Values(NetReader(True).read(net)))
    count = len(grid.units)
    return _integrated(
        *_island(FrequencyResponse(grid), np.ones(count, bool), np.ones((2, count)) * room_mw),
        step_mw,
        TIMES_S,
    )


def closed_form_hz(step_mw, lag_s=0.5):
    """The step response of -(1 + sT) / (M T s² + M s + K)."""
    decay = 1 / (2 * lag_s)
    omega = np.sqrt(GAIN / (INERTIA * lag_s) - decay**2)
    swing = np.cos(omega * TIMES_S) + (decay - GAIN / INERTIA) / omega * np.sin(omega * TIMES_S)
    return -step_mw / GAIN * (1 - np.exp(-decay * TIMES_S) * swing)


def nadir_hz(net, step_mw, **series):
    keys = hourly(1, frequency={"min_hz": 45, "step_mw": step_mw}, terminal_soc="free")
    return simulate(net, profiles(**{"load_0_p_mw": [0.5]} | series), keys).steps.nadir_hz.iloc[0]


def test_a_simple_governor_gives_the_closed_form():
    assert response_hz(island(), 0.2) == pytest.approx(closed_form_hz(0.2), abs=1e-5)
    assert nadir_hz(island(), 0.2) == pytest.approx(50 + closed_form_hz(0.2).min(), abs=1e-5)


@pytest.mark.parametrize("f_hz", [50, 60])
def test_the_first_rate_of_change_is_the_swing_equations(f_hz):
    net = island()
    net.f_hz = f_hz
    engine(net, 0.5, 100, sn_mva=0.6, inertia_s=1.0, droop_percent=3.0)
    assert response_hz(net, 0.3)[1] / TIMES_S[1] == pytest.approx(
        -0.3 * f_hz / (2 * (2.5 * 2 + 0.6)), rel=1e-4
    )


def test_secondary_control_brings_the_frequency_back():
    assert response_hz(island(secondary_time_s=2.0), 0.2)[-1] == pytest.approx(0, abs=1e-5)


def test_a_battery_acts_beyond_its_dead_band_and_within_its_room():
    net = island()
    ems.create_battery(net, 0, 1.0, 1.0, sn_mva=1.0, droop_percent=1.0, dead_band_hz=0.2)
    # 0.8 = 1 x + 2 (x - 0.2), and then 0.8 = 1 x + 0.1.
    assert response_hz(net, 0.8)[-1] == pytest.approx(-0.4, abs=1e-5)
    assert response_hz(net, 0.8, np.array([9, 0.1]))[-1] == pytest.approx(-0.7, abs=1e-5)


def test_only_real_headroom_counts():
    alone_hz, droop = 50 + closed_form_hz(0.2).min(), {"droop_percent": 1.0}
    for sun_mw, helps in ((0.1, False), (0.9, True)):
        net = island(min_p_mw=0.3)
        ems.create_pv(net, 0, 1.0, **droop)
        assert (nadir_hz(net, 0.2, sgen_0_p_mw=[sun_mw]) > alone_hz + 1e-4) == helps
    for soc_percent, helps in ((0.0, False), (50.0, True)):
        net = island()
        ems.create_battery(net, 0, 1.0, 1.0, soc_percent=soc_percent, wear_eur_per_mwh=500.0, **droop)
        assert (nadir_hz(net, 0.2) > alone_hz + 1e-4) == helps
    # At its limit the engine adds nothing, and the frequency falls by 0.01 / 0.2 Hz a second for 30 s.
    assert nadir_hz(island(), 0.01, load_0_p_mw=[2.0]) == pytest.approx(48.5, abs=1e-5)


@pytest.mark.parametrize("network_model", ["copper_plate", "unbalanced"])
def test_the_papers_coefficients_by_hand(network_model):
    """With n engines, 49.6 <= 49.91 + 0.02723 n - 0.08798 PV, and 0.33 n <= 6 - PV.

    4 engines allow 4.76 MW by the nadir and 4.68 by their minimum; 3 allow 4.452, and 5 only 4.35.
    At 49.65 Hz, 4 allow 4.193 MW and 5 allow 4.35. The second step is tied, and needs no engine.
    """
    net = one_bus(utility=True)
    net.ext_grid[["buy_eur_per_mwh", "min_p_mw"]] = [900.0, 0.0]
    for _ in range(9):
        engine(net, 1.1, 250, 1, min_p_mw=0.33)
    ems.create_pv(net, 0, 10.0)
    series = profiles(load_0_p_mw=[6.0] * 2, ext_grid_0_in_service=[0, 1])
    for min_hz, no_load, engines, pv_mw in (
        (49.6, 1, 4, 4.68),
        (49.65, 1, 5, 4.35),
        (49.65, 50, 4, (49.91 + 4 * 0.02723 - 49.65) / 0.08798),
    ):
        net.poly_cost.cp0_eur = float(no_load)
        result = simulate(
            net, series, hourly(1, frequency=PAPER | {"min_hz": min_hz}, network_model=network_model)
        )
        assert result["res_gen.committed"].sum(axis=1).tolist() == [engines, 0]
        assert column(result, "res_sgen.p_mw") == near([pv_mw, 6.0])


def test_discharge_counts_against_the_nadir_and_each_engine_for_its_own():
    net = one_bus()
    engine(net, 2.0, 100, 1)
    engine(net, 2.0, 100, 2)
    ems.create_battery(net, 0, 2.0, 10.0)
    for by_engine in ([0.0, 0.1], {1: 0.1, 0: 0.0}):
        section = {
            "min_hz": 49.5,
            "intercept_hz": 49.6,
            "hz_per_engine": by_engine,
            "hz_per_storage_mw": -0.2,
        }
        result = simulate(net, profiles(load_0_p_mw=[1.5]), hourly(1, frequency=section, terminal_soc="free"))
        assert result["res_gen.committed"].iloc[0].tolist() == [0, 1]
        assert column(result, "res_storage.p_mw") == near([-1.0])


def test_the_cap_holds_when_there_is_more_sun_than_forecast():
    net = island()
    ems.create_pv(net, 0, 2.0)
    section = {"min_hz": 49.5, "intercept_hz": 49.6, "hz_per_renewable_mw": -0.1}
    series = profiles(load_0_p_mw=[2.0] * 2, sgen_0_p_mw=[0.8, 1.5])
    result = simulate(net, series, hourly(1, frequency=section), forecast=profiles(sgen_0_p_mw=[0.5]))
    assert column(result, "res_sgen.p_mw") == near([0.8, 1.0])


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ({"intercept_hz": 49.5}, "frequency.min_hz is missing"),
        ({"min_hz": 59, "intercept_hz": 59.5}, "is not below net.f_hz, 50"),
        ({"min_hz": 49, "hz_per_engine": 0.1, "step_mw": 1}, "intercept_hz is missing"),
        ({"min_hz": 49, "intercept_hz": 49, "hz_per_engine": [0.1, 0.1]}, "does not fit net.gen"),
        ({"min_hz": 49, "intercept_hz": 49, "hz_per_engine": "x"}, "frequency.hz_per_engine cannot be 'x'"),
        ({"min_hz": 49, "intercept": 49}, 'Did you mean "intercept_hz"'),
    ],
)
def test_a_bad_section_is_refused(section, words):
    with pytest.raises(ems.InputError, match=words):
        simulate(island(), profiles(load_0_p_mw=[1.0]), hourly(1, frequency=section))


def test_what_cannot_be_fitted_is_refused():
    apart = island()
    engine(apart, 1.0, 100, bus=pp.create_bus(apart, 0.4), **MACHINE)
    for net, step_mw, words in (
        (island(), -1, "step_mw is -1"),
        (island(), 3, "more than the 2 MW"),
        (island(inertia_s=np.nan), 1, "both inertia_s and droop_percent"),
        (apart, 1, "different islands"),
    ):
        with pytest.raises(ems.InputError, match=words):
            ems.fit_nadir(net, step_mw)


def test_a_fit_of_two_points_passes_through_both():
    """A second engine doubles inertia and gain, as halving the step would. Neither is near its limit."""
    net = island(engine_lag_s=0.01)
    engine(net, 2.0, 100, **MACHINE | {"engine_lag_s": 0.01})
    fit = ems.fit_nadir(net, 0.2)
    assert [fit["intercept_hz"] + n * fit["hz_per_engine"] for n in (1, 2)] == pytest.approx(
        [49.8, 49.9], abs=1e-3
    )
    assert (fit["r_squared"], fit["worst_error_hz"]) == pytest.approx((1, 0), abs=1e-6)
