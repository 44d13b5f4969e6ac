"""Objectives by name, or as a function of the model."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real

import numpy as np
from pyomo.core import (
    Expression,
    NonNegativeReals,
    Objective,
    Var,
    is_potentially_variable,
    maximize,
    minimize,
    quicksum,
    sqrt,
    value,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    NegationExpression,
    NumericValue,
    ProductExpression,
    SumExpression,
)

from eciopf.cases import CaseError
from eciopf.models.formulation.block import MissingComponent, OpfBlock, OpfModel, Term
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.spec import Spec, check_choice, holds_opf, spec_of
from eciopf.solvers.pyomo_internals import members_of

UNKNOWN_UNIT = "objective units"
OBJECTIVE_UNITS = {
    "cost": "$/h",
    "losses": "MW",
    "voltage_deviation": "p.u.²",
    "redispatch": "MW²",
    "loadability": "× load",
}


def _require_costs(spec: Spec) -> None:
    if spec.network.gencost is None:
        raise CaseError(
            f"{spec.network.name} has no generator costs (gencost). Give them with --costs FILE "
            "(in Python, load_case(case, costs=FILE)), or choose an objective that needs none: "
            "--objective losses, voltage_deviation, redispatch or loadability"
        )


def _voltage_deviation(block: OpfBlock) -> Expression:
    """Σ (|V| − 1)²."""
    return Expression(expr=quicksum((sqrt(vm2) - 1) ** 2 for vm2 in members_of(block.vm2)))


def _redispatch(block: OpfBlock) -> Expression:
    """Σ (Pg − the file's Pg)²."""
    network = block.spec.network
    base, scheduled = network.base_mva, network.gen.pg.tolist()
    for k in block.gens:
        if not np.isfinite(scheduled[k - 1]):
            raise MissingComponent(
                f"{network.name}: generator {k} has no PG to measure a redispatch from"
            )
    moves = ((base * pg - scheduled[k - 1]) ** 2 for k, pg in block.pg.items())
    return Expression(expr=quicksum(moves))


OBJECTIVES_ON_DEMAND = {"voltage_deviation": _voltage_deviation, "redispatch": _redispatch}


def _declare_loadability(block: OpfBlock, spec: Spec) -> None:
    """The factor on every load, P and Q alike."""
    bus, rows = spec.network.bus, spec.bus_rows
    if not (bus.pd[rows].any() or bus.qd[rows].any()):
        raise CaseError(f"{spec.network.name} has no load to scale, so it has no loadability")
    block.loadability = Var(within=NonNegativeReals, initialize=1.0)
    reactive = block.q_demand.values() if formulation_of(spec).has_voltages else ()
    for demand in (*block.p_demand.values(), *reactive):
        demand.set_value(block.loadability * demand.expr)


def declare_objective(block: OpfModel, objective: str | Callable[[OpfModel], Term]) -> None:
    """Declare ``objective``: one of ``OBJECTIVE_UNITS``, or what a function returns."""
    spec = spec_of(block)
    if callable(objective):
        block.objective = Objective(expr=_checked_expression(objective(block)))
        return
    if not isinstance(objective, str):
        raise CaseError(f"the objective must be a name or a function, not {objective!r}")
    check_choice("objective", objective, OBJECTIVE_UNITS)
    if spec.controls.shedding and objective != "cost":
        raise CaseError(f"shedding is priced in the cost, so it would be free under '{objective}'")
    if objective == "cost":
        _require_costs(spec)
    elif objective == "loadability":
        _declare_loadability(block, spec)
    sense = maximize if objective == "loadability" else minimize
    block.objective = Objective(expr=getattr(block, objective), sense=sense)


def _checked_expression(returned: object) -> Term:
    if isinstance(returned, Real) and not isinstance(returned, bool):
        return returned
    if isinstance(returned, NumericValue) and not returned.is_indexed():
        return returned
    what = "None" if returned is None else f"a value of type {type(returned).__name__}"
    raise CaseError(f"the objective function returned {what}: it must return one expression")


def active_objective(block: BlockData | None) -> ObjectiveData | None:
    """The objective of the block, or of the nearest one around it that has one."""
    while block is not None:
        for objective in block.component_data_objects(Objective, active=True):
            return objective
        block = block.parent_block()
    return None


def loss_price(objective: ObjectiveData | None, block: OpfBlock) -> float:
    """The factor on the block's ``losses`` in the objective, as far as that is a weighted sum."""
    losses, total = block.component("losses"), 0.0
    waiting = [] if objective is None else [(objective.expr, 1.0)]
    while waiting:
        node, weight = waiting.pop()
        if node is losses:
            total += weight
        elif isinstance(node, SumExpression):
            waiting += ((term, weight) for term in node.args)
        elif isinstance(node, NegationExpression):
            waiting.append((node.args[0], -weight))
        elif isinstance(node, ProductExpression):
            for term, factor in (node.args, node.args[::-1]):
                if not is_potentially_variable(factor):
                    waiting.append((term, weight * value(factor)))
        elif isinstance(node, DivisionExpression) and not is_potentially_variable(node.args[1]):
            waiting.append((node.args[0], weight / (value(node.args[1]) or np.nan)))
        elif isinstance(node, NamedExpressionData) and node.local_name not in OBJECTIVE_UNITS:
            waiting.append((node.expr, weight))
    return total


def objective_unit(objective: ObjectiveData) -> str:
    """The unit of an Objective that is one of the named ones, or a sum of such over blocks."""
    parts = objective.expr.args if isinstance(objective.expr, SumExpression) else [objective.expr]
    units = {_unit_of(part) for part in parts}
    return units.pop() if len(units) == 1 else UNKNOWN_UNIT


def _unit_of(part: Term) -> str:
    if isinstance(part, ComponentData) and holds_opf(part.parent_block()):
        return OBJECTIVE_UNITS.get(part.local_name, UNKNOWN_UNIT)
    return UNKNOWN_UNIT


def price_unit(unit: str, per: str = "MW") -> str:
    """The unit of the objective's change per MW, MVAr or MVA."""
    return f"$/{per}h" if unit == "$/h" else f"{unit}/{per}"
