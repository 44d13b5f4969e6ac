"""PSS/E's subsystem files, ``.sub``, which name sets of buses."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.files import PathLike, read_text
from eciopf.cases.formats.outages.con_words import unquoted, words_of
from eciopf.cases.network import Network
from eciopf.cases.network.topology import Mask

# The column of the bus table that each word selects by, and how many numbers follow it.
SELECTORS = {
    **{"BUS": ("id", 1), "AREA": ("area", 1), "ZONE": ("zone", 1), "KV": ("base_kv", 1)},
    **{"BUSES": ("id", 2), "AREAS": ("area", 2), "ZONES": ("zone", 2), "KVRANGE": ("base_kv", 2)},
}
_OPENING = ("SUBSYSTEM", "SYSTEM")


def selected(network: Network, selector: str, numbers: list[str]) -> Mask:
    """The buses that have this number, area, zone or voltage, or lie in this range."""
    column, count = SELECTORS[selector]
    try:
        bounds = [float(number) for number in numbers]
    except ValueError:
        bounds = []
    if len(bounds) != count or not -math.inf < bounds[0] <= bounds[-1] < math.inf:
        raise CaseError(f"{selector} needs {'a number' if count == 1 else 'two rising numbers'}")
    values = getattr(network.bus, column)
    return (values >= bounds[0] - 1e-6) & (values <= bounds[-1] + 1e-6)


@dataclass
class _Subsystem:
    """``join`` holds the open JOIN's buses by column, and ``plain`` the columns outside any."""

    buses: Mask
    skipped: Mask
    join: dict[str, Mask] | None = None
    plain: set[str] = field(default_factory=set)
    in_participation: bool = False
    problems: list[str] = field(default_factory=list)


class Subsystems:
    """A fault in a subsystem counts only if that subsystem is asked for."""

    def __init__(self, path: PathLike, network: Network) -> None:
        self._path, self._network = path, network
        self._found: dict[str, _Subsystem] = {}
        self._open: _Subsystem | None = None
        self.warnings: list[str] = []
        for number, line in enumerate(read_text(path)[0].splitlines(), 1):
            try:
                words = deque(words_of(line))
                while words:
                    self._read(words)
            except CaseError as error:
                if self._open is None:
                    raise CaseError(f"{path}, line {number}: {error}") from None
                self._open.problems.append(f"{path}, line {number}: {error}")
        if self._open is not None:
            self._open.problems.append(f"{path}: the file ends within a subsystem")

    def buses(self, name: str) -> Mask:
        if (found := self._found.get(_key(name))) is None:
            raise CaseError(f"{self._path} has no subsystem {quoted(unquoted(name))}")
        if found.problems:
            raise CaseError(found.problems[0])
        if "base_kv" in found.plain and len(found.plain) > 1:
            self.warnings.append(
                f"{self._path}: subsystem {quoted(unquoted(name))} has every bus of its voltages, "
                "in any area or zone; only within a JOIN do they narrow the other choices"
            )
        return found.buses & ~found.skipped

    def _read(self, words: deque[str]) -> None:
        """Take one statement off the words of a line."""
        word, subsystem = words.popleft(), self._open
        keyword = word.upper()
        if keyword in _OPENING:
            self._begin(words.popleft() if words else "")
        elif subsystem is None:
            if keyword != "END":
                raise CaseError(f"{quoted(word)} stands outside SUBSYSTEM … END")
        elif keyword == "END":
            self._end(subsystem)
        elif keyword == "PARTICIPATE" or subsystem.in_participation:  # it is for transfers only
            subsystem.in_participation = True
            words.clear()
        elif keyword == "JOIN" and subsystem.join is None:
            subsystem.join = {}
            if words and words[0].upper() not in SELECTORS:
                words.popleft()
        elif keyword == "SKIP" and words and subsystem.join is None:
            subsystem.skipped |= self._select(words.popleft(), words)[1]
        else:
            column, buses = self._select(word, words)
            if subsystem.join is None:
                subsystem.buses |= buses
                subsystem.plain.add(column)
            else:
                subsystem.join[column] = subsystem.join.get(column, False) | buses

    def _begin(self, name: str) -> None:
        if self._open is not None:
            self._open.problems.append(f"{self._path}: the subsystem before {name} has no END")
        self._open = _Subsystem(*np.zeros((2, len(self._network.bus)), dtype=bool))
        if self._found.setdefault(_key(name), self._open) is not self._open:
            self._found[_key(name)] = self._open
            raise CaseError(f"subsystem {quoted(unquoted(name))} is defined twice")

    def _end(self, subsystem: _Subsystem) -> None:
        if subsystem.in_participation:
            subsystem.in_participation = False
        elif subsystem.join is None:
            self._open = None
        else:
            if subsystem.join:
                subsystem.buses |= np.all(list(subsystem.join.values()), axis=0)
            subsystem.join = None

    def _select(self, word: str, words: deque[str]) -> tuple[str, Mask]:
        if (selector := word.upper()) not in SELECTORS:
            raise CaseError(f"{quoted(word)} is not among {', '.join(SELECTORS)} and JOIN")
        column, count = SELECTORS[selector]
        numbers = [words.popleft() for _ in range(min(count, len(words)))]
        return column, selected(self._network, selector, numbers)


def _key(name: str) -> str:
    return unquoted(name).upper()
