"""Ipopt, reached through the CasADi wheel, which bundles it. CasADi only passes the calls on."""

from __future__ import annotations

import signal
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import casadi
import numpy as np

from ..algebra.system import System
from .failure import SolveError, calling, seconds_left
from .nlp import Nlp

_OPTIONS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-7,
    "constr_viol_tol": 1e-8,
    "compl_inf_tol": 1e-8,
    "dual_inf_tol": 1e-3,
    "acceptable_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-5,
    "acceptable_iter": 5,
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 100,
}
_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
WARM_START: dict[str, Any] = {
    "warm_start_init_point": "yes",
    # Far enough inside the bounds that other limits can bind than did in the last step.
    **{f"warm_start_{push}": 3e-3 for push in _PUSHES},
    "mu_strategy": "adaptive",
    "adaptive_mu_globalization": "never-monotone-mode",
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
    "max_iter": 40,
}
COLD_START: dict[str, Any] = {"mu_strategy": "adaptive", "max_iter": 200}
BRIEF: dict[str, Any] = COLD_START | {"max_iter": 50, "expect_infeasible_problem": "yes"}
CAUTIOUS: dict[str, Any] = {"mu_init": 10.0, "mumps_scaling": 77, "mumps_pivtol": 1e-4, "max_iter": 600}
# Ipopt's own scaling helps when the highest penalties swamp all else.
SCALED: dict[str, Any] = CAUTIOUS | {"nlp_scaling_method": "gradient-based"}
# For a solution that only guides a search, and is never a result.
ROUGH: dict[str, Any] = {
    "tol": 1e-3,
    "compl_inf_tol": 1e-5,
    "constr_viol_tol": 1e-5,
    "dual_inf_tol": 1e-2,
    "max_iter": 100,
}


@calling("Ipopt")
def solve(system: System, nlp: Nlp, attempts: Sequence[dict[str, Any]], deadline: float) -> None:
    y, bound_duals, row_duals = nlp.start()
    if len(y) == 0:
        nlp.keep(y, row_duals)
        nlp.postsolve()
        return
    calls = _LAST_CALLS.get(system)
    if calls is None or not calls.takes(nlp):
        calls = _LAST_CALLS[system] = _Calls(nlp)
    for attempt in attempts:
        # Rounded down by up to 9%, so that the next step can use the same solver.
        seconds = 2 ** (np.floor(8 * np.log2(min(seconds_left(deadline), 1e9))) / 8)
        solver = calls.solver(_OPTIONS | attempt | {"max_wall_time": seconds})
        limits = {"lbx": nlp.lower, "ubx": nlp.upper, "lbg": nlp.row_lower, "ubg": 0}
        with _keeping_ctrl_c(calls.raised):
            found = solver(x0=y, lam_x0=bound_duals, lam_g0=row_duals, **limits)
        if calls.raised:
            raise calls.raised[0]
        status = solver.stats()["return_status"]
        if status in ("Solve_Succeeded", "Solved_To_Acceptable_Level"):
            nlp.keep(found["x"].full().ravel(), found["lam_g"].full().ravel())
            nlp.postsolve()
            return
    nlp.keep(y, np.zeros_like(row_duals))
    raise SolveError(f"Ipopt ended with {status}")


