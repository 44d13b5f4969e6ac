"""The ``Solution`` of a state, which is found again when it is asked for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.network.topology import Topology
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.formulation.spec import make_spec
from eciopf.models.results.binding import BindingLimit, binding_in
from eciopf.models.results.edits import NEVER_LIFTED
from eciopf.models.results.price_parts import price_parts, reference_rows, with_prices
from eciopf.models.results.solution import Solution
from eciopf.models.results.tables import (
    add_absent_multipliers,
    add_multipliers,
    state_tables,
    total_cost,
)
from eciopf.models.solver_choice import Deadline
from eciopf.models.studies.security.analysis.analyst import Analyst, Effort
from eciopf.models.studies.security.analysis.finding import OutageStatus
from eciopf.models.studies.security.optimisation.optimum import Optimum
from eciopf.models.studies.security.rules import Rules
from eciopf.models.verification import OperatingPoint
from eciopf.models.workers.job import Job

_OF_STUDY = ("solver", "objective", "objective_unit", "price_unit", "controls")


def solution_of(
    network: Network, topo: Topology, point: OperatingPoint, rules: Rules, price: float
) -> Solution:
    """A state as a solution that is "feasible", with this price at every bus."""
    formulation = formulation_named(rules.formulation)
    spec = replace(make_spec(network, rules.formulation, rules.flow_limit, Controls()), topo=topo)
    prices = np.where(topo.bus_on, price, np.nan)
    binding: list[BindingLimit] = []
    with np.errstate(all="ignore"):
        tables = state_tables(network, spec, point, (prices, prices.copy()))
        tables["bus"] |= price_parts(network, topo, point, prices, 0.0, formulation.has_voltages)
        for check in formulation.checks(network, topo, point, rules.flow_limit):
            if check.name not in NEVER_LIFTED:
                gain = np.full(len(check.rows), price)
                add_multipliers(tables, check, gain, network)
                binding += binding_in(check, gain, network)
    add_absent_multipliers(tables)
    cost = total_cost(spec, point, [])
    return Solution(
        status="feasible",
        message="every limit holds",
        solver=None,
        formulation=rules.formulation,
        objective=cost,
        objective_unit="$/h",
        price_unit="$/MWh",
        cost=cost,
        losses=float((tables["branch"]["pf"] + tables["branch"]["pt"]).sum()),
        iterations=None,
        max_violation=0.0,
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


@dataclass(frozen=True)
class StatesAfter:
    """``SecureSolution.after``, as an object that can be pickled."""

    job: Job
    optimum: Optimum | None
    outages: Mapping[str, Outage]

    def __call__(self, name: str) -> Solution:
        if self.optimum is None:
            raise CaseError(f"there is no state after {name}, since there is none before it")
        (base, dispatch, blocks), rules = self.optimum, self.optimum.dispatch.rules
        block, analyst = blocks.get(name), Analyst(self.job, dispatch)
        known = block.optimised if block else None
        finding, state, _ = analyst.examine(
            self.outages[name], Effort.LEAST_ACTIONS, Deadline({}), known
        )
        if not state.solved:
            raise CaseError(f"there is no state after {name}: {finding.cause}")
        is_priced = base.optimal and (finding.is_secure or rules.penalty is not None)
        solution = solution_of(
            state.network, state.topo, state.point, rules, 0.0 if is_priced else math.nan
        )
        if block and block.price_effect:
            prices = (np.where(state.topo.bus_on, price, np.nan) for price in block.prices)
            solution = _with_multipliers(with_prices(solution, state.topo, *prices), block.solution)
        if finding.is_secure:
            solution = replace(solution, status="optimal" if base.optimal else "feasible")
        else:
            has_failed = finding.status is OutageStatus.UNRESOLVED
            status = "numerical_failure" if has_failed else "infeasible"
            solution = replace(solution, status=status, message=finding.cause)
        solution = replace(solution, max_violation=finding.max_violation)
        if base.solver is None:
            return solution
        # What the dispatch costs beyond its output is the price of shed load, which stays.
        spec = make_spec(dispatch.network, rules.formulation, "mva", Controls())
        cost = solution.cost + base.cost - total_cost(spec, dispatch.point, [])
        return replace(solution, cost=cost, **{key: getattr(base, key) for key in _OF_STUDY})


def _with_multipliers(solution: Solution, of_block: Solution | None) -> Solution:
    if of_block is None:
        return solution
    tables = {
        name: getattr(solution, name)
        | {key: column for key, column in getattr(of_block, name).items() if key.startswith("mu_")}
        for name in ("bus", "gen", "branch", "dcline")
    }
    return replace(solution, binding=of_block.binding, **tables)
