import highspy
import numpy as np
import pandas as pd
import pytest

import pp_microgrid_ems as ems
from tests.sites import profiles, village

FAULTS = [
    ("gen", "max_p_mw", np.nan),
    ("gen", "min_p_mw", 5.0),
    ("gen", "min_up_time_h", -1.0),
    ("gen", "start_up_cost_eur", "much"),
    ("gen", "bus", 77),
    ("gen", "x2_pu", 0.0),
    ("gen", "controllable", False),
    ("storage", "max_e_mwh", np.nan),
    ("storage", "max_e_mwh", 0.0),
    ("storage", "soc_percent", np.nan),
    ("storage", "soc_percent", 120.0),
    ("storage", "min_soc_percent", 101.0),
    ("storage", "charge_efficiency_percent", 0.0),
    ("storage", "discharge_efficiency_percent", 105.0),
    ("storage", "phase_control", "5wire"),
    ("sgen", "tank", 3),
    ("sgen", "profile", "moon"),
    ("asymmetric_load", "p_b_mw", np.nan),
    ("asymmetric_load", "const_z_p_percent", 140.0),
    ("line", "length_km", 0.0),
    ("line", "r_ohm_per_km", np.inf),
    ("bus", "vn_kv", -1.0),
    ("bus", "min_vm_pu", 1.2),
    ("poly_cost", "element", 9),
    ("poly_cost", "cp2_eur_per_mw2", -1.0),
]


def spoil(net, table, column, value):
    net[table][column] = net[table].get(column, pd.Series(np.nan, net[table].index)).astype(object)
    net[table].at[0, column] = value


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("table", "column", "value"), FAULTS)
def test_a_missing_or_impossible_value_is_named_before_any_solve(monkeypatch, table, column, value):
    net, series, settings = village()
    spoil(net, table, column, value)
    monkeypatch.setattr(highspy, "Highs", lambda: pytest.fail("a solver was called"))
    (finding,) = ems.check(net, series)
    assert (finding.table, finding.row, finding.column) == (table, 0, column)
    assert finding.startswith(f"{table} 0")
    assert finding.endswith(finding.remedy)
    assert finding.remedy
    for call in (ems.simulate, ems.schedule, ems.EMSControl):
        with pytest.raises(ems.InputError) as caught:
            call(net, series, settings)
        assert str(caught.value) == finding
    assert net.controller.empty


def test_all_faults_are_listed_at_once():
    net, series, _ = village()
    faults = [FAULTS[k] for k in (0, 2, 10, 12, 19, 22)]
    for fault in faults:
        spoil(net, *fault)
    assert {(f.table, f.column) for f in ems.check(net, series)} == {fault[:2] for fault in faults}


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("gen.5.max_p_mw", 1.0, "net.gen has no index 5"),
        ("gem.0.max_p_mw", 1.0, 'Did you mean "gen"?'),
        ("gen.0.max_pmw", 1.0, 'Did you mean "max_p_mw"?'),
        ("gen_0_max_p_mw", 1.0, 'Did you mean "gen.0.max_p_mw"?'),
        ("line.0.length_km", 1.0, "cannot follow a profile"),
        ("gen.0.in_service", 0.5, "Give 1 or 0"),
        ("sun", np.nan, "row 2024-06-03 00:00:00: the value is nan"),
        ("sun", "cloudy", "the value is cloudy"),
        ("sgen.0.p_mw", 850.0, "Is the profile in kW?"),
        ("homes", 700.0, "Is the profile in kW?"),
    ],
)
def test_a_faulty_profile_is_named(name, value, message):
    net, series, _ = village()
    series[name] = value
    assert any(f'column "{name}"' in finding and message in finding for finding in ems.check(net, series))


def test_a_spare_column_and_a_gap_are_pointed_out():
    net, series, _ = village()
    with pytest.warns(ems.InputWarning, match='"sunn": no element follows it. Did you mean "sun"'):
        assert ems.check(net, series.assign(sunn=1.0)) == []
    with pytest.warns(ems.InputWarning, match="gap before 2024-06-03 01:00"):
        assert ems.check(net, series.drop(series.index[3])) == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reserve": 1}, 'there is no key "reserve"'),
        ({"network_model": "dc"}, "network_model cannot be 'dc'"),
        ({"horizon_minutes": []}, "horizon_minutes"),
        ({"horizon_minutes": [5, 0]}, "horizon_minutes"),
        ({"horizon_minutes": [5] * 10**6}, "at most 9000 items"),
        ({"mip_gap": -0.1}, "mip_gap"),
    ],
)
def test_bad_settings(keys, message):
    with pytest.raises(ems.InputError, match=message) as caught:
        ems.Settings(**keys)
    assert len(str(caught.value)) < 300


def test_too_many_buses_are_refused():
    net, _, _ = village()
    net.bus = net.bus.reindex(range(50_001))
    assert "limit of 50,000" in ems.check(net, profiles(homes=[1.0]))[0]


def test_input_that_has_no_effect_is_pointed_out():
    net, series, _ = village()
    net.gen.scaling = 0.5
    with pytest.warns(ems.InputWarning) as caught:
        ems.check(net, series.assign(**{"storage.0.p_mw": 0.1}), forecast=series.iloc[4:])
    messages = " ".join(str(warning.message) for warning in caught)
    assert all(part in messages for part in ("scaling 0.5 does not act", "has no effect", "begins only at"))


def test_a_helper_refuses_a_misspelt_column():
    net, _, _ = village()
    with pytest.raises(ems.InputError, match='Did you mean "min_up_time_h"'):
        ems.create_diesel(net, 0, 1.0, min_uptime_h=2.0)
    assert net.gen.loc[ems.create_diesel(net, 0, 1.0, owner="co-op"), "owner"] == "co-op"


def test_a_section_can_be_edited_and_is_checked_then():
    settings = ems.Settings(frequency={"min_hz": 49.0})
    copied = ems.Settings(**dict(settings))
    settings.frequency.min_hz = 49.5
    assert (settings.frequency.min_hz, copied.frequency.min_hz) == (49.5, 49.0)
    with pytest.raises(ems.InputError, match=r"frequency\.min_hz cannot be -1"):
        settings.frequency.min_hz = -1


def test_a_commitment_period_must_fit_the_steps():
    net, series, settings = village()
    settings.commitment_minutes = 20
    with pytest.raises(ems.InputError, match="no multiple of the control interval, 15 minutes"):
        ems.schedule(net, series, settings)
