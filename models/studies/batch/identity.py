"""What a batch is made from, as plain data by which a resume knows its own folder."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from eciopf.cases import Network
from eciopf.cases.network import Floats
from eciopf.models.formulation.block import OpfModel
from eciopf.models.formulation.controls import Controls, controls_as_data
from eciopf.models.solver_choice import solver_name
from eciopf.models.workers.job import Job, Source
from eciopf.solvers.autodiff.nlp import CompiledNLP

_NOT_DATA = ("name", "warnings", "extra_fields", "extra", "raw_source")


def model_sums(model: OpfModel) -> list[float]:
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


def inputs_of(job: Job, model: OpfModel) -> dict[str, Any]:
    spec, objective = model.spec, job.model_arguments.get("objective", "cost")
    controls: Controls = job.model_arguments.get("controls") or Controls()
    return {
        "case": _case_digest(job.network),
        "formulation": spec.formulation,
        "objective": _code_digest(objective) if callable(objective) else objective,
        "flow_limit": spec.flow_limit,
        "start": job.model_arguments.get("start", "fitted"),
        "voltage_bands": job.model_arguments.get("voltage_bands", "file"),
        "controls": controls_as_data(controls),
        "solver": solver_name(job.solver),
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
