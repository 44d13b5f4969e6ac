"""``read_solution``: from a solved model to a verified ``Solution``."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable

import numpy as np
from pyomo.contrib.solver.common.results import Results
from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.opt import SolverResults

from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.formulation.objectives import (
    UNKNOWN_UNIT,
    active_objective,
    loss_price,
    objective_unit,
    price_unit,
)
from eciopf.models.formulation.spec import spec_of
from eciopf.models.results.examination import Examiner, Violation
from eciopf.models.results.multipliers import Multipliers
from eciopf.models.results.price_parts import price_parts, reference_rows
from eciopf.models.results.shedding import shedding_warnings
from eciopf.models.results.solution import Solution
from eciopf.models.results.state import network_as_solved, read_point, require_components
from eciopf.models.results.steps import RELAXED_OBJECTIVE, between_steps
from eciopf.models.results.tables import control_settings, total_cost
from eciopf.models.results.wording import in_users_terms
from eciopf.models.verification import VERIFICATION_TOLERANCE
from eciopf.solvers import Status
from eciopf.solvers.garbage import paused_gc
from eciopf.solvers.plugins.last_solve import SolveRecord, last_solve, solved_blocks

SOLVER_NAMES = {"pcipa": "pcipa", "pcipa_decoupled": "pcipa-decoupled", "eciopf_ipopt": "ipopt"}
# Pyomo's termination conditions. The first of each is in its new spelling.
ENDINGS = {
    Status.OPTIMAL: (
        "convergenceCriteriaSatisfied",
        "optimal",
        "locallyOptimal",
        "globallyOptimal",
    ),
    Status.INFEASIBLE: ("locallyInfeasible", "provenInfeasible", "infeasible"),
    Status.UNBOUNDED: ("unbounded",),
    Status.ITERATION_LIMIT: ("iterationLimit", "maxIterations"),
    Status.TIME_LIMIT: ("maxTimeLimit",),
    Status.INTERRUPTED: ("interrupted", "userInterrupt"),
}


def status_of(ending: str) -> Status:
    """Our status for the name of one of Pyomo's termination conditions."""
    known = (status for status, names in ENDINGS.items() if ending in names)
    return next(known, Status.NUMERICAL_FAILURE)


def read_solution(block: OpfBlock, results: Results | SolverResults | None = None) -> Solution:
    """Read and verify the values on a model from ``build_opf``, or a block from ``declare_opf``.

    Args:
        block: The model or the block. eciopf's solvers leave their status with it.
        results: What any other solver returned. Without it, a point that passes verification is
            only "feasible".

    Returns:
        The solution. It is not "optimal" if the model has changed since it was solved. Its prices
        are NaN, with a warning, if the duals on the model do not belong to its values and its
        objective.

    Raises:
        CaseError: The block holds no OPF, or has lost a component that the results need.
    """
    with paused_gc(), np.errstate(all="ignore"):
        change = None
        for solved, record in solved_blocks(block):
            if (change := record.problem.change_in(solved)) is None:
                if not record.loader.has_filled_suffixes:  # Pyomo's load_from fills only the top's
                    record.loader.load_import_suffixes()
                return _read(block, record, None)
        return _read(block, None, None if change else results, change)


def read_solutions(model: BlockData, blocks: Iterable[OpfBlock]) -> list[Solution]:
    """``read_solution`` for blocks of a model that has not been changed since it was solved."""
    record = last_solve(model)
    with paused_gc(), np.errstate(all="ignore"):
        return [_read(block, record if block.active else None, None) for block in blocks]


def _read(
    block: OpfBlock,
    record: SolveRecord | None,
    results: Results | SolverResults | None,
    change: str | None = None,
) -> Solution:
    """``change`` says how the model differs from the one whose solve left the values."""
    began = time.perf_counter()
    spec = spec_of(block)
    require_components(block, spec)
    objective = active_objective(block)
    sense = 1.0 if objective is None or objective.is_minimizing() else -1.0
    outdated = f"the model has changed since its solve ({change}); solve it again" if change else ""
    network, point = network_as_solved(block, spec), read_point(block, spec)
    formulation = formulation_of(spec)
    recovered = formulation.recover(block, network, point)
    point = recovered or point
    multipliers = Multipliers(block, spec, point, sense, ours=record is not None, doubt=outdated)
    tables, worst, binding, notes = Examiner(block, sense).examine(network, point, multipliers)
    prices = tables["bus"]["lmp_p"]
    charge, has_losses = loss_price(objective, block), formulation.has_voltages
    tables["bus"] |= price_parts(network, spec.topo, point, prices, charge, has_losses)
    status, message = _verdict(record, results, worst)
    if outdated:
        message = (
            f"{message}; {outdated}" if status == "unverified" else f"feasible, but {outdated}"
        )
    if status in ("optimal", "feasible") and (off := between_steps(block)):
        status = "unverified"
        message = (
            f"'{off[0].name}' is between two of its steps. A Pyomo solver takes every control "
            "as continuous; solve_opf(model) rounds them to their steps"
        )
    has_answer = status in ("optimal", "feasible")
    if record and status == "optimal":
        record.verified.add(id(block))
    statistics = dict(record.result.statistics) if record else {}
    relaxed_objective = statistics.pop(RELAXED_OBJECTIVE, None)
    unit = UNKNOWN_UNIT if objective is None else objective_unit(objective)
    settings = control_settings(block, spec, network)
    return Solution(
        status=status,
        message=in_users_terms(message, block),
        solver=SOLVER_NAMES.get(record.solver, record.solver) if record else None,
        formulation=spec.formulation,
        objective=record.objective if record else _value_of(objective),
        objective_unit=unit,
        price_unit=price_unit(unit),
        cost=total_cost(spec, point, settings),
        losses=float((tables["branch"]["pf"] + tables["branch"]["pt"]).sum()),
        iterations=record.result.iterations if record else None,
        max_violation=worst.size,
        seconds=spec.seconds
        | (record.seconds if record else {})
        | {"verify": time.perf_counter() - began},
        statistics=statistics,
        warnings=spec.warnings + notes + shedding_warnings(block) + multipliers.warnings,
        network=network,
        binding=binding,
        controls=settings,
        history=list(record.result.history) if record else [],
        relaxed_objective=relaxed_objective,
        price_references=tuple(spec.bus_ids(reference_rows(spec.topo))),
        exact=recovered is not None if formulation.is_relaxation and has_answer else None,
        bus=tables["bus"],
        gen=tables["gen"],
        branch=tables["branch"],
        dcline=tables["dcline"],
    )


def _value_of(objective: ObjectiveData | None) -> float:
    number = None if objective is None else value(objective, exception=False)
    return math.nan if number is None else float(number)


def _verdict(
    record: SolveRecord | None, results: Results | SolverResults | None, worst: Violation
) -> tuple[str, str]:
    tolerance = VERIFICATION_TOLERANCE
    if record:
        status, message = str(record.result.status), record.result.message
        tolerance = max(tolerance, record.tolerance)
    elif results is not None:
        holder = results if isinstance(results, Results) else results.solver
        ending = holder.termination_condition.name
        status, message = str(status_of(ending)), f"the solver reports {ending}"
    else:
        status, message = "feasible", "feasible, but no solver is known to have found it optimal"
    if status in ("optimal", "feasible") and not worst.size < tolerance:
        message = f"verification failed: {worst.where} is violated by {worst.size:.3g} p.u."
        return "unverified", f"{message} ({worst.remedy})" if worst.remedy else message
    return status, message
