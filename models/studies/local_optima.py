"""Test whether one solver's answer is a local optimum, by restarting another solver from it.

An interior point method first moves away from its start, towards the middle of the limits, and
may then come down in another valley. So the restart is confined to a box around the point.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

from pyomo.core import Var
from pyomo.core.base.block import BlockData

from eciopf.models.diagnosis.starts import Point, free_variables
from eciopf.models.solver_choice import make_solver, restart_options
from eciopf.models.stepped import fix_steps
from eciopf.solvers import Status
from eciopf.solvers.plugins.last_solve import last_solve

# The values of a model's free variables by name, so that two formulations can share some.
NamedPoint: TypeAlias = Mapping[str, float]

# The box reaches this share of the way to the rival's point. If both lay in one convex valley,
# the restart from the worse would gain at least this share of the difference in the objective.
REACH = 0.1
# Variables in which the two points hardly differ need room too, to follow the network's equations.
_LEAST_REACH = 0.01


def named_point(model: BlockData, point: Point) -> NamedPoint:
    pairs = zip(free_variables(model), point, strict=True)
    return {variable.name: number for variable, number in pairs if number is not None}


def optimum_near(
    model: BlockData,
    point: NamedPoint,
    rival: NamedPoint,
    solver: str,
    time_limit: float | None = None,
) -> float | None:
    """The objective that the solver reaches near the point; None if it fails. Works on a copy."""
    root = model.model() or model
    copy = root.clone()
    block = copy if root is model else copy.find_component(model)
    for variable in block.component_data_objects(Var, active=True):
        if (number := point.get(name := variable.name)) is None:
            continue
        apart = abs(rival.get(name, number) - number)
        reach = max(REACH * apart, _LEAST_REACH * max(1.0, abs(number)))
        lower, upper = variable.bounds
        variable.set_value(number, skip_validation=True)
        variable.setlb(number - reach if lower is None else max(lower, number - reach))
        variable.setub(number + reach if upper is None else min(upper, number + reach))
    fix_steps(block)
    plugin = make_solver(solver)
    limit = {} if time_limit is None else {"time_limit": time_limit}
    plugin.solve(block, solver_options={**restart_options(plugin), **limit})
    record = last_solve(block)
    if record and record.result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return record.objective if record and record.result.status is Status.OPTIMAL else None
