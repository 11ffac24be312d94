"""What a model needs beyond Pyomo: parameters filled later, templates, and limits that may be relaxed."""

from __future__ import annotations

import gc
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from . import templates
from .components import (
    ConstraintOnDemand,
    ExpressionOnDemand,
    ParameterOnDemand,
    Rule,
    Sets,
    VariableOnDemand,
)
from .templates import Spread, cases

# Pyomo has no type annotations; these names say what is meant.
Block = Any
Expr = Any


class Priority(IntEnum):
    """The order in which constraints are relaxed, first to last.

    The value is the OPF's penalty for relaxing one, as a multiple of the dearest energy.
    """

    STORAGE_LEVEL = 10
    RESERVE = 30
    OWN_CONSTRAINTS = 50
    TIMES_AND_RAMPS = 100
    NETWORK = 300
    # Load and equipment after the first step, in an outage that may end at any time.
    LOAD_IN_DOUBT = 1_000
    LOAD = 3_000
    EQUIPMENT = 30_000


class Relaxes(Enum):
    """What a slack relaxes, as far as a decision depends on that."""

    LIMIT = "any limit that is not named here"
    FINAL_MIN = "the least energy at the end of the problem's steps"
    FINAL_MAX = "the most energy there"
    RESERVE = "the spinning reserve"
    SWITCHING = "an up or down time, which the OPF does not see"
    CUT = "a cut from the feedback, which is no limit of the user's"
    OWN = "a user's own constraint, in the OPF"
    OWN_BEYOND_OPF = "one that the OPF cannot mend"
    MARGIN = "only the margin that a limit of the network keeps against forecast error"
    SURPLUS = "the balance, by power that nothing can take"


@dataclass(frozen=True)
class Slack:
    priority: Priority
    describe: Callable[..., str]
    size_mw: Callable[..., float] | None
    margin: float
    kind: Relaxes
    bus: Callable[..., int] | None


@contextmanager
def building() -> Iterator[None]:
    """Pause the garbage collector, which would search a model's many small objects in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def new_model(name: str) -> Block:
    model = pyo.ConcreteModel(name)
    model.slacks = {}
    return model


def new_block(model: Block, name: str) -> Block:
    model.add_component(name, pyo.Block())
    return model.component(name)


def _takes_templates(sets: Sets) -> bool:
    return bool(sets) and all(len(members) and np.array(list(members)).dtype.kind == "i" for members in sets)


def parameter(*sets: Collection[Any]) -> Any:
    """A parameter whose values are given to the compiled model before each solve."""
    if _takes_templates(sets):
        return ParameterOnDemand(sets, None, mutable=True, default=0.0, within=pyo.Any)
    return pyo.Param(*sets, mutable=True, initialize=0.0, within=pyo.Any)


def variable(*sets: Collection[Any], bounds: Rule = lambda *_: (None, None)) -> Any:
    """A continuous `pyo.Var` that takes templates."""
    if _takes_templates(sets):
        return VariableOnDemand(sets, bounds, bounds=bounds, dense=False)
    return pyo.Var(*sets, bounds=bounds)


def constraint(*sets: Collection[Any], rule: Rule) -> Any:
    """A `pyo.Constraint` whose rule gets templates. The rule must skip no index, and change nothing."""
    return ConstraintOnDemand(sets, rule) if _takes_templates(sets) else pyo.Constraint(*sets, rule=rule)


def add_constraint(block: Any, *sets: Collection[Any]) -> Callable[[Rule], None]:
    """A decorator like `block.Constraint`, for a `constraint`."""
    return lambda rule: block.add_component(rule.__name__, constraint(*sets, rule=rule))


def expression(*sets: Collection[Any], rule: Rule) -> Any:
    """A `pyo.Expression` that takes templates, and hands them to its rule."""
    if _takes_templates(sets):
        return ExpressionOnDemand(sets, rule, initialize={})
    return pyo.Expression(*sets, rule=rule)


def add_slack(
    component: Any,
    priority: Priority,
    describe: Callable[..., str],
    size_mw: Callable[..., float] | None = None,
    margin: float = math.inf,
    kind: Relaxes = Relaxes.LIMIT,
    bus: Callable[..., int] | None = None,
) -> None:
    """Let an inequality be relaxed, or a variable rise above zero, when nothing else can be done.

    `describe` and `size_mw` take the component's index. The size converts a slack in another
    unit to MW, so that amounts can be weighed. With a `margin`, the OPF leaves the inequality out
    until a solution comes that near to it. `bus` gives a bus of the island that is concerned.
    """
    component.model().slacks[component.name] = Slack(priority, describe, size_mw, margin, kind, bus)


def total(terms: Any) -> Expr:
    """Most sums have one term or none, for which Pyomo's own takes far longer than the term."""
    terms = list(terms)
    if len(terms) > 1:
        return pyo.quicksum(terms)
    return terms[0] if terms else 0


def total_over(indices: Sequence[Any], term: Callable[[Any], Expr]) -> Expr:
    """The sum of a term for each index. In a long sum `term` gets templates, so its caller must get none."""
    if len(indices) < templates.FEWEST_INDICES:
        return total(map(term, indices))
    if isinstance(indices[0], templates.Template):
        raise TypeError("the rule is to be called index by index, since it has a long sum")
    return total(
        value if isinstance(positions, int) else Spread(np.zeros_like(positions)) * value
        for positions, value in cases(term, np.array(indices)[:, None], np.arange(len(indices)))
    )


def weighted_total(pairs: Iterable[tuple[float, Expr]]) -> Expr:
    """Of terms that each come with their weight. Plain variables skip Pyomo's operators, which are slow."""
    pairs = [pair for pair in pairs if pair[0]]
    if pairs and all(isinstance(term, VarData) for _, term in pairs):
        return LinearExpression(list(map(MonomialTermExpression, pairs)))
    return total(weight * term for weight, term in pairs)
