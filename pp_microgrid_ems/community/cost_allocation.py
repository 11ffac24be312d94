"""The objectives in which it matters who pays: the l2 distance to the utopia point, and priority levels."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, new_block, parameter, total
from ..devices.utility import bill_eur_per_h
from ..model.dispatch import Dispatch
from ..model.extension import SolvedCommitment
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..problems.unit_output import without_directions
from ..solvers.failure import SolveError
from ..solvers.linear import LinearProblem, LinearSolution
from ..solvers.milp import Solve
from ..solvers.one_way import OneWay
from .allocation_search import AllocationSearch
from .exchange import Exchanges
from .members import ACTIVE, Commodity, Members

# The rows that tie a member to the others, by the beginning of their names.
_JOINT = (
    "power_balance",
    "grid_forming",
    "reserve",
    "support",
    "ride_through",
    "frequency",
    "scenarios",
    "reactive.balance",
    "allocation.p.local_balance",
    "allocation.q.local_balance",
    "allocation.shared_cost",
    "allocation.bill",
    "allocation.level_cost",
)
_TRADES = "utility_buy", "utility_sell", "local_buy", "local_sell"
_ROUNDING = 1e-9


class CostAllocation:
    """It starts from the plan of least total cost, and relaxes no constraint further than that plan does.

    A member that bought and sold in one step would pass the utility's energy on as local. That, and
    a battery that burns energy to make room for a seller, is ruled out by fixing directions.
    """

    def __init__(self, dispatch: Dispatch, block: Any, members: Members, exchanges: Exchanges) -> None:
        self._dispatch = dispatch
        self._members = members
        self._exchanges = exchanges
        self._accounts = range(len(members) + 1)
        trades = [self._add_trade(new_block(block, c.symbol), c) for c in members.commodities]
        self._add_bills(block, trades)

    def _add_trade(self, block: Any, commodity: Commodity) -> tuple[list[Expr], Expr]:
        """Returns what each account pays for the commodity, and what the utility gets of that."""
        dispatch = self._dispatch
        accounts = self._accounts
        steps = dispatch.steps
        for name in _TRADES:
            block.add_component(f"{name}_{commodity.power}", pyo.Var(steps, accounts, bounds=(0, None)))
        utility_buy, utility_sell, local_buy, local_sell = block.component_objects(pyo.Var)
        block.per_most = parameter(steps, accounts, range(2))
        block.prices = parameter(steps, range(4))

        def bought(t: int, a: int) -> Expr:
            return utility_buy[t, a] + local_buy[t, a]

        def sold(t: int, a: int) -> Expr:
            return utility_sell[t, a] + local_sell[t, a]

        @block.Constraint(steps, accounts)
        def split(b: Any, t: int, a: int) -> Expr:
            return bought(t, a) - sold(t, a) == self._exchanges.exchange(commodity, t, a)

        @block.Constraint(steps, accounts)
        def hull(b: Any, t: int, a: int) -> Expr:
            return b.per_most[t, a, 0] * bought(t, a) + b.per_most[t, a, 1] * sold(t, a) <= 1

        @block.Constraint(steps)
        def local_balance(b: Any, t: int) -> Expr:
            return total(local_buy[t, a] - local_sell[t, a] for a in accounts) == 0

        def bill_eur(a: int, first_price: int, buy: Any, sell: Any) -> Expr:
            def eur_per_h(t: int) -> Expr:
                buy_price = block.prices[t, first_price]
                sell_price = block.prices[t, first_price + 1]
                return bill_eur_per_h(buy_price, sell_price, buy[t, a], sell[t, a])

            return total(dispatch.hours(t) * eur_per_h(t) for t in steps)

        utility_eur = [bill_eur(a, 0, utility_buy, utility_sell) for a in accounts]
        paid_eur = [utility_eur[a] + bill_eur(a, 2, local_buy, local_sell) for a in accounts]
        return paid_eur, total(utility_eur)

    def _add_bills(self, block: Any, trades: list[tuple[list[Expr], Expr]]) -> None:
        """Shares of the demand charge and of common costs are fixed, since their rules are not linear."""
        dispatch = self._dispatch
        members = self._members
        last = dispatch.steps[-1:]
        people = range(len(members))
        levels = range(members.level.max() + 1)
        block.own_eur = pyo.Var(last, self._accounts)
        block.shared_eur = pyo.Var(last)
        block.bill_eur = pyo.Var(last, people)
        block.level_eur = pyo.Var(last, levels)
        block.share = parameter(people)

        @block.Constraint(last, self._accounts)
        def own_cost(b: Any, t: int, a: int) -> Expr:
            trade_eur = total(paid_eur[a] for paid_eur, _ in trades)
            return b.own_eur[t, a] == dispatch.cost_eur(members.units_of[a]) + trade_eur

        @block.Constraint(last)
        def shared_cost(b: Any, t: int) -> Expr:
            energy_eur = total(utility_eur for _, utility_eur in trades)
            beyond_energy_eur = dispatch.cost_eur([*members.ties.tolist(), None]) - energy_eur
            return b.shared_eur[t] == b.own_eur[t, len(members)] + beyond_energy_eur

        @block.Constraint(last, people)
        def bill(b: Any, t: int, i: int) -> Expr:
            return b.bill_eur[t, i] == b.own_eur[t, i] + b.share[i] * b.shared_eur[t]

        @block.Constraint(last, levels)
        def level_cost(b: Any, t: int, k: int) -> Expr:
            on_level = np.flatnonzero(members.level == k).tolist()
            return b.level_eur[t, k] == total(b.bill_eur[t, i] for i in on_level)

    def fill(self, limits: OperatingLimits, state: State) -> None:
        members = self._members
        instance = self._dispatch.instance
        need_mw = members.totals(limits.demand_mw, members.of_demand)[:, :-1].max(axis=0)
        size_mw = np.maximum(need_mw, state.carried[Members.NAME]["highest_purchase_mw"]).clip(_ROUNDING)
        instance["allocation.share"] = size_mw / size_mw.sum()
        for commodity in members.commodities:
            utility_prices = members.utility_prices(limits, commodity)
            local_prices = members.local_prices(limits, commodity)
            prices = np.column_stack([*utility_prices, *local_prices])
            instance.update({"prices": prices, "per_most": 0.0}, f"allocation.{commodity.symbol}")

    def set_aside(self, problem: LinearProblem) -> LinearProblem:
        """Who pays does not bear on the plan of least total cost."""
        program = self._dispatch.instance.program
        rows = program.constraints.named("allocation.")
        columns = program.variables.named("allocation.")
        return problem.without_rows(np.flatnonzero(rows)).without_columns(np.flatnonzero(columns))

    def solve(self, solved: SolvedCommitment) -> LinearSolution:
        """From the plan of least total cost to the one that the objective asks for."""
        program = self._dispatch.instance.program
        problem = self._within_reach(solved)
        # `_within_reach` has given the trades their values in that plan.
        x = solved.x.copy()
        count = len(program.variables)
        x[:count] = self._dispatch.instance.point[0] / problem.column_unit[:count]
        problem = self._by_trades(problem.relaxed_as_at(x))
        if solved.milp.is_large and not problem.is_integer.any():
            problem = without_directions(problem, program)

        search = AllocationSearch(solved, self._one_way(solved), self._by_trades(solved.problem).cost, x)
        try:
            if self._members.settings.objective == "l2":
                utopia = self._utopia(problem, partial(search.solve, name="utopia"))
                search.nearest_to(utopia, problem, program.symbols["allocation.bill_eur"][0])
            else:
                search.level_by_level(problem, program.symbols["allocation.level_eur"][0])
        except SolveError:
            if time.monotonic() < solved.deadline:
                raise
        timed_out = search.timed_out or time.monotonic() >= solved.deadline
        return replace(problem.solution(search.x), timed_out=timed_out)

    def _within_reach(self, solved: SolvedCommitment) -> LinearProblem:
        """With each account held to the convex hull of what it could buy or sell, and no preferences."""
        instance = self._dispatch.instance
        negligible_mw = solved.problem.scales.negligible_mw
        most_by_trade: dict[str, np.ndarray] = {}
        for commodity in self._members.commodities:
            exchange = instance[f"exchange_{commodity.power}"]
            more, less = self._flexibility(commodity)
            most_bought = (exchange + more).clip(0)
            most_sold = (less - exchange).clip(0)

            utility_buy, utility_sell, local_buy, local_sell = _trades(commodity)
            instance[utility_buy] = exchange.clip(0)
            instance[utility_sell] = (-exchange).clip(0)
            instance[local_buy] = 0
            instance[local_sell] = 0
            most_by_trade |= {
                utility_buy: most_bought,
                utility_sell: most_sold,
                local_buy: most_bought,
                local_sell: most_sold,
            }
            most = np.stack([most_bought, most_sold], axis=-1)
            is_two_way = (most > negligible_mw).all(axis=-1, keepdims=True)
            per_most = np.divide(1, most, out=np.zeros_like(most), where=is_two_way)
            instance[f"allocation.{commodity.symbol}.per_most"] = per_most
        instance["preference_eur_per_mwh"] = 0.0
        problem = replace(solved.restate(), is_integer=solved.problem.is_integer)
        for name, most in most_by_trade.items():
            columns = instance.program.symbols[name]
            # Larger bounds follow from the hull, or from the devices' limits.
            upper = np.where(most > negligible_mw, np.inf, most)
            problem.upper[columns] = upper / problem.column_unit[columns]
        return problem

    def _flexibility(self, commodity: Commodity) -> tuple[np.ndarray, np.ndarray]:
        """How much more, and how much less, each account could draw than it does in the plan."""
        instance = self._dispatch.instance
        members = self._members
        units = members.units
        if commodity is ACTIVE:
            power = instance["output_mw"]
            low = instance["lowest_mw"]
            high = instance["highest_mw"]
        else:
            power = instance["q_mvar"]
            low = instance["reactive.min_mvar"] * instance["available"]
            high = instance["reactive.max_mvar"] * instance["available"]
        # At the terminals, a converter's losses may extend the range.
        has_losses = units.idle_loss_mw + units.loss_per_mva2 > 0
        stretch = ~units.is_utility * np.where(has_losses, 2, 1)
        up = (np.maximum(high, 0) - power) * stretch
        down = (power - np.minimum(low, 0)) * stretch
        draws = units.injects < 0
        more = members.totals(np.where(draws, up, down), members.of_unit)
        less = members.totals(np.where(draws, down, up), members.of_unit)
        return more, less

    def _by_trades(self, problem: LinearProblem) -> LinearProblem:
        """The trades take the place of the community's purchases, and bear their cost."""
        program = self._dispatch.instance.program
        cost = problem.cost.copy()
        for commodity in self._members.commodities:
            bought = program.symbols[self._exchanges.bought(commodity).name]
            utility_buy, _, local_buy, _ = _trades(commodity)
            cost[program.symbols[utility_buy]] = cost[bought]
            cost[program.symbols[local_buy]] = cost[bought]
            rows = program.constraints.numbers[f"community.{commodity.symbol}.purchase"]
            problem = problem.without_rows(rows).without_columns(bought)
        return replace(problem, cost=cost)

    def _one_way(self, solved: SolvedCommitment) -> OneWay:
        dispatch = self._dispatch
        symbols = dispatch.instance.program.symbols
        unit_of_piece = np.array([unit for unit, pieces in enumerate(dispatch.pieces) for _ in pieces], int)
        matters = solved.overlap_matters() & ~dispatch.units.is_utility[unit_of_piece]
        # Pairs of columns with the same key share one direction.
        by_unit = np.arange(solved.limits.steps)[:, None] * len(dispatch.units) + unit_of_piece
        pairs = [(symbols["forward_mw"][matters], symbols["backward_mw"][matters], by_unit[matters])]
        for commodity in self._members.commodities:
            utility_buy, utility_sell, local_buy, local_sell = (symbols[name] for name in _trades(commodity))
            # An account has one direction in a step, and so has the community towards the utility.
            by_account = -1 - utility_buy
            by_step = -1 - np.broadcast_to(local_buy[:, :1], local_buy.shape)
            pairs += [
                (utility_buy, utility_sell, by_account),
                (local_buy, local_sell, by_account),
                (utility_buy, utility_sell, by_step),
            ]
        forward, backward, keys = (np.concatenate(part, axis=None) for part in zip(*pairs, strict=True))
        _, groups = np.unique(keys, return_inverse=True)
        is_hull = dispatch.instance.program.constraints.named("allocation.p.hull", "allocation.q.hull")
        return OneWay(forward, backward, groups, np.flatnonzero(is_hull), _ROUNDING)

    def _utopia(self, problem: LinearProblem, solve: Solve) -> np.ndarray:
        """Each member's least cost if it could trade all it likes at local prices, and shared nothing."""
        program = self._dispatch.instance.program
        members = self._members
        is_joint = program.constraints.named(*_JOINT)
        for name, rows in program.constraints.numbers.items():
            if name.startswith(("community.min_", "community.max_", "community.rating")):
                for row in rows.ravel():
                    _, (_, meter, *_) = program.constraints.keys[row]
                    # The meters of groups come after those of the members.
                    is_joint[row] = meter >= len(members)
        own = program.symbols["allocation.own_eur"][0, :-1]
        unread = program.variables.named(
            "allocation.shared_eur", "allocation.bill_eur", "allocation.level_eur"
        )
        # Rows that another extension has appended are about the whole too.
        joint = np.append(np.flatnonzero(is_joint), np.arange(len(is_joint), len(problem.row_lower)))
        apart = problem.minimizing(own).without_rows(joint).without_columns(np.flatnonzero(unread))
        return solve(apart).x[own]

    def local_trade(self) -> dict[str, np.ndarray]:
        """What each member buys or sells locally, (step, member)."""
        instance = self._dispatch.instance
        trade = {}
        for commodity in self._members.commodities:
            _, _, local_buy, local_sell = _trades(commodity)
            trade[commodity.symbol] = (instance[local_buy] + instance[local_sell])[:, :-1]
        return trade


def _trades(commodity: Commodity) -> list[str]:
    return [f"allocation.{commodity.symbol}.{name}_{commodity.power}" for name in _TRADES]
