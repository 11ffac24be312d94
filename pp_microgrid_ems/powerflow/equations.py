"""The equations of one instant. The OPF and the plant both solve them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from ..algebra.modelling import (
    Block,
    Expr,
    Priority,
    Relaxes,
    add_slack,
    new_block,
    new_model,
    parameter,
    total,
)
from ..model.terminal_equations import (
    Node,
    Phasor,
    Terminal,
    TerminalEquations,
    add_phasor_output,
    combine,
    phasor_sum,
)
from ..network.phases import PHASES
from .nodes import Nodes

# Keeps a bound clear of the limit that it backs up, so that the two never bind together.
_SPARE_PU = 1e-3


def add_voltages(model: Block, node_count: int, phase_count: int) -> list[list[Phasor]]:
    model.v_re = pyo.Var(range(node_count), range(phase_count))
    model.v_im = pyo.Var(range(node_count), range(phase_count))
    return [
        [Phasor(model.v_re[k, p], model.v_im[k, p]) for p in range(phase_count)] for k in range(node_count)
    ]


def _add_loss_limit(equations: TerminalEquations, nodes: list[Node], max_loss_mw: float) -> None:
    """The network loses what all nodes together put into it."""
    loss_mw = equations.all_phases(
        [power.real for node in nodes for powers in node.injections for power in powers]
    )
    equations.model.loss_limit = pyo.Constraint(expr=loss_mw / max_loss_mw <= 1)
    text = f"the network's losses are above max_loss_mw of {max_loss_mw:g}"
    # A MW of losses takes many MW of dispatch to avoid, so it must weigh as much.
    add_slack(equations.model.loss_limit, Priority.NETWORK, lambda _: text, lambda _: 10 * max_loss_mw)


class Equations:
    def __init__(self, circuit: Nodes, max_loss_mw: float | None) -> None:
        self._max_loss_mw = max_loss_mw
        self.circuit = circuit
        self.grid = circuit.grid

    def model(self) -> Block:
        model = new_model("circuit")
        equations = TerminalEquations(model, self.circuit.phase_count, self.circuit.has_network)
        nodes = self._add_nodes(equations)
        self.grid.demand.add_circuit(equations, new_block(model, "demand"))
        for device in self.grid.devices:
            device.add_circuit(equations, new_block(model, device.NAME))
        terminals = self._add_units(equations)
        self._add_current_limits(model, terminals)
        for extension in self.grid.extensions:
            extension.add_circuit(equations, terminals)
        self._add_regulation(equations, nodes)
        self._add_last_resorts(model, nodes)
        self._add_balance(equations, nodes)
        if self._max_loss_mw and self.circuit.has_network and nodes:
            _add_loss_limit(equations, nodes, self._max_loss_mw)
        self._add_objective(equations)
        return model

    def _add_nodes(self, equations: TerminalEquations) -> list[Node]:
        model = equations.model
        model.grounded = parameter(self.circuit.open_sections)
        if not self.circuit.has_network:
            nodes = [Node(equations, [Phasor(1.0)]) for _ in range(self.circuit.slot_count)]
        else:
            nodes = []
            sections = self.circuit.energisation.network.section[self.circuit.reduction.kept].tolist()
            powered = set(self.circuit.powered)
            for slot, voltages in enumerate(
                add_voltages(model, self.circuit.slot_count, self.circuit.phase_count)
            ):
                may_float = sections[slot] in self.circuit.open_sections and slot in powered
                nodes.append(
                    node := Node(equations, voltages, model.grounded[sections[slot]] if may_float else 1.0)
                )
                if may_float:
                    # With no path to ground, this current cancels the devices' zero sequence, at no power.
                    current = equations.current()
                    equations.equate(
                        "floating_section",
                        node.sequences[0] * (1 - node.grounded) + current * node.grounded,
                        Phasor(),
                    )
                    node.inject([voltage * current.conj() for voltage in voltages])
        equations.node_of_bus = {
            bus: nodes[slot] for bus, slot in enumerate(self.circuit.slot_of_bus.tolist()) if slot >= 0
        }
        return nodes

    def _add_units(self, equations: TerminalEquations) -> dict[int, Terminal]:
        model = equations.model
        units = self.grid.units
        numbers = range(len(units))
        phases = range(self.circuit.phase_count)
        model.on = parameter(numbers)
        model.min_q_mvar = parameter(numbers)
        model.max_q_mvar = parameter(numbers)
        model.output_mw = pyo.Var(numbers)
        model.terminal_mw = pyo.Var(numbers)
        model.q_mvar = pyo.Var(numbers, bounds=lambda m, u: (m.min_q_mvar[u], m.max_q_mvar[u]))
        terminals = {}
        elements = [(device, row) for device in self.grid.unit_devices for row in range(len(device.rows))]
        for u, (device, row) in enumerate(elements):
            if node := equations.node_of_bus.get(units.bus[u]):
                power = Phasor(model.terminal_mw[u], model.q_mvar[u]) * device.INJECTS
                terminals[u] = device.terminal(row, node, power, model.on[u])
                node.inject(terminals[u].powers)

        @model.Constraint(list(terminals))
        def converter_loss(m: Any, u: int) -> Expr:
            current_squared = (
                3 * equations.all_phases(terminals[u].currents_squared()) if units.loss_per_mva2[u] else 0.0
            )
            return m.output_mw[u] == m.terminal_mw[u] + int(units.injects[u]) * units.loss_mw(
                m.on[u], current_squared, u
            )

        powers = [terminals[u].powers if u in terminals else [Phasor()] * len(phases) for u in numbers]
        add_phasor_output(model, "unit_mva", powers, phases)
        return terminals

    def _add_current_limits(self, model: Block, terminals: dict[int, Terminal]) -> None:
        units = self.grid.units
        phases = range(self.circuit.phase_count)
        rated = [
            u
            for u in terminals
            if np.isfinite(units.sn_mva[u]) and (units.is_dispatched[u] or units.forms_grid[u])
        ]
        squares = {u: terminals[u].currents_squared() for u in rated}
        phase_mva = (units.sn_mva / 3).tolist()
        neutral_percent = units.column("max_neutral_percent", np.inf).tolist()
        neutrals = {
            u: neutral()
            for u in rated
            if np.isfinite(neutral_percent[u]) and (neutral := terminals[u].neutral)
        }

        @model.Constraint(rated, phases)
        def current_limit(m: Any, u: int, phase: int) -> Expr:
            return squares[u][phase] / phase_mva[u] ** 2 <= 1

        @model.Constraint(list(neutrals))
        def neutral_limit(m: Any, u: int) -> Expr:
            return neutrals[u].squared() / (phase_mva[u] * neutral_percent[u] / 100) ** 2 <= 1

        def describe(u: int, phase: int) -> str:
            part = f"phase {PHASES[phase]} of " * (len(phases) == 3)
            return f"{part}{units.label(u)} is beyond its current limit"

        add_slack(
            model.current_limit,
            Priority.EQUIPMENT,
            describe,
            lambda u, _: 1.5 * phase_mva[u] / len(phases),
            margin=0.15,
        )
        add_slack(
            model.neutral_limit,
            Priority.EQUIPMENT,
            lambda u: f"the neutral of {units.label(u)} is beyond its current limit",
            lambda u: phase_mva[u] * neutral_percent[u] / 200,
            margin=0.15,
        )

    def _add_regulation(self, equations: TerminalEquations, nodes: list[Node]) -> None:
        """The angle references; and for the plant, how grid-forming units share a deviation."""
        model = equations.model
        injects = self.grid.units.injects.tolist()
        units = self.circuit.regulating.tolist()
        model.set_mw = parameter(units)
        model.set_mvar = parameter(units)
        model.p_share = parameter(units)
        model.q_share = parameter(units)
        model.deviation_mw = pyo.Var(self.circuit.references)
        model.deviation_mvar = pyo.Var(self.circuit.q_balanced)
        # A higher voltage would let a unit give more at its current limit, but is never chosen for that.
        highest_pu = np.full(self.circuit.slot_count + 1, np.inf)
        np.minimum.at(highest_pu, self.circuit.slot_of_bus, self.grid.vm_range_pu[1])
        model.held_vm_squared = pyo.Var(
            self.circuit.held,
            initialize=1.0,
            bounds=lambda m, k: (None, (float(highest_pu[k]) + _SPARE_PU) ** 2),
        )
        reference = dict(zip(units, self.circuit.reference_of.tolist(), strict=True))

        @model.Constraint(units)
        def p_sharing(m: Any, u: int) -> Expr:
            return m.terminal_mw[u] == m.set_mw[u] + injects[u] * m.p_share[u] * m.deviation_mw[reference[u]]

        @model.Constraint(units if self.circuit.has_q else [])
        def q_sharing(m: Any, u: int) -> Expr:
            return (
                m.q_mvar[u]
                == m.set_mvar[u]
                + injects[u] * m.q_share[u] * m.deviation_mvar[int(self.circuit.unit_slot[u])]
            )

        model.held_voltage = pyo.Constraint(
            self.circuit.held, rule=lambda m, k: m.held_vm_squared[k] == nodes[k].sequences[1].squared()
        )
        model.cos = parameter(self.circuit.references)
        model.sin = parameter(self.circuit.references)

        @model.Constraint(self.circuit.references if self.circuit.has_network else [])
        def reference_angle(m: Any, k: int) -> Expr:
            return (nodes[k].sequences[1] * Phasor(m.cos[k], -m.sin[k])).imag == 0

    def _add_last_resorts(self, model: Block, nodes: list[Node]) -> None:
        """Power from and to nowhere, so that the OPF always has a solution that says what is lacking."""
        label = self.grid.tables["bus"].label
        bus_of_slot = {
            slot: bus for bus, slot in reversed(list(enumerate(self.circuit.slot_of_bus.tolist())))
        }
        for name, slots, direction, text in (
            ("lack_mw", self.circuit.references, 1 + 0j, "MW is lacking"),
            ("surplus_mw", self.circuit.references, -1 + 0j, "MW is in surplus"),
            ("lack_mvar", self.circuit.q_balanced, 1j, "Mvar is lacking"),
            ("surplus_mvar", self.circuit.q_balanced, -1j, "Mvar is in surplus"),
        ):
            model.add_component(name, amount := pyo.Var(slots, bounds=(0, None)))
            describe = lambda k, text=text: f"{{amount}} {text} at {label(bus_of_slot[k])}"  # noqa: E731
            kind = Relaxes.SURPLUS if direction == -1 else Relaxes.LIMIT
            add_slack(amount, Priority.EQUIPMENT, describe, kind=kind)
            for k in slots:
                nodes[k].inject([Phasor(amount[k]) * (direction / 3)] * self.circuit.phase_count)

    def _add_balance(self, equations: TerminalEquations, nodes: list[Node]) -> None:
        model = equations.model
        phases = range(self.circuit.phase_count)
        powered = set(self.circuit.powered)
        mismatch = {}
        for slot, node in enumerate(nodes):
            row = (
                self.circuit.reduction.admittance_mva[self.circuit.reduction.kept[slot]]
                if self.circuit.has_network
                else {}
            )
            for phase in phases:
                current = phasor_sum(
                    [
                        combine(block[phase], nodes[self.circuit.slot_of_node[far]].voltages)
                        for far, block in row.items()
                    ]
                )
                if slot in powered:
                    mismatch[slot, phase] = node.voltages[phase] * current.conj() - phasor_sum(
                        node.injections[phase]
                    )
                else:
                    equations.equate("junction_current", current, Phasor())
        model.p_balance = pyo.Constraint(
            self.circuit.powered, phases, rule=lambda m, k, p: mismatch[k, p].real == 0
        )
        model.q_balance = pyo.Constraint(
            self.circuit.powered if self.circuit.has_q else [],
            phases,
            rule=lambda m, k, p: mismatch[k, p].imag == 0,
        )

    def _add_objective(self, equations: TerminalEquations) -> None:
        """The cost of reactive power. Between equal costs: little of it, and voltages near `vm_pu`."""
        model = equations.model
        units = self.grid.units
        model.hours = parameter()
        model.preference_eur_per_mwh = parameter()
        model.scale_mw = parameter()
        model.per_mva = parameter(range(len(units)))
        model.wanted_vm_squared = parameter(self.circuit.held)
        q_cost = self.grid.costs.q.add(
            new_block(model, "q_cost"), range(1), lambda t, u: model.on[u], lambda t, u: model.q_mvar[u], True
        )
        preferences = [
            *equations.preferences,
            *(model.per_mva[u] * model.q_mvar[u] ** 2 for u in np.flatnonzero(units.sets_q).tolist()),
            *(
                model.scale_mw * (model.held_vm_squared[k] - model.wanted_vm_squared[k]) ** 2
                for k in self.circuit.held
            ),
        ]
        model.cost = pyo.Objective(
            expr=model.hours
            * (
                total(q_cost(0, u) for u in self.grid.costs.q.costed)
                + model.preference_eur_per_mwh * total(preferences)
            )
        )
