"""Rules that are called with templates, against Pyomo calling the same rules index by index."""

import math

import numpy as np
import pyomo.core as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_microgrid_ems as ems
from networks.microgrid_community.build import build_net
from pp_microgrid_ems.algebra import templates
from pp_microgrid_ems.algebra.modelling import (
    constraint,
    expression,
    new_model,
    parameter,
    total,
    total_over,
    variable,
)
from pp_microgrid_ems.algebra.program import Instance, Program
from pp_microgrid_ems.algebra.templates import Groups, Lookup

STEPS = range(4)


def stated(random, with_templates):
    """One model with branches, look-ups, groups and sums, by either kind of component."""
    units = np.sort(random.choice(200, 120, replace=False)).tolist()
    weight = random.choice([0.0, 0.5, 2.0], 200).tolist()
    size = random.uniform(1, 2, 200).tolist()
    partners = [random.choice(units, random.integers(3)).tolist() for _ in range(200)]
    model = new_model("random")

    def bounds(m, t, u):
        return (None, m.p[t, u]) if weight[u] > 1 else (-size[u], 3 * m.p[t, u])

    def power(m, t, u):
        return m.x[t, u] / m.p[t, u] if weight[u] else total(m.x[t, k] for k in partners[u]) + size[u]

    def limit(m, t, u):
        before = m.power[t - 1, u] if t else 1 - size[u]
        if weight[u] == 0.5:
            return m.x[t, u] ** 2 / size[u] == before
        return weight[u] * m.x[t, u] - before + m.p[t, u] >= -size[u] * (t + 1) / 2

    if with_templates:
        weight, size, partners = Lookup(weight), Lookup(size), Groups(partners)
        model.p = parameter(STEPS, units)
        model.x = variable(STEPS, units, bounds=bounds)
        model.power = expression(STEPS, units, rule=power)
        model.limit = constraint(STEPS, units, rule=limit)
        cost = total_over(units, lambda u: weight[u] * model.power[1, u] + 3)
    else:
        model.p = pyo.Param(STEPS, units, mutable=True, initialize=0.0)
        model.x = pyo.Var(STEPS, units, bounds=bounds)
        model.power = pyo.Expression(STEPS, units, rule=power)
        model.limit = pyo.Constraint(STEPS, units, rule=limit)
        cost = sum(weight[u] * model.power[1, u] + 3 for u in units)
    model.cost = pyo.Objective(expr=model.p[0, units[0]] * cost)
    return model


@settings(max_examples=10)
@given(seed=st.integers(0, 2**32 - 1))
def test_rows_bounds_and_outputs_are_what_pyomo_evaluates(seed):
    program = Program(stated(np.random.default_rng(seed), with_templates=True))
    plain = stated(np.random.default_rng(seed), with_templates=False)
    instance = Instance(program)
    for name, values in zip("xp", np.random.default_rng(seed).uniform(0.5, 1.5, (2, 4, 120)), strict=True):
        instance[name] = values
        for member, value in zip(plain.component(name).values(), values.ravel().tolist(), strict=True):
            if name == "p":
                member.set_value(value)
            else:
                member.set_value(value, skip_validation=True)

    limits = list(plain.limit.values())
    excess = [pyo.value(row.expr.args[0] - row.expr.args[1]) for row in limits]
    assert program.rows(instance.values)[0] == pytest.approx([*excess, pyo.value(plain.cost)], abs=1e-11)
    assert program.is_equation.tolist() == [row.equality for row in limits]
    assert program.constraints.keys == [("limit", index) for index in plain.limit]
    assert instance["power"].ravel() == pytest.approx([pyo.value(one) for one in plain.power.values()])
    lower, upper = instance.bounds()
    assert lower[0] == pytest.approx([-math.inf if x.lb is None else x.lb for x in plain.x.values()])
    assert upper[0] == pytest.approx([x.ub for x in plain.x.values()])


def fifty():
    model = new_model("fifty")
    model.x = variable(range(0, 100, 2), bounds=lambda m, i: (0, i))
    return model


