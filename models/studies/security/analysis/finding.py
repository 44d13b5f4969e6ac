"""What is known of one outage."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple, TypeAlias

from eciopf.cases.formats.outages.outage import Outage
from eciopf.models.power_flow.outages import Split
from eciopf.models.studies.security.analysis.violations import Violation

# An element's number under "gen", "bus" or "dcline", and what to do with it.
Action: TypeAlias = dict[str, float]


class OutageStatus(StrEnum):
    SECURE = "secure"
    INSECURE = "insecure"
    COLLAPSES = "collapses"
    UNSECURABLE = "unsecurable"
    SPLITS_NETWORK = "splits_network"
    UNRESOLVED = "unresolved"


class Finding(NamedTuple):
    """It holds no state, so that a long list stays small.

    After a ``split``, the status is that of the main island. A finding ``is_final`` unless more
    effort might lower its violation. ``loading`` is the highest share of an emergency rating before
    anybody acts, at the 0-based ``branch``. An outage that is dropped has its least violations over
    all dispatches, and others ``at_dispatch``.
    """

    name: str
    status: OutageStatus
    cause: str = ""
    violations: Sequence[Violation] = ()
    max_violation: float = math.nan
    loading: float = math.nan
    branch: int | None = None
    redispatch: float = math.nan
    actions: Sequence[Action] = ()
    split: Split | None = None
    conflicts_with: Sequence[str] = ()
    is_final: bool = True
    at_dispatch: Sequence[Violation] | None = None
    seconds: float | None = None

    @property
    def is_secure(self) -> bool:
        return self.status is OutageStatus.SECURE

    @property
    def mva(self) -> float:
        """The violation; infinite if no state is known."""
        is_known = (
            self.violations
            or self.is_secure
            or (self.is_final and self.status is OutageStatus.COLLAPSES)
        )
        return math.fsum(violation.mva for violation in self.violations) if is_known else math.inf

    @property
    def worst_limit(self) -> tuple[str, int] | None:
        """One block often secures all the outages that have this in common."""
        return (self.violations[0].kind, self.violations[0].id) if self.violations else None


def unresolved(outage: Outage, cause: str) -> Finding:
    return Finding(outage.name, OutageStatus.UNRESOLVED, cause)
