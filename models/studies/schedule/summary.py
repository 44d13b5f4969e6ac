"""A schedule in a few lines and tables, for the terminal, a notebook and the report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from html import escape

import numpy as np

from eciopf.cases.network import Floats
from eciopf.cases.network.labels import element_name
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.results.summary import (
    DC_NOTE,
    Section,
    cell,
    diagnosis_sections,
    html_table,
    status_line,
    text_table,
)
from eciopf.models.studies.schedule.fields import ScheduleFields

_MOST_PERIODS = 48
_MOST_ROWS = 10


def headlines(schedule: ScheduleFields) -> list[tuple[str, str]]:
    """Labels and their texts. After a failure they leave out what only a solution has."""
    s, hours = schedule, np.array([period.hours for period in schedule.periods])
    how = f"{s.solver}, {s.formulation} formulation, {s.iterations} iterations"
    status = status_line(replace(s.periods[0].solution, status=s.status, message=s.message))
    lines = [
        (
            "status",
            status + " for the commitment that was found" * bool(s.optimal and s.commitment),
        ),
        ("solver", f"{how}, {sum(s.seconds.values()):.2f} s"),
        ("periods", f"{len(hours)}, {hours.sum():g} h in all"),
    ]
    if not formulation_named(s.formulation).has_voltages:
        lines.append(("model", DC_NOTE))
    if s.optimal:
        if s.objective_unit != "$":
            lines.append(("objective", f"{s.objective:.8g} {s.objective_unit}"))
        if math.isfinite(s.cost):
            lines.append(("cost", f"{s.cost:.2f} $"))
        lines += _commitment_lines(s)
        if s.relaxed_objective is not None:
            relaxed = f"{s.relaxed_objective:.8g} {s.objective_unit} with continuous controls"
            lines.append(("relaxed", f"{relaxed}; a heuristic chose the steps"))
        totals = [period.totals() for period in s.periods]
        energies = (
            f"{name} {hours @ [total[f'{name}_mw'] for total in totals]:.2f} MWh"
            for name in ("generation", "load", "losses")
        )
        lines += [("energy", ", ".join(energies)), ("prices", _price_span(s))]
        if (shed := hours @ [total["shed_mw"] for total in totals]) >= 0.005:
            lines.append(("shed", f"{shed:.2f} MWh of load is not served"))
    return lines + [("violation", f"{s.max_violation:.1e} p.u.")] * bool(s.iterations or s.optimal)


def _commitment_lines(schedule: ScheduleFields) -> list[tuple[str, str]]:
    if (commitment := schedule.commitment) is None:
        return []
    status = schedule.series("gen", "status")[:, [unit.gen - 1 for unit in commitment.units]]
    running, spent = status.sum(axis=1), schedule.series("gen", "switching_cost").sum()
    units = (
        f"{running.min()} to {running.max()} of {len(commitment.units)} run; their starts and "
        f"stops cost {spent:.2f} $"
    )
    how = f"a heuristic, from {commitment.rounds} round{'s' * (commitment.rounds != 1)}"
    lines = [("units", units), ("commitment", f"{how} with {commitment.solver}")]
    if math.isfinite(commitment.bound):
        bound = f"{commitment.bound:.2f} $ on the DC network without losses"
        lines.append(("bound", f"{bound}; a guide, and no proof for the AC network"))
    return lines


def _price_span(schedule: ScheduleFields) -> str:
    prices, buses = schedule.series("bus", "lmp_p"), schedule.network.bus.id
    if np.isnan(prices).all():
        return "not available"
    places = (divmod(int(find(prices)), len(buses)) for find in (np.nanargmin, np.nanargmax))
    ends = (
        f"{cell(prices[t, k])} (bus {buses[k]}, period {schedule.periods[t].name})"
        for t, k in places
    )
    return f"{' to '.join(ends)} {schedule.price_unit}"


def price_range(schedule: ScheduleFields) -> tuple[Floats, Floats]:
    """The lowest and the highest bus price of each period."""
    prices = schedule.series("bus", "lmp_p")
    return np.fmin.reduce(prices, axis=1), np.fmax.reduce(prices, axis=1)


def period_section(schedule: ScheduleFields) -> Section:
    """A row of totals for each period."""
    s, totals = schedule, [period.totals() for period in schedule.periods]
    columns: dict[str, Sequence[object]] = {
        "period": [str(period.name) for period in s.periods],
        "hours": [f"{period.hours:.4g}" for period in s.periods],
        "load (MW)": [total["load_mw"] for total in totals],
        "generation (MW)": [total["generation_mw"] for total in totals],
    }
    if any(total["shed_mw"] >= 0.005 for total in totals):
        columns["shed (MW)"] = [round(total["shed_mw"], 4) for total in totals]
    if s.units:
        columns["storage (MW)"] = [round(total["storage_mw"], 4) for total in totals]
        columns["stored (MWh)"] = s.series("storage", "energy").sum(axis=1).round(4).tolist()
    if s.commitment:
        rows = [unit.gen - 1 for unit in s.commitment.units]
        columns["units on"] = s.series("gen", "status")[:, rows].sum(axis=1).tolist()
    if s.reserve:
        columns["headroom (MW)"] = s.reserve["headroom_mw"].tolist()
        columns["reserve price"] = s.reserve["reserve_price"].tolist()
    if math.isfinite(s.cost):
        columns["cost ($)"] = [total["cost"] for total in totals]
    lowest, highest = price_range(s)
    columns |= {"lowest price": lowest.tolist(), "highest price": highest.tolist()}
    return Section("Periods", list(columns), list(zip(*columns.values(), strict=True)))


def storage_section(schedule: ScheduleFields) -> Section:
    """A row for each storage unit, with its energies over the whole horizon."""
    s, hours = schedule, np.array([period.hours for period in schedule.periods])
    energy = s.series("storage", "energy")
    columns = {
        "charged (MWh)": hours @ s.series("storage", "charge"),
        "discharged (MWh)": hours @ s.series("storage", "discharge"),
        "least stored (MWh)": energy.min(axis=0),
        "most stored (MWh)": energy.max(axis=0),
        "at the end (MWh)": energy[-1],
    }
    names = [unit.label(k) for k, unit in enumerate(s.units, 1)]
    numbers = (
        column.round(2 if energy.max(initial=0) >= 1 else 4).tolist() for column in columns.values()
    )
    return Section("Storage", ["unit", *columns], list(zip(names, *numbers, strict=True)))


def status_section(schedule: ScheduleFields) -> Section:
    """A row for each unit of a commitment that runs at all, with a mark for each period."""
    units = schedule.commitment.units if schedule.commitment else []
    status = schedule.series("gen", "status").T.astype(int) if units else np.empty((0, 0), int)
    rows: list[Sequence[object]] = [
        (element_name(schedule.network, "gen", k), "".join(".#"[on] for on in status[k]))
        for k in (unit.gen - 1 for unit in units)
        if status[k].any()
    ]
    return Section("Running units", ("unit", "# for each period in which it runs"), rows)


def tie_section(schedule: ScheduleFields) -> Section:
    """The binding ramps and reserves, and the user's binding constraints on the whole horizon."""
    unit = schedule.objective_unit
    rows: list[Sequence[object]] = [
        (b.description, b.side, b.limit, b.unit, b.dual, f"{unit} per {b.unit or 'unit'}")
        for b in schedule.binding
    ]
    return Section("Binding limits between periods", ("limit", "side", "at", "", "dual", ""), rows)


