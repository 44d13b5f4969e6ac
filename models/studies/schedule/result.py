"""A schedule's answer, by period and in users' units."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from eciopf.cases.extras import require
from eciopf.models.results.binding import BindingLimit
from eciopf.models.results.solution import Solution, json_ready, json_rows
from eciopf.models.results.solution_fields import TABLES
from eciopf.models.studies.schedule.fields import Commitment, PeriodResult, ScheduleFields
from eciopf.models.studies.schedule.periods import PeriodName
from eciopf.models.studies.schedule.storage import StorageUnit
from eciopf.models.studies.schedule.summary import summary, summary_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

JSON_FORMAT = 1
_LISTS = (*TABLES, "binding", "controls")


@dataclass(frozen=True, eq=False, repr=False)
class Schedule(ScheduleFields):
    """The result of ``solve_schedule``; docs/schedule.md lists its keys.

    ``objective`` and ``cost`` are for the whole horizon. Each of ``periods`` has a ``name``, its
    ``hours``, its ``solution`` and its ``storage`` table. ``binding`` holds the ramps and the
    user's constraints between periods that bind. ``commitment`` tells how the units' status was
    chosen, if it was. ``reserve`` has the columns ``reserve_mw``, ``headroom_mw`` and
    ``reserve_price`` by period, if a reserve was asked for.
    """

    def period(self, name: PeriodName) -> Solution:
        """The verified state of one period, with its costs per hour and its prices per MWh.

        Args:
            name: The period's name in the loads table.

        Returns:
            The period's solution.

        Raises:
            KeyError: There is no such period.
        """
        for period in self.periods:
            if str(period.name) == str(name):
                return period.solution
        first, last = self.periods[0].name, self.periods[-1].name
        raise KeyError(f"there is no period {name!r}; they run from {first!r} to {last!r}")

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data for strict JSON.

        Returns:
            What ``eciopf schedule --json`` writes. A number that does not exist is None.
        """
        apart = ("network", "units", "periods", "binding", "commitment", "reserve")
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in apart}
        return {
            "format": JSON_FORMAT,
            "case": self.network.name,
            **json_ready(plain),
            "units": [{"index": k, **unit._asdict()} for k, unit in enumerate(self.units, 1)],
            "binding": json_ready([vars(limit) for limit in self.binding]),
            "commitment": self.commitment and _commitment_dict(self.commitment),
            "periods": list(map(_period_dict, self.periods, _totals(self))),
        }

    def to_pandas(self) -> dict[str, DataFrame]:
        """The result as DataFrames.

        Returns:
            ``periods``, by name. ``bus``, ``gen``, ``branch``, ``dcline``, ``storage``,
            ``binding`` and ``controls``, by period and number. ``units``, which is the storage
            table, and ``binding_between``, the limits that bind between periods.

        Raises:
            MissingExtra: If pandas is not installed.
        """
        pandas = require("pandas", package="pandas", extra="tables", purpose="Schedule.to_pandas")
        by_period = {
            period.name: period.solution.to_pandas()
            | {"storage": pandas.DataFrame(period.storage).set_index("index")}
            for period in self.periods
        }
        frames = {"periods": pandas.DataFrame(_totals(self)).set_index("period")}
        for name in (*_LISTS, "storage"):
            parts = {period: tables[name] for period, tables in by_period.items()}
            filled = {period: part for period, part in parts.items() if len(part)}
            frames[name] = pandas.concat(filled or parts, names=["period"])
        numbers = pandas.RangeIndex(1, len(self.units) + 1, name="index")
        frames["units"] = pandas.DataFrame(self.units, numbers, StorageUnit._fields)
        frames["binding_between"] = pandas.DataFrame(
            map(vars, self.binding), columns=[field.name for field in fields(BindingLimit)]
        )
        return frames

    def plot(self) -> Figure:
        """Draw the outputs and the prices by period. This needs the extra ``plot``.

        Returns:
            A figure of Matplotlib's ``pyplot``, to show or to save.
        """
        from eciopf.models.results.plots import plot_periods

        names, unit = [p.name for p in self.periods], self.periods[0].solution.price_unit
        series = self.series("gen", "pg"), self.series("bus", "lmp_p")
        return plot_periods(f"{self.network.name}: {self.status}", names, *series, unit)

    def __str__(self) -> str:
        return "\n".join([summary(self), *(f"warning: {text}" for text in self.warnings)])

    def __repr__(self) -> str:
        objective = f"objective {self.objective:.8g} {self.objective_unit}"
        size = f"{len(self.periods)} period{'s' * (len(self.periods) > 1)}"
        return f"<Schedule of {self.network.name}, {size}: {self.status}, {objective}>"

    def _repr_html_(self) -> str:
        return summary_html(self)


def _commitment_dict(commitment: Commitment) -> dict[str, object]:
    return json_ready(commitment._asdict() | {"units": [u._asdict() for u in commitment.units]})


def _totals(schedule: Schedule) -> list[dict[str, object]]:
    return [
        {
            "period": period.name,
            "hours": period.hours,
            "status": period.solution.status,
            **period.totals(),
            **{name: float(column[t]) for name, column in (schedule.reserve or {}).items()},
            "max_violation": period.solution.max_violation,
        }
        for t, period in enumerate(schedule.periods)
    ]


def _period_dict(period: PeriodResult, totals: dict[str, object]) -> dict[str, object]:
    document = period.solution.to_dict()
    lists = {name: document[name] for name in (*_LISTS, "price_references")}
    return json_ready(totals) | {"storage": json_rows(period.storage), **lists}
