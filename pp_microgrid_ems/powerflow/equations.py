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
    injected_mw = [power.real for node in nodes for powers in node.injections for power in powers]
    loss_mw = equations.all_phases(injected_mw)
    equations.model.loss_limit = pyo.Constraint(expr=loss_mw / max_loss_mw <= 1)
    text = f"the network's losses are above max_loss_mw of {max_loss_mw:g}"
    # A MW of losses takes many MW of dispatch to avoid, so it must weigh as much.
    add_slack(equations.model.loss_limit, Priority.NETWORK, lambda _: text, lambda _: 10 * max_loss_mw)


def _add_floating_section(node: Node) -> None:
    """With no path to ground, a current cancels the devices' zero sequence, at no power."""
    current = node.equations.current()
    mismatch = node.sequences[0] * (1 - node.grounded) + current * node.grounded
    node.equations.equate("floating_section", mismatch, Phasor())
    node.inject([voltage * current.conj() for voltage in node.voltages])


class Equations:
    """Builds the Pyomo model of one topology."""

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
        self._add_balance_slacks(model, nodes)
        self._add_balance(equations, nodes)
        if self._max_loss_mw and self.circuit.has_network and nodes:
            _add_loss_limit(equations, nodes, self._max_loss_mw)
        self._add_objective(equations)
        return model

    def _add_nodes(self, equations: TerminalEquations) -> list[Node]:
        model = equations.model
        circuit = self.circuit
        model.grounded = parameter(circuit.open_sections)
        if circuit.has_network:
            nodes = self._add_network_nodes(equations)
        else:
            nodes = [Node(equations, [Phasor(1.0)]) for _ in range(circuit.slot_count)]
        slots = circuit.slot_of_bus.tolist()
        equations.node_of_bus = {bus: nodes[slot] for bus, slot in enumerate(slots) if slot >= 0}
        return nodes

    def _add_network_nodes(self, equations: TerminalEquations) -> list[Node]:
        model = equations.model
        circuit = self.circuit
        sections = circuit.energisation.network.section[circuit.reduction.kept].tolist()
        powered = set(circuit.powered)
        voltages = add_voltages(model, circuit.slot_count, circuit.phase_count)
        nodes = []
        for slot, section in enumerate(sections):
            if section in circuit.open_sections and slot in powered:
                node = Node(equations, voltages[slot], model.grounded[section])
                _add_floating_section(node)
            else:
                node = Node(equations, voltages[slot])
            nodes.append(node)
        return nodes

    def _add_units(self, equations: TerminalEquations) -> dict[int, Terminal]:
        model = equations.model
        units = self.grid.units
        all_units = range(len(units))
        phases = range(self.circuit.phase_count)
        model.on = parameter(all_units)
        model.min_q_mvar = parameter(all_units)
        model.max_q_mvar = parameter(all_units)
        model.output_mw = pyo.Var(all_units)
        model.terminal_mw = pyo.Var(all_units)
        model.q_mvar = pyo.Var(all_units, bounds=lambda m, u: (m.min_q_mvar[u], m.max_q_mvar[u]))
        terminals = {}
        elements = [(device, row) for device in self.grid.unit_devices for row in range(len(device.rows))]
        for u, (device, row) in enumerate(elements):
            node = equations.node_of_bus.get(units.bus[u])
            if node is not None:
                power = Phasor(model.terminal_mw[u], model.q_mvar[u]) * device.INJECTS
                terminals[u] = device.terminal(row, node, power, model.on[u])
                node.inject(terminals[u].powers)

        @model.Constraint(list(terminals))
        def converter_loss(m: Any, u: int) -> Expr:
            current_squared = 0.0
            if units.loss_per_mva2[u]:
                current_squared = 3 * equations.all_phases(terminals[u].currents_squared())
            loss_mw = units.loss_mw(m.on[u], current_squared, u)
            return m.output_mw[u] == m.terminal_mw[u] + int(units.injects[u]) * loss_mw

        no_power = [Phasor()] * len(phases)
        powers = [terminals[u].powers if u in terminals else no_power for u in all_units]
        add_phasor_output(model, "unit_mva", powers, phases)
        return terminals

    def _add_current_limits(self, model: Block, terminals: dict[int, Terminal]) -> None:
        units = self.grid.units
        phases = range(self.circuit.phase_count)
        is_limited = np.isfinite(units.sn_mva) & (units.is_dispatched | units.forms_grid)
        rated = [u for u in terminals if is_limited[u]]
        squares = {u: terminals[u].currents_squared() for u in rated}
        phase_mva = (units.sn_mva / 3).tolist()
        neutral_percent = units.column("max_neutral_percent", np.inf).tolist()
        neutrals = {}
        for u in rated:
            neutral_current = terminals[u].neutral
            if neutral_current and np.isfinite(neutral_percent[u]):
                neutrals[u] = neutral_current()

        @model.Constraint(rated, phases)
        def current_limit(m: Any, u: int, phase: int) -> Expr:
            return squares[u][phase] / phase_mva[u] ** 2 <= 1

        @model.Constraint(list(neutrals))
        def neutral_limit(m: Any, u: int) -> Expr:
            return neutrals[u].squared() / (phase_mva[u] * neutral_percent[u] / 100) ** 2 <= 1

        def describe(u: int, phase: int) -> str:
            part = f"phase {PHASES[phase]} of " if len(phases) == 3 else ""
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
        """The angle references and, for the plant, how grid-forming units share a deviation."""
        model = equations.model
        circuit = self.circuit
        injects = self.grid.units.injects.tolist()
        units = circuit.regulating.tolist()
        model.set_mw = parameter(units)
        model.set_mvar = parameter(units)
        model.p_share = parameter(units)
        model.q_share = parameter(units)
        model.deviation_mw = pyo.Var(circuit.references)
        model.deviation_mvar = pyo.Var(circuit.q_balanced)
        # The bound keeps the OPF from raising the voltage to get more power at a unit's current limit.
        highest_pu = np.full(circuit.slot_count + 1, np.inf)
        np.minimum.at(highest_pu, circuit.slot_of_bus, self.grid.vm_range_pu[1])
        model.held_vm_squared = pyo.Var(
            circuit.held, initialize=1.0, bounds=lambda m, k: (None, (float(highest_pu[k]) + _SPARE_PU) ** 2)
        )
        reference = dict(zip(units, circuit.reference_of.tolist(), strict=True))

        @model.Constraint(units)
        def p_sharing(m: Any, u: int) -> Expr:
            return m.terminal_mw[u] == m.set_mw[u] + injects[u] * m.p_share[u] * m.deviation_mw[reference[u]]

        @model.Constraint(units if circuit.has_q else [])
        def q_sharing(m: Any, u: int) -> Expr:
            slot = int(circuit.unit_slot[u])
            return m.q_mvar[u] == m.set_mvar[u] + injects[u] * m.q_share[u] * m.deviation_mvar[slot]

        @model.Constraint(circuit.held)
        def held_voltage(m: Any, k: int) -> Expr:
            return m.held_vm_squared[k] == nodes[k].sequences[1].squared()

        model.cos = parameter(circuit.references)
        model.sin = parameter(circuit.references)

        @model.Constraint(circuit.references if circuit.has_network else [])
        def reference_angle(m: Any, k: int) -> Expr:
            return (nodes[k].sequences[1] * Phasor(m.cos[k], -m.sin[k])).imag == 0

    def _add_balance_slacks(self, model: Block, nodes: list[Node]) -> None:
        """Slacks on the power balance, so that the OPF always has a solution that says what is lacking."""
        circuit = self.circuit
        label = self.grid.tables["bus"].label
        first_bus: dict[int, int] = {}
        for bus, slot in enumerate(circuit.slot_of_bus.tolist()):
            first_bus.setdefault(slot, bus)

        def add(name: str, slots: list[int], direction: complex, text: str, kind: Relaxes) -> None:
            slack = pyo.Var(slots, bounds=(0, None))
            model.add_component(name, slack)

            def describe(slot: int) -> str:
                return f"{{amount}} {text} at {label(first_bus[slot])}"

            add_slack(slack, Priority.EQUIPMENT, describe, kind=kind)
            for slot in slots:
                per_phase = Phasor(slack[slot]) * (direction / 3)
                nodes[slot].inject([per_phase] * circuit.phase_count)

        add("lack_mw", circuit.references, 1 + 0j, "MW is lacking", Relaxes.LIMIT)
        add("surplus_mw", circuit.references, -1 + 0j, "MW is in surplus", Relaxes.SURPLUS)
        add("lack_mvar", circuit.q_balanced, 1j, "Mvar is lacking", Relaxes.LIMIT)
        add("surplus_mvar", circuit.q_balanced, -1j, "Mvar is in surplus", Relaxes.LIMIT)

    def _network_current(self, nodes: list[Node], slot: int, phase: int) -> Phasor:
        """The current from one phase of a slot into the network, which is a row of Y times v."""
        circuit = self.circuit
        currents = []
        if circuit.has_network:
            row = circuit.reduction.admittance_mva[circuit.reduction.kept[slot]]
            for far_node, admittance in row.items():
                far_voltages = nodes[circuit.slot_of_node[far_node]].voltages
                currents.append(combine(admittance[phase], far_voltages))
        return phasor_sum(currents)

    def _add_balance(self, equations: TerminalEquations, nodes: list[Node]) -> None:
        model = equations.model
        circuit = self.circuit
        phases = range(circuit.phase_count)
        powered = set(circuit.powered)
        mismatch = {}
        for slot, node in enumerate(nodes):
            for phase in phases:
                current = self._network_current(nodes, slot, phase)
                if slot in powered:
                    into_network = node.voltages[phase] * current.conj()
                    mismatch[slot, phase] = into_network - phasor_sum(node.injections[phase])
                else:
                    equations.equate("junction_current", current, Phasor())

        @model.Constraint(circuit.powered, phases)
        def p_balance(m: Any, slot: int, phase: int) -> Expr:
            return mismatch[slot, phase].real == 0

        @model.Constraint(circuit.powered if circuit.has_q else [], phases)
        def q_balance(m: Any, slot: int, phase: int) -> Expr:
            return mismatch[slot, phase].imag == 0

    def _add_objective(self, equations: TerminalEquations) -> None:
        """The cost of reactive power. Between equal costs: little of it, and voltages near `vm_pu`."""
        model = equations.model
        units = self.grid.units
        model.hours = parameter()
        model.preference_eur_per_mwh = parameter()
        model.scale_mw = parameter()
        model.per_mva = parameter(range(len(units)))
        model.wanted_vm_squared = parameter(self.circuit.held)
        q_curves = self.grid.costs.q
        q_cost = q_curves.add(
            new_block(model, "q_cost"),
            steps=range(1),
            on=lambda t, u: model.on[u],
            power=lambda t, u: model.q_mvar[u],
            is_exact=True,
        )
        preferences = list(equations.preferences)
        for u in np.flatnonzero(units.sets_q).tolist():
            preferences.append(model.per_mva[u] * model.q_mvar[u] ** 2)
        for k in self.circuit.held:
            preferences.append(model.scale_mw * (model.held_vm_squared[k] - model.wanted_vm_squared[k]) ** 2)
        q_eur_per_h = total(q_cost(0, u) for u in q_curves.costed)
        preference_eur_per_h = model.preference_eur_per_mwh * total(preferences)
        model.cost = pyo.Objective(expr=model.hours * (q_eur_per_h + preference_eur_per_h))