def test_a_rule_that_cannot_take_templates_is_called_for_each_index():
    model = fifty()
    model.other = pyo.Param(range(0, 100, 2), initialize=lambda m, i: 10.0 * i)
    roots = {i: math.sqrt(i) for i in range(100)}
    model.by_dict = constraint(range(0, 100, 2), rule=lambda m, i: m.x[i] <= roots[i])
    model.by_param = constraint(range(0, 100, 2), rule=lambda m, i: m.x[i] <= m.other[i])
    instance = Instance(Program(model))
    assert instance.slack("by_dict") == pytest.approx(np.sqrt(range(0, 100, 2)))
    assert instance.slack("by_param") == pytest.approx(range(0, 1000, 20))


@pytest.mark.parametrize("shift", [-2, 1, 2])
def test_an_index_that_does_not_exist_is_an_error(shift):
    model = fifty()
    model.limit = constraint(range(0, 100, 2), rule=lambda m, i: m.x[i + shift] <= 1)
    with pytest.raises(KeyError, match="is not valid"):
        Program(model)


def test_a_member_that_was_changed_keeps_its_own_bounds_and_value():
    model = fifty()
    model.x[4].setub(3)
    model.x[6].value = 5
    instance = Instance(Program(model))
    assert instance.bounds()[1][0, :4].tolist() == [0, 2, 3, 6]
    assert instance["x"][:4].tolist() == [0, 0, 0, 5]


def test_a_slice_has_all_members():
    model = new_model("sliced")
    model.x = variable(STEPS, range(50))
    assert len(list(model.x[1, :])) == 50
    assert len(list(model.x.values())) == 200


def test_a_product_of_two_sums_is_refused():
    model = fifty()
    whole = total_over(range(0, 100, 2), lambda i: model.x[i])
    model.cost = pyo.Objective(expr=whole * whole)
    with pytest.raises(TypeError, match="total_over"):
        Program(model)


@pytest.mark.parametrize("sizes", [[2] * 40, [50], [50, 3, 3, 40]])
def test_a_rule_may_sum_over_groups_of_any_size(sizes):
    members = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    groups = Groups(group.tolist() for group in members)
    model = new_model("groups")
    model.x = variable(range(40), range(sum(sizes)))
    model.limit = constraint(
        range(40), range(len(sizes)), rule=lambda m, t, k: total_over(groups[k], lambda u: m.x[t, u]) <= 0
    )
    instance = Instance(Program(model))
    instance["x"] = x = np.random.default_rng(0).uniform(size=(40, sum(sizes)))
    wanted = np.column_stack([x[:, group].sum(axis=1) for group in members])
    assert instance.program.rows(instance.values)[0, :-1] == pytest.approx(wanted.ravel())


def first_step(members, monkeypatch):
    """The members' bills, together and alone, and how many members of variables Pyomo has created."""
    created = []
    compile_model = Program.__init__

    def counting(program, model):
        compile_model(program, model)
        if model.name == "unit_commitment":
            created.append(sum(len(one._data) for one in model.component_objects(pyo.Var)))

    _, profiles, case_settings = ems.load_case("microgrid_community")
    case_settings.network_model = "copper_plate"
    times = {"start": "2016-06-06 10:00", "end": "2016-06-06 10:15"}
    with monkeypatch.context() as patch:
        patch.setattr(Program, "__init__", counting)
        result = ems.simulate(build_net(members), profiles, case_settings, **times, progress=False)
    return [result[f"res_member.{bill}"].to_numpy().sum() for bill in ("cost_eur", "alone_cost_eur")], created


def test_a_larger_community_needs_no_more_pyomo_objects_and_costs_the_same_without_templates(monkeypatch):
    bills_eur, (together, alone) = first_step(40, monkeypatch)
    assert first_step(60, monkeypatch)[1][0] == together
    monkeypatch.setattr(templates, "FEWEST_INDICES", math.inf)
    plain_eur, (plain_together, plain_alone) = first_step(40, monkeypatch)
    assert plain_together > 10 * together
    assert plain_alone > 5 * alone
    assert bills_eur == pytest.approx(plain_eur, rel=1e-6)
