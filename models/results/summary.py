"""A solution in a few lines, as text or for a notebook."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eciopf.cases.network import Floats, Network
from eciopf.cases.network.labels import element_name, labelled
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.formulation.objectives import price_unit
from eciopf.models.results.binding import BindingLimit, control_name
from eciopf.models.results.solution_fields import TABLES, Columns, SolutionFields

Row = Sequence[object]

DC_NOTE = "DC approximation: voltages of 1 p.u., no losses and no reactive power"
_EXACT = "SOC relaxation, exact: this point is verified on the AC network"
_NOT_EXACT = "SOC relaxation, not exact: this is a bound, and no operating point of the AC network"
_SHORT = 10
_REMEDIES = {
    None: "Involved",
    "constraints": "Remedy: relax your own constraints and bounds",
    "limits": "Remedy: relax the case's limits",
    "shedding": "Remedy: shed load",
    "combined": "Remedy: all of these together",
}


class Section(NamedTuple):
    title: str
    header: Sequence[str]
    rows: list[Row]


def cell(item: object) -> str:
    if isinstance(item, float):
        return f"{round(item, 4) + 0.0:.4f}" if math.isfinite(item) else "-"
    return "".join(c if c.isprintable() else " " for c in str(item))


def text_table(header: Sequence[str], rows: Iterable[Row]) -> list[str]:
    """Aligned lines: text to the left, numbers to the right."""
    rows = list(rows)
    is_text = [isinstance(item, str) for item in (rows[0] if rows else header)]
    cells = [list(header), *([cell(item) for item in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    layout = "  ".join(f"{{:{'<' if t else '>'}{w}}}" for t, w in zip(is_text, widths, strict=True))
    return [("  " + layout.format(*row)).rstrip() for row in cells]


def _span(values: Floats, network: Network, unit: str) -> str:
    """The lowest and the highest of a column of the bus table."""
    if not np.isfinite(values).any():
        return "not available"
    low, high = (
        f"{cell(values[row])} ({_bus_name(network, int(row))})"
        for row in (np.nanargmin(values), np.nanargmax(values))
    )
    return f"{low} to {high} {unit}"


def _bus_name(network: Network, row: int) -> str:
    """Without brackets of its own, so that it can stand in a pair."""
    bus, _, details = element_name(network, "bus", row).partition(" (")
    return f"{bus}, {details[:-1]}" if details else bus


def labelled_table(solution: SolutionFields, name: str) -> Columns:
    """One of the four tables, with the names and circuit ids of its rows if the case has them."""
    return labelled(solution.network, name, getattr(solution, name))


def status_line(solution: SolutionFields) -> str:
    status, message = solution.status, solution.message
    if solution.optimal:
        return status
    return (
        message if message.removeprefix("locally ").startswith(status) else f"{status}: {message}"
    )


def headlines(solution: SolutionFields) -> list[tuple[str, str]]:
    s = solution
    lines = [("status", status_line(s))]
    if s.solver:
        seconds = sum(s.seconds.values())
        iterations = f"{s.iterations} iterations, " * bool(s.iterations or s.history)
        how = f"{s.solver}, {s.formulation} formulation, {iterations}{seconds:.2f} s"
        lines.append(("solver", how))
    lines += _model_lines(s)
    violation = ("violation", f"{s.max_violation:.1e} p.u.")
    if not _has_answer(s):
        return [*lines, violation]
    is_cost = s.objective_unit == "$/h"
    lines.append(("cost" if is_cost else "objective", f"{_amount(s.objective)} {s.objective_unit}"))
    if not is_cost and math.isfinite(s.cost):
        lines.append(("cost", f"{_amount(s.cost)} $/h"))
    if s.relaxed_objective is not None:
        relaxed = f"{_amount(s.relaxed_objective)} {s.objective_unit} with continuous controls"
        lines.append(("relaxed", f"{relaxed}; a heuristic chose the steps, and better may exist"))
    lines += _bound_lines(s)
    has_voltages = formulation_named(s.formulation).has_voltages
    load = f"load {np.nansum(s.bus['pd']):.2f} MW" + f", losses {s.losses:.2f} MW" * has_voltages
    if (shed := sum(c["value"] for c in s.controls if c["control"] == "shed")) >= 0.005:
        load += f", shed {shed:.2f} MW"
    reactive = f", {s.gen['qg'].sum():.2f} MVAr" * has_voltages
    return [
        *lines,
        ("dispatch", f"{s.gen['pg'].sum():.2f} MW{reactive}; {load}"),
        *([("voltages", _span(s.bus["vm"], s.network, "p.u."))] if has_voltages else []),
        ("prices", _span(s.bus["lmp_p"], s.network, s.price_unit)),
        *_price_parts(s),
        violation,
    ]


def _model_lines(solution: SolutionFields) -> list[tuple[str, str]]:
    """What a result is, if it is not one of the AC network."""
    if not formulation_named(solution.formulation).has_voltages:
        return [("model", DC_NOTE)]
    if solution.exact is None:
        return []
    return [("model", _EXACT if solution.exact else _NOT_EXACT)]


def _bound_lines(solution: SolutionFields) -> list[tuple[str, str]]:
    s, is_lower = solution, solution.upper_bound is None
    bound = s.lower_bound if is_lower else s.upper_bound
    if bound is None:
        return [("bound", f"none: {s.bound_note}")] if s.bound_note else []
    if s.gap is not None and math.isfinite(s.gap):
        margin = f"{max(math.ceil(1e4 * s.gap), 1) / 100:.2f}%"  # rounded up, to stay true
    else:
        margin = f"{abs(s.objective - bound):.3g} {s.objective_unit}"
    better = "cheaper" if is_lower and s.objective_unit == "$/h" else "better"
    text = f"{_amount(bound)} {s.objective_unit}: no dispatch is more than {margin} {better}"
    return [("bound", f"{text} ({s.bound_note})" if s.bound_note else text)]


def _price_parts(solution: SolutionFields) -> list[tuple[str, str]]:
    """The range of each part of the prices, if there are any."""
    bus, references = solution.bus, solution.price_references
    if not references or not np.isfinite(bus["lmp_congestion"]).any():
        return []

    def span(column: str) -> str:
        low, high = cell(np.nanmin(bus[column])), cell(np.nanmax(bus[column]))
        return low if low == high else f"{low} to {high}"

    where = f"bus {references[0]}" if len(references) == 1 else "each island's reference"
    energy = f"energy {span('lmp_energy')} at {where}"
    losses = f", losses {span('lmp_loss')}" * formulation_named(solution.formulation).has_voltages
    return [("of which", f"{energy}{losses}, congestion {span('lmp_congestion')}")]


def _amount(number: float) -> str:
    return f"{number:.4f}" if abs(number) >= 10 else f"{number:.6g}"


def _has_answer(solution: SolutionFields) -> bool:
    return solution.status in ("optimal", "feasible")


def dual_unit(limit: BindingLimit, objective_unit: str) -> str:
    if limit.unit in ("MW", "MVAr", "MVA"):
        return price_unit(objective_unit, limit.unit)
    return f"{objective_unit} per {limit.unit or 'unit'}"


def sections(solution: SolutionFields, full: bool) -> list[Section]:
    """Short sections keep the largest units and the dearest limits, and all of a user's first."""
    s = solution

    def section(
        title: str, header: Sequence[str], rows: Sequence[Row], most: int = _SHORT
    ) -> Section:
        if full or len(rows) <= most:
            return Section(title, header, list(rows))
        return Section(f"{title} ({most} of {len(rows)})", header, list(rows[:most]))

    causes = diagnosis_sections(s, section)
    if not (full or _has_answer(s)):
        return causes
    limits = [
        (b.description, b.side, b.limit, b.unit, b.dual, dual_unit(b, s.objective_unit))
        for b in s.binding
    ]
    users = min(sum(limit.kind == "user" for limit in s.binding), 2 * _SHORT)
    settings = [
        (control_name(s.network, c["control"], c["number"]), c["value"], c["file"], c["unit"])
        for c in sorted(s.controls, key=lambda c: -abs(c["value"] - c["file"]))
    ]
    found = [
        section("Binding limits", ("limit", "side", "at", "", "dual", ""), limits, _SHORT + users),
        section("Controls", ("control", "chosen", "file", ""), settings),
    ]
    if full:
        tables = {name: labelled_table(s, name) for name in TABLES}
        found += (
            Section(f"Table {name}", list(t), _rows(t.values())) for name, t in tables.items()
        )
    else:
        units = {"generator": s.gen["index"], "bus": s.gen["bus"], "MW": s.gen["pg"]}
        if formulation_named(s.formulation).has_voltages:
            units["MVAr"] = s.gen["qg"]
        units = labelled(s.network, "gen", units)
        rows = _rows(units.values())
        if len(rows) > _SHORT:
            rows = [rows[k] for k in np.argsort(-s.gen["pg"], kind="stable")]
        found.insert(0, section("Dispatch", list(units), rows))
    return causes + [part for part in found if part.rows]


