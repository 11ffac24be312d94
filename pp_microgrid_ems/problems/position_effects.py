"""What a move of the chosen taps and shunts would do to one solved step of the OPF, to first order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..algebra.modelling import Priority
from ..algebra.program import Instance
from ..model.operating_limits import OperatingLimits
from ..solvers.newton import sensitivities
from .network_margins import hold_set_points
from .opf_solution import StepSolution


@dataclass(frozen=True)
class Effects:
    """While the units keep their set-points. The last axis is the tap or shunt, and a move is one step."""

    cost_eur: np.ndarray
    # For each limit of the network: how far it is passed, as a share, and what a move adds to that.
    excess: np.ndarray
    excess_per_move: np.ndarray


def _jacobian(values: Instance) -> sparse.csr_array:
    """Its last row is the objective's."""
    program = values.program
    row, column, derivatives = program.jacobian
    row_starts = np.searchsorted(row, np.arange(program.rows.count + 1))
    shape = program.rows.count, len(program.variables)
    return sparse.csr_array((derivatives(values.values)[0], column, row_starts), shape)


def _offsets(step: StepSolution) -> np.ndarray:
    symbols = step.values.program.symbols
    return np.concatenate([symbols[f"{device.NAME}.offset"] for device in step.circuit.grid.chosen])


def marginal_cost_eur(step: StepSolution) -> np.ndarray:
    """Of a move, if the units are dispatched anew."""
    program = step.values.program
    row, column, derivatives = program.jacobian
    weighted = derivatives(step.values.values)[0] * np.append(step.values.row_duals[0], 1.0)[row]
    return np.bincount(column, weighted, len(program.variables))[_offsets(step)]


def effects(step: StepSolution, limits: OperatingLimits, running: np.ndarray) -> Effects:
    circuit = step.circuit
    program = circuit.program
    offsets = _offsets(step)
    jacobian = _jacobian(step.values)
    near = step.values.one_copy(0)
    hold_set_points(circuit, near, limits, running)
    near.point[:] = step.values.point
    moves = np.zeros((len(program.variables), len(offsets)))
    moves[offsets] = np.eye(len(offsets))
    changes = sensitivities(near, -(jacobian @ moves)[:-1])
    changes[offsets] = moves[offsets]

    voltages = circuit.voltages(near)
    voltage_changes = changes[program.symbols["v_re"]] + 1j * changes[program.symbols["v_im"]]

    def change_of_square(matrix: sparse.csr_array) -> np.ndarray:
        if not matrix.nnz:
            return np.zeros((matrix.shape[0], len(offsets)))
        return 2 * ((matrix @ voltages).conj() * (matrix @ voltage_changes)).real

    slopes = [change_of_square(group.above) - change_of_square(group.below) for group in circuit.limits]
    excesses = [group.excess(voltages)[:, 0] for group in circuit.limits]
    for excess, margin in zip(excesses, step.margin_excesses, strict=False):
        excess += margin
    is_limit = np.isin(program.constraints.priority, (Priority.NETWORK, Priority.EQUIPMENT))
    own_slopes = (jacobian @ changes)[:-1][is_limit]

    # The marginal cost includes what the binding limits are worth, which fixed set-points do not pay.
    cost_eur = marginal_cost_eur(step) - step.values.row_duals[0, is_limit] @ own_slopes
    for (kind, k), dual in zip(step.stated_limits, step.limit_duals, strict=True):
        cost_eur -= dual * slopes[kind][k]
    own_excess = program.rows(step.values.values)[0, :-1][is_limit]
    return Effects(cost_eur, np.concatenate([*excesses, own_excess]), np.vstack([*slopes, own_slopes]))
