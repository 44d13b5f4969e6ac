"""Which of the outages that fail get a block next."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from eciopf.models.studies.security.analysis.finding import Finding

# A round adds at most this many blocks, or as many as there are if that is more.
FIRST_BLOCKS = 8


class Selection:
    """Securing one outage mostly secures the others that fail on the same limit, so they wait."""

    def __init__(self) -> None:
        self._blocks_for: Counter[object] = Counter()

    def leaders(self, failing: Iterable[Finding], blocks: int, width: int = 1) -> list[Finding]:
        """The worst few of those that fail on each limit: more, where earlier blocks did not do."""
        seen: Counter[object] = Counter()
        leaders = []
        for finding in sorted(failing, key=lambda finding: -finding.mva):
            seen[limit := finding.worst_limit] += 1
            leaders += [finding] * (seen[limit] <= width + self._blocks_for[limit])
        return leaders[: width * max(FIRST_BLOCKS, blocks)]

    def choose(self, failing: Iterable[Finding], blocks: int) -> list[str]:
        """The names of those that join a model with so many ``blocks``."""
        chosen = self.leaders(failing, blocks)
        self._blocks_for.update(finding.worst_limit for finding in chosen)
        return [finding.name for finding in chosen]
