"""The page of a security study: what fails, what to do about it, and the dispatch."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from eciopf.cases.network.topology import topology
from eciopf.models.diagnosis.findings import some
from eciopf.models.results.summary import Section, diagnosis_sections
from eciopf.models.results.wording import quantity
from eciopf.models.studies.security.report import summary
from eciopf.models.studies.security.report.entries import Entry
from eciopf.models.studies.security.result import SecureSolution
from eciopf.scripts.report.charts import Chart, dispatch_chart
from eciopf.scripts.report.shell import asset, facts, html_page, notes, table, text
from eciopf.scripts.report.solution_page import diagnosis

_WORST_SHOWN = 30
# The page stays quick to open: it lists so many violations of an outage, and counts the others.
_MOST_VIOLATIONS = 50


def secure_page(result: SecureSolution) -> str:
    """The whole page. What is not secure comes first."""
    base, has_dispatch = result.base, summary.has_dispatch(result)
    ranked = result.ranked()
    failing = [entry["name"] for entry in ranked if summary.is_failing(entry)]
    sections = {
        "Summary": f"<style>{asset('secure.css')}</style>"
        + facts(summary.headlines(result))
        + notes(_cautions(result, failing) if has_dispatch else []),
        "Diagnosis": diagnosis(base.diagnosis, diagnosis_sections(base, Section)),
        "Warnings": notes(result.warnings),
    }
    if has_dispatch:
        troubles = _tables(*summary.troubles(result))
        splits = summary.TROUBLES["splits_network"]
        split_table, dispatch = troubles.pop(splits), summary.dispatch_table(result)
        sections |= {
            **_tables(summary.before_table(result)),
            **troubles,
            **_tables(summary.limits_table(result)),
            "Violations and actions": _details(result, ranked),
            **_tables(summary.binding_table(result)),
            "Worst outages": _worst(result, ranked),
            "Most loaded branches": _branches(result),
            splits: split_table,
            "Dispatch": dispatch_chart(base, topology(base.network)) + _table(dispatch),
            "All outages": _all_outages(result, ranked),
        }
    is_good = result.status in ("optimal", "checked") and not failing
    status = result.status + f", {len(failing)} not secure" * bool(failing and has_dispatch)
    return html_page(base.network.name, status, is_good, sections)


def _cautions(result: SecureSolution, failing: list[str]) -> list[str]:
    cautions = [f"The dispatch is not secure against {some(failing, 10)}."] if failing else []
    if splitting := [entry["name"] for entry in result.contingencies if entry["lost"]]:
        cautions.append(f"The network splits after {some(splitting, 10)}, whatever the dispatch.")
    return cautions


def _table(section: Section) -> str:
    """A number that does not exist leaves its cell empty."""

    def shown(item: object) -> object:
        return (None if np.isnan(item) else round(item, 3)) if isinstance(item, float) else item

    return table(section.header, (list(map(shown, row)) for row in section.rows))


def _tables(*sections: Section) -> dict[str, str]:
    return {section.title: _table(section) for section in sections}


def _details(result: SecureSolution, ranked: list[Entry]) -> str:
    """Each outage that has violations or actions, to be opened. The gravest is open already."""
    mended = (entry for entry in ranked if entry["actions"] and not entry["violations"])
    entries = [entry for entry in ranked if entry["violations"]]
    entries += sorted(mended, key=lambda entry: -(entry["redispatch"] or 0.0))
    parts: list[str] = []
    for entry in entries:
        violations = entry["violations"]
        passed = [summary.violation_in_words(v) for v in violations[:_MOST_VIOLATIONS]]
        if more := len(violations) - len(passed):
            passed.append(f"{more} smaller ones are in the JSON")
        actions = [summary.action_in_words(a, result.base.network) for a in entry["actions"]]
        counts = [
            f"{count} {noun}{'s' * (count > 1)}{size}"
            for count, noun, size in (
                (len(violations), "violation", f", {quantity(entry['violation_mva'] or 0, 'MVA')}"),
                (len(actions), "action", f", {quantity(entry['redispatch'] or 0, 'MW')}"),
            )
            if count
        ]
        head = f"{_status(entry)}; {'; '.join(counts)}"
        parts.append(
            f"<details{' open' * (not parts)}><summary><b>{text(entry['name'])}</b> {text(head)}"
            f"</summary><p>It takes out {text(entry['elements'])}.</p>"
            f"{_list('actions', 'To do', actions)}"
            f"{_list('violations', 'Still violated' if actions else 'Violated', passed)}</details>"
        )
    return f'<div class="outages">{"".join(parts)}</div>' if parts else ""


def _list(kind: str, title: str, items: list[str]) -> str:
    listed = "".join(f"<li>{text(item)}</li>" for item in items)
    return f'<h3>{title}</h3><ul class="{kind}">{listed}</ul>' if items else ""


def _status(entry: Entry) -> str:
    return entry["status"].replace("_", " ")


def _percent(entry: Entry) -> float | None:
    return None if entry["loading"] is None else round(100 * entry["loading"], 1)


def _rounded(number: float | None) -> float | None:
    return None if number is None else round(number, 2)


def _worst(result: SecureSolution, ranked: list[Entry]) -> str:
    entries = [entry for entry in ranked if entry["loading"] is not None][:_WORST_SHOWN]
    if not entries:
        return ""
    levels = np.array([_percent(entry) for entry in entries], dtype=float)
    fails = np.array([summary.is_failing(entry) for entry in entries])
    binds = np.array([entry["binding"] for entry in entries])
    chart = Chart(len(entries), np.append(levels, [0.0, 100.0]))
    for kind, label, shown in (
        ("plain", "within limits", ~fails & ~binds),
        ("bound", "within limits, and sets the cost", ~fails & binds),
        ("beyond", "not secure", fails),
    ):
        chart.bars(kind, label, 0.0, np.where(shown, levels, np.nan), min(0.8, 70 / chart.slot))
    chart.line("total", "emergency rating", np.full(len(entries), 100.0))
    tips = [
        f"{entry['name']}: {_status(entry)}\ntakes out {entry['elements']}\n"
        f"loads {summary.loaded_branch(result, entry)} to {level:.1f}%"
        + f"\n{entry['cause']}"
        * bool(entry["cause"])
        for entry, level in zip(entries, levels, strict=True)
    ]
    ranks = range(1, len(entries) + 1)
    return (
        "<p>The gravest outages, and the highest loading just after each, before anybody acts. "
        "One that is not secure below 100% fails on another limit, such as a voltage.</p>"
        + chart.html(ranks, "outage, by its rank", "% of emergency rating", tips=tips)
    )


def _branches(result: SecureSolution) -> str:
    """Each branch that is the most loaded one after some outage, the worst first."""
    by_branch: defaultdict[str, list[Entry]] = defaultdict(list)
    for entry in summary.most_loading(result):
        by_branch[summary.loaded_branch(result, entry)].append(entry)
    rows = [
        (branch, _percent(entries[0]), entries[0]["name"], len(entries))
        for branch, entries in by_branch.items()
    ]
    header = "branch", "highest % of emergency rating", "after", "outages that load it most"
    return table(header, rows[:_WORST_SHOWN])


def _all_outages(result: SecureSolution, ranked: list[Entry]) -> str:
    rows = (
        (
            entry["name"],
            _status(entry),
            _rounded(entry["violation_mva"]),
            entry["elements"],
            summary.loaded_branch(result, entry),
            _percent(entry),
            _rounded(entry["redispatch"]),
        )
        for entry in ranked
    )
    header = "outage", "status", "violation, MVA", "takes out", "loads", "%", "units move by, MW"
    return table(header, rows, [entry["status"] for entry in ranked])
