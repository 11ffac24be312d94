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
from ..model.phasor import Phasor, phasor_sum
from ..model.terminal_equations import (
    Conductors,
    Node,
    Terminal,
    TerminalEquations,
    add_leg_output,
    node_of_row,
)
from .capability_limits import add_capability_limits
from .chosen_shunts import add_shunt_offsets
from .current_limits import add_current_limits
from .moving_taps import MovingTap
from .nodes import Nodes
from .tap_changers import add_tap_changers
from .voltages import Voltages

# Keeps a bound clear of the limit that it backs up, so that the two never bind together.
_SPARE_PU = 1e-3


def _add_loss_limit(equations: TerminalEquations, loss_mw: Expr, max_loss_mw: float) -> None:
    equations.model.loss_limit = pyo.Constraint(expr=loss_mw / max_loss_mw <= 1)
    text = f"the network's losses are above max_loss_mw of {max_loss_mw:g}"
    # A MW of losses takes many MW of dispatch to avoid, so it must weigh as much.
    add_slack(equations.model.loss_limit, Priority.NETWORK, lambda _: text, lambda _: 10 * max_loss_mw)


def _add_floating_section(node: Node) -> None:
    """With no path to ground, a current cancels the devices' zero sequence, at no power."""
    current = node.equations.current()
    mismatch = node.star_point_shift * (1 - node.grounded) + current * node.grounded
    node.equations.equate("floating_section", mismatch, Phasor())
    node.inject_grounding_current(current)


