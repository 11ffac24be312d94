"""The multi-period OPF: the dispatch model, joined to a circuit for each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..algebra.modelling import Priority
from ..algebra.program import Inputs, Instance, RelaxedConstraint, Scales
from ..algebra.system import Link, System
from ..data.horizon import steps_at_midpoints
from ..data.settings import Settings
from ..model.energisation import LruCache
from ..model.microgrid import Microgrid
from ..model.operating_limits import OperatingLimits
from ..model.state import State
from ..powerflow.circuit import Circuit, Circuits
from ..solvers import ipopt
from .active_limits import ActiveLimits
from .dispatch_problem import DispatchProblem, Levels, ProblemShape
from .opf_scenarios import OpfScenarios
from .opf_solution import OpfSolution, StepSolution, WarmStart

# Ipopt needs a larger weight than a simplex solver before it heeds a preference.
_PREFERENCE = 1e-4
_PREFERENCE_FOR_PRICES = 1e-6
_LOAD_FIRST = 1e4


@dataclass
class _Group:
    """The steps that share a topology."""

    active: ActiveLimits
    steps: np.ndarray
    circuit: Instance
    limits: Instance | None = None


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
        self._circuits = circuits
        self._is_instant = is_instant
        self._active_limits: LruCache[ActiveLimits] = LruCache()
        self._groups: list[_Group] = []
        self._system: System | None = None
        self._extension_links: list[Link] = []
        self.warm = warm

    def _add_scenarios(self, block: Any) -> OpfScenarios:
        return OpfScenarios(self.grid, self.dispatch, block)

    def circuit_of(self, limits: OperatingLimits, t: int) -> Circuit:
        return self._circuits.of(limits.energisations[t], self.settings.network_model)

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
    ) -> OpfSolution:
        """`output_mw` is a first guess, and `final` the least and the most to leave in the stores."""
        scales = self.scales(limits)
        self.fill(limits, state, running, _PREFERENCE_FOR_PRICES if self._is_instant else _PREFERENCE)
        self.end_at(*final)
        self.instance.update(opf_inputs)
        if self.scenarios:
            highest_mw = self.nadir.most_mw(limits) if self.nadir else limits.rated_max_mw
            self.instance.update(self.scenarios.inputs(limits, running, highest_mw), "scenarios")
        self.instance.fixed[:] = False
        self._arrange(limits)
        for group in self._groups:
            self._fill_circuit(group, limits, running)
        self._follow_extensions(planned_by_extensions)
        self._start(time_s, limits, output_mw)
        self.warm.steps = []
        self._minimize(limits, output_mw, scales, deadline)
        if self._may_shed_too_much(scales):
            self._shed_the_least(limits, output_mw, scales, deadline)
        self.refuse_unlimited(limits)

        solved = {
            int(t): StepSolution(
                g.active.circuit,
                g.circuit.one_copy(copy),
                [(group, number) for group, number in g.active.limits],
                g.limits.row_duals[copy].copy() if g.limits else np.zeros(0),
            )
            for g in self._groups
            for copy, t in enumerate(g.steps)
        }
        steps = [solved[t] for t in self.dispatch.steps]
        relaxed = self._relaxed(scales)
        self.warm.keep(
            time_s, self.instance, steps, any(s.priority > Priority.STORAGE_LEVEL for s in relaxed)
        )
        return OpfSolution(limits, running, steps, relaxed, self.caps_mw(limits))

    def _minimize(
        self, limits: OperatingLimits, guess_mw: np.ndarray, scales: Scales, deadline: float
    ) -> None:
        while True:
            self.warm.was_short = ipopt.minimize(self._joined(), scales, deadline, self.warm.was_short)
            widened = [group.active.widen(group.circuit) for group in self._groups]
            if not any(widened) and not self._forbid_overlap(limits, guess_mw, scales):
                return

    def _relaxed(self, scales: Scales) -> list[RelaxedConstraint]:
        return [s for instance in self._joined().instances for s in instance.relaxed(scales.negligible_mw)]

    def _may_shed_too_much(self, scales: Scales) -> bool:
        """Penalties can trade a little load for a limit of the network, which ought to give way first."""
        if not self.warm.was_short or all(s.priority != Priority.LOAD for s in self._relaxed(scales)):
            return False
        return any(
            (instance.program.constraints.priority == Priority.NETWORK)[
                (instance.program.rows(instance.values)[:, :-1] > -1e-5).any(axis=0)
            ].any()
            for instance in self._joined().instances
        )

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

    def _arrange(self, limits: OperatingLimits) -> None:
        steps_of: dict[Circuit, list[int]] = {}
        for t in self.dispatch.steps:
            steps_of.setdefault(self.circuit_of(limits, t), []).append(t)
        if steps_of != {group.active.circuit: group.steps.tolist() for group in self._groups}:
            self._system = None
            self._groups = []
            for circuit, steps in steps_of.items():
                active = self._active_limits.get(
                    circuit, partial(ActiveLimits, circuit, limits.power_scale_mw, self.warm.active_limits)
                )
                self._groups.append(
                    _Group(active, np.array(steps), Instance(circuit.program, np.array(steps)))
                )

    def _follow_extensions(self, planned: Sequence[Any]) -> None:
        circuits = [group.circuit for group in self._groups]
        links = [
            link for part, own in zip(self.parts, planned, strict=True) for link in part.follow(own, circuits)
        ]
        if links or self._extension_links:
            self._extension_links = links
            self._system = None

    def _joined(self) -> System:
        for group in self._groups:
            is_lazy = np.isfinite(group.circuit.program.constraints.margin)
            group.circuit.enforced[:, is_lazy] = group.active.unit_rows[is_lazy]
            if group.active.limits and (
                group.limits is None or group.limits.program is not group.active.program
            ):
                old = group.limits
                group.limits = Instance(group.active.program, group.steps)
                self._system = None
                if old:
                    group.limits.row_duals[:, : old.row_duals.shape[1]] = old.row_duals
        if self._system is None:
            shared = ["output_mw", *(name for part in self.parts for name in part.shared_variables)]
            links = [
                Link.by_name(name, self.instance, group.circuit) for group in self._groups for name in shared
            ]
            links += [
                Link.by_name(name, g.circuit, g.limits)
                for g in self._groups
                if g.limits
                for name in ("v_re", "v_im")
            ]
            links += self._extension_links
            self._system = System([self.instance, *dict.fromkeys(link.child for link in links)], links)
        return self._system

    def _fill_circuit(self, group: _Group, limits: OperatingLimits, running: np.ndarray) -> None:
        circuit = group.active.circuit
        instance = group.circuit
        steps = group.steps
        units = self.grid.units
        circuit.fill(instance, limits, running)
        on = running[steps]
        bounds = limits.q_limits_mvar if circuit.has_q else (limits.least_q_mvar,) * 2
        is_bounded = np.where(units.sets_q, on, circuit.has_network)
        instance["min_q_mvar"], instance["max_q_mvar"] = (
            np.where(is_bounded, limit[steps], 0.0) for limit in bounds
        )
        instance.fix("terminal_mw", limits.given_p_mw[steps] * on, ~units.is_dispatched & on)
        kept_pu = circuit.first_at(circuit.held, on & units.keeps_vm_pu, limits.vm_pu[steps], np.nan)
        instance.fix("held_vm_squared", kept_pu**2, ~np.isnan(kept_pu))
        instance.fix("demand.shed_mw", 0.0, False)
        instance.enforce("p_sharing", False)
        instance.enforce("q_sharing", False)
        instance.update(
            {name: value[steps][:, None] for name, value in self.grid.costs.q.inputs(limits.values).items()},
            "q_cost",
        )
        instance.update(
            {
                "hours": self.horizon.hours[steps],
                "preference_eur_per_mwh": self.instance["preference_eur_per_mwh"],
                "scale_mw": limits.power_scale_mw,
                "per_mva": 1 / np.minimum(units.sn_mva, limits.power_scale_mw),
                "wanted_vm_squared": circuit.first_at(
                    circuit.held, on & units.forms_grid, limits.vm_pu[steps], 1.0
                )
                ** 2,
            }
            | dict.fromkeys(("set_mw", "set_mvar", "p_share", "q_share"), 0.0)
        )

    def _start(self, time_s: float, limits: OperatingLimits, output_mw: np.ndarray) -> None:
        """From the last solution, moved on to the present, wherever the topology is the same."""
        instance = self.instance
        edges_s = self.horizon.edges_s
        self._joined()
        warm = self.warm
        old_step = steps_at_midpoints(self.warm.time_s + edges_s, time_s + edges_s)
        # Multipliers are costs, and so go with the length of their step.
        stretch = self.horizon.hours / self.horizon.hours[old_step]
        instance.point[:] = 0.0
        instance.row_duals[:] = 0.0
        if warm.steps:
            variables = instance.program.variables
            constraints = instance.program.constraints
            instance.point[:] = warm.point[variables.counterparts(old_step)]
            is_energy = constraints.with_unit(("energy_balance", "final_min", "final_max"))
            instance.row_duals[:] = warm.duals[constraints.counterparts(old_step)] * np.where(
                is_energy, 1, stretch[constraints.steps]
            )
        # The unit commitment knows better than the last OPF which limits bind now.
        instance.update(self.output.starting_at(output_mw))
        for store in self.grid.stores if self.dispatch.tracks_energy else ():
            change_mwh = np.cumsum([*map(store.inflow_mw, output_mw)] * self.horizon.hours[:, None], axis=0)
            first_mwh = instance[f"{store.NAME}.initial_mwh"]
            instance[f"{store.NAME}.energy_mwh"] = first_mwh + change_mwh[:, store.planned]
        for group in self._groups:
            for copy, t in enumerate(group.steps):
                old = warm.steps[old_step[t]] if warm.steps else None
                circuit = group.circuit
                if group.limits:
                    group.limits.row_duals[copy] = 0
                if old is None or old["energisation"] != group.active.circuit.energisation.fingerprint:
                    group.active.circuit.guess(
                        circuit, copy, output_mw[t], limits.demand_mw[t], limits.vm_pu[t]
                    )
                    continue
                circuit.point[copy] = np.where(circuit.fixed[copy], circuit.point[copy], old["point"])
                circuit.row_duals[copy] = old["duals"] * stretch[t]
                if group.limits:
                    group.limits.row_duals[copy, : len(old["limit_duals"])] = old["limit_duals"] * stretch[t]

    def _forbid_overlap(self, limits: OperatingLimits, guess_mw: np.ndarray, scales: Scales) -> bool:
        """Hold a unit that ran both ways at once to one direction a step: the guess's, or else its own."""
        instance = self.instance
        two_way = self.output.two_way
        overlaps = self.output.overlaps(instance, limits, 10 * scales.negligible_mw)
        is_forward = (
            np.where(np.abs(guess_mw) > scales.negligible_mw, guess_mw, instance["output_mw"])[:, two_way] > 0
        )
        for name, is_shut in (("backward_mw", is_forward), ("forward_mw", ~is_forward)):
            instance.fix(name, 0.0, instance.fixed[0, instance.program.symbols[name]] | (overlaps & is_shut))
        return bool(overlaps.any())
