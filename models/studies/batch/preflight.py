"""Try the job once before any work, and say what it is made from."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ConcreteModel, Objective, Var

from eciopf.cases import Network
from eciopf.cases.network import Floats
from eciopf.models.formulation.block import Customize, OpfModel
from eciopf.models.formulation.controls import Controls, controls_as_data
from eciopf.models.results.solution_fields import Columns
from eciopf.models.solver_choice import make_solver
from eciopf.models.stepped import has_steps
from eciopf.models.studies.batch.scenarios import case_loads, with_loads
from eciopf.models.studies.batch.solving import (
    reading_of,
    set_loads,
    solved,
    with_settings,
)
from eciopf.models.workers.job import Job, Source
from eciopf.solvers.autodiff.nlp import CompiledNLP
from eciopf.solvers.garbage import paused_gc

_NAMING_COLUMNS = ("id", "index", "bus", "from", "to")
_CONTROL_COLUMNS = {"tap": "taps", "shift": "shifts", "bs": "shunts", "x": "reactances"}
_NOT_DATA = ("name", "warnings", "extra_fields", "extra", "raw_source")


class Prepared(NamedTuple):
    """``keys`` are the columns that name each table's rows. The rest is plain data."""

    job: Job
    keys: dict[str, Columns]
    inputs: dict[str, Any]
    model_sums: list[float]
    warnings: list[str]


def prepare(job: Job, loads_vary: bool) -> Prepared:
    """Raises whatever would fail every scenario: the model, the user's changes, the options."""
    with paused_gc():
        customize = job.customizer()
        model = job.build(job.network, customize)
        is_own = customize is not None or callable(job.model_arguments.get("objective"))
        sums = _model_sums(model) if is_own else []
        reusable = not (is_own and loads_vary) or _follows_loads(job, customize)
        _check_iteration_limit(job)
        trial = with_settings(reading_of(solved(job, model, max_iter=0)))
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
    if not reusable:
        warnings.append(
            "your changes to the model set loads or use their values, so it is built anew for "
            "each scenario; to re-solve warm, use model.pd and model.qd in expressions only"
        )
    # A warm re-solve does not round.
    job = dataclasses.replace(job, reusable=reusable and not has_steps(model), columns=columns)
    return Prepared(job, keys, _inputs(job, model), sums, warnings)


def _size(table: Columns) -> int:
    return len(next(iter(table.values())))


def _check_iteration_limit(job: Job) -> None:
    """The trial overrides ``max_iter``, so the user's own is tried on a model of one variable."""
    if "max_iter" in job.options:
        model = ConcreteModel()
        model.x = Var(initialize=0.0)
        model.square = Objective(expr=model.x**2)
        solver = make_solver("ipopt" if job.solver == "ipopt" else "pcipa")
        solver.solve(model, solver_options={"max_iter": job.options["max_iter"]})


def _follows_loads(job: Job, customize: Customize | None) -> bool:
    """Whether it is the same to change the loads before the user's changes as after them."""
    loads = case_loads(job.network)
    loads *= np.linspace(0.91, 0.97, loads.size).reshape(loads.shape)
    after = job.build(job.network, customize)
    set_loads(after, loads)
    try:
        before = job.build(with_loads(job.network, loads), customize)
    except Exception:
        return False
    return same_sums(_model_sums(before), _model_sums(after))


def _model_sums(model: OpfModel) -> list[float]:
    """Numbers that change with the model's functions or bounds, but not with their order."""

    def weights(names: list[str]) -> Floats:
        return 0.5 + np.array([zlib.crc32(name.encode()) for name in names]) / 2**32

    def total(weight: Any, values: Any) -> float:
        return float(np.sum(weight * np.nan_to_num(np.arcsinh(values), nan=3, posinf=5, neginf=7)))

    nlp = CompiledNLP(model)
    by_variable, by_row = weights(nlp.primals_names()), weights(nlp.constraint_names())
    nlp.set_primals(by_variable)
    return [
        total(1.0, nlp.evaluate_objective()),
        *(total(by_variable, bound) for bound in (nlp.primals_lb(), nlp.primals_ub())),
        *(total(by_row, bound) for bound in (nlp.constraints_lb(), nlp.constraints_ub())),
        total(by_row, nlp.evaluate_constraints()),
    ]


def same_sums(first: list[float], second: list[float]) -> bool:
    return len(first) == len(second) and bool(np.allclose(first, second, rtol=1e-11, atol=1e-11))


def _inputs(job: Job, model: OpfModel) -> dict[str, Any]:
    spec, objective = model.spec, job.model_arguments.get("objective", "cost")
    controls: Controls = job.model_arguments.get("controls") or Controls()
    return {
        "case": _case_digest(job.network),
        "formulation": spec.formulation,
        "objective": _code_digest(objective) if callable(objective) else objective,
        "flow_limit": spec.flow_limit,
        "start": job.model_arguments.get("start", "fitted"),
        "controls": controls_as_data(controls),
        "solver": job.solver,
        "options": {name: _spelled(value) for name, value in job.options.items()},
        "changes": None if job.changes is None else _code_digest(job.changes),
    }


def _spelled(value: Any) -> str:
    try:
        return repr(float(value))
    except (TypeError, ValueError):
        return str(value)


def _case_digest(network: Network) -> str:
    """Of the numbers alone, so that the file may move or change its format."""
    digest = hashlib.sha256()

    def add(item: Any) -> None:
        if dataclasses.is_dataclass(item):
            for field in dataclasses.fields(item):
                # An optional column that is not set leaves the digest as it is without it.
                is_unset = field.kw_only and getattr(item, field.name) is None
                if field.name not in _NOT_DATA and not is_unset:
                    digest.update(field.name.encode())
                    add(getattr(item, field.name))
        elif item is not None:
            digest.update((np.asarray(item, dtype="<f8") + 0.0).tobytes())

    add(network)
    return digest.hexdigest()


def _code_digest(code: Source | Callable[..., object]) -> str:
    if isinstance(code, Source):
        text = "\n".join(code.text.splitlines())
    else:
        while isinstance(code, functools.partial):
            code = code.func
        try:
            text = inspect.getsource(code)
        except (OSError, TypeError):
            text = getattr(code, "__qualname__", type(code).__qualname__)
    return hashlib.sha256(text.encode()).hexdigest()
