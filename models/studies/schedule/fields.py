"""What a ``Schedule`` holds, apart from the ways in which it is shown and exported."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eciopf.cases import Network
from eciopf.cases.network import Floats
from eciopf.models.diagnosis.findings import Diagnosis
from eciopf.models.results.binding import BindingLimit
from eciopf.models.results.solution import Solution
from eciopf.models.results.solution_fields import Columns
from eciopf.models.studies.schedule.periods import PeriodName
from eciopf.models.studies.schedule.storage import StorageUnit
from eciopf.models.studies.schedule.switching import SwitchableUnit


class PeriodResult(NamedTuple):
    """One period. ``storage`` has a row for each unit, and ``solution`` is per hour."""

    name: PeriodName
    hours: float
    solution: Solution
    storage: Columns

    def totals(self) -> dict[str, float]:
        """The cost of the whole period in $, and its powers in MW.

        Storage is neither load nor generation. The cost includes the starts and stops.
        """
        solution, storage = self.solution, float(self.storage["p"].sum())
        # Results of the first releases have neither of these columns.
        switching = float(np.sum(solution.gen.get("switching_cost", 0.0)))
        as_generators = float(np.sum(self.storage["p"] * (self.storage.get("gen", 0) > 0)))
        return {
            "cost": self.hours * solution.cost + switching,
            "load_mw": float(np.nansum(solution.bus["pd"])) + storage - as_generators,
            "generation_mw": float(solution.gen["pg"].sum()) - as_generators,
            "storage_mw": storage,
            "losses_mw": solution.losses,
            "shed_mw": sum((c["value"] for c in solution.controls if c["control"] == "shed"), 0.0),
        }


class Commitment(NamedTuple):
    """How the units' status was chosen.

    ``bound`` is in $: no commitment costs less on the DC network without losses. ``ending`` says
    why the search stopped: "converged", "round_limit", "time_limit" or "interrupted".
    """

    units: list[SwitchableUnit]
    solver: str
    bound: float
    rounds: int
    ending: str


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleFields:
    status: str
    message: str
    solver: str | None
    formulation: str
    objective: float
    objective_unit: str
    price_unit: str
    cost: float
    iterations: int | None
    max_violation: float
    seconds: dict[str, float]
    warnings: list[str]
    network: Network
    units: list[StorageUnit]
    periods: list[PeriodResult]
    binding: list[BindingLimit]
    relaxed_objective: float | None = None
    diagnosis: Diagnosis | None = None
    commitment: Commitment | None = None
    reserve: Columns | None = None

    @property
    def optimal(self) -> bool:
        """Whether the solver converged, and every period and all that ties them was verified."""
        return self.status == "optimal"

    def series(self, table: str, column: str) -> Floats:
        """One column of a table over time.

        Args:
            table: "bus", "gen", "branch", "dcline" or "storage".
            column: One of its columns, such as "lmp_p", "pg", "status" or "energy".

        Returns:
            An array with a row for each period, and a column for each row of the table.

        Raises:
            AttributeError: There is no such table.
            KeyError: The table has no such column.
        """
        holders = (period if table == "storage" else period.solution for period in self.periods)
        return np.array([getattr(holder, table)[column] for holder in holders])
