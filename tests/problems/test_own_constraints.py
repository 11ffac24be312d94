import copy
import re
import subprocess

import highspy
import numpy as np
import pandapower as pp
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandapower.control import run_control

import pp_microgrid_ems as ems
from pp_microgrid_ems.problems import own_constraints
from pp_microgrid_ems.solvers.glpk import find_glpsol
from tests.nets import feeder
from tests.sites import column, community, engine, hourly, lossless_battery, one_bus, profiles, simulate

FOUR_HOURS = profiles(load_0_p_mw=[1.0] * 4)
PLANS = {
    "no network": {},
    "OPF of all steps": {"network_model": "unbalanced"},
    "OPF of two steps": {"network_model": "unbalanced", "opf_steps": 2},
    "GLPK": {"milp_solver": "glpk"},
}


def close(values):
    return pytest.approx(values, abs=2e-4)


@pytest.fixture(params=PLANS)
def keys(request):
    return PLANS[request.param]


def site(**columns):
    """1 MW of load, a diesel at 100 a MWh and the utility at 300."""
    net = one_bus(utility=True)
    net.ext_grid["buy_eur_per_mwh"] = 300.0
    engine(net, 2.0, 100, **columns)
    return net


def diesel_mwh(model):
    return sum(model.p_mw["gen", 0, t] * model.hours[t] for t in model.steps)


def fuel_quota(model):
    model.quota = pyo.Constraint(expr=diesel_mwh(model) <= 2)


def plan(constraints, net=None, series=FOUR_HOURS, **keys):
    return ems.schedule(net or site(), series, hourly(len(series), **keys), constraints=constraints)


def test_a_quota_over_the_horizon(keys):
    result = plan(fuel_quota, **keys)
    assert result.summary["cost_eur"] == pytest.approx(2 * 100 + 2 * 300, abs=0.02)
    assert result["res_gen.p_mw"][0].sum() == close(2)
    assert set(result.steps.status) == {"optimal"}


def test_ranged_rows_lists_equations_and_parameters(keys):
    def rows(model):
        model.most = pyo.Param(model.steps, initialize=lambda _, t: 0.2 * (t + 1), mutable=True)
        model.ranged = pyo.Constraint(expr=pyo.inequality(0.1, model.p_mw["gen", 0, 0], model.most[0]))
        model.rows = pyo.ConstraintList()
        model.rows.add((0.7, model.p_mw["ext_grid", 0, 1], 0.9))
        model.rows.add(model.p_mw["gen", 0, 2] == model.most[2])
        model.rows.add(model.p_mw["gen", 0, 0] <= 0).deactivate()
        model.inner = pyo.Block()
        model.inner.last = pyo.Constraint(expr=model.p_mw["gen", 0, model.steps.last()] <= model.most[3])

    assert column(plan(rows, **keys), "res_gen.p_mw") == close([0.2, 0.3, 0.6, 0.8])


def test_the_block_has_the_steps_their_hours_and_their_times():
    seen = {}

    def look(model):
        seen.update(steps=list(model.steps), ends=(model.steps[0], model.steps[-1]), later=model.steps[1:])
        seen.update(hours=[model.hours[t] for t in model.steps], time=[model.time[t] for t in model.steps])

    series = FOUR_HOURS.tz_localize("Europe/Berlin")
    ems.schedule(site(), series, hourly(1, horizon_minutes=[30, 90, 120]), constraints=look)
    assert (seen["steps"], seen["ends"], list(seen["later"])) == ([0, 1, 2], (0, 2), [1, 2])
    assert seen["hours"] == [0.5, 1.5, 2]
    assert [f"{time:%H:%M%z}" for time in seen["time"]] == ["00:00+0200", "00:30+0200", "02:00+0200"]


def test_own_binaries(keys):
    """The diesel gives nothing or at least 0.8 MW, and 1.5 MWh at most: once 1 MW, and never twice 0.8."""

    def all_or_nothing(model):
        model.runs = pyo.Var(model.steps, within=pyo.Binary)
        model.low = pyo.Constraint(model.steps, rule=lambda m, t: m.p_mw["gen", 0, t] >= 0.8 * m.runs[t])
        model.high = pyo.Constraint(model.steps, rule=lambda m, t: m.p_mw["gen", 0, t] <= m.runs[t])
        model.quota = pyo.Constraint(expr=diesel_mwh(model) <= 1.5)

    assert sorted(column(plan(all_or_nothing, **keys), "res_gen.p_mw")) == close([0, 0, 0, 1])


