"""An outage as a result holds it: plain data, which goes to JSON as it is."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TypedDict, cast

from eciopf.cases import Network
from eciopf.cases.formats.outages.outage import Outage
from eciopf.models.diagnosis.findings import some
from eciopf.models.power_flow.outages import Split
from eciopf.models.results.wording import quantity
from eciopf.models.studies.security.analysis.finding import Action, Finding, OutageStatus
from eciopf.models.studies.security.analysis.violations import (
    MVA_PER_VOLTAGE,
    Violation,
)
from eciopf.models.studies.security.optimisation.optimum import BlockResult
from eciopf.models.studies.security.rules import Rules

_MOST_BUSES_NAMED = 10


class ViolationEntry(TypedDict):
    kind: str
    element: str
    id: int
    description: str
    amount: float
    unit: str
    value: float
    limit: float
    mva: float
    before: float


class Lost(TypedDict):
    """What an outage cuts off from the main island."""

    buses: list[int]
    load_mw: float
    output_mw: float


class Entry(TypedDict):
    """One outage in a result."""

    name: str
    status: str
    elements: str
    cause: str
    violations: list[ViolationEntry]
    violation_mva: float | None
    added_mva: float | None
    max_violation: float | None
    conflicts_with: list[str]
    in_model: bool
    binding: bool
    price_effect: float
    loading: float | None
    loaded_branch: int | None
    redispatch: float | None
    actions: list[Action]
    lost: Lost | None


def violation_entry(violation: Violation) -> ViolationEntry:
    return cast(ViolationEntry, violation._asdict())


def entry_of(
    outage: Outage, finding: Finding, block: BlockResult | None, network: Network, rules: Rules
) -> Entry:
    def known(number: float) -> float | None:
        return number if math.isfinite(number) else None

    status, cause, lost = finding.status, finding.cause, None
    if finding.split is not None:
        lost = _lost(finding.split, network)
        cause = _cause_of_split(lost, finding)
        if finding.is_secure or not (rules.takes_every_outage or status is OutageStatus.UNRESOLVED):
            status = OutageStatus.SPLITS_NETWORK
    if status is OutageStatus.COLLAPSES and not rules.takes_every_outage:
        status = OutageStatus.INSECURE
    present = finding._replace(violations=finding.at_dispatch or finding.violations)
    binds, total = block is not None and block.price_effect > 0, known(present.mva)
    return Entry(
        name=outage.name,
        status=str(status),
        elements=outage.describe(network),
        cause=cause,
        violations=list(map(violation_entry, finding.violations)),
        violation_mva=total,
        added_mva=total and math.fsum(violation.added_mva for violation in present.violations),
        max_violation=known(finding.max_violation),
        conflicts_with=list(finding.conflicts_with),
        in_model=block is not None,
        binding=binds,
        price_effect=block.price_effect if block and binds else 0.0,
        loading=known(finding.loading),
        loaded_branch=None if finding.branch is None else finding.branch + 1,
        redispatch=known(finding.redispatch),
        actions=list(finding.actions),
        lost=lost,
    )


def _lost(split: Split, network: Network) -> Lost:
    buses = network.bus.id[list(split.buses)].tolist()
    return Lost(buses=buses, load_mw=float(split.load_mw), output_mw=float(split.generation_mw))


def _cause_of_split(lost: Lost, finding: Finding) -> str:
    buses = f"bus{'es' * (len(lost['buses']) > 1)} {some(lost['buses'], _MOST_BUSES_NAMED)}"
    load, output = (quantity(round(mw, 3), "MW") for mw in (lost["load_mw"], lost["output_mw"]))
    rest = "the rest keeps its limits" if finding.is_secure else f"in the rest, {finding.cause}"
    return f"it cuts off {buses}, with {load} of load and {output} of output; {rest}"


def from_first_release(entry: Mapping[str, object]) -> Entry:
    """An entry of a pickle from before violations were summed, with the keys that it lacks."""
    old = cast(Entry, entry)
    violations = [
        cast(ViolationEntry, {"value": math.nan, "limit": math.nan, "before": 0.0, **violation})
        for violation in old["violations"]
    ]
    for violation in violations:
        violation["mva"] = violation["amount"] * (
            MVA_PER_VOLTAGE if violation["unit"] == "p.u." else 1
        )
    total = math.fsum(violation["mva"] for violation in violations)
    added = {"violation_mva": total, "added_mva": total, "actions": [], "lost": None}
    return cast(Entry, {**entry, **added, "violations": violations})
