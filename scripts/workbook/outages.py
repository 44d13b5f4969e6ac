"""The sheets of a security study: its outages, their violations and actions, and the dispatch."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping

from eciopf.cases.network import Network
from eciopf.cases.network.labels import element_name
from eciopf.cases.network.topology import bus_positions
from eciopf.models.results.summary import Section, diagnosis_sections
from eciopf.models.studies.security.result import SecureSolution
from eciopf.scripts.workbook.sheets import Column, Sheet, sheet_of_rows
from eciopf.scripts.workbook.solution import (
    Item,
    remedies_sheet,
    state_sheets,
    summary_sheet,
    totals,
)

_BEFORE = "(before any outage)"
# The key of each kind of action, with its words and its unit.
_ACTIONS = {
    "mw": ("change the active power by", "MW"),
    "mvar": ("change the reactive power by", "MVAr"),
    "mvar_from": ("change the reactive power at the from end by", "MVAr"),
    "mvar_to": ("change the reactive power at the to end by", "MVAr"),
    "vm": ("set the voltage to", "p.u."),
}


def security_sheets(study: SecureSolution) -> Iterator[Sheet]:
    has_dispatch = study.base.status in ("optimal", "feasible", "converged")
    yield summary_sheet(_items(study, has_dispatch), study.warnings)
    yield remedies_sheet(diagnosis_sections(study.base, Section))
    yield _outages(study)
    yield _violations(study)
    yield _actions(study)
    if has_dispatch:
        yield from state_sheets(study.base)


def _items(study: SecureSolution, has_dispatch: bool) -> Iterator[Item]:
    unit = study.base.objective_unit
    yield from [
        ("Case", study.base.network.name, ""),
        ("Study", "security", ""),
        ("Status", study.status, ""),
        ("Message", study.message, ""),
    ]
    for name, rule in study.rules.items():
        value = " to ".join(map(str, rule)) if isinstance(rule, list | tuple) else rule
        yield f"Rule: {name}", value, ""
    yield "Outages", len(study.contingencies), ""
    for status, count in Counter(entry["status"] for entry in study.ranked()).items():
        yield f"Outages: {status}", count, ""
    yield "Violation after outages", study.violation_mva, "MVA"
    if has_dispatch:
        yield from [
            ("Objective", study.objective, unit),
            ("Objective without outages", study.plain_objective, unit),
            ("Cost of security", study.security_cost, unit),
            ("Penalty", study.penalty_cost or None, unit),
            *totals(study.base),
        ]


def _outages(study: SecureSolution) -> Sheet:
    entries, network = study.ranked(), study.base.network
    loadings = [entry["loading"] and 100 * entry["loading"] for entry in entries]
    loaded = [(k := e["loaded_branch"]) and element_name(network, "branch", k - 1) for e in entries]
    lost = [entry["lost"] for entry in entries]
    columns = [
        Column("Outage", [entry["name"] for entry in entries]),
        Column("Elements", [entry["elements"] for entry in entries]),
        Column("Status", [entry["status"] for entry in entries]),
        Column("Violation", [entry["violation_mva"] for entry in entries], "MVA", 3),
        Column("Added by the outage", [entry["added_mva"] for entry in entries], "MVA", 3),
        Column("Limits passed", [len(entry["violations"]) for entry in entries]),
        Column("Highest loading", loadings, "% of the emergency rating", 2),
        Column("Most loaded branch", loaded),
        Column("Redispatch", [entry["redispatch"] for entry in entries], "MW", 3),
        Column("Load cut off", [part and part["load_mw"] for part in lost], "MW", 3),
        Column("Generation cut off", [part and part["output_mw"] for part in lost], "MW", 3),
        Column("Binding", ["yes" * entry["binding"] for entry in entries]),
        Column("Cause", [entry["cause"] for entry in entries]),
    ]
    return Sheet("Outages", columns)


def _violations(study: SecureSolution) -> Sheet:
    groups = [(_BEFORE, "", study.base_violations)]
    groups += [(e["name"], e["elements"], e["violations"]) for e in study.ranked()]
    numbers = {"value": "Value", "limit": "Limit", "amount": "Excess", "before": "Excess before"}
    columns = [Column(title, ()) for title in ("Outage", "Elements", "Kind", "Violation")]
    columns += [Column(title, (), decimals=4) for title in numbers.values()]
    columns += [Column("Unit", ()), Column("Counts as", (), "MVA", 3)]
    rows = (
        (name, elements, *map(violation.get, ("kind", "description", *numbers, "unit", "mva")))
        for name, elements, violations in groups
        for violation in violations
    )
    return sheet_of_rows("Violations", columns, rows)


def _actions(study: SecureSolution) -> Sheet:
    columns = [Column(title, ()) for title in ("Outage", "Elements", "At", "Action")]
    columns += [Column("Amount", (), decimals=4), Column("Unit", ())]
    rows = (
        (entry["name"], entry["elements"], _place(study.base.network, action), words, amount, unit)
        for entry in study.ranked()
        for action in entry["actions"]
        for key, (words, unit) in _ACTIONS.items()
        if (amount := action.get(key)) is not None
    )
    return sheet_of_rows("Actions", columns, rows)


def _place(network: Network, action: Mapping[str, float]) -> str:
    if "bus" in action:
        return element_name(network, "bus", int(bus_positions(network, [action["bus"]])[0]))
    table = "gen" if "gen" in action else "dcline"
    return element_name(network, table, int(action[table]) - 1)