@pytest.mark.parametrize("litres_per_mwh", [1e-4, 250.0, 1e6])
def test_a_variable_in_any_unit(litres_per_mwh, keys):
    def tank(model):
        model.litres = pyo.Var(bounds=(0, 2 * litres_per_mwh))
        model.burnt = pyo.Constraint(expr=model.litres == litres_per_mwh * diesel_mwh(model))

    result = plan(tank, **keys)
    assert result["res_gen.p_mw"][0].sum() == close(2)
    assert set(result.steps.status) == {"optimal"}


@pytest.mark.parametrize(("tax", "output_mw"), [(150, 1), (250, 0)])
def test_an_extra_cost_steers_and_is_not_booked(tax, output_mw, keys):
    def taxed(model):
        model.extra_cost_eur = tax * diesel_mwh(model) + 1000

    result = plan(taxed, **keys)
    assert column(result, "res_gen.p_mw") == close([output_mw] * 4)
    assert result.summary["cost_eur"] == pytest.approx(400 if output_mw else 1200, abs=0.05)


@pytest.mark.parametrize("as_component", [False, True])
def test_an_extra_cost_on_a_variable_of_ones_own(as_component, keys):
    """900 for each MW of the diesel's peak outweighs the 4 x 200 that it saves."""

    def peak(model):
        model.peak_eur = pyo.Var(within=pyo.NonNegativeReals)
        model.top = pyo.Constraint(model.steps, rule=lambda m, t: 900 * m.p_mw["gen", 0, t] <= m.peak_eur)
        model.extra_cost_eur = pyo.Expression(expr=model.peak_eur) if as_component else model.peak_eur

    assert column(plan(peak, **keys), "res_gen.p_mw") == close([0] * 4)


def test_fixing_and_bounding_the_plans_variables(keys):
    def held(model):
        model.committed["gen", 0, 0].fix(0)
        model.p_mw["gen", 0, 1].setub(0.25)
        model.p_mw["gen", 0, 2].fix(0.5)

    assert column(plan(held, **keys), "res_gen.p_mw") == close([0, 0.25, 0.5, 1])


def test_stored_energy_and_a_storage_units_sign(keys):
    net = site(in_service=False)
    lossless_battery(net, 1.0, 2.0)

    def rows(model):
        model.full = pyo.Constraint(expr=model.energy_mwh["storage", 0, 1] >= 1.8)
        model.gives = pyo.Constraint(expr=model.p_mw["storage", 0, 2] == -0.6)

    result = plan(rows, net, **keys)
    assert column(result, "res_storage.soc_percent")[1:3] == pytest.approx([90, 60], abs=0.02)


def test_the_power_is_that_of_the_result_table_behind_a_lossy_converter():
    net = site(in_service=False)
    ems.create_pv(net, 0, 1.0, loss_idle_mw=0.02, loss_rated_mw=0.05)

    def cap(model):
        model.cap = pyo.Constraint(model.steps, rule=lambda m, t: m.p_mw["sgen", 0, t] <= 0.5)

    assert column(plan(cap, net, opf_steps=2), "res_sgen.p_mw") == close([0.5] * 4)


def test_one_of_two_identical_engines():
    net = site(min_p_mw=0.1)
    engine(net, 2.0, 100, min_p_mw=0.1)

    def first_is_off(model):
        model.off = pyo.Constraint(model.steps, rule=lambda m, t: m.committed["gen", 0, t] == 0)

    result = plan(first_is_off, net)
    assert result["res_gen.p_mw"].sum().tolist() == close([0, 4])


def test_a_row_that_cannot_hold_is_relaxed_and_named_and_no_load_is_shed(keys):
    net = site()
    net.ext_grid["max_p_mw"] = 0.25
    result = plan(fuel_quota, net, **keys)
    assert result.summary["shed_mwh"] == 0
    assert result["res_gen.p_mw"][0].sum() == close(3)
    assert result.steps.status.iloc[0] == "relaxed"
    assert result.steps.message.iloc[0] == 'your constraint "quota" is broken by 1'


def test_rows_on_the_commitment_and_on_later_steps_are_named_in_their_steps(keys):
    def impossible(model):
        model.twice = pyo.Constraint([1], rule=lambda m, t: m.committed["gen", 0, t] >= 2)
        model.too_much = pyo.Constraint([3], rule=lambda m, t: m.p_mw["gen", 0, t] >= 2.5)

    assert plan(impossible, **keys).steps.message.tolist() == [
        "",
        'your constraint "twice[1]" is broken by 1',
        "",
        'your constraint "too_much[3]" is broken by 0.5',
    ]


