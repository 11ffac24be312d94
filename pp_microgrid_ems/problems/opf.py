"""The multi-period OPF: the dispatch model, joined to a circuit for each step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..algebra.modelling import Priority, Relaxes
from ..algebra.program import Inputs, Instance, RelaxedConstraint, Scales
from ..algebra.system import Link, System
from ..data.settings import Settings
from ..forecasts.errors import ErrorSpread
from ..model.energisation import LruCache
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..model.stepped import positions_of
from ..powerflow.capability_limits import capability_inputs
from ..powerflow.chosen_shunts import shunt_slopes
from ..powerflow.circuit import Circuit, Circuits
from ..powerflow.voltages import Voltages
from ..solvers import nonlinear
from .active_limits import ActiveLimits, StepGroup
from .dispatch_problem import DispatchProblem, Levels, ProblemShape
from .opf_scenarios import OpfScenarios
from .opf_solution import OpfSolution, StepSolution, WarmStart
from .opf_start import restart_if_collapsed, set_start
from .output_caps import worth_capping
from .position_search import PositionSearch, Search, moves_allowed

# Ipopt needs a larger weight than a simplex solver before it heeds a preference.
_PREFERENCE = 1e-4
_PREFERENCE_FOR_PRICES = 1e-6
# The optimum may lie on a kink of a load's curve, and would then pass from one side to the other.
_MOST_LOAD_ROUNDS = 4
_LOAD_FIRST = 1e4


class Opf(DispatchProblem):
    """With `is_instant` it has no past and no future: no ramps and no stored energy."""

    scenarios: OpfScenarios | None

    def __init__(
        self,
        grid: Microgrid,
        limits: OperatingLimits,
        shape: ProblemShape,
        settings: Settings,
        circuits: Circuits,
        warm: WarmStart,
        is_instant: bool = False,
    ) -> None:
        super().__init__(grid, limits, shape, settings, is_exact=True, is_instant=is_instant)
        self.circuits = circuits
        self._is_instant = is_instant
        # Whether taps and shunts may stand between their positions in the present solve.
        self._moves_freely = False
        self.active_limits: LruCache[ActiveLimits] = LruCache()
        self._groups: list[StepGroup] = []
        self._system: System | None = None
        self._extension_links: list[Link] = []
        self.warm = warm

    def _add_scenarios(self, block: Any) -> OpfScenarios:
        return OpfScenarios(self.grid, self.dispatch, block)

    def go_on_from(self, warm: WarmStart) -> None:
        """Forget the earlier solves, and start the next one from `warm`."""
        self.warm = warm
        self.active_limits = LruCache()
        self._groups = []

    def circuit_of(self, limits: OperatingLimits, t: int) -> Circuit:
        return self.circuits.of(limits.energisations[t], self.settings.network_model)

    def solve(
        self,
        time_s: float,
        limits: OperatingLimits,
        state: State,
        running: np.ndarray,
        output_mw: np.ndarray,
        final: tuple[Levels, Levels],
        opf_inputs: Inputs,
        planned_by_extensions: Sequence[Any],
        deadline: float,
        spread: ErrorSpread | None = None,
        search: Search | None = None,
    ) -> OpfSolution:
        """`output_mw` is a first guess, and `final` the least and the most to leave in the stores.

        With a `spread`, the network's limits are kept with a margin. With a `search`, the controllable
        taps and shunts may leave the positions that they have in `limits`.
        """
        scales = self.scales(limits)

        def solve_at(moved: OperatingLimits, freedom: Inputs) -> OpfSolution:
            self.fill(moved, state, running, _PREFERENCE_FOR_PRICES if self._is_instant else _PREFERENCE)
            self.end_at(*final)
            self.instance.update(opf_inputs | freedom)
            self._moves_freely = bool(freedom)
            return self._solve(
                time_s, moved, state, running, output_mw, planned_by_extensions, deadline, spread, scales
            )

        if not (search and self.grid.chosen and self.circuit_of(limits, 0).has_network):
            return solve_at(limits, {})
        moves = moves_allowed(
            self.grid, limits, state, _PREFERENCE * scales.cost_eur, self.dispatch.money_weight
        )
        searching = PositionSearch(self.grid, limits, scales, solve_at)
        return searching.best(moves, search, self.warm, self.warm.old_steps(time_s, self.horizon.edges_s))

    def _solve(
        self,
        time_s: float,
        limits: OperatingLimits,
        state: State,
        running: np.ndarray,
        output_mw: np.ndarray,
        planned_by_extensions: Sequence[Any],
        deadline: float,
        spread: ErrorSpread | None,
        scales: Scales,
    ) -> OpfSolution:
        if self.scenarios:
            highest_mw = self.nadir.most_mw(limits) if self.nadir else limits.rated_max_mw
            self.instance.update(self.scenarios.inputs(limits, running, highest_mw), "scenarios")
        self.instance.fixed[:] = False
        self._group_steps(limits)
        for group in self._groups:
            group.forget()
            self._fill_circuit(group, limits, running)
            is_limited = running & group.active_limits.circuit.has_q
            group.circuit.update(capability_inputs(limits, is_limited, output_mw, group.steps), "capability")
        self._follow_extensions(planned_by_extensions)
        # This creates the instances of the network's limits, whose multipliers the start sets.
        self._joined()
        set_start(self, self._groups, self.warm, time_s, limits, state, output_mw)
        is_warm = bool(self.warm.steps)
        self.warm.steps = []
        if is_warm:
            self._follow_voltages(limits)
        minimize = partial(self._minimize, limits, output_mw, scales, deadline)
        is_capped = np.zeros(running.shape, bool)
        if spread:
            # The margins come from the power flow's sensitivities, for which a flat start is too rough.
            if not is_warm:
                minimize()
            is_capped = self._minimize_with_margins(minimize, limits, running, output_mw, spread)
        else:
            minimize()
        if self._may_shed_too_much(scales):
            self._shed_the_least(limits, output_mw, scales, deadline)
        self.refuse_unlimited(limits)
        return self._solution(time_s, limits, running, is_capped, scales)

    def _solution(
        self,
        time_s: float,
        limits: OperatingLimits,
        running: np.ndarray,
        is_capped: np.ndarray,
        scales: Scales,
    ) -> OpfSolution:
        """It is also kept as the next warm start."""
        steps = self._step_solutions()
        relaxed = self._relaxed(scales)
        was_short = any(r.priority > Priority.STORAGE_LEVEL for r in relaxed)
        self.warm.keep(time_s, self.instance, steps, was_short)
        in_margins = set().union(*(group.only_margins_broken(scales.negligible_mw) for group in self._groups))
        relaxed = [replace(r, kind=Relaxes.MARGIN) if (r.step, r.text) in in_margins else r for r in relaxed]
        if self.grid.chosen:
            self.warm.positions = positions_of(self.grid.chosen, limits.values)
        objective_eur = self._joined().evaluate()[0] + sum(r.penalty_eur(scales) for r in relaxed)
        stores = [store.NAME for store in self.grid.stores if store.planned and self.dispatch.tracks_energy]
        stored_eur_per_mwh = {name: self.instance.duals(f"{name}.energy_balance")[0] for name in stores}
        cap_mw = self.caps_mw(limits)
        if is_capped.any():
            cap_mw = np.where(is_capped, self.instance["output_mw"], np.nan if cap_mw is None else cap_mw)
        return OpfSolution(limits, running, steps, relaxed, cap_mw, objective_eur, stored_eur_per_mwh)

    def _minimize_with_margins(
        self,
        minimize: Callable[[], None],
        limits: OperatingLimits,
        running: np.ndarray,
        output_mw: np.ndarray,
        spread: ErrorSpread,
    ) -> np.ndarray:
        """Returns which renewables are capped in place of a margin, (step, unit)."""
        followed = self.dispatch.followed_steps
        # A curtailed source keeps its set-point, whatever it is offered.
        unused_mw = limits.rated_max_mw - output_mw
        is_curtailed = self.grid.units.is_dispatched & (unused_mw > 1e-6 * limits.power_scale_mw)
        passes_on = np.hstack([np.ones(limits.demand_mw.shape), running & ~is_curtailed])

        def errors_mva(t: int) -> np.ndarray:
            return spread.samples_mva(limits, t) * passes_on[t, :, None]

        def minimize_with(is_capped: np.ndarray) -> None:
            for group in self._groups:
                group.hold_margins(limits, running, errors_mva, is_capped, followed)
            minimize()

        minimize_with(np.zeros(running.shape, bool))
        opf_mw = self.instance["output_mw"]
        is_congested = [step.is_congested(limits, t) for t, step in enumerate(self._step_solutions())]
        by_network_mw = (output_mw - opf_mw) * np.array(is_congested)[:, None]
        is_capped = worth_capping(limits, spread, by_network_mw, opf_mw, followed)
        if is_capped.any() and any(group.margins for group in self._groups):
            minimize_with(is_capped)
        return is_capped

    def _step_solutions(self) -> list[StepSolution]:
        by_step = {}
        for group in self._groups:
            active = group.active_limits
            excesses = group.margin_excesses() if group.margins else []
            for copy, t in enumerate(group.steps.tolist()):
                stated = [(kind, k) for kind, k in active.limits]
                by_step[t] = StepSolution(
                    active.circuit,
                    group.circuit.one_copy(copy),
                    stated,
                    group.limit_duals(copy),
                    group.widest_margins(copy),
                    [excess[:, copy] for excess in excesses],
                )

        return [by_step[t] for t in self.dispatch.steps]

    def _minimize(
        self, limits: OperatingLimits, guess_mw: np.ndarray, scales: Scales, deadline: float
    ) -> None:
        load_rounds = 0
        has_restarted = False
        while True:
            self.warm.was_short = nonlinear.minimize(
                self._joined(), scales, deadline, self.warm.was_short, self._moves_freely
            )
            were_violated = [group.add_violated() for group in self._groups]
            if not has_restarted and restart_if_collapsed(self, self._groups, limits, guess_mw):
                has_restarted = True
                continue
            have_loads_changed = load_rounds < _MOST_LOAD_ROUNDS and self._follow_voltages(
                limits, scales.negligible_mw
            )
            load_rounds += have_loads_changed and not any(were_violated)
            if (
                not any(were_violated)
                and not have_loads_changed
                and not self._forbid_overlap(limits, guess_mw, scales)
            ):
                return

    def _follow_voltages(self, limits: OperatingLimits, tolerance_mw: float = 0.0) -> bool:
        changed = [
            g.active_limits.circuit.follow_voltages(g.circuit, limits, tolerance_mw, for_opf=True)
            for g in self._groups
        ]
        return any(changed)

    def _relaxed(self, scales: Scales) -> list[RelaxedConstraint]:
        return [r for instance in self._joined().instances for r in instance.relaxed(scales.negligible_mw)]

    def _may_shed_too_much(self, scales: Scales) -> bool:
        """Penalties can shed a little load to keep a limit of the network, which should be relaxed first."""
        if not self.warm.was_short or all(r.priority != Priority.LOAD for r in self._relaxed(scales)):
            return False
        for instance in self._joined().instances:
            is_network_limit = instance.program.constraints.priority == Priority.NETWORK
            is_binding = (instance.program.rows(instance.values)[:, :-1] > -1e-5).any(axis=0)
            if (is_network_limit & is_binding).any():
                return True
        return False

    def _shed_the_least(
        self, limits: OperatingLimits, guess_mw: np.ndarray, scales: Scales, deadline: float
    ) -> None:
        """Find how little can be shed when nothing else counts, and then the best dispatch for that."""
        self._minimize(limits, guess_mw, replace(scales, load_first=_LOAD_FIRST), deadline)
        for group in self._groups:
            shed_mw = group.circuit["demand.shed_mw"]
            group.circuit.fix("demand.shed_mw", np.where(shed_mw > scales.negligible_mw, shed_mw, 0.0))
        for instance in self._joined().instances:
            instance.row_duals[:] = 0
        self._minimize(limits, guess_mw, scales, deadline)

    def _group_steps(self, limits: OperatingLimits) -> None:
        steps_of: dict[Circuit, list[int]] = {}
        for t in self.dispatch.steps:
            steps_of.setdefault(self.circuit_of(limits, t), []).append(t)
        if steps_of == {group.active_limits.circuit: group.steps.tolist() for group in self._groups}:
            return
        self._system = None
        self._groups = []
        for circuit, steps in steps_of.items():
            build = partial(ActiveLimits, circuit, limits.power_scale_mw, self.warm.active_limits)
            active_limits = self.active_limits.get(circuit, build)
            instance = Instance(circuit.program, np.array(steps))
            self._groups.append(StepGroup(active_limits, np.array(steps), instance))

    def _follow_extensions(self, planned: Sequence[Any]) -> None:
        circuits = [group.circuit for group in self._groups]
        links: list[Link] = []
        for part, own in zip(self.parts, planned, strict=True):
            links += part.follow(own, circuits)
        if links or self._extension_links:
            self._extension_links = links
            self._system = None

    def _joined(self) -> System:
        """The dispatch, the circuits and their active limits as one system."""
        for group in self._groups:
            if group.state_limits():
                self._system = None

        if self._system is None:
            links = self._links()
            children = dict.fromkeys(link.child for link in links)
            self._system = System([self.instance, *children], links)
        return self._system

    def _links(self) -> list[Link]:
        shared = ["output_mw", *(name for part in self.parts for name in part.shared_variables)]
        shared += [f"{device.NAME}.offset" for device in self.grid.chosen]
        links = []
        for group in self._groups:
            links += [Link.by_name(name, self.instance, group.circuit) for name in shared]
        for group in self._groups:
            if group.network_limits:
                links += [Link.by_name(name, group.circuit, group.network_limits) for name in Voltages.NAMES]
        return links + self._extension_links

    def _fill_circuit(self, group: StepGroup, limits: OperatingLimits, running: np.ndarray) -> None:
        circuit = group.active_limits.circuit
        instance = group.circuit
        steps = group.steps
        units = self.grid.units
        circuit.fill(instance, limits, running)
        instance.update(shunt_slopes(circuit, limits, steps), "shunt_step")
        on = running[steps]
        if circuit.has_q:
            min_q_mvar, max_q_mvar = limits.q_limits_mvar
        else:
            min_q_mvar = limits.least_q_mvar
            max_q_mvar = min_q_mvar
        is_bounded = np.where(units.sets_q, on, circuit.has_network)
        instance["min_q_mvar"] = np.where(is_bounded, min_q_mvar[steps], 0.0)
        instance["max_q_mvar"] = np.where(is_bounded, max_q_mvar[steps], 0.0)
        instance.fix("terminal_mw", limits.given_p_mw[steps] * on, ~units.is_dispatched & on)
        kept_pu = circuit.first_at(circuit.held, on & units.keeps_vm_pu, limits.vm_pu[steps], np.nan)
        instance.fix("held_vm_squared", kept_pu**2, ~np.isnan(kept_pu))
        instance.fix("demand.shed_mw", 0.0, False)
        instance.enforce("p_sharing", False)
        instance.enforce("q_sharing", False)
        for name, value in self.grid.costs.q.inputs(limits.values).items():
            instance[f"q_cost.{name}"] = value[steps][:, None]
        instance["hours"] = self.horizon.hours[steps]
        instance["preference_eur_per_mwh"] = self.instance["preference_eur_per_mwh"]
        instance["scale_mw"] = limits.power_scale_mw
        instance["per_mva"] = 1 / np.minimum(units.sn_mva, limits.power_scale_mw)
        wanted_pu = circuit.first_at(circuit.held, on & units.forms_grid, limits.vm_pu[steps], 1.0)
        instance["wanted_vm_squared"] = wanted_pu**2
        for name in ("set_mw", "set_mvar", "p_share", "q_share"):
            instance[name] = 0.0

    def _forbid_overlap(self, limits: OperatingLimits, guess_mw: np.ndarray, scales: Scales) -> bool:
        """Hold a unit that ran both ways at once to one direction a step: the guess's, or else its own."""
        instance = self.instance
        overlaps = self.output.overlaps(instance, limits, 10 * scales.negligible_mw)
        output_mw = np.where(np.abs(guess_mw) > scales.negligible_mw, guess_mw, instance["output_mw"])
        is_forward = output_mw[:, self.output.two_way] > 0
        for name, is_opposed in (("backward_mw", is_forward), ("forward_mw", ~is_forward)):
            was_fixed = instance.fixed[0, instance.program.symbols[name]]
            instance.fix(name, 0.0, was_fixed | (overlaps & is_opposed))
        return bool(overlaps.any())