def remedy_sections(schedule: ScheduleFields) -> list[Section]:
    """What the diagnosis found. To it, ramps and storage are constraints of the user's."""
    sections = diagnosis_sections(schedule.periods[0].solution, Section)
    ours = "ramps, the reserve, storage limits or your own constraints"
    titles = (part.title.replace("your own constraints and bounds", ours) for part in sections)
    return [part._replace(title=title) for part, title in zip(sections, titles, strict=True)]


def sections(schedule: ScheduleFields, full: bool) -> list[Section]:
    """The tables that have rows. Unless ``full``, a long one keeps its first rows."""
    if schedule.optimal:
        found = [
            part(schedule)
            for part in (period_section, status_section, storage_section, tie_section)
        ]
    else:
        found = remedy_sections(schedule)
    if full and schedule.optimal:
        found += [_by_period(schedule, "gen", "pg", "Output by generator (MW)")]
        found += [_by_period(schedule, "storage", "p", "Output by storage unit (MW)")]
        found += [_by_period(schedule, "storage", "energy", "Energy by storage unit (MWh)")]
        found += [_by_period(schedule, "bus", "lmp_p", f"Price by bus ({schedule.price_unit})")]
    return [section if full else _shortened(section) for section in found if section.rows]


def _by_period(schedule: ScheduleFields, table: str, column: str, title: str) -> Section:
    values = schedule.series(table, column).T.tolist()
    numbers = schedule.network.bus.id.tolist() if table == "bus" else range(1, len(values) + 1)
    header = [table, *(cell(period.name) for period in schedule.periods)]
    return Section(title, header, [(k, *row) for k, row in zip(numbers, values, strict=True)])


def _shortened(section: Section) -> Section:
    title, header, rows = section
    most = _MOST_PERIODS if title in ("Periods", "Running units") else _MOST_ROWS
    count = f" ({most} of {len(rows)})" * (len(rows) > most)
    return Section(title + count, header, rows[:most])


def summary(schedule: ScheduleFields, full: bool = False) -> str:
    """The text that the command prints."""
    lines = [cell(schedule.network.name)]
    lines += (f"  {label:<10} {cell(text)}" for label, text in headlines(schedule))
    for title, header, rows in sections(schedule, full):
        lines += ["", title, *text_table(header, rows)]
    return "\n".join(lines)


def summary_html(schedule: ScheduleFields) -> str:
    """The same for a notebook, with the warnings."""
    lines = headlines(schedule) + [("warning", warning) for warning in schedule.warnings]
    tables = (f"<h5>{t}</h5>{html_table(h, rows)}" for t, h, rows in sections(schedule, False))
    name = escape(schedule.network.name)
    return f"<div><h4>{name}</h4>{html_table((), lines)}{''.join(tables)}</div>"