def test_a_quota_holds_with_the_losses_of_an_island():
    net = feeder(2, utility=False, km=20.0)
    pp.create_load(net, 1, 0.0)
    engine(net, 2.0, 100)
    engine(net, 2.0, 300, min_p_mw=0.05, no_load=50)
    result = plan(fuel_quota, net, network_model="unbalanced", opf_steps=2)
    assert result.summary["loss_mwh"] > 0.05
    assert result["res_gen.p_mw"][0].sum() == close(2)
    assert set(result.steps.status) == {"optimal"}


def test_a_row_that_only_the_bounds_of_ones_own_variable_break_is_named(keys):
    def impossible(model):
        model.x = pyo.Var(bounds=(0, 1))
        model.row = pyo.Constraint(expr=model.x >= 2)

    assert plan(impossible, **keys).steps.message.iloc[0] == 'your constraint "row" is broken by 1'


def behind_a_full_line():
    """The line carries 1 MW from the utility at 100. Behind it are a diesel at 200 and a spare at 400."""
    net = feeder(2, km=0.05)
    net.ext_grid["buy_eur_per_mwh"] = 100.0
    net.line["max_i_ka"] = 1 / (10 * net.ext_grid.vm_pu[0] * np.sqrt(3))
    pp.create_load(net, 1, 0.0)
    engine(net, 1.0, 200, bus=1)
    engine(net, 1.0, 400, bus=1, min_p_mw=0.1, committed=False)
    return net


@pytest.mark.parametrize("run", [ems.schedule, simulate])
def test_a_spare_engine_is_started_to_keep_a_row_behind_a_full_line_and_only_for_its_steps(run):
    def early_cap(model):
        early = [t for t in model.steps if model.time[t].hour < 2]
        model.cap = pyo.Constraint(early, rule=lambda m, t: m.p_mw["gen", 0, t] <= 0.1)

    series = profiles(load_0_p_mw=[1.4] * 3)
    result = run(behind_a_full_line(), series, hourly(3, network_model="unbalanced"), constraints=early_cap)
    assert set(result.steps.status) == {"optimal"}
    assert column(result, "res_gen.p_mw", 1) == pytest.approx([0.3, 0.3, 0], abs=1e-3)


def test_and_to_keep_a_quota_there():
    def quota(model):
        model.quota = pyo.Constraint(expr=diesel_mwh(model) <= 0.1)

    result = plan(quota, behind_a_full_line(), profiles(load_0_p_mw=[1.4] * 3), network_model="unbalanced")
    assert set(result.steps.status) == {"optimal"}
    assert result["res_gen.p_mw"].sum().tolist() == pytest.approx([0.1, 1.1], abs=2e-3)


def quiet_hours(model):
    night = [t for t in model.steps if model.time[t].hour in (1, 2)]
    model.quiet = pyo.Constraint(night, rule=lambda m, t: m.committed["gen", 0, t] == 0)
    model.cap = pyo.Constraint(night, rule=lambda m, t: m.p_mw["ext_grid", 0, t] <= 5)


@pytest.mark.parametrize("mip_gap", [0.0, 0.005])
def test_rows_that_change_from_plan_to_plan(keys, mip_gap):
    result = simulate(site(), FOUR_HOURS, hourly(3, **keys, mip_gap=mip_gap), constraints=quiet_hours)
    assert column(result, "res_gen.p_mw") == close([1, 0, 0, 1])


def test_the_controller_keeps_them_and_says_when_a_saved_net_has_lost_them():
    net = site()
    ems.EMSControl(net, FOUR_HOURS, hourly(3), constraints=quiet_hours)
    run_control(net, run=ems.runpp_3ph)
    twin = copy.deepcopy(net)
    with pytest.warns(ems.InputWarning, match="constraints are a function"):
        loaded = pp.from_json_string(pp.to_json(net))
    with pytest.raises(ems.InputError, match="set the controller's constraints"):
        run_control(loaded, run=ems.runpp_3ph)
    loaded.controller.object[0].constraints = quiet_hours
    for one in (net, twin, loaded):
        run_control(one, run=ems.runpp_3ph)
        assert one.controller.object[0].steps.cost_eur.tolist() == close([100, 300])