@contextmanager
def _keeping_ctrl_c(raised: list[BaseException]) -> Iterator[None]:
    """CasADi would swallow what the handler of Ctrl-C raises, so that is kept for later."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def keep(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            raised.append(error)

    signal.signal(signal.SIGINT, keep)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


class _Function(casadi.Callback):
    """A CasADi function whose outputs numpy computes, each only when it is asked for."""

    def __init__(
        self,
        name: str,
        inputs: Sequence[int],
        outputs: Sequence[tuple[Any, Callable[..., Any]]],
        raised: list[BaseException],
    ) -> None:
        super().__init__()
        self._inputs = inputs
        self._outputs = outputs
        self._raised = raised
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, k: int) -> Any:
        return casadi.Sparsity.dense(self._inputs[k])

    def get_sparsity_out(self, k: int) -> Any:
        return self._outputs[k][0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        # CasADi would swallow an exception. It is kept, and NaN makes Ipopt stop.
        try:
            arrays = [np.frombuffer(argument or b"") for argument in arguments]
            for result, (_, compute) in zip(results, self._outputs, strict=True):
                if result:
                    np.frombuffer(result)[:] = np.nan if self._raised else compute(*arrays)
        except BaseException as error:
            self._raised.append(error)
        return 0


class _Calls:
    """The NLP's functions as CasADi calls them. `raised` collects the exceptions of those calls."""

    def __init__(self, nlp: Nlp) -> None:
        self.raised: list[BaseException] = []
        self._shape = nlp.shape
        self._solver: tuple[dict[str, Any], Any] | None = None
        # The callbacks must not keep the NLP alive, and with it its system.
        present = self._present = [weakref.proxy(nlp)]
        unknown_count = len(nlp.lower)
        row_count = len(nlp.row_lower)
        dense = casadi.Sparsity.dense
        jacobian_sparsity = _sparsity(row_count, unknown_count, *nlp.jacobian_pattern)
        hessian_sparsity = _sparsity(unknown_count, unknown_count, *nlp.hessian_pattern)
        # Each output is its sparsity and what computes it. The ignored argument is CasADi's parameters.
        objective = dense(1), lambda y, _: present[0].objective(y)
        gradient = dense(unknown_count), lambda y, _: present[0].gradient(y)
        rows = dense(row_count), lambda y, _: present[0].rows(y)
        jacobian = jacobian_sparsity, lambda y, _: present[0].jacobian(y)
        hessian = hessian_sparsity, lambda y, _, weight, duals: present[0].hessian(y, weight[0], duals)
        input_sizes = [unknown_count, 0]
        self._objective = _Function("objective", input_sizes, [objective], self.raised)
        self._rows = _Function("rows", input_sizes, [rows], self.raised)
        self._derivatives = {
            "grad_f": _Function("gradient", input_sizes, [objective, gradient], self.raised),
            "jac_g": _Function("jacobian", input_sizes, [rows, jacobian], self.raised),
            "hess_lag": _Function("hessian", [*input_sizes, 1, row_count], [hessian], self.raised),
        }
        self._unknowns = casadi.MX.sym("y", unknown_count)

    def takes(self, nlp: Nlp) -> bool:
        """Turn to another NLP, if it has the same shape."""
        if nlp.shape != self._shape:
            return False
        self._present[0] = weakref.proxy(nlp)
        self.raised.clear()
        return True

    def solver(self, options: dict[str, Any]) -> Any:
        if self._solver is None or self._solver[0] != options:
            self._solver = options, self._new_solver(options)
        return self._solver[1]

    def _new_solver(self, options: dict[str, Any]) -> Any:
        y = self._unknowns
        no_parameters = casadi.MX(0, 1)
        problem = {"x": y, "f": self._objective(y, no_parameters), "g": self._rows(y, no_parameters)}
        quiet = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
        no_sensitivities = {"calc_lam_p": False, "no_nlp_grad": True}
        all_options = {"ipopt": options} | self._derivatives | quiet | no_sensitivities
        return casadi.nlpsol("opf", "ipopt", problem, all_options)


# Setting a solver up takes a fifth as long as a small solve, and most steps can use the last one.
_LAST_CALLS: weakref.WeakKeyDictionary[System, _Calls] = weakref.WeakKeyDictionary()


def _sparsity(row_count: int, column_count: int, rows: np.ndarray, columns: np.ndarray) -> Any:
    starts = np.searchsorted(columns, np.arange(column_count + 1))
    return casadi.Sparsity(row_count, column_count, starts.tolist(), rows.tolist())
