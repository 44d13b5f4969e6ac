"""Try the job once before any work, and plan what the workers do and store."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ConcreteModel, Objective, Var
from pyomo.core.base.component import ComponentData

from eciopf.models.formulation.block import Customize
from eciopf.models.formulation.forms import formulation_of
from eciopf.models.results.solution_fields import Columns
from eciopf.models.solver_choice import Solver, make_solver, tuning
from eciopf.models.stepped import has_steps
from eciopf.models.studies.batch.identity import inputs_of, model_sums, same_sums
from eciopf.models.studies.batch.outcome import DOUBTFUL, DUALS, VARIABLES, Plan
from eciopf.models.studies.batch.scenario import Scenario, loads_of
from eciopf.models.studies.batch.scenario_model import ScenarioModel
from eciopf.models.studies.batch.solving import reading_of, solved, with_settings
from eciopf.models.studies.changes import Changes
from eciopf.models.workers.job import Job
from eciopf.solvers.garbage import paused_gc
from eciopf.solvers.plugins.solvers import IpoptSolver, NLPSolver

_NAMING_COLUMNS = ("id", "index", "bus", "from", "to")
_MULTIPLIER = re.compile(r"lmp_[pq]|mu_.*|dual")
_CONTROL_COLUMNS = {"tap": "taps", "shift": "shifts", "bs": "shunts", "x": "reactances"}


class Prepared(NamedTuple):
    """``keys`` are the columns that name each table's rows. The rest is plain data."""

    plan: Plan
    keys: dict[str, Columns]
    inputs: dict[str, Any]
    model_sums: list[float]
    warnings: list[str]


def prepare(job: Job, first: Scenario, may_reuse: bool, refine: bool) -> Prepared:
    """Raises whatever would fail every scenario: the model, the user's changes, the options.

    ``first`` shows which of the generators' data the scenarios change.
    """
    with paused_gc():
        customize = job.customizer()
        # A case without costs may get them from the prices in its table.
        prices = Changes(price=first.changes.price if job.network.gencost is None else None)
        built = ScenarioModel(job, customize, Scenario(0, loads_of(job.network.bus), prices))
        model = built.model
        is_own = customize is not None or callable(job.model_arguments.get("objective"))
        sums = model_sums(model) if is_own else []
        # Neither a warm re-solve nor a refinement rounds, and only our own solvers make them.
        plugin = make_solver(job.solver)
        is_compiled = isinstance(plugin, NLPSolver) and not has_steps(model)
        may_reuse = may_reuse and is_compiled
        reusable = may_reuse and (not is_own or _takes_scenarios(job, customize, first.changes))
        _check_iteration_limit(job, plugin)
        solution = solved(model, plugin, job.options | tuning(plugin, {"max_iter": 0}))
        trial = with_settings(reading_of(solution, built))
    tables = {name: table for name, table in trial.items() if _size(table)}
    controls, warnings = model.spec.controls, list(model.spec.warnings)
    unused = [name for name, kind in _CONTROL_COLUMNS.items() if not getattr(controls, kind)]
    columns = {
        name: [column for column in table if column not in (*_NAMING_COLUMNS, *unused)]
        for name, table in tables.items()
    }
    keys = {
        name: {column: table[column] for column in table if column in _NAMING_COLUMNS}
        for name, table in tables.items()
    }
    members = {}
    own: dict[tuple[str, str], Sequence[ComponentData]]
    own = {(VARIABLES, "value"): built.variables, (DUALS, "dual"): built.constraints}
    for (table, column), found in own.items():
        if found:
            members[table], columns[table] = [member.name for member in found], [column]
            keys[table] = _member_keys(found)
    for table, names in list(columns.items()) if refine and is_compiled else ():
        if multipliers := [name for name in names if _MULTIPLIER.fullmatch(name)]:
            columns[DOUBTFUL + table], keys[DOUBTFUL + table] = multipliers, keys[table]
    if formulation_of(model.spec).is_relaxation:
        warnings.append(
            "the formulation is a relaxation: each objective is a bound on the AC optimum, and the "
            "tables hold no AC operating points; solve a scenario singly to learn if it is exact"
        )
    if may_reuse and not reusable:
        warnings.append(
            "your changes to the model set or use values that the scenarios vary, so it is built "
            "anew for each one; to re-solve warm, use model.pd and model.qd in expressions only"
        )
    inputs = inputs_of(job, model) | {"refine": bool(refine)}
    return Prepared(Plan(job, reusable, columns, members), keys, inputs, sums, warnings)


def _member_keys(members: Sequence[ComponentData]) -> Columns:
    """The name of each member's component, and its index as it stands in the brackets."""
    names = [member.parent_component().name for member in members]
    indices = [member.name[len(name) + 1 : -1] for member, name in zip(members, names, strict=True)]
    return {"name": np.array(names, dtype=object), "index": np.array(indices, dtype=object)}


def _size(table: Columns) -> int:
    return len(next(iter(table.values())))


def _check_iteration_limit(job: Job, plugin: Solver) -> None:
    """The trial overrides ``max_iter``, so the user's own is tried on a model of one variable."""
    if "max_iter" in job.options and isinstance(plugin, NLPSolver):
        model = ConcreteModel()
        model.x = Var(initialize=0.0)
        model.square = Objective(expr=model.x**2)
        solver = make_solver("ipopt" if isinstance(plugin, IpoptSolver) else "pcipa")
        solver.solve(model, solver_options={"max_iter": job.options["max_iter"]})


def _takes_scenarios(job: Job, customize: Customize | None, varied: Changes) -> bool:
    """Whether it is the same to change the case before the user's changes as after them."""
    network, gen = job.network, job.network.gen
    loads = loads_of(network.bus)
    uneven = np.linspace(0.91, 0.97, len(gen))
    own, other = Changes(), Changes()
    if varied.pmin is not None or varied.pmax is not None:
        # Limits move inward, and keep their signs.
        inward = np.where(
            (gen.pmin >= 0) & (gen.pmax < np.inf), (1 - uneven) * (gen.pmax - gen.pmin), 0
        )
        own = replace(own, pmax=gen.pmax)
        other = replace(other, pmin=gen.pmin + inward, pmax=gen.pmax - inward)
    if varied.price is not None:
        own, other = replace(own, price=varied.price), replace(other, price=varied.price + uneven)
    if varied.cost_factor is not None:
        own, other = replace(own, cost_factor=uneven**0), replace(other, cost_factor=uneven)
    after = ScenarioModel(job, customize, Scenario(0, loads, own), reusable=True)
    loads = loads.copy()
    loads[:2] *= np.linspace(0.91, 0.97, loads[:2].size).reshape(2, -1)
    after.take(Scenario(0, loads, other))
    try:
        before = ScenarioModel(job, customize, Scenario(0, loads, other))
    except Exception:
        return False
    return same_sums(model_sums(before.model), model_sums(after.model))