def test_compare_passes_them_on_and_says_that_the_rules_do_not_keep_them():
    with pytest.warns(ems.InputWarning, match='"load_following" makes no plan'):
        table = ems.compare(site(), FOUR_HOURS, hourly(3), constraints=quiet_hours, progress=False)
    assert table.cost_eur.tolist() == close([400, 400, 800])


@pytest.mark.parametrize("objective", ["sum", "l2", "priority"])
@pytest.mark.parametrize("members", [2, 9])
def test_in_a_community(objective, members):
    net = community([1.0] * members, buy_eur_per_mwh=300.0)
    engine(net, 1.0, 100, bus=1, committable=False)
    result = plan(fuel_quota, net, community={"objective": objective})
    assert result["res_gen.p_mw"][0].sum() == close(2)


def refused(model):
    p = model.p_mw["gen", 0, 0]
    model.x = pyo.Var([0, 1])
    model.unset = pyo.Param(mutable=True)
    return {
        '"row" is not linear': lambda: pyo.Constraint(expr=p**2 <= 1),
        '"row\\[1\\]" is not linear': lambda: pyo.Constraint([1], rule=lambda m, t: p * m.x[t] <= 1),
        'row" is not': lambda: pyo.Constraint(expr=pyo.sqrt(p) <= 1),
        '"row" cannot be worked out': lambda: pyo.Constraint(expr=p <= model.unset),
        '"row" has a coefficient': lambda: pyo.Constraint(expr=p + model.x[0] * np.inf <= 1),
        '"row" is an objective': lambda: pyo.Objective(expr=p),
        '"row" is a SOSConstraint': lambda: pyo.SOSConstraint(var=model.x, sos=1),
        "model.row is a bare relation": lambda: p <= 1,
        "there is no model.p_mw\\['gen', 7, 0\\].*ext_grid 0, gen 0": lambda: model.p_mw["gen", 7, 0],
        "model.row is a list": lambda: [pyo.Constraint(expr=p <= 1)],
        "model.row is a dict": lambda: {0: [pyo.Constraint(expr=p <= 1)]},
        "model.row is a generator": lambda: (pyo.Constraint(expr=p <= most) for most in (1, 2)),
        "model.p_mw\\['gen', 0, 0\\] was given a value": lambda: model.p_mw.__setitem__(("gen", 0, 0), 0.3),
        "model.p_mw\\[gen,0,0\\] was given a value": lambda: p.set_value(0.3),
        "there is no model.energy_mwh": lambda: model.energy_mwh["gen", 0, 0],
    }


def messages():
    model = pyo.ConcreteModel()
    model.p_mw = pyo.Var([("gen", 0, 0)])
    return list(refused(model))


@pytest.mark.parametrize("message", messages())
def test_what_cannot_be_honoured_is_refused_by_name(message):
    with pytest.raises(ems.InputError, match=message):
        plan(lambda model: setattr(model, "row", refused(model)[message]()))


def yields(model):
    yield pyo.Constraint(expr=diesel_mwh(model) <= 2)


def list_in_a_block(model):
    model.inner = pyo.Block()
    model.inner.rows = [pyo.Constraint(expr=diesel_mwh(model) <= 2)]


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("quota", "got a str"),
        (yields, "has a yield"),
        (list_in_a_block, "model.inner.rows is a list"),
        (lambda model: [pyo.Constraint(expr=diesel_mwh(model) <= 2)], "returned a constraint"),
        (lambda: None, "Make it f\\(model\\)"),
        (lambda model: diesel_mwh(model) <= 2, "returned a constraint"),
        (lambda model: setattr(model, "extra_cost", diesel_mwh(model)), 'Did you mean "extra_cost_eur"'),
        (
            lambda model: setattr(model, "extra_cost_eur", diesel_mwh(model) ** 2),
            '"extra_cost_eur" is not linear',
        ),
    ],
)
def test_a_function_that_would_have_no_effect_is_refused(constraints, message):
    with pytest.raises(ems.InputError, match=message):
        plan(constraints)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_an_extra_cost_with_no_least_value_is_refused_by_its_variable(domain):
    def wrong_way_round(model):
        model.peak = pyo.Var(within=domain)
        model.fee = pyo.Var(bounds=(0, None))
        model.top = pyo.Constraint(model.steps, rule=lambda m, t: m.peak <= m.p_mw["gen", 0, t])
        model.extra_cost_eur = 900 * model.peak + model.fee

    with pytest.raises(ems.InputError, match=r'nothing limits "peak"\.'):
        plan(wrong_way_round)


