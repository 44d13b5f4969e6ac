"""The parts of a schedule's page that have a row for each element and a column for each period."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from eciopf.cases.network import Floats, Network
from eciopf.cases.network.labels import element_name, labels
from eciopf.cases.network.topology import Mask, in_service
from eciopf.models.diagnosis.findings import some
from eciopf.models.studies.schedule.result import Schedule
from eciopf.scripts.report.shell import text

_MOST_TICKS = 6


def status_of(schedule: Schedule) -> Mask:
    """By period and generator. The results of the first releases lack the column ``status``."""
    return np.array([in_service(period.solution.network).gen for period in schedule.periods])


def status_chart(schedule: Schedule) -> str:
    """A bar over the periods in which a unit runs. Nothing, if no unit is ever switched."""
    status, network = status_of(schedule), schedule.network
    switched = np.logical_or.reduce(status != status[0])
    for unit in schedule.commitment.units if schedule.commitment else ():
        switched[unit.gen - 1] = True
    if not switched.any():
        return ""
    count = len(status)
    every = math.ceil(count / _MOST_TICKS)
    ticks = "".join(
        f'<span style="flex:{min(every, count - t)} 0 0">{text(schedule.periods[t].name)}</span>'
        for t in range(0, count, every)
    )
    gaps = "".join(f"M{t} 0v1" for t in range(count) if count <= 48 or t % every == 0)
    running = np.flatnonzero(switched & status.any(axis=0))
    rows = f'<span></span><div class="ticks">{ticks}</div>'
    for row in running[np.argsort(-status[:, running].sum(axis=0), kind="stable")].tolist():
        edges = np.flatnonzero(np.diff(status[:, row], prepend=False, append=False)).reshape(-1, 2)
        bars = "".join(f"M{first} .5H{end}" for first, end in edges.tolist())
        names = ((schedule.periods[t].name for t in (first, end - 1)) for first, end in edges)
        spans = ", ".join(f"from {first} to {last}" for first, last in names)
        rows += (
            f"<span>{text(_names(network, 'gen', [row])[0])}</span>"
            f'<svg viewBox="0 0 {count} 1" preserveAspectRatio="none" role="img" '
            f'aria-label="runs {text(spans)}"><path class="plain" d="{bars}"/>'
            f'<path class="gaps" d="{gaps}"/></svg>'
        )
    html = (
        '<p class="legend"><span><i class="plain"></i>the generator runs</span>'
        f'<span><i class="idle"></i>it is off</span></p><div class="runs">{rows}</div>'
    )
    if idle := (1 + np.flatnonzero(switched & ~status.any(axis=0))).tolist():
        html += f"<p>Off throughout: generator{'s' * (len(idle) > 1)} {some(idle, len(idle))}.</p>"
    return html


def grids(schedule: Schedule) -> dict[str, dict[str, object]]:
    """The data from which schedule.js fills each ``grid_frame``."""
    status, network = status_of(schedule), schedule.network
    units = np.flatnonzero(status.any(axis=0)).tolist()
    output = np.where(status, schedule.series("gen", "pg"), np.nan)[:, units]
    names, buses = _names(network, "gen", units), _names(network, "bus", range(len(network.bus)))
    return {
        "output": _grid("generator", names, output, "off", 1),
        "price": _grid("bus", buses, schedule.series("bus", "lmp_p"), "–", 2),
    }


def _names(network: Network, table: str, rows: Iterable[int]) -> list[str]:
    """Without the word that the table's heading has, and with the name if the case has one."""
    own = labels(network, table).get("name") or [""] * len(getattr(network, table))
    pairs = ((element_name(network, table, row).partition(" ")[2], own[row]) for row in rows)
    return [known if name in known else f"{known} {name}" for known, name in pairs]


def _grid(
    corner: str, names: Sequence[str], values: Floats, blank: str, least_digits: int
) -> dict[str, object]:
    known = values[np.isfinite(values)]
    # A few extreme values would leave all others unshaded, and with too few digits.
    low, high = (known.min(), np.percentile(known, 98)) if len(known) else (0.0, 0.0)
    size = max(abs(high), np.percentile(np.abs(known), 98)) if len(known) else 0.0
    digits = int(np.clip(3 - np.floor(np.log10(size or 1.0)), least_digits, 6))
    rounded = (values.T.round(digits) + 0.0).tolist()
    return {
        "corner": corner,
        "names": list(names),
        "rows": [[number if math.isfinite(number) else None for number in row] for row in rounded],
        "digits": digits,
        "low": round(float(low), digits),
        "high": float(high),
        "blank": blank,
    }


def grid_frame(key: str, title: str, element: str) -> str:
    return (
        f'<h3>{text(title)}</h3><div data-grid="{key}"><p class="tools"><input type="search" '
        f'placeholder="Find a {element}" aria-label="Find a {element}"><output></output></p>'
        '<div class="by-period"><table></table></div></div>'
    )
