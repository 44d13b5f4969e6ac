"""Check the optimality conditions at an answer, by Pyomo's own differentiation.

PCIPA and IPOPT both take their derivatives from eciopf's compiler, so a fault there would deceive
them alike. This check shares none of that code.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.core import Objective, value
from pyomo.core.base.block import BlockData
from pyomo.core.expr import AbsExpression, MaxExpression, MinExpression, UnaryFunctionExpression
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from pyomo.core.expr.numeric_expr import NumericValue
from pyomo.core.expr.visitor import ExpressionReplacementVisitor, identify_variables

from eciopf.models.diagnosis.findings import opf_blocks
from eciopf.models.results.steps import stepped_controls
from eciopf.solvers.garbage import paused_gc
from eciopf.solvers.plugins.last_solve import last_solve

# The solvers stop at 1e-6 in scales of their own. A wrong derivative leaves far more than this.
MOST_RESIDUAL = 1e-4
_KNOWN_TO_PYOMO = ("exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "sqrt")


class Optimality(NamedTuple):
    """The largest relative residual of the conditions, and the component that has it.

    ``unchecked`` counts the variables inside a kink, or a function that Pyomo cannot differentiate.
    """

    residual: float
    worst: str
    unchecked: int

    @property
    def holds(self) -> bool:
        return self.residual <= MOST_RESIDUAL


class _Smoother(ExpressionReplacementVisitor):
    """Replaces what has no derivative by its value, and collects the ids of its variables."""

    def __init__(self) -> None:
        super().__init__()
        self.unchecked: set[int] = set()

    def exitNode(self, node: NumericValue, data: list[object]) -> object:
        is_unknown = (
            isinstance(node, UnaryFunctionExpression) and node.getname() not in _KNOWN_TO_PYOMO
        )
        if is_unknown or isinstance(node, MaxExpression | MinExpression):
            self.unchecked.update(map(id, identify_variables(node, include_fixed=False)))
            return value(node)
        return super().exitNode(node, data)

    def gradient(self, expression: NumericValue) -> ComponentMap:
        try:
            derivatives = reverse_ad(expression)
            if not any(isinstance(node, AbsExpression) for node in derivatives):
                return derivatives
        except DifferentiationException:
            pass
        return reverse_ad(self.walk_expression(expression))


def check_optimality(model: BlockData) -> Optimality | None:
    """Stationarity and complementarity, with the multipliers of the model's last solve.

    An entry of ∇L is compared with the sizes of its terms, or with the objective's gradient if
    that is larger. A multiplier times the distance to its limit is compared with 1 + |f|.

    Returns:
        None if no solve left the model's values, or if it gave no multipliers.
    """
    if (record := last_solve(model)) is None:
        return None
    multipliers = record.loader.multipliers()
    rows = [
        (component, getattr(component, "body", component), multiplier)
        for name in ("dual", "rc")
        for component, multiplier in zip(
            multipliers[name][0], multipliers[name][1].tolist(), strict=True
        )
    ]
    if not all(math.isfinite(multiplier) for *_, multiplier in rows):
        return None
    objective = next(model.component_data_objects(Objective, active=True), None)
    expression, sense = (0.0, 1) if objective is None else (objective.expr, int(objective.sense))
    size, smoother = 1 + abs(value(expression)), _Smoother()
    gradient: dict[int, float] = defaultdict(float)
    terms: dict[int, float] = defaultdict(float)
    # The optimum is one for the steps and the integers that were chosen.
    held = {id(c.variable) for block in opf_blocks(model) for c in stepped_controls(block)}
    held.update(id(variable) for variable in record.variables if not variable.is_continuous())
    free = set(map(id, record.variables)) - held

    def add(function: NumericValue, weight: float) -> None:
        for node, derivative in smoother.gradient(function).items():
            if (key := id(node)) in free:
                gradient[key] += weight * derivative
                terms[key] += abs(weight * derivative)

    residuals = []
    with paused_gc():
        add(expression, 1.0)
        least = min(max([1.0, *terms.values()]), size)
        for component, body, multiplier in rows:
            if multiplier and id(component) not in held:
                add(body, -multiplier)
                level, limit = value(body), component.lb if sense * multiplier > 0 else component.ub
                distance = min(math.inf if limit is None else abs(level - limit), 1 + abs(level))
                residuals.append((abs(multiplier) * distance / size, component))
    residuals += (
        (abs(gradient[key]) / max(terms[key], least), variable)
        for variable in record.variables
        if (key := id(variable)) not in smoother.unchecked
    )
    residual, worst = max(residuals, key=lambda pair: pair[0], default=(0.0, model))
    return Optimality(residual, worst.name, len(smoother.unchecked))