def test_one_that_only_a_row_limits_is_not():
    def taxed(model):
        model.mwh = pyo.Var()
        model.burnt = pyo.Constraint(expr=diesel_mwh(model) == model.mwh)
        model.extra_cost_eur = 250 * model.mwh

    assert plan(taxed).summary["cost_eur"] == close(1200)


def test_a_run_without_them_states_no_block(monkeypatch):
    monkeypatch.setattr(own_constraints, "state_own_rows", None)
    assert plan(None).summary["cost_eur"] == close(400)


@settings(max_examples=12)
@given(seed=st.integers(0, 10_000), name=st.sampled_from(list(PLANS)))
def test_random_rows_hold_and_cost_what_an_lp_of_their_own_does(seed, name):
    from scipy.optimize import linprog

    random = np.random.default_rng(seed)
    matrix = random.uniform(-1, 1, (3, 4)) * 10.0 ** random.integers(-3, 4, (3, 1))
    limit = matrix @ random.uniform(0.2, 0.8, 4)

    def rows(model):
        model.rows = pyo.ConstraintList()
        for row, most in zip(matrix, limit, strict=True):
            model.rows.add(sum(row[t] * model.p_mw["gen", 0, t] for t in model.steps) <= most)

    net = site()
    net.ext_grid["min_p_mw"] = 0.0
    result = plan(rows, net, **PLANS[name])
    output_mw = result["res_gen.p_mw"][0].to_numpy()
    assert (matrix @ output_mw - limit <= 1e-5 * np.abs(matrix).max(axis=1)).all()
    least_eur = 1200 + linprog([-200] * 4, matrix, limit, bounds=(0, 1)).fun
    assert result.summary["cost_eur"] == pytest.approx(least_eur, abs=0.1)


def by_highs(file):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(file)) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


def by_glpk(file):
    found = file.with_suffix(".txt")
    form = "--lp" if file.suffix == ".lp" else "--freemps"
    subprocess.run([find_glpsol(), form, str(file), "--output", str(found)], check=True, capture_output=True)
    text = found.read_text()
    assert re.search(r"Status: +(INTEGER )?OPTIMAL", text)
    return float(re.search(r"Objective: .*= (\S+)", text)[1])


@pytest.mark.parametrize("solve", [by_highs, by_glpk])
@pytest.mark.parametrize("name", ["plan.lp", "plan.mps"])
class TestExport:
    def test_the_quota(self, name, solve, tmp_path):
        ems.schedule(site(), FOUR_HOURS, hourly(4), constraints=fuel_quota, export=tmp_path / name)
        assert solve(tmp_path / name) == pytest.approx(800, abs=0.01)
        text = (tmp_path / name).read_text()
        assert all(word in text for word in ("power_balance(3,0)", "own.quota", "Unit 1 is gen 0"))

    def test_rows_with_no_terms_or_tiny_ones(self, name, solve, tmp_path):
        """Nothing is committable, so the row that asks for a grid-forming unit has no variable."""

        def tiny_quota(model):
            model.quota = pyo.Constraint(expr=1e-10 * diesel_mwh(model) <= 2e-10)

        net = site(committable=False)
        ems.schedule(net, FOUR_HOURS, hourly(4), constraints=tiny_quota, export=tmp_path / name)
        assert solve(tmp_path / name) == pytest.approx(800, abs=0.01)

    def test_starts_storage_a_demand_charge_and_shed_load(self, name, solve, tmp_path):
        net = site(min_p_mw=0.5, no_load=20, start_up_cost_eur=40.0, committed=False, min_up_time_h=2.0)
        net.ext_grid[["max_p_mw", "peak_eur_per_mw", "peak_base_mw"]] = 0.5, 70.0, 0.1
        net.load["shed_eur_per_mwh"] = 1000.0
        ems.create_battery(net, 0, 0.2, 0.5, wear_eur_per_mwh=5.0)
        series = profiles(load_0_p_mw=[0.1, 3.0, 1.0, 0.2])
        result = ems.schedule(net, series, hourly(4), export=str(tmp_path / name))
        assert result.summary["shed_mwh"] == close(0.3)
        assert solve(tmp_path / name) == pytest.approx(result.summary["cost_eur"], abs=0.01)


def test_an_export_needs_a_known_suffix(tmp_path):
    with pytest.raises(ems.InputError, match="no LP or MPS file"):
        ems.schedule(site(), FOUR_HOURS, hourly(4), export=tmp_path / "plan.txt")
