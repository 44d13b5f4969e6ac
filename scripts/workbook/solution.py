"""The sheets of an optimal power flow and of a power flow."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from eciopf.models import PowerFlow, Solution
from eciopf.models.results.binding import BindingLimit, control_name
from eciopf.models.results.summary import Section, diagnosis_sections, dual_unit
from eciopf.scripts.workbook.sheets import Column, Sheet, sheet_of_rows
from eciopf.scripts.workbook.state import StateSheets

# A row of the summary: what it is, its value, and the unit.
Item = tuple[str, object, str]

_CONTROLS = {
    "value": "Chosen",
    "file": "In the case",
    "lower": "Lowest",
    "upper": "Highest",
    "unit": "Unit",
    "regulates": "Regulates",
    "regulated": "Regulated value",
    "band_lower": "Band from",
    "band_upper": "Band to",
    "status": "Status",
}


def summary_sheet(items: Iterable[Item], warnings: Sequence[str]) -> Sheet:
    """Items that have no value are left out."""
    rows = [
        item
        for item in (*items, *(("Warning", text, "") for text in warnings))
        if item[1] not in (None, "") and not (isinstance(item[1], float) and math.isnan(item[1]))
    ]
    return sheet_of_rows(
        "Summary", [Column(title, ()) for title in ("Item", "Value", "Unit")], rows
    )


def totals(result: Solution | PowerFlow) -> list[Item]:
    loading = np.fmax.reduce(result.branch["loading"], initial=0.0)
    return [
        ("Generation", float(result.gen["pg"].sum()), "MW"),
        ("Net load", float(np.nansum(result.bus["pd"])), "MW"),
        ("Losses", result.losses, "MW"),
        ("Lowest voltage", float(np.nanmin(result.bus["vm"])), "p.u."),
        ("Highest voltage", float(np.nanmax(result.bus["vm"])), "p.u."),
        ("Highest loading", 100 * float(loading) or None, "%"),
    ]


def has_state(solution: Solution) -> bool:
    """The point at which a solve failed means nothing, and gets no sheets."""
    return solution.status in ("optimal", "feasible")


def solution_sheets(s: Solution) -> Iterator[Sheet]:
    items: list[Item] = [
        ("Case", s.network.name, ""),
        ("Study", "optimal power flow", ""),
        ("Status", s.status, ""),
        ("Message", s.message, ""),
        ("Solver", s.solver, ""),
        ("Formulation", s.formulation, ""),
        ("The relaxation is exact, so its point is one of the AC network", s.exact, ""),
        ("Lower bound", s.lower_bound, s.objective_unit),
        ("Upper bound", s.upper_bound, s.objective_unit),
        ("Gap", s.gap and 100 * s.gap, "%"),
        ("Note on the bound", s.bound_note, ""),
        ("Largest violation", s.max_violation, "p.u."),
    ]
    if has_state(s):
        items += [("Objective", s.objective, s.objective_unit), ("Cost", s.cost, "$/h"), *totals(s)]
    yield summary_sheet(items, s.warnings)
    yield remedies_sheet(diagnosis_sections(s, Section))
    if has_state(s):
        yield from state_sheets(s)


def state_sheets(s: Solution) -> Iterator[Sheet]:
    yield from StateSheets(s, s.objective_unit)
    yield binding_sheet("Binding limits", s.binding, s.objective_unit)
    yield _controls_sheet(s)


def binding_sheet(title: str, limits: Sequence[BindingLimit], objective_unit: str) -> Sheet:
    columns = [Column("Limit", ()), Column("Side", ()), Column("At", (), decimals=4)]
    columns += [Column("Unit", ()), Column("Dual", (), decimals=4), Column("Unit of the dual", ())]
    rows = (
        (b.description, b.side, b.limit, b.unit, b.dual, dual_unit(b, objective_unit))
        for b in limits
    )
    return sheet_of_rows(title, columns, rows)


def _controls_sheet(result: Solution | PowerFlow) -> Sheet:
    """Only in a power flow does a control regulate something."""
    entries = result.controls
    names = [control_name(result.network, str(e["control"]), int(e["number"])) for e in entries]
    columns = [
        Column(title, [e.get(key) for e in entries], "", 4) for key, title in _CONTROLS.items()
    ]
    return Sheet("Controls", [Column("Control", names), *columns])


def remedies_sheet(sections: Iterable[Section]) -> Sheet:
    columns = [Column("Remedy", ()), Column("What", ()), Column("Amount", (), decimals=4)]
    rows = ((section.title, *row) for section in sections for row in section.rows)
    return sheet_of_rows("Remedies", [*columns, Column("Unit", ())], rows)


def power_flow_sheets(flow: PowerFlow) -> Iterator[Sheet]:
    items: list[Item] = [
        ("Case", flow.network.name, ""),
        ("Study", "power flow", ""),
        ("Status", flow.status, ""),
        ("Message", flow.message, ""),
        ("Largest mismatch", flow.max_violation, "p.u."),
    ]
    if flow.converged:
        items += [*totals(flow), ("Limits exceeded", len(flow.exceeded), "")]
    yield summary_sheet(items, flow.warnings)
    if flow.converged:
        yield from StateSheets(flow)
        keys = ("element", "quantity", "value", "limit", "unit")
        columns = [Column(key.capitalize(), [e[key] for e in flow.exceeded], "", 4) for key in keys]
        yield Sheet("Limits exceeded", columns)
        yield _controls_sheet(flow)
