"""The equations of one instant, for one layout. The OPF and the plant both solve them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo

from ..devices.demand import add_phasor_output
from ..devices.layout import Layout, Recent
from ..devices.microgrid import Microgrid
from ..devices.outlook import Outlook
from ..devices.wiring import Node, Phasor, Terminal, Wiring, combine, phasor_sum
from ..network.limits import Family, network_limits
from ..network.phases import PHASES, ROTATION
from ..network.reduction import Reduction
from ..solvers.modelling import Block, Expr, Priority, new_block, new_model, parameter, soften, total
from ..solvers.program import Instance, Program

# Keeps a bound clear of the limit that it backs up, so that the two never bind together.
_SPARE_PU = 1e-3


def add_voltages(model: Block, node_count: int, phase_count: int) -> list[list[Phasor]]:
    model.v_re, model.v_im = (pyo.Var(range(node_count), range(phase_count)) for _ in range(2))
    return [
        [Phasor(model.v_re[k, p], model.v_im[k, p]) for p in range(phase_count)] for k in range(node_count)
    ]


def _add_loss_limit(wiring: Wiring, nodes: list[Node], max_loss_mw: float) -> None:
    """The network loses what all nodes together put into it."""
    loss_mw = wiring.all_phases(
        [power.real for node in nodes for powers in node.injections for power in powers]
    )
    wiring.model.loss_limit = pyo.Constraint(expr=loss_mw / max_loss_mw <= 1)
    text = f"the network's losses are above max_loss_mw of {max_loss_mw:g}"
    # A MW of losses takes many MW of dispatch to avoid, so it must weigh as much.
    soften(wiring.model.loss_limit, Priority.NETWORK, lambda _: text, lambda _: 10 * max_loss_mw)


class Circuit:
    """A slot is a node that has equations. Without a network, each island is one slot at 1 pu.

    With `keeps_buses`, no bus is eliminated, so that each has a marginal price.
    """

    def __init__(
        self,
        grid: Microgrid,
        layout: Layout,
        network_model: str,
        keeps_buses: bool,
        max_loss_mw: float | None,
    ) -> None:
        self.grid, self.layout, self._max_loss_mw = grid, layout, max_loss_mw
        self.has_network = network_model != "copper_plate"
        self.phase_count = 3 if network_model == "unbalanced" else 1
        network, fleet = layout.network, grid.fleet
        is_needed = np.zeros(network.node_count, bool)
        is_needed[
            network.node_of_bus[slice(None) if keeps_buses else np.concatenate([fleet.bus, grid.demand.bus])]
        ] = True
        slot_of_node = np.full(network.node_count, -1)
        if self.has_network:
            self.reduction = Reduction(network, layout.is_live, is_needed, self.phase_count == 1)
            slot_of_node[self.reduction.kept] = np.arange(len(self.reduction.kept))
        else:
            slot_of_node[layout.is_live] = np.searchsorted(
                list(layout.islands), network.island[layout.is_live]
            )
        self.slot_of_node, self.slot_count = slot_of_node, int(slot_of_node.max(initial=-1)) + 1
        self.slot_of_bus = slot_of_node[network.node_of_bus]
        self.unit_slot = self.slot_of_bus[fleet.bus]
        self.powered = np.unique(slot_of_node[is_needed & layout.is_live]).tolist()
        self.references = np.unique(slot_of_node[list(layout.references)]).tolist()

        # The units that may take a deviation from the plan, and for which reference and which slot.
        self.regulating = np.flatnonzero(fleet.forms_grid & (self.unit_slot >= 0))
        self.held = np.unique(self.unit_slot[self.regulating]).tolist() if self.has_network else []
        first_reference = {network.island[node]: slot_of_node[node] for node in layout.references[::-1]}
        self.reference_of = np.array(
            [
                slot if slot in self.references else first_reference[layout.island_of_bus[bus]]
                for slot, bus in zip(self.unit_slot[self.regulating], fleet.bus[self.regulating], strict=True)
            ],
            int,
        )
        is_open = ~network.is_grounded & (self.phase_count == 3)
        is_open[network.section[list(layout.tied)]] = False
        self.open_sections = np.intersect1d(
            np.flatnonzero(is_open), network.section[is_needed & layout.is_live]
        ).tolist()
        self.program = Program(self._build())

    def _build(self) -> Block:
        model = new_model("circuit")
        wiring = Wiring(model, self.phase_count, self.has_network)
        nodes = self._add_nodes(wiring)
        self.grid.demand.add_circuit(wiring, new_block(model, "demand"))
        for device in self.grid.devices:
            device.add_circuit(wiring, new_block(model, device.NAME))
        terminals = self._add_units(wiring)
        self._add_current_limits(model, terminals)
        self._add_regulation(wiring, nodes)
        self._add_last_resorts(model, nodes)
        self._add_balance(wiring, nodes)
        if self._max_loss_mw and self.has_network and nodes:
            _add_loss_limit(wiring, nodes, self._max_loss_mw)
        self._add_objective(wiring)
        return model

    def _add_nodes(self, wiring: Wiring) -> list[Node]:
        model = wiring.model
        model.grounded = parameter(self.open_sections)
        if not self.has_network:
            nodes = [Node(wiring, [Phasor(1.0)]) for _ in range(self.slot_count)]
        else:
            nodes = []
            sections = self.layout.network.section[self.reduction.kept].tolist()
            powered = set(self.powered)
            for slot, voltages in enumerate(add_voltages(model, self.slot_count, self.phase_count)):
                may_float = sections[slot] in self.open_sections and slot in powered
                nodes.append(
                    node := Node(wiring, voltages, model.grounded[sections[slot]] if may_float else 1.0)
                )
                if may_float:
                    # With no path to ground, this current cancels the devices' zero sequence, at no power.
                    current = wiring.current()
                    wiring.equate(
                        "floating_section",
                        node.sequences[0] * (1 - node.grounded) + current * node.grounded,
                        Phasor(),
                    )
                    node.inject([voltage * current.conj() for voltage in voltages])
        wiring.node_of_bus = {
            bus: nodes[slot] for bus, slot in enumerate(self.slot_of_bus.tolist()) if slot >= 0
        }
        return nodes

    def _add_units(self, wiring: Wiring) -> dict[int, Terminal]:
        model, fleet = wiring.model, self.grid.fleet
        units, phases = range(len(fleet)), range(self.phase_count)
        model.on, model.min_q_mvar, model.max_q_mvar = (parameter(units) for _ in range(3))
        model.output_mw, model.terminal_mw = pyo.Var(units), pyo.Var(units)
        model.q_mvar = pyo.Var(units, bounds=lambda m, u: (m.min_q_mvar[u], m.max_q_mvar[u]))
        terminals = {}
        for u, (device, row) in enumerate(fleet.members):
            if node := wiring.node_of_bus.get(fleet.bus[u]):
                power = Phasor(model.terminal_mw[u], model.q_mvar[u]) * device.INJECTS
                terminals[u] = device.terminal(row, node, power, model.on[u])
                node.inject(terminals[u].powers)

        @model.Constraint(list(terminals))
        def converter_loss(m: Any, u: int) -> Expr:
            current_squared = (
                3 * wiring.all_phases(terminals[u].currents_squared()) if fleet.loss_per_mva2[u] else 0.0
            )
            return m.output_mw[u] == m.terminal_mw[u] + int(fleet.injects[u]) * fleet.loss_mw(
                m.on[u], current_squared, u
            )

        powers = [terminals[u].powers if u in terminals else [Phasor()] * len(phases) for u in units]
        add_phasor_output(model, "unit_mva", powers, phases)
        return terminals

    def _add_current_limits(self, model: Block, terminals: dict[int, Terminal]) -> None:
        fleet, phases = self.grid.fleet, range(self.phase_count)
        rated = [
            u
            for u in terminals
            if np.isfinite(fleet.sn_mva[u]) and (fleet.is_dispatched[u] or fleet.forms_grid[u])
        ]
        squares = {u: terminals[u].currents_squared() for u in rated}
        phase_mva, neutral_percent = (
            (fleet.sn_mva / 3).tolist(),
            fleet.column("max_neutral_percent", np.inf).tolist(),
        )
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
            return f"{part}{fleet.label(u)} is beyond its current limit"

        soften(
            model.current_limit,
            Priority.EQUIPMENT,
            describe,
            lambda u, _: 1.5 * phase_mva[u] / len(phases),
            margin=0.15,
        )
        soften(
            model.neutral_limit,
            Priority.EQUIPMENT,
            lambda u: f"the neutral of {fleet.label(u)} is beyond its current limit",
            lambda u: phase_mva[u] * neutral_percent[u] / 200,
            margin=0.15,
        )

    def _add_regulation(self, wiring: Wiring, nodes: list[Node]) -> None:
        """The angle references; and for the plant, how grid-forming units share a deviation."""
        model, injects, units = wiring.model, self.grid.fleet.injects.tolist(), self.regulating.tolist()
        model.set_mw, model.set_mvar, model.p_share, model.q_share = (parameter(units) for _ in range(4))
        model.deviation_mw, model.deviation_mvar = pyo.Var(self.references), pyo.Var(self.held)
        # A higher voltage would let a unit give more at its current limit, but is never chosen for that.
        highest_pu = np.full(self.slot_count + 1, np.inf)
        np.minimum.at(highest_pu, self.slot_of_bus, self.grid.vm_range_pu[1])
        model.held_vm_squared = pyo.Var(
            self.held, initialize=1.0, bounds=lambda m, k: (None, (float(highest_pu[k]) + _SPARE_PU) ** 2)
        )
        reference = dict(zip(units, self.reference_of.tolist(), strict=True))

        @model.Constraint(units)
        def p_sharing(m: Any, u: int) -> Expr:
            return m.terminal_mw[u] == m.set_mw[u] + injects[u] * m.p_share[u] * m.deviation_mw[reference[u]]

        @model.Constraint(units if self.has_network else [])
        def q_sharing(m: Any, u: int) -> Expr:
            return (
                m.q_mvar[u]
                == m.set_mvar[u] + injects[u] * m.q_share[u] * m.deviation_mvar[int(self.unit_slot[u])]
            )

        model.held_voltage = pyo.Constraint(
            self.held, rule=lambda m, k: m.held_vm_squared[k] == nodes[k].sequences[1].squared()
        )
        model.cos, model.sin = parameter(self.references), parameter(self.references)

        @model.Constraint(self.references if self.has_network else [])
        def reference_angle(m: Any, k: int) -> Expr:
            return (nodes[k].sequences[1] * Phasor(m.cos[k], -m.sin[k])).imag == 0

    def _add_last_resorts(self, model: Block, nodes: list[Node]) -> None:
        """Power from and to nowhere, so that the OPF always has a solution that says what is lacking."""
        label = self.grid.tables["bus"].label
        bus_of_slot = {slot: bus for bus, slot in reversed(list(enumerate(self.slot_of_bus.tolist())))}
        for name, slots, direction, text in (
            ("lack_mw", self.references, 1 + 0j, "MW is lacking"),
            ("surplus_mw", self.references, -1 + 0j, "MW is in surplus"),
            ("lack_mvar", self.held, 1j, "Mvar is lacking"),
            ("surplus_mvar", self.held, -1j, "Mvar is in surplus"),
        ):
            model.add_component(name, amount := pyo.Var(slots, bounds=(0, None)))
            describe = lambda k, text=text: f"{{amount}} {text} at {label(bus_of_slot[k])}"  # noqa: E731
            soften(amount, Priority.EQUIPMENT, describe)
            for k in slots:
                nodes[k].inject([Phasor(amount[k]) * (direction / 3)] * self.phase_count)

    def _add_balance(self, wiring: Wiring, nodes: list[Node]) -> None:
        model, phases, powered = wiring.model, range(self.phase_count), set(self.powered)
        mismatch = {}
        for slot, node in enumerate(nodes):
            row = self.reduction.admittance_mva[self.reduction.kept[slot]] if self.has_network else {}
            for phase in phases:
                current = phasor_sum(
                    [
                        combine(block[phase], nodes[self.slot_of_node[far]].voltages)
                        for far, block in row.items()
                    ]
                )
                if slot in powered:
                    mismatch[slot, phase] = node.voltages[phase] * current.conj() - phasor_sum(
                        node.injections[phase]
                    )
                else:
                    wiring.equate("junction_current", current, Phasor())
        model.p_balance = pyo.Constraint(self.powered, phases, rule=lambda m, k, p: mismatch[k, p].real == 0)
        model.q_balance = pyo.Constraint(
            self.powered if self.has_network else [], phases, rule=lambda m, k, p: mismatch[k, p].imag == 0
        )

    def _add_objective(self, wiring: Wiring) -> None:
        """The cost of reactive power. Between equal costs: little of it, and voltages near `vm_pu`."""
        model, fleet = wiring.model, self.grid.fleet
        model.hours, model.preference_eur_per_mwh, model.scale_mw = parameter(), parameter(), parameter()
        model.per_mva, model.wanted_vm_squared = parameter(range(len(fleet))), parameter(self.held)
        q_cost = self.grid.q_costs.add(
            new_block(model, "q_cost"), range(1), lambda t, u: model.on[u], lambda t, u: model.q_mvar[u], True
        )
        preferences = [
            *wiring.preferences,
            *(model.per_mva[u] * model.q_mvar[u] ** 2 for u in np.flatnonzero(fleet.sets_q).tolist()),
            *(
                model.scale_mw * (model.held_vm_squared[k] - model.wanted_vm_squared[k]) ** 2
                for k in self.held
            ),
        ]
        model.cost = pyo.Objective(
            expr=model.hours * (q_cost(0) + model.preference_eur_per_mwh * total(preferences))
        )

    @cached_property
    def limits(self) -> list[Family]:
        if not self.has_network or not self.slot_count:
            return []
        return network_limits(self.layout.network, self.reduction, self.layout.is_live, self.grid.vm_range_pu)

    def fill(self, instance: Instance, outlook: Outlook, running: np.ndarray) -> None:
        """Give the instance the parameters of its steps. `running` is (step, unit) for all steps."""
        grid, steps = self.grid, instance.steps
        instance["on"] = running[steps]
        instance["grounded"] = self.is_grounded(running[steps])[:, self.open_sections]
        instance.update(grid.demand.circuit_inputs(outlook.demand_mva[steps], self.phase_count), "demand")
        for device in grid.devices:
            instance.update(
                {name: np.asarray(value)[steps] for name, value in device.circuit_inputs(outlook).items()},
                device.NAME,
            )
        ties = running[steps] & grid.fleet.is_utility
        angles = np.radians(
            self.first_at(
                self.references, ties, grid.fleet.values(outlook.values, "va_degree", 0.0)[steps], 0.0
            )
        )
        instance["cos"], instance["sin"] = np.cos(angles), np.sin(angles)

    def is_grounded(self, running: np.ndarray) -> np.ndarray:
        """For each step and section."""
        network, fleet = self.layout.network, self.grid.fleet
        found = np.tile(network.is_grounded, (len(running), 1))
        step, unit = np.nonzero(running & fleet.is_grounded)
        found[step, network.section[network.node_of_bus[fleet.bus[unit]]]] = True
        return found

    def first_at(
        self, slots: Sequence[int], chosen: np.ndarray, values: np.ndarray, otherwise: float
    ) -> np.ndarray:
        """For each step and slot, the value of the first chosen unit there."""
        found = np.full((len(chosen), self.slot_count + 1), otherwise)
        step, unit = (part[::-1] for part in np.nonzero(chosen))
        found[step, self.unit_slot[unit]] = values[step, unit]
        return found[:, slots]

    def guess(
        self, instance: Instance, copy: int, terminal_mw: np.ndarray, demand_mw: np.ndarray, vm_pu: np.ndarray
    ) -> None:
        """Start a filled copy from a DC power flow, at the units' mean voltage."""
        program, network, fleet = self.program, self.layout.network, self.grid.fleet
        instance.point[copy] = np.where(
            instance.fixed[copy], instance.point[copy], program.initial[: len(program.variables)]
        )
        instance.row_duals[copy] = 0
        values = {"output_mw": terminal_mw, "terminal_mw": terminal_mw}
        if self.has_network and self.slot_count:
            kept = self.reduction.kept
            fixed_rad = np.full(network.node_count, np.nan)
            fixed_rad[kept[self.references]] = np.arctan2(instance["sin"][copy], instance["cos"][copy])
            buses, powers = (
                np.concatenate([fleet.bus, self.grid.demand.bus]),
                np.concatenate([fleet.injects * terminal_mw, -demand_mw]),
            )
            angles = network.guess_angles_rad(
                fixed_rad, np.bincount(network.node_of_bus[buses], powers, network.node_count)
            )
            magnitudes = np.full(len(kept), vm_pu[self.regulating].mean())
            magnitudes[self.unit_slot[self.regulating]] = vm_pu[self.regulating]
            voltages = (magnitudes * np.exp(1j * angles[kept]))[:, None] * ROTATION[: self.phase_count]
            values |= {"v_re": voltages.real, "v_im": voltages.imag}
        for name, value in values.items():
            numbers = program.symbols[name]
            instance.point[copy, numbers] = np.where(
                instance.fixed[copy, numbers], instance.point[copy, numbers], value
            )

    def voltages(self, instance: Instance) -> np.ndarray:
        """(slot and phase, copy)"""
        return (instance["v_re"] + 1j * instance["v_im"]).reshape(len(instance.values), -1).T


class Circuits:
    """Each circuit is built once."""

    def __init__(self, grid: Microgrid, max_loss_mw: float | None = None) -> None:
        self._grid, self._max_loss_mw = grid, max_loss_mw
        self._built: Recent[Circuit] = Recent()

    def of(self, layout: Layout, network_model: str, keeps_buses: bool = False) -> Circuit:
        if network_model == "unbalanced" and self._grid.is_balanced:
            network_model = "balanced"
        key = layout.key, network_model, keeps_buses
        return self._built.get(
            key, lambda: Circuit(self._grid, layout, network_model, keeps_buses, self._max_loss_mw)
        )
