"""The ``Solution`` of a state that no block of the model holds."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from eciopf.cases.formats.outages.outage import Outage
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.spec import make_spec
from eciopf.models.results.binding import BindingLimit, binding_in
from eciopf.models.results.edits import NEVER_LIFTED
from eciopf.models.results.price_parts import price_parts, reference_rows
from eciopf.models.results.solution import Solution
from eciopf.models.results.tables import add_multipliers, state_tables, total_cost
from eciopf.models.results.verification import checks
from eciopf.models.solver_choice import Deadline
from eciopf.models.studies.batch.job import Job
from eciopf.models.studies.security.checking import Checker, Depth, Standing
from eciopf.models.studies.security.securing import Optimum
from eciopf.models.studies.security.states import State, assess


def solution_of(state: State, flow_limit: str, price: float) -> Solution:
    """A state as a solution that is only "feasible" or not, with this price at every bus."""
    network, topo, point = state
    spec = replace(make_spec(network, "polar", flow_limit, Controls()), topo=topo)
    prices = np.where(topo.bus_on, price, np.nan)
    binding: list[BindingLimit] = []
    with np.errstate(all="ignore"):
        tables = state_tables(network, spec, point, (prices, prices.copy()))
        tables["bus"] |= price_parts(network, topo, point, prices, 0.0)
        for check in checks(network, topo, point, flow_limit):
            if check.name not in NEVER_LIFTED:
                gain = np.full(len(check.rows), price)
                add_multipliers(tables, check, gain, network)
                binding += binding_in(check, gain, network)
    assessment, cost = assess(state, flow_limit), total_cost(spec, point, [])
    return Solution(
        status="feasible" if assessment.passes else "infeasible",
        message="; ".join(map(str, assessment.violations[:3])) or "every limit holds",
        solver=None,
        formulation="polar",
        objective=cost,
        objective_unit="$/h",
        price_unit="$/MWh",
        cost=cost,
        losses=float((tables["branch"]["pf"] + tables["branch"]["pt"]).sum()),
        iterations=None,
        max_violation=assessment.worst,
        seconds={},
        statistics={},
        warnings=[],
        network=network,
        binding=binding,
        controls=[],
        price_references=tuple(spec.bus_ids(reference_rows(topo))),
        bus=tables["bus"],
        gen=tables["gen"],
        branch=tables["branch"],
        dcline=tables["dcline"],
    )


def solution_after(job: Job, optimum: Optimum, outage: Outage) -> Solution:
    """Find the outage's state again, as its check did, unless it has a block that binds."""
    base, dispatch, blocks = optimum
    flow_limit, block = dispatch.rules.flow_limit, blocks.get(outage.name)
    no_limit = Deadline({})
    if block is not None and block.solution is not None:
        own = solution_of(block.state, flow_limit, 0.0)
        solution = replace(block.solution, network=own.network, cost=own.cost, warnings=[])
    else:
        depth = Depth.SCREEN if block else Depth.THIS_DISPATCH
        again, state = Checker(job, dispatch).check(outage, depth, no_limit)
        is_secure = again.standing is Standing.SECURE or block is not None
        if block is not None and again.standing is not Standing.SECURE:
            state = block.state
        solution = solution_of(state, flow_limit, 0.0 if is_secure and base.optimal else math.nan)
        if is_secure:
            status = "optimal" if base.optimal else "feasible"
            solution = replace(solution, status=status, message="every limit holds")
        elif again.standing is Standing.INSECURE:
            solution = replace(solution, status="infeasible", message=again.cause)
        else:
            solution = replace(solution, status="numerical_failure", message=again.cause)
    if base.solver is None:
        return solution
    of_study = ("solver", "formulation", "objective", "objective_unit", "price_unit", "controls")
    cost = solution.cost + base.cost - _cost_of_output(optimum)
    return replace(solution, cost=cost, **{name: getattr(base, name) for name in of_study})


def _cost_of_output(optimum: Optimum) -> float:
    """The cost of the dispatch's output alone. The rest of its cost is that of shed load."""
    network, _, point = optimum.dispatch.state
    return total_cost(make_spec(network, "polar", "mva", Controls()), point, [])