class Equations:
    """Builds the Pyomo model of one topology."""

    def __init__(self, circuit: Nodes, max_loss_mw: float | None, moving_taps: list[MovingTap]) -> None:
        self._moving_taps = moving_taps
        self._max_loss_mw = max_loss_mw
        self.circuit = circuit
        self.grid = circuit.grid

    def model(self) -> Block:
        model = new_model("circuit")
        equations = TerminalEquations(model, self.circuit.phase_count, self.circuit.has_network)
        nodes = self._add_nodes(equations)
        supplied = {
            row: nodes[slot] for row, slot in enumerate(self.circuit.demand_slot.tolist()) if slot >= 0
        }
        self.grid.demand.add_circuit(equations, new_block(model, "demand"), supplied)
        for device in self.grid.devices:
            device.add_circuit(equations, new_block(model, device.NAME))
        offsets = {
            (device.rows.name, position): model.component(device.NAME).offset[row]
            for device in self.grid.chosen
            for row, position in enumerate(device.rows.positions.tolist())
        }
        add_tap_changers(equations, self.circuit, nodes, offsets)
        add_shunt_offsets(new_block(model, "shunt_step"), self.circuit, nodes, offsets)
        unit_nodes = {
            unit: node_of_row(nodes[slot], self.grid.units.legs, unit)
            for unit, slot in enumerate(self.circuit.unit_slot.tolist())
            if slot >= 0
        }
        terminals = self._add_units(equations, unit_nodes)
        add_current_limits(equations, self.grid.units, unit_nodes, terminals)
        add_capability_limits(new_block(model, "capability"), self.grid.units)
        for device in self.grid.devices:
            device.add_joint_limits(equations, model.component(device.NAME))
        for extension in self.grid.extensions:
            extension.add_circuit(equations, terminals)
        # At each slot, the widest of the grid-forming units says which voltage is held.
        leaders = sorted(
            self.circuit.regulating.tolist(), key=lambda u: (unit_nodes[u].leg_count, bool(terminals[u].emf))
        )
        leader_at = {int(self.circuit.unit_slot[unit]): unit for unit in leaders}
        self._add_regulation(
            equations, {k: terminals[u].emf or unit_nodes[u].sequences[1] for k, u in leader_at.items()}
        )
        self._add_balance_slacks(model, {slot: unit_nodes[unit] for slot, unit in leader_at.items()})
        max_loss_mw = self._max_loss_mw if self.circuit.has_network and nodes else None
        # The network loses what all devices together put into it. A moving tap is a part of the network.
        injected_mw = [power for node in nodes for power in node.injected_mw()] if max_loss_mw else []
        for tap in self._moving_taps:
            tap.add(new_block(model, tap.name), nodes, offsets)
        self._add_balance(equations, nodes)
        if max_loss_mw:
            _add_loss_limit(equations, equations.all_phases(injected_mw), max_loss_mw)
        self._add_objective(equations)
        return model

    def _add_nodes(self, equations: TerminalEquations) -> list[Conductors]:
        model = equations.model
        circuit = self.circuit
        model.grounded = parameter(circuit.open_sections)
        if not circuit.has_network:
            return [Conductors(equations, {0: Phasor(1.0)}) for _ in range(circuit.slot_count)]
        sections = circuit.energisation.network.section[circuit.reduction.kept].tolist()
        self._voltages = Voltages(model, circuit)
        self._voltages.add_short_branches(equations)
        voltages = iter(self._voltages.phasors)
        nodes = []
        for slot, section in enumerate(sections):
            own = {k: next(voltages) for k in np.flatnonzero(circuit.has_conductor[slot]).tolist()}
            may_float = section in circuit.open_sections and circuit.has_balance[slot].any()
            by_current = np.flatnonzero(circuit.balances_current[slot]).tolist()
            nodes.append(
                Conductors(equations, own, by_current, model.grounded[section] if may_float else 1.0)
            )
            if may_float:
                _add_floating_section(node_of_row(nodes[-1], circuit.wye_at(slot), 0))
        return nodes

    def _add_units(self, equations: TerminalEquations, nodes: dict[int, Node]) -> dict[int, Terminal]:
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
            node = nodes.get(u)
            if node is not None:
                power = Phasor(model.terminal_mw[u], model.q_mvar[u]) * device.INJECTS
                terminals[u] = device.terminal(row, node, power, model.on[u])
                node.inject(terminals[u].powers, terminals[u].currents)

        @model.Constraint(list(terminals))
        def converter_loss(m: Any, u: int) -> Expr:
            current_squared = 0.0
            if units.loss_per_mva2[u]:
                current_squared = nodes[u].leg_count * equations.all_phases(terminals[u].currents_squared())
            loss_mw = units.loss_mw(m.on[u], current_squared, u)
            return m.output_mw[u] == m.terminal_mw[u] + int(units.injects[u]) * loss_mw

        powers = {u: (nodes[u], terminal.powers) for u, terminal in terminals.items()}
        add_leg_output(model, "unit_mva", powers, len(units), phases)
        return terminals

    def _add_regulation(self, equations: TerminalEquations, held: dict[int, Phasor]) -> None:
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
            return m.held_vm_squared[k] == held[k].squared()

        model.cos = parameter(circuit.references)
        model.sin = parameter(circuit.references)

        references = circuit.references if circuit.has_network else []
        turned_back = {k: held[k] * Phasor(model.cos[k], -model.sin[k]) for k in references}
        model.in_phase_pu = pyo.Expression(references, rule=lambda _, k: turned_back[k].real)

        @model.Constraint(references)
        def reference_angle(m: Any, k: int) -> Expr:
            return turned_back[k].imag == 0

    def _add_balance_slacks(self, model: Block, nodes: dict[int, Node]) -> None:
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

            add_slack(slack, Priority.EQUIPMENT, describe, kind=kind, bus=first_bus.__getitem__)
            for slot in slots:
                nodes[slot].inject(nodes[slot].equal_power(Phasor(slack[slot]) * direction).powers)

        add("lack_mw", circuit.references, 1 + 0j, "MW is lacking", Relaxes.LIMIT)
        add("surplus_mw", circuit.references, -1 + 0j, "MW is in surplus", Relaxes.SURPLUS)
        add("lack_mvar", circuit.q_balanced, 1j, "Mvar is lacking", Relaxes.LIMIT)
        add("surplus_mvar", circuit.q_balanced, -1j, "Mvar is in surplus", Relaxes.LIMIT)

    def _add_balance(self, equations: TerminalEquations, nodes: list[Conductors]) -> None:
        model = equations.model
        circuit = self.circuit
        mismatches = []
        for slot, node in enumerate(nodes):
            for conductor, injections in node.injections.items():
                current = self._voltages.network_current(slot, conductor) if circuit.has_network else Phasor()
                if circuit.has_balance[slot, conductor]:
                    mismatches.append(node.as_injection(conductor, current) - phasor_sum(injections))
                else:
                    equations.equate("junction_current", current, Phasor())

        @model.Constraint(range(len(mismatches)))
        def p_balance(m: Any, k: int) -> Expr:
            return mismatches[k].real == 0

        @model.Constraint(range(len(mismatches) * circuit.has_q))
        def q_balance(m: Any, k: int) -> Expr:
            return mismatches[k].imag == 0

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
