"""The objectives in which it matters who pays: the l2 distance to the utopia point, and priority levels."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import Expr, new_block, parameter, total
from ..devices.utility import bill_eur_per_h
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..solvers.failure import InfeasibleError, SolveError
from ..solvers.interior import GAP, nearest
from ..solvers.linear import LinearProblem, LinearSolution
from ..solvers.milp import Milp, Solve
from ..solvers.one_way import OneWay
from ..solvers.relaxation import Basis
from .bills import HighestPurchase
from .exchange import Community
from .members import ACTIVE, Commodity, Members

if TYPE_CHECKING:
    from ..problems.dispatch_problem import DispatchProblem

# The rows that tie a member to the others, by the beginning of their names.
_JOINT = (
    *("power_balance", "grid_forming", "reserve", "support", "ride_through", "frequency", "scenarios"),
    *("reactive.balance", "bargain.p.local_balance", "bargain.q.local_balance"),
    *("bargain.shared_cost", "bargain.bill", "bargain.level_cost"),
)
_TRADES = "utility_buy", "utility_sell", "local_buy", "local_sell"
_ROUNDING = 1e-9
# A solve that only suggests directions needs no last digits, which take most of its time.
_GAP_OF_A_HINT = 1e-4
# An interior-point method needs some room below a level's bill, and a cost that keeps it from using that.
_ROOM_INSIDE = 1e-6
_WEIGHT_OF_HIGHER_LEVELS = 100.0


class CostAllocation:
    """It starts from the plan of least total cost, and gives way no more than that does.

    A member that bought and sold in one step would pass the utility's energy on as local. That, and
    a battery that burns energy to make room for a seller, is ruled out by fixing directions.
    """

    def __init__(self, model: DispatchProblem, block: Any, members: Members, community: Community) -> None:
        self._model = model
        self._members = members
        self._community = community
        self._accounts = range(len(members) + 1)
        self._add_bills(
            block,
            [
                self._add_trade(new_block(block, commodity.symbol), commodity)
                for commodity in members.commodities
            ],
        )

    def _add_trade(self, block: Any, commodity: Commodity) -> tuple[list[Expr], Expr]:
        """Returns what each account pays for the good, and what the utility gets of that."""
        dispatch = self._model.dispatch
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
            return bought(t, a) - sold(t, a) == self._community.exchange(commodity, t, a)

        @block.Constraint(steps, accounts)
        def hull(b: Any, t: int, a: int) -> Expr:
            return b.per_most[t, a, 0] * bought(t, a) + b.per_most[t, a, 1] * sold(t, a) <= 1

        block.local_balance = pyo.Constraint(
            steps, rule=lambda b, t: total(local_buy[t, a] - local_sell[t, a] for a in accounts) == 0
        )

        def bill_eur(a: int, first_price: int, buy: Any, sell: Any) -> Expr:
            return total(
                dispatch.hours(t)
                * bill_eur_per_h(
                    block.prices[t, first_price], block.prices[t, first_price + 1], buy[t, a], sell[t, a]
                )
                for t in steps
            )

        to_utility = [bill_eur(a, 0, utility_buy, utility_sell) for a in accounts]
        return [to_utility[a] + bill_eur(a, 2, local_buy, local_sell) for a in accounts], total(to_utility)

    def _add_bills(self, block: Any, trades: list[tuple[list[Expr], Expr]]) -> None:
        """Shares of the demand charge and of common costs are fixed, since their rules are not linear."""
        dispatch = self._model.dispatch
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
            return b.own_eur[t, a] == dispatch.cost_eur(members.units_of[a]) + total(
                paid[a] for paid, _ in trades
            )

        @block.Constraint(last)
        def shared_cost(b: Any, t: int) -> Expr:
            beyond_energy_eur = dispatch.cost_eur([*members.ties.tolist(), None]) - total(
                got for _, got in trades
            )
            return b.shared_eur[t] == b.own_eur[t, len(members)] + beyond_energy_eur

        block.bill = pyo.Constraint(
            last,
            people,
            rule=lambda b, t, i: b.bill_eur[t, i] == b.own_eur[t, i] + b.share[i] * b.shared_eur[t],
        )

        @block.Constraint(last, levels)
        def level_cost(b: Any, t: int, k: int) -> Expr:
            return b.level_eur[t, k] == total(
                b.bill_eur[t, i] for i in np.flatnonzero(members.level == k).tolist()
            )

    def fill(self, limits: OperatingLimits, state: State) -> None:
        members = self._members
        instance = self._model.instance
        need_mw = members.totals(limits.demand_mw, members.of_demand)[:, :-1].max(axis=0)
        size_mw = np.maximum(need_mw, state.tallies[HighestPurchase.NAME]).clip(_ROUNDING)
        instance["bargain.share"] = size_mw / size_mw.sum()
        for commodity in members.commodities:
            prices = np.column_stack(
                [*members.utility_prices(limits, commodity), *members.local_prices(limits, commodity)]
            )
            instance.update({"prices": prices, "per_most": 0.0}, f"bargain.{commodity.symbol}")

    def set_aside(self, problem: LinearProblem) -> LinearProblem:
        """Who pays does not bear on the plan of least total cost."""
        program = self._model.instance.program
        rows = program.constraints.named("bargain.")
        columns = program.variables.named("bargain.")
        return problem.without_rows(rows).without_columns(columns)

    def solve(
        self,
        limits: OperatingLimits,
        cheapest: LinearProblem,
        milp: Milp,
        bases: dict[str, Basis],
        deadline: float,
    ) -> bool:
        """Move the instance from the solution of `cheapest` to the bargain. Returns if time ran short."""
        instance = self._model.instance
        problem = self._within_reach(limits, cheapest)
        x = instance.point[0] / cheapest.column_unit
        timed_out = False
        problem = self._by_trades(milp.relaxed_as_at(problem, x))
        total_cost = self._by_trades(cheapest).cost
        if milp.is_wide and not problem.is_integer.any():
            problem = self._model.output.undirected(problem, instance.program)
        one_way = self._one_way(limits, problem)
        symbols = instance.program.symbols

        def solve(problem: LinearProblem, name: str = "bargain", gap: float = GAP) -> LinearSolution:
            nonlocal timed_out
            found = milp.solve_as_it_stands(problem, bases, name, deadline, gap)
            timed_out |= found.timed_out
            return found

        def best(own: LinearProblem, solve: Callable[..., LinearSolution]) -> np.ndarray:
            if milp.is_very_large and not own.is_integer.any():
                return one_way.improve(own, x, solve, solve(own, gap=_GAP_OF_A_HINT).x).x
            return one_way.minimize(own, x, solve).x

        try:
            if self._members.settings.objective == "l2":
                utopia = self._utopia(problem, partial(solve, name="utopia"))
                preferring = replace(problem.with_integers_at(x), cost=total_cost - problem.cost)
                x = best(
                    preferring,
                    partial(
                        nearest, columns=symbols["bargain.bill_eur"][0], target=utopia, deadline=deadline
                    ),
                )
            else:
                levels = symbols["bargain.level_eur"][0]
                # `x` is feasible, so only rounding can say that nothing is.
                with suppress(InfeasibleError):
                    for number, level in enumerate(levels):
                        own = _for_level(problem, levels, number, total_cost, milp.is_wide)
                        # A higher level's bill gets room anyway. The last solve must see the preferences.
                        solve_own = partial(solve, gap=GAP if level == levels[-1] else _ROOM_INSIDE / 4)
                        # Other directions seldom leave a higher level's bill as it is, and are dear to try.
                        is_settled = number and milp.is_wide
                        x = one_way.improve(own, x, solve_own, x).x if is_settled else best(own, solve_own)
                        problem = _at_most(problem, level, x, milp.is_wide)
        except SolveError:
            if time.monotonic() < deadline:
                raise
        instance.point[:] = x * problem.column_unit
        return timed_out or time.monotonic() >= deadline

    def _within_reach(self, limits: OperatingLimits, cheapest: LinearProblem) -> LinearProblem:
        """With each account held to the convex hull of what it could buy or sell, and no preferences."""
        instance = self._model.instance
        members = self._members
        units = self._members.units
        most: dict[str, np.ndarray] = {}
        for commodity in members.commodities:
            if commodity is ACTIVE:
                power = instance["output_mw"]
                low = instance["lowest_mw"]
                high = instance["highest_mw"]
            else:
                power = instance["q_mvar"]
                low = instance["reactive.min_mvar"] * instance["available"]
                high = instance["reactive.max_mvar"] * instance["available"]
            # At the terminals, a converter's losses may widen the range.
            stretch = ~units.is_utility * np.where(units.idle_loss_mw + units.loss_per_mva2 > 0, 2, 1)
            up = (np.maximum(high, 0) - power) * stretch
            down = (power - np.minimum(low, 0)) * stretch
            more, less = (
                members.totals(np.where(units.injects < 0, *ways), members.of_unit)
                for ways in ((up, down), (down, up))
            )
            exchange = instance[f"exchange_{commodity.power}"]
            names = _trades(commodity)
            instance.update(dict(zip(names, (exchange.clip(0), (-exchange).clip(0), 0, 0), strict=True)))
            ways = (exchange + more).clip(0), (less - exchange).clip(0)
            most |= dict(zip(names, 2 * ways, strict=True))
            ends = np.stack(ways, axis=-1)
            is_open = (ends > cheapest.scales.negligible_mw).all(axis=-1, keepdims=True)
            instance[f"bargain.{commodity.symbol}.per_most"] = np.divide(
                1, ends, out=np.zeros_like(ends), where=is_open
            )
        instance["preference_eur_per_mwh"] = 0.0
        problem = replace(LinearProblem.of(instance, cheapest.scales), is_integer=cheapest.is_integer)
        for name, values in most.items():
            columns = instance.program.symbols[name]
            # Larger bounds follow from the hull, or from the devices' limits.
            problem.upper[columns] = (
                np.where(values > cheapest.scales.negligible_mw, np.inf, values)
                / problem.column_unit[columns]
            )
        return problem

    def _by_trades(self, problem: LinearProblem) -> LinearProblem:
        """The trades take the place of the community's purchases, and bear their cost."""
        program = self._model.instance.program
        cost = problem.cost.copy()
        for commodity in self._members.commodities:
            bought = program.symbols[self._community.bought(commodity).name]
            for name in _trades(commodity)[::2]:
                cost[program.symbols[name]] = cost[bought]
            rows = program.constraints.numbers[f"community.{commodity.symbol}.purchase"]
            problem = problem.without_rows(rows).without_columns(bought)
        return replace(problem, cost=cost)

    def _one_way(self, limits: OperatingLimits, problem: LinearProblem) -> OneWay:
        model = self._model
        symbols = self._model.instance.program.symbols
        matters = (
            model.output.overlap_matters(limits) & ~self._members.units.is_utility[model.output.unit_of_piece]
        )
        units = np.arange(limits.steps)[:, None] * len(self._members.units) + model.output.unit_of_piece
        pairs = [(symbols["forward_mw"][matters], symbols["backward_mw"][matters], units[matters])]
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
        hull = model.instance.program.constraints.named("bargain.p.hull", "bargain.q.hull")
        return OneWay(forward, backward, np.unique(keys, return_inverse=True)[1], hull, _ROUNDING)

    def _utopia(self, problem: LinearProblem, solve: Solve) -> np.ndarray:
        """Each member's least cost if it could trade all it likes at local prices, and shared nothing."""
        program = self._model.instance.program
        members = self._members
        is_joint = program.constraints.named(*_JOINT)
        for name, rows in program.constraints.numbers.items():
            if name.startswith(("community.min_", "community.max_", "community.rating")):
                is_joint[rows.ravel()] = [
                    program.constraints.keys[row][1][1] >= len(members) for row in rows.ravel()
                ]
        own = program.symbols["bargain.own_eur"][0, :-1]
        unread = program.variables.named("bargain.shared_eur", "bargain.bill_eur", "bargain.level_eur")
        return solve(problem.minimizing(own).without_rows(is_joint).without_columns(unread)).x[own]

    def local_trade(self) -> dict[str, np.ndarray]:
        """What each member buys or sells locally, (step, member)."""
        instance = self._model.instance
        return {
            commodity.symbol: np.add(
                *(
                    instance[f"bargain.{commodity.symbol}.local_{way}_{commodity.power}"]
                    for way in ("buy", "sell")
                )
            )[:, :-1]
            for commodity in self._members.commodities
        }


def _trades(commodity: Commodity) -> list[str]:
    return [f"bargain.{commodity.symbol}.{name}_{commodity.power}" for name in _TRADES]


def _for_level(
    problem: LinearProblem, levels: np.ndarray, number: int, total_cost: np.ndarray, is_wide: bool
) -> LinearProblem:
    """With the others' bills settled, the last level may minimise the total, which has the preferences."""
    cost = total_cost if number == len(levels) - 1 else problem.minimizing(levels[[number]]).cost
    higher = problem.minimizing(levels[:number]).cost
    return replace(problem, cost=cost + is_wide * _WEIGHT_OF_HIGHER_LEVELS * higher, offset=0.0)


def _at_most(problem: LinearProblem, column: int, x: np.ndarray, is_wide: bool) -> LinearProblem:
    """A level keeps this bound even if a lower one improves on it: a tighter one stalls the last solves."""
    upper = problem.upper.copy()
    upper[column] = x[column] + (_ROOM_INSIDE if is_wide else _ROUNDING) * (1 + abs(x[column]))
    return replace(problem, upper=upper)
