"""All that a worker needs to know of a study. It refers to no file."""

from __future__ import annotations

import os
import uuid
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from eciopf.cases import Network
from eciopf.cases.files import PathLike, read_text
from eciopf.models.customize_file import customizer
from eciopf.models.formulation.block import Customize, OpfModel
from eciopf.models.opf import build_opf
from eciopf.models.solver_choice import SolverLike
from eciopf.solvers.version import VERSION


class Source(NamedTuple):
    """The text of a file that defines ``customize``."""

    text: str
    path: str


def changes_of(customize: Customize | PathLike | None) -> Source | Customize | None:
    """A file is sent to the workers as its text, since they may not see it."""
    if isinstance(customize, str | os.PathLike):
        return Source(read_text(customize)[0], os.fspath(customize))
    return customize


@dataclass(frozen=True, eq=False)
class Job:
    """``token`` tells one job from another on a worker that serves several."""

    network: Network
    model_arguments: dict[str, Any]
    solver: SolverLike
    options: dict[str, Any]
    changes: Source | Customize | None
    version: str = VERSION
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def customizer(self) -> Customize | None:
        return customizer(*self.changes) if isinstance(self.changes, Source) else self.changes

    def build(self, network: Network, customize: Customize | None, **instead: Any) -> OpfModel:
        model = build_opf(network, **self.model_arguments | instead)
        if customize is not None:
            customize(model)
        return model
