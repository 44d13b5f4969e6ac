"""What a worker is told of a batch, and what it sends back for a scenario."""

from __future__ import annotations

from typing import NamedTuple

from eciopf.models.workers.job import Job

# The tables of the user's own variables, and of the duals of the user's own constraints.
VARIABLES, DUALS = "custom/variables", "custom/duals"
# Before the name of a table of results, it names the flags on that table's multipliers.
DOUBTFUL = "doubtful/"
SPLITS_NETWORK, ERROR = "splits_network", "error"


class Plan(NamedTuple):
    """``reusable`` says that a built model which takes a scenario equals one built for it.

    ``columns`` are those to store of each table, and ``members`` name the rows of the user's own.
    """

    job: Job
    reusable: bool
    columns: dict[str, list[str]]
    members: dict[str, list[str]]

    @property
    def refines(self) -> bool:
        """Whether each optimum is made exact, and its multipliers are checked."""
        return any(table.startswith(DOUBTFUL) for table in self.columns)


class Outcome(NamedTuple):
    """``values`` holds the result tables in the order of ``Plan.columns``, for an optimum."""

    position: int
    status: str
    message: str
    objective: float | None = None
    iterations: int | None = None
    max_violation: float | None = None
    losses: float | None = None
    seconds: float | None = None
    values: bytes | None = None