def diagnosis_sections(solution: SolutionFields, section: Callable[..., Section]) -> list[Section]:
    groups: dict[str | None, list[Row]] = {}
    for item in solution.diagnosis["items"] if solution.diagnosis else ():
        # The items of the first release have no "where".
        where = item.get("where", f" in '{item['block']}'" if item["block"] else "")
        row = item["description"] + where, item["amount"], item["unit"]
        groups.setdefault(item["remedy"], []).append(row)
    return [section(_REMEDIES[key], ("what", "amount", ""), rows) for key, rows in groups.items()]


def _rows(columns: Iterable[NDArray[np.generic]]) -> list[Row]:
    return list(zip(*(column.tolist() for column in columns), strict=True))


def summary(solution: SolutionFields, full: bool = False) -> str:
    lines = [cell(solution.network.name)]
    lines += (f"  {label:<10} {cell(text)}" for label, text in headlines(solution))
    for title, header, rows in sections(solution, full):
        lines += ["", title, *text_table(header, rows)]
    return "\n".join(lines)


def html_table(header: Sequence[str], rows: Iterable[Row]) -> str:
    def line(tag: str, items: Row) -> str:
        cells = (
            f'<{tag} style="text-align:{"left" if isinstance(item, str) else "right"}">'
            f"{escape(cell(item))}</{tag}>"
            for item in items
        )
        return f"<tr>{''.join(cells)}</tr>" if items else ""

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def summary_html(solution: SolutionFields) -> str:
    notes = [("warning", warning) for warning in solution.warnings]
    parts = [
        f"<h4>{escape(solution.network.name)}</h4>",
        html_table((), headlines(solution) + notes),
    ]
    for title, header, rows in sections(solution, full=False):
        parts += [f"<h5>{title}</h5>", html_table(header, rows)]
    return f"<div>{''.join(parts)}</div>"
