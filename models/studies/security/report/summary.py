"""The fields of a security study's result, and their headlines and tables in words."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from eciopf.cases import Network
from eciopf.cases.network.labels import element_name
from eciopf.cases.network.topology import bus_positions, in_service
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.results.solution import Solution
from eciopf.models.results.summary import Section, cell, html_table, text_table
from eciopf.models.results.wording import quantity
from eciopf.models.studies.security.analysis.finding import Action
from eciopf.models.studies.security.report.entries import Entry, ViolationEntry

# The statuses other than secure, the gravest first, and the titles of their tables.
TROUBLES = {
    "unresolved": "Unresolved outages",
    "collapses": "Outages after which there is no power flow",
    "insecure": "Outages that the dispatch does not survive",
    "unsecurable": "Outages that no dispatch survives",
    "splits_network": "Outages that split the network",
}
_SHORT_TABLE, _SHORT_LIST = 10, 4
# An outage that adds less than this share to what was violated before it changes nothing.
_UNCHANGED = 0.01


class RulesEntry(TypedDict):
    redispatch: float
    emergency_rating: float | str
    preventive: bool
    penalty: float | None
    emergency_voltage: tuple[float, float] | str | None


@dataclass(frozen=True, eq=False, repr=False)
class SecurityFields:
    status: str
    message: str
    objective: float
    plain_objective: float
    security_cost: float
    base: Solution
    contingencies: list[Entry]
    rules: RulesEntry
    statistics: dict[str, int]
    seconds: dict[str, float]
    warnings: list[str]
    base_violations: Sequence[ViolationEntry] = ()
    plain_pg: Sequence[float] = ()

    @property
    def optimal(self) -> bool:
        """Whether the dispatch is a verified optimum, and no outage is unresolved."""
        return self.status == "optimal"

    @property
    def violation_mva(self) -> float:
        """The sum of the violations of the outages that the study covers."""
        every = self.rules["preventive"] or self.rules["penalty"] is not None
        covered = (e for e in self.contingencies if every or e["status"] != "splits_network")
        return math.fsum(entry["violation_mva"] or 0.0 for entry in covered)

    @property
    def penalty_cost(self) -> float:
        """The price of ``violation_mva``; 0 without a penalty."""
        return (self.rules["penalty"] or 0.0) * self.violation_mva

    @property
    def binding(self) -> list[str]:
        """The names of the outages that set the cost of security, the strongest first."""
        binding = (entry for entry in self.contingencies if entry["binding"])
        return [entry["name"] for entry in sorted(binding, key=lambda e: -e["price_effect"])]

    @property
    def conflicts(self) -> list[list[str]]:
        """Sets of outages that can each be survived, but not together."""
        return [
            [*e["conflicts_with"], e["name"]] for e in self.contingencies if e["conflicts_with"]
        ]

    def ranked(self) -> list[Entry]:
        """The entries of ``contingencies``, the gravest first.

        Returns:
            Collapses, then the others by the violation that they add to what was there before,
            and those without any by their highest loading.
        """
        return sorted(self.contingencies, key=_gravity, reverse=True)


def _gravity(entry: Entry) -> tuple[float, ...]:
    sizes = entry["added_mva"], entry["violation_mva"], entry["loading"]
    return entry["status"] == "collapses", *(size or 0.0 for size in sizes)


def is_failing(entry: Entry) -> bool:
    """Whether the outage is not known to leave a grid, or a main island, within its limits."""
    goes_on = entry["status"] == "splits_network" and entry["violation_mva"] == 0
    return entry["status"] != "secure" and not goes_on


def _adds_nothing(entry: Entry) -> bool:
    total, violations = entry["violation_mva"] or 0.0, entry["violations"]
    is_known = bool(violations) and all(violation["before"] for violation in violations)
    return is_known and (entry["added_mva"] or 0.0) <= _UNCHANGED * total


def _rules_in_words(result: SecurityFields) -> str:
    rules, base = result.rules, result.base
    rating, voltage = rules["emergency_rating"], rules["emergency_voltage"]
    if rules["redispatch"]:
        parts = [f"corrective, ±{100 * rules['redispatch']:g}% of Pmax"]
    else:
        parts = ["preventive" + ", and no unit may reach a limit" * (not rules["preventive"])]
    ratings = rating if isinstance(rating, str) else f"{rating:g} × RATE_A"
    if not isinstance(rating, str) and base.network.branch.rate_emergency is not None:
        ratings = f"the case's emergency ratings, or else {ratings}"
    parts.append(f"ratings after an outage are {ratings}")
    if not formulation_named(base.formulation).has_voltages:
        parts.append("DC model, with no voltages, reactive power or losses")
    elif isinstance(voltage, str):
        parts.append("voltages keep the case's emergency limits")
    elif voltage:
        parts.append(f"voltages keep {voltage[0]:g} to {voltage[1]:g} p.u.")
    return "; ".join(parts)


def headlines(result: SecurityFields) -> list[tuple[str, str]]:
    unit, penalty = result.base.objective_unit, result.rules["penalty"]
    counts = Counter(entry["status"] for entry in result.contingencies)
    listed = (f"{counts[s]} {s.replace('_', ' ')}" for s in ("secure", *TROUBLES) if counts[s])
    lines = [
        ("Status", f"{result.status}: {result.message}"),
        ("Outages", f"{len(result.contingencies)}: {', '.join(listed)}"),
        ("Rules", _rules_in_words(result)),
    ]
    if math.isfinite(result.objective):
        lines.append(("Objective", f"{cell(result.objective)} {unit}"))
    if result.violation_mva:
        price = (
            f", which at {penalty:g} each is {cell(result.penalty_cost)} {unit}" if penalty else ""
        )
        lines.append(("Violation", f"{quantity(result.violation_mva, 'MVA')} in all{price}"))
    if math.isfinite(cost := result.security_cost):
        plain = result.plain_objective
        share = f" ({cost / abs(plain):.2%})" if plain else ""
        lines.append(("Security", f"costs {cell(cost)} {unit}{share} over the plain {cell(plain)}"))
    return [*lines, ("Time", f"{result.seconds['total']:.2f} s")]


def violation_in_words(violation: ViolationEntry) -> str:
    amount, before = (
        quantity(n, violation["unit"]) for n in (violation["amount"], violation["before"])
    )
    return f"{violation['description']} by {amount}" + f" ({before} before)" * (
        violation["before"] > 0
    )


def action_in_words(action: Action, network: Network) -> str:
    (table, number), (setting, value) = action.items()
    row = int(bus_positions(network, [number])[0] if table == "bus" else number - 1)
    element = element_name(network, table, row)
    if setting == "vm":
        return f"set {element} to {value:.4f} p.u."
    unit, _, end = setting.replace("mw", "MW").replace("mvar", "MVAr").partition("_")
    where = f" at its {end} end" * bool(end)
    return f"{'raise' if value > 0 else 'lower'} {element} by {quantity(abs(value), unit)}{where}"


def before_table(result: SecurityFields) -> Section:
    rows: list[Sequence[object]] = [
        (violation["mva"], violation_in_words(violation)) for violation in result.base_violations
    ]
    return Section("Limits passed before any outage", ("MVA", "violation"), rows)


def troubles(result: SecurityFields) -> Iterator[Section]:
    """A table for each status other than secure, and one for outages that make nothing worse."""
    groups: defaultdict[str, list[Sequence[object]]] = defaultdict(list)
    unchanged = "Outages that add nothing to the limits passed before"
    for entry in result.ranked():
        if title := TROUBLES.get(entry["status"]):
            title = unchanged if entry["status"] == "insecure" and _adds_nothing(entry) else title
            added = math.nan if entry["added_mva"] is None else entry["added_mva"]
            groups[title].append((entry["name"], entry["elements"], added, entry["cause"]))
    for title in (*TROUBLES.values(), unchanged):
        yield Section(title, ("outage", "takes out", "adds MVA", "cause"), groups[title])


def limits_table(result: SecurityFields) -> Section:
    """Each limit that some outage passes further than before, with the worst such outage."""
    by_limit: defaultdict[tuple[str, int], list[tuple[ViolationEntry, str]]] = defaultdict(list)
    for entry in result.contingencies:
        for violation in entry["violations"]:
            if violation["mva"] and violation["amount"] > (1 + _UNCHANGED) * violation["before"]:
                by_limit[violation["kind"], violation["id"]].append((violation, entry["name"]))
    worst = [
        (*max(found, key=lambda pair: pair[0]["mva"]), len(found)) for found in by_limit.values()
    ]
    worst.sort(key=lambda row: -row[0]["mva"])
    rows: list[Sequence[object]] = [(n, name, violation_in_words(v)) for v, name, n in worst]
    return Section("Limits passed after outages", ("outages", "the worst", "after which"), rows)


def actions_table(result: SecurityFields, full: bool) -> Section:
    acting = [entry for entry in result.contingencies if entry["actions"]]
    acting.sort(key=lambda entry: -(entry["redispatch"] or 0.0))
    rows: list[Sequence[object]] = []
    for entry in acting:
        shown = entry["actions"][: None if full else _SHORT_LIST]
        words = [action_in_words(action, result.base.network) for action in shown]
        words += [f"and {more} more"] if (more := len(entry["actions"]) - len(shown)) else []
        rows.append((entry["name"], entry["status"], entry["redispatch"], "; ".join(words)))
    return Section("Actions after an outage", ("outage", "status", "moves MW", "actions"), rows)


def binding_table(result: SecurityFields) -> Section:
    entries = {entry["name"]: entry for entry in result.contingencies}
    header = "outage", "takes out", f"largest effect on a price, {result.base.price_unit}"
    rows: list[Sequence[object]] = [
        (name, entries[name]["elements"], entries[name]["price_effect"]) for name in result.binding
    ]
    return Section("Outages that set the cost of security", header, rows)


def loaded_branch(result: SecurityFields, entry: Entry) -> str:
    row = entry["loaded_branch"]
    return "" if row is None else element_name(result.base.network, "branch", row - 1)


def most_loading(result: SecurityFields) -> list[Entry]:
    """The outages that load some branch, the highest loading first."""
    loading = (entry for entry in result.contingencies if entry["loading"] is not None)
    return sorted(loading, key=lambda entry: -(entry["loading"] or 0.0))


def loading_table(result: SecurityFields) -> Section:
    header = "outage", "status", "loads", "% of emergency rating"
    rows: list[Sequence[object]] = [
        (e["name"], e["status"], loaded_branch(result, e), 100 * (e["loading"] or 0.0))
        for e in most_loading(result)
    ]
    return Section("Highest loadings, before any redispatch", header, rows)


def has_dispatch(result: SecurityFields) -> bool:
    return (
        result.base.status in ("optimal", "feasible")
        or result.status == "checked"
        or any(entry["status"] != "unresolved" for entry in result.contingencies)
    )


def dispatch_table(result: SecurityFields) -> Section:
    """The units in service. Those that security moves furthest from the plain optimum are first."""
    base = result.base
    network, pg, gen = base.network, base.gen["pg"], base.network.gen
    rows = np.flatnonzero(in_service(network).gen & has_dispatch(result))
    columns = {"MW": pg, "Pmin": gen.pmin, "Pmax": gen.pmax}
    if len(result.plain_pg):
        columns["MW for security"] = change = pg - result.plain_pg
        rows = rows[np.argsort(-np.abs(change[rows]).round(3), kind="stable")]
    listed: list[Sequence[object]] = [
        (element_name(network, "gen", row), *(float(column[row]) for column in columns.values()))
        for row in rows.tolist()
    ]
    return Section("Dispatch", ("unit", *columns), listed)


def _tables(result: SecurityFields, full: bool) -> Iterator[Section]:
    for title, header, rows in (
        before_table(result),
        *troubles(result),
        limits_table(result),
        actions_table(result, full),
        binding_table(result),
        loading_table(result),
        dispatch_table(result),
    ):
        if len(rows) > _SHORT_TABLE and not full:
            title, rows = f"{title} (the first {_SHORT_TABLE} of {len(rows)})", rows[:_SHORT_TABLE]
        if rows:
            yield Section(title, header, rows)


def summary(result: SecurityFields, full: bool = False) -> str:
    lines = [cell(result.base.network.name)]
    lines += (f"  {label.lower():<10} {cell(text)}" for label, text in headlines(result))
    for title, header, rows in _tables(result, full):
        lines += ["", title, *text_table(header, rows)]
    return "\n".join(lines)


def summary_html(result: SecurityFields) -> str:
    notes = [("warning", warning) for warning in result.warnings]
    parts = [html_table((), [("Case", result.base.network.name), *headlines(result), *notes])]
    parts += (
        f"<b>{title}</b>{html_table(top, rows)}" for title, top, rows in _tables(result, False)
    )
    return "".join(parts)
