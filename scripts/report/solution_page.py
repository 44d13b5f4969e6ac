"""The page of one solution."""

from __future__ import annotations

from collections.abc import Iterable

from eciopf.cases.network.topology import topology
from eciopf.models import Solution
from eciopf.models.diagnosis.findings import Diagnosis
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.results.binding import BindingLimit
from eciopf.models.results.summary import Section, diagnosis_sections, dual_unit, headlines
from eciopf.scripts.report.charts import convergence_chart, dispatch_chart, voltage_chart
from eciopf.scripts.report.elements import element_data, has_answer
from eciopf.scripts.report.shell import asset, facts, html_page, notes, table, text

_KINDS = {
    "user": "your own",
    "flow_limit_from": "branch flow",
    "flow_limit_to": "branch flow",
    "voltage_limit": "voltage",
    "angle_limit": "angle difference",
    "pg": "active output",
    "qg": "reactive output",
    **dict.fromkeys(("dc_p_from", "dc_q_from", "dc_q_to", "converter_limit"), "DC line"),
}


def kind_of(limit: BindingLimit) -> str:
    """The entry of the menu under which a binding limit is listed."""
    return _KINDS.get(limit.kind, limit.kind)


def solution_page(solution: Solution) -> str:
    """The whole page, for a failed solve too."""
    s, topo = solution, topology(solution.network)
    sections = {
        "Summary": _summary(s),
        "Diagnosis": diagnosis(s.diagnosis, diagnosis_sections(s, Section)),
        "Warnings": notes(s.warnings),
        "Network": asset("diagram.html"),
        "Voltages": voltage_chart(s, topo) if formulation_named(s.formulation).has_voltages else "",
        "Dispatch": dispatch_chart(s, topo),
        "Binding limits": _binding(s) if has_answer(s) else "",
        "Controls": _controls(s),
        "Convergence": convergence(s),
        "Tables": asset("tables.html"),
    }
    scripts = ("elements.js", "diagram.js", "tables.js")
    return html_page(
        s.network.name, s.status, has_answer(s), sections, scripts, element_data(s, topo)
    )


def _summary(solution: Solution) -> str:
    network = solution.network
    size = (
        f"{len(network.bus)} buses, {len(network.gen)} generators, {len(network.branch)} branches"
    )
    caution = (
        "There is no verified solution. The diagram, the charts and the tables "
        "show the point where the solver stopped, which is not an operating point."
    )
    lines = [*headlines(solution), ("case", size)]
    return facts(lines) + notes([] if has_answer(solution) else [caution])


def diagnosis(found: Diagnosis | None, remedies: Iterable[Section]) -> str:
    """The cause of a failure and its remedies, or nothing without a diagnosis."""
    if not found:
        return ""
    certainty = "Certain" if found["certain"] else "Not proven"
    tables = (f"<h3>{title}</h3>{table(header, rows)}" for title, header, rows in remedies)
    return f"<p><strong>{certainty}:</strong> {text(found['summary'])}</p>{''.join(tables)}"


def _binding(solution: Solution) -> str:
    if not solution.binding:
        return "<p>No limit binds.</p>"
    unit, kinds = solution.objective_unit, [kind_of(limit) for limit in solution.binding]
    rows = (
        (b.description, b.name, b.side, b.limit, b.unit, b.dual, dual_unit(b, unit))
        for b in solution.binding
    )
    return (
        f"<p>{len(solution.binding)} in all. A dual is the change of the objective when the limit "
        "rises by one unit.</p>"
    ) + table(("limit", "component", "side", "at", "", "dual", ""), rows, kinds)


def _controls(solution: Solution) -> str:
    keys = ("value", "file", "lower", "upper", "unit")
    rows = (
        (f"{c['control']} at {c['element']} {c['number']}", *(c[key] for key in keys))
        for c in solution.controls
    )
    return table(("control", "chosen", "file", "lower", "upper", ""), rows)


def convergence(solution: Solution) -> str:
    """The chart and the log of the iterations, or nothing if there were none."""
    if not solution.history:
        return ""
    errors = ("primal_error", "dual_error", "complementarity")
    keys = ("number", "objective", *errors, "mu", "primal_step", "dual_step", "phase")
    rows = ([getattr(iteration, key) for key in keys] for iteration in solution.history)
    log = table([key.replace("_", " ") for key in keys], rows)
    return f"{convergence_chart(solution)}<details><summary>Iterations</summary>{log}</details>"
