"""The periods of a schedule, from the user's loads table."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.errors import quoted
from eciopf.cases.formats.tabular import Column, TableLike
from eciopf.cases.network.costs import evaluate
from eciopf.cases.network.topology import Mask, in_service
from eciopf.models.studies.changes import ChangesTable

PeriodName: TypeAlias = int | str

# Periods times buses. The model of this size needs some tens of gigabytes.
MOST_BUS_PERIODS = 2_000_000
_SUMMARY_ROWS = 10
# pandapower gives this many MW for a limit that is not set.
NO_LIMIT = 1e9

_COLUMNS = (Column("hours", "h", aliases=("duration",)), Column("reserve", "MW"))
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_TIME_OF_DAY = re.compile(
    r"(?P<date>[^:]{0,40}\s)?(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d))?(?P<half> ?[AP]M)?", re.I
)


class Period(NamedTuple):
    """One row of the table. ``case`` is the network in this period, and ``reserve`` is in MW."""

    name: PeriodName
    hours: float
    case: Network
    reserve: float = 0.0

    @property
    def available(self) -> Mask:
        """Which generators are in service."""
        return in_service(self.case).gen

    def with_status(self, running: Mask) -> Period:
        """The period with only these generators in service."""
        gen = replace(self.case.gen, status=np.where(running, self.case.gen.status, 0.0))
        return self._replace(case=replace(self.case, gen=gen))


def read_all_periods(
    network: Network, profiles: TableLike | None, loads: TableLike | None
) -> tuple[list[Period], list[str]]:
    """The periods of a net's profiles, of the user's table, or of the two row by row."""
    periods, warnings = ([], []) if profiles is None else read_periods(network, profiles)
    if loads is not None:
        periods, further = read_periods(network, loads, periods)
        warnings += further
    return periods, warnings


def read_periods(
    network: Network, source: TableLike, profiled: Sequence[Period] = ()
) -> tuple[list[Period], list[str]]:
    """The periods in the table's order, and warnings. Raises ``CaseError`` for a bad table.

    With ``profiled`` periods, each row changes one of those further.
    """
    most_rows = MOST_BUS_PERIODS // len(network.bus) + _SUMMARY_ROWS
    loads = ChangesTable(network, source, "period", _COLUMNS, max_rows=most_rows, summaries=True)
    headings = loads.table.number_headings
    periods: list[Period] = []
    for heading in headings if profiled else ():
        if heading.partition(":")[0] in ("hours", "scale", "area", "pd", "qd"):
            loads.table.complain(f"{heading}: the net's profiles give the lengths and the loads")
    name: PeriodName
    for name, values, record in loads.rows():
        if (len(periods) + 1) * len(network.bus) > MOST_BUS_PERIODS:
            raise CaseError(
                f"{loads.table.label}: periods times buses is past the limit of "
                f"{MOST_BUS_PERIODS:,}; schedule at most {len(periods)} periods at a time"
            )
        hours = float(values[headings.index("hours")]) if "hours" in headings else 1.0
        reserve = float(values[headings.index("reserve")]) if "reserve" in headings else 0.0
        if hours <= 0:
            record.complain(f"hours: it is the period's length and must be above 0, not {hours:g}")
        if reserve < 0:
            record.complain(f"reserve: it must be 0 or more, not {reserve:g}")
        changes = loads.changes(values)
        if len(periods) < len(profiled):
            name, hours, case, _ = profiled[len(periods)]
            case = replace(changes, demand=None).applied_to(case)
        else:
            case = changes.applied_to(network)
        periods.append(Period(name, hours, case, reserve))
    if profiled and len(periods) != len(profiled):
        raise CaseError(
            f"{loads.table.label}: it has {len(periods)} rows, but the profiles have "
            f"{len(profiled)} periods"
        )
    if all(_WHOLE_NUMBER.fullmatch(str(period.name)) for period in periods):
        periods = [period._replace(name=int(period.name)) for period in periods]
    doubts = ([] if profiled else _doubts_of_time(periods)) + _doubts_of_profiles(
        network, periods, loads
    )
    return periods, loads.table.warnings + [f"{loads.table.label}: {doubt}" for doubt in doubts]


def no_load_cost(network: Network, row: int) -> float:
    """What a running generator costs at 0 MW, in $/h."""
    return 0.0 if network.gencost is None else evaluate(network.gencost, row, 0.0)


def _hours_between(first: str, second: str) -> float | None:
    """From one name to the next, if they are ISO dates, or times of day with the same date."""
    if "-" in first and "-" in second:
        with contextlib.suppress(TypeError, ValueError):
            span = datetime.fromisoformat(second) - datetime.fromisoformat(first)
            return span.total_seconds() / 3600
    start, end = _TIME_OF_DAY.fullmatch(first), _TIME_OF_DAY.fullmatch(second)
    if not (start and end and start.group("date", "half") == end.group("date", "half")):
        return None
    hours, minutes, seconds = (int(end[k] or 0) - int(start[k] or 0) for k in ("h", "min", "s"))
    return (hours + minutes / 60 + seconds / 3600) % (12 if start["half"] else 24)


def _doubts_of_time(periods: list[Period]) -> list[str]:
    """Names do not set the order or the lengths, so say when they tell another story."""
    for before, after in pairwise(periods):
        first, second = quoted(before.name), quoted(after.name)
        if isinstance(before.name, int) and isinstance(after.name, int):
            gap: float | None = before.hours if after.name > before.name else -1.0
        else:
            gap = _hours_between(str(before.name), str(after.name))
        if gap is None:
            continue
        if gap < 0:
            return [f"period {second} comes after {first}: the rows are taken in the table's order"]
        # A time may mark the start of its period or the end.
        if not np.isclose(gap, [before.hours, after.hours], rtol=0.01).any():
            return [
                f"the periods {first} and {second} are {gap:g} h apart, but the first counts as "
                f"{before.hours:g} h: the column hours gives each period's length"
            ]
    return []


def _doubts_of_profiles(network: Network, periods: list[Period], loads: ChangesTable) -> list[str]:
    doubts = []
    available = np.array([period.available for period in periods])
    for row, heading in loads.columns("pmax").items():
        profile = np.array([period.case.gen.pmax[row] for period in periods])[available[:, row]]
        pmin, pmax = network.gen.pmin[row], network.gen.pmax[row]
        if 0 < profile.max(initial=0) <= 1 and 10 <= pmax < NO_LIMIT:
            doubts.append(
                f"{heading} is read as MW and never passes 1, though the unit has {pmax:g} MW"
            )
        if row in loads.columns("pmin"):
            pmin = 0.0
        if count := np.count_nonzero(profile < pmin):
            doubts.append(
                f"{heading} is below the unit's Pmin of {pmin:g} MW in {count} of the "
                "periods; there the unit gives exactly what is available"
            )
        if (profile == 0).any() and (pmin > 0 or no_load_cost(network, row) > 0):
            doubts.append(
                f"{heading} of 0 does not switch the unit off: it keeps its no-load cost and its "
                f"reactive power; {heading.replace('pmax', 'status', 1)} switches it"
            )
    return doubts
