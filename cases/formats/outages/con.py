"""PSS/E's contingency description files, ``.con``."""

from __future__ import annotations

import math
import re
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.files import PathLike, read_text
from eciopf.cases.formats.outages.con_events import Contingency, Events
from eciopf.cases.formats.outages.con_words import unquoted, words_of
from eciopf.cases.formats.outages.contingency_sets import branch_outages, generator_outages
from eciopf.cases.formats.outages.outage import Outage, outage_of
from eciopf.cases.formats.outages.subsystems import Subsystems, selected
from eciopf.cases.formats.outages.table import MOST_OUTAGES
from eciopf.cases.network import Ints, Network
from eciopf.cases.network.elements import internal_buses
from eciopf.cases.network.topology import Mask, Topology, topology

_MOST_PROBLEMS = 1000
_AUTOMATIC = re.compile(
    r"(SINGLE|DOUBLE) (BRANCH|LINE|TIE|UNIT|MACHINE|BUS) (?:IN|FROM) "
    r"""(SUBSYSTEM|SYSTEM|AREA|ZONE|KV) ('[^']*'|"[^"]*"|\S+)( 3WLOWVOLTAGE)?""",
    re.IGNORECASE,
)


def read_con(
    path: PathLike, network: Network, subsystems: PathLike | None = None
) -> tuple[list[Outage], list[str]]:
    """The file's contingencies, and warnings. ``CaseError`` lists every faulty line."""
    reader, problems = _Reader(Path(path), network, subsystems), []
    for number, line in enumerate(read_text(path)[0].splitlines(), 1):
        try:
            if words := words_of(line):
                reader.read(words, number)
        except CaseError as error:
            problems.append(f"{path}, line {number}: {error}")
        if reader.count > MOST_OUTAGES:
            raise CaseError(
                f"{path}: the list is longer than the limit of {MOST_OUTAGES:,} outages"
            )
        if len(problems) == _MOST_PROBLEMS:
            raise CaseError(*problems)
    if reader.open is not None:
        problems.append(f"{path}: the file ends within contingency {quoted(reader.open.name)}")
    if problems:
        raise CaseError(*problems)
    return reader.outages(), reader.warnings()


class _Reader:
    """``count`` is the most outages that the lines so far can come to."""

    def __init__(self, path: Path, network: Network, subsystems: PathLike | None) -> None:
        self._path, self._network, self._events = path, network, Events(network)
        beside = (path.with_suffix(suffix) for suffix in (".sub", ".SUB"))
        self._sub_path = subsystems or next(filter(Path.is_file, beside), None)
        self._subsystems = Subsystems(subsystems, network) if subsystems else None
        self._entries: list[Contingency | tuple[list[Outage], int]] = []
        self._skipped: set[int] = set()
        self._is_skipping, self._notes = False, list[str]()
        self.open: Contingency | None = None
        self.count = 0

    def read(self, words: list[str], number: int) -> None:
        keyword, line = words[0].upper(), " ".join(words)
        if keyword == "END":
            self.open, self._is_skipping = None, False
        elif keyword == "CONTINGENCY":
            unended = self.open
            self.open = Contingency(unquoted(" ".join(words[1:])) or f"line_{number}")
            self._entries.append(self.open)
            self.count += 1
            if unended is not None:
                raise CaseError(f"contingency {quoted(unended.name)} has no END")
        elif self.open is not None:
            self._events.add(line, self.open)
        elif self._is_skipping:
            self._skipped.update(self._events.skipped_branches(line))
        elif line.upper() == "SKIP":
            self._is_skipping = True
        elif match := _AUTOMATIC.fullmatch(line):
            self._add_automatic(match)
        elif line.upper() != "BUSNUMBERS":
            raise CaseError(
                f"{quoted(line)} stands outside CONTINGENCY … END, and is no SINGLE or DOUBLE "
                "BRANCH, TIE, UNIT or BUS IN SUBSYSTEM"
            )

    def _add_automatic(self, match: re.Match[str]) -> None:
        order, kind, scope = (word.upper() for word in match.groups()[:3])
        inside, topo = self._buses(scope, match[4]), self._topo
        if kind in ("UNIT", "MACHINE"):
            every = generator_outages(self._network)
            singles = [outage for outage in every if inside[topo.gen_bus[outage.gen[0]]]]
        elif kind == "BUS":
            rows = np.flatnonzero(inside & topo.bus_on & ~internal_buses(self._network)).tolist()
            singles = [Outage(f"bus_{self._network.bus.id[row]}", bus=(row,)) for row in rows]
        else:
            singles = []
            for outage, ends in self._branches:
                if kind == "TIE":
                    is_chosen = inside[ends].any() and not inside[ends].all()
                else:
                    is_chosen = inside[ends[:1] if match[5] and len(ends) > 2 else ends].all()
                singles += [outage] * bool(is_chosen)
        together = 1 if order == "SINGLE" else 2
        if len(singles) < together:
            self._notes.append(f"{self._path}: {quoted(match[0])} comes to no outage")
        self._entries.append((singles, together))
        self.count += math.comb(len(singles), together)

    @cached_property
    def _topo(self) -> Topology:
        return topology(self._network)

    @cached_property
    def _branches(self) -> list[tuple[Outage, Ints]]:
        """Each with the rows of its real buses, from the lowest voltage up."""
        topo, is_internal, found = self._topo, internal_buses(self._network), []
        for outage in branch_outages(self._network):
            ends = np.append(topo.from_bus[list(outage.branch)], topo.to_bus[list(outage.branch)])
            ends = ends if is_internal[ends].all() else ends[~is_internal[ends]]
            found.append((outage, ends[np.argsort(self._network.bus.base_kv[ends])]))
        return found

    def _buses(self, scope: str, name: str) -> Mask:
        if not scope.endswith("SYSTEM"):
            return selected(self._network, scope, [name])
        if self._sub_path is None:
            self._notes.append(
                f"{self._path}: there is no .sub file, so subsystem {quoted(unquoted(name))} is "
                "taken for the whole grid"
            )
            return np.ones(len(self._network.bus), dtype=bool)
        self._subsystems = self._subsystems or Subsystems(self._sub_path, self._network)
        return self._subsystems.buses(name)

    def warnings(self) -> list[str]:
        return list(
            dict.fromkeys(self._notes + (self._subsystems.warnings if self._subsystems else []))
        )

    def outages(self) -> list[Outage]:
        """An outage that several automatic lines come to is listed once."""
        found, generated = [], set()
        for entry in self._entries:
            if isinstance(entry, Contingency):
                found.append(entry.outage())
                continue
            singles = [outage for outage in entry[0] if self._skipped.isdisjoint(outage.branch)]
            for group in combinations(singles, entry[1]):
                if (name := "+".join(outage.name for outage in group)) not in generated:
                    generated.add(name)
                    found.append(outage_of(name, (e for one in group for e in one.elements())))
        return found
