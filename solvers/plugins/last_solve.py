"""What the last solve of a model found, for code that is handed the model alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import SupportsIndex

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from eciopf.solvers.autodiff.changes import SolvedProblem
from eciopf.solvers.plugins.result_loader import ResultLoader
from eciopf.solvers.pyomo_internals import numbers_of
from eciopf.solvers.result import Result

_ATTRIBUTE = "_eciopf_last_solve"


@dataclass(frozen=True, eq=False)
class SolveRecord:
    """A solve's result. The model holds it, and a clone or a pickle of the model does not."""

    solver: str
    result: Result
    objective: float
    tolerance: float
    seconds: dict[str, float]
    variables: list[VarData]
    problem: SolvedProblem
    loader: ResultLoader
    # The ids of the blocks on which a caller has verified this result.
    verified: set[int] = field(default_factory=set)

    def describes_the_values(self) -> bool:
        return np.array_equal(numbers_of(self.variables), self.result.x, equal_nan=True)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[type, tuple[()]]:
        return type(None), ()


def keep_record(model: BlockData, record: SolveRecord) -> None:
    setattr(model, _ATTRIBUTE, record)


def solved_blocks(block: BlockData | None) -> Iterator[tuple[BlockData, SolveRecord]]:
    """This block and those around it, if the variables still hold the values of their solves."""
    while block is not None:
        record = vars(block).get(_ATTRIBUTE)
        if record is not None and record.describes_the_values():
            yield block, record
        if not block.active:  # it takes no part in the solves around it
            break
        block = block.parent_block()


def last_solve(block: BlockData | None) -> SolveRecord | None:
    """The solve of this block, or of one around it, whose values the variables still hold."""
    return next((record for _, record in solved_blocks(block)), None)
