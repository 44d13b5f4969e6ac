"""Find elements and areas by what their users call them."""

from __future__ import annotations

import difflib
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.network.labels import labels
from eciopf.cases.network.tables import Network

_NOUNS = {"bus": "bus", "gen": "generator", "branch": "branch", "dcline": "DC line", "load": "load"}
_LEGS = ("trafo3w_hv", "trafo3w_mv", "trafo3w_lv")
_MOST_SHOWN = 5


class Element(NamedTuple):
    """A 0-based row of "bus", "gen", "branch", "dcline", or "load" for the single loads."""

    table: str
    row: int


class ElementIndex:
    """A network's elements by name, and by their source's identity, such as ``sgen 3``."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._rows: dict[tuple[str, str], dict[str, list[int]]] = {}

    def matches(self, text: str, *tables: str) -> list[Element]:
        """All that ``text`` names in these tables, or in any. An identity comes before a name."""
        for kind in ("source", "name"):
            found = [
                Element(table, row)
                for table in tables or _NOUNS
                for row in self._by(table, kind).get(_key(text), ())
            ]
            if found:
                return found
        return []

    def find(self, text: str, *tables: str) -> Element:
        """The one element that ``text`` names, or a ``CaseError``."""
        found, tables = self.matches(text, *tables), tables or tuple(_NOUNS)
        if len(found) == 1:
            return found[0]
        if found:
            shown = ", ".join(map(self._identity, found[:_MOST_SHOWN]))
            more = " and more" * (len(found) > _MOST_SHOWN)
            raise CaseError(f"{quoted(text)} stands for {len(found)} elements: {shown}{more}")
        known = [key for t in tables for kind in ("name", "source") for key in self._by(t, kind)]
        nouns = " or ".join(_NOUNS[table] for table in tables)
        raise CaseError(f"{self._network.name} has no {nouns} {quoted(text)}{_hint(text, known)}")

    def _by(self, table: str, kind: str) -> dict[str, list[int]]:
        if (table, kind) not in self._rows:
            rows = defaultdict(list)
            for row, text in enumerate(labels(self._network, table).get(kind, ())):
                if text:
                    rows[_key(text)].append(row)
                if kind == "source" and text.startswith(_LEGS):
                    part, _, index = text.partition(" ")
                    if part in _LEGS:
                        rows[f"trafo3w {index}"].append(row)
            self._rows[table, kind] = dict(rows)
        return self._rows[table, kind]

    def _identity(self, element: Element) -> str:
        table, row = element
        if sources := labels(self._network, table).get("source"):
            return sources[row]
        return f"{_NOUNS[table]} {self._network.bus.id[row] if table == 'bus' else row + 1}"


def area_names(network: Network) -> dict[int, str]:
    """The name of each area that has a bus, by its number; "" where it has none."""
    numbers, names = map(network.extra_fields.get, ("area_number", "area_name"))
    names = [names] if isinstance(names, str) else names
    given = {}
    if isinstance(names, list) and numbers is not None and np.size(numbers) == len(names):
        given = dict(zip(np.ravel(numbers).tolist(), names, strict=True))
    areas = np.unique(network.bus.area[np.isfinite(network.bus.area)]).tolist()
    return {int(number): str(given.get(number, "")).strip() for number in areas}


def find_area(network: Network, text: str) -> int:
    """The number of the area with this number or name, or a ``CaseError``."""
    names, key = area_names(network), _key(text)
    found = [number for number in names if str(number) == key]
    found = found or [number for number, name in names.items() if name and _key(name) == key]
    if len(found) == 1:
        return found[0]
    if found:
        raise CaseError(f"{quoted(text)} is the name of the areas {', '.join(map(str, found))}")
    shown = [f"{number} ({name})" if name else str(number) for number, name in names.items()]
    listed = ", ".join(shown[: 2 * _MOST_SHOWN]) + " and more" * (len(shown) > 2 * _MOST_SHOWN)
    raise CaseError(f"{network.name} has no area {quoted(text)}; its areas are {listed}")


def _key(text: str) -> str:
    return " ".join(text.split()).casefold()


def _hint(text: str, known: list[str]) -> str:
    # Another index of a pandapower table is another element, not a likely spelling.
    if _key(text).rpartition(" ")[2].isdecimal():
        return ""
    close = difflib.get_close_matches(_key(text), known, n=1, cutoff=0.8)
    return "".join(f"; did you mean {quoted(name)}?" for name in close)
