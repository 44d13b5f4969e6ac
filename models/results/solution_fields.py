"""What a ``Solution`` holds, apart from the ways in which it is shown and exported."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from eciopf.cases import Network
from eciopf.models.results.binding import BindingLimit
from eciopf.solvers import Iteration

TABLES = ("bus", "gen", "branch", "dcline")
# The columns of the bus table that add up to ``lmp_p``. Solutions of the first release lack them.
PRICE_PARTS = ("lmp_energy", "lmp_loss", "lmp_congestion")
Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False, repr=False)
class SolutionFields:
    status: str
    message: str
    solver: str | None
    formulation: str
    objective: float
    objective_unit: str
    price_unit: str
    cost: float
    losses: float
    iterations: int | None
    max_violation: float
    seconds: dict[str, float]
    statistics: dict[str, float]
    warnings: list[str]
    network: Network
    bus: Columns
    gen: Columns
    branch: Columns
    dcline: Columns
    binding: list[BindingLimit]
    controls: list[dict[str, Any]]
    history: list[Iteration] = field(default_factory=list)
    diagnosis: dict[str, Any] | None = None
    relaxed_objective: float | None = None
    price_references: tuple[int, ...] = ()
    exact: bool | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    gap: float | None = None
    bound_note: str | None = None

    @property
    def optimal(self) -> bool:
        """Whether the solver converged and the point passed verification."""
        return self.status == "optimal"
