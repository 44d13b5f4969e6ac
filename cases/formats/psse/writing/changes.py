"""The rows of a network, each tied to its record in the source file and to what has changed."""

from __future__ import annotations

import itertools
import string
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from eciopf.cases.formats.psse.grid import Element
from eciopf.cases.formats.psse.sections import Entry
from eciopf.cases.network import Floats, Network
from eciopf.cases.network.columns import DEFAULTS, LAYOUTS
from eciopf.cases.network.labels import labels

TableName = Literal["bus", "gen", "branch", "dcline"]

# The columns that say where a row is, and those that tell rows at one place apart.
_ENDS = ["from_bus", "to_bus"]
_PLACES = {"bus": ["id"], "gen": ["bus"], "branch": _ENDS, "dcline": _ENDS}
_TRAITS = {"bus": [], "gen": ["mbase", "pmax"], "branch": ["r", "x"], "dcline": ["pmax"]}
_ID_LETTERS = string.digits + string.ascii_uppercase


@dataclass(slots=True)
class Row:
    """A row of a table. ``element`` is what the source file has for it, and None if it is new.

    ``pending`` names the columns that differ from the file, or in a new row from their defaults.
    Whatever is still pending when all records are written has no place in a RAW file.
    """

    index: int
    columns: dict[str, list[float]]
    pending: set[str]
    element: Element | None
    old_index: int
    name: str
    circuit: str

    def __getitem__(self, column: str) -> float:
        return self.columns[column][self.index]

    @property
    def entry(self) -> Entry:
        return self.element.entry if self.element else ()

    def take(self, *columns: str) -> bool:
        """Whether any of these columns must be written, which the caller then does."""
        changed = not self.pending.isdisjoint(columns)
        self.pending.difference_update(columns)
        return changed or self.element is None

    def taken(self, **columns: str) -> dict[str, float]:
        """The value for each field whose column must be written."""
        return {field: self[column] for field, column in columns.items() if self.take(column)}

    def renew(self, table: TableName) -> None:
        """Part the row from its record, to be written anew."""
        self.element = None
        self.pending = {
            name for name in self.columns if not _same(self[name], _default(table, name))
        }


def compare(
    network: Network, source: Network | None, table: TableName, elements: Sequence[Element]
) -> tuple[list[Row], list[Element]]:
    """The table's rows, and the source's elements that are gone."""
    columns, texts = _columns(network, table), labels(network, table)
    count = len(getattr(network, table))
    matches = _matches(network, source, table) if source else [-1] * count
    old, found = _columns(source, table) if source else {}, np.array(matches, dtype=np.int64)
    pending: list[set[str]] = [set() for _ in range(count)]
    for name, values in columns.items():
        before = np.append(old.get(name, []), _default(table, name))[found]
        for row in np.flatnonzero(~_same(values, before)).tolist():
            pending[row].add(name)
    lists, rows = {name: values.tolist() for name, values in columns.items()}, []
    for k, match in enumerate(matches):
        element = elements[match] if match >= 0 else None
        name, circuit = (
            texts[kind][k] if kind in texts else getattr(element, kind, "")
            for kind in ("name", "circuit")
        )
        rows.append(Row(k, lists, pending[k], element, match, name, circuit))
    kept = set(matches)
    return rows, [element for k, element in enumerate(elements) if k not in kept]


def _columns(network: Network, table: TableName) -> dict[str, Floats]:
    data = getattr(network, table)
    columns = {name: getattr(data, name).astype(float) for name in LAYOUTS[table].attributes}
    optional = (name for name in data.optional_names() if name != "bs_levels")
    return columns | {name: data.optional(name) for name in optional}


def _default(table: TableName, column: str) -> float:
    field = LAYOUTS[table].table.__dataclass_fields__[column]
    return float(field.metadata.get("default", DEFAULTS.get(column.upper(), 0.0)))


def _same(
    first: Floats | float, second: Floats | float
) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
    return np.isclose(first, second, rtol=1e-12, atol=1e-12, equal_nan=True)


def _matches(network: Network, source: Network, table: TableName) -> list[int]:
    """For each row, the source's row at the same place, or -1.

    Of several there, it is the one with the same id. After rows were added or removed, the list
    of ids may no longer fit, and then the values or else the order decide.
    """

    def keys(case: Network, traits: list[str], with_ids: bool) -> list[Hashable]:
        data = getattr(case, table)
        parts = [getattr(data, name).tolist() for name in _PLACES[table] + traits]
        return list(
            zip(*parts, *([labels(case, table)["circuit"]] if with_ids else []), strict=True)
        )

    have_ids = all("circuit" in labels(case, table) for case in (network, source))
    is_intact = len(getattr(network, table)) == len(getattr(source, table))
    passes = [[]] if have_ids or is_intact else [_TRAITS[table], []]
    matches = [-1] * len(getattr(network, table))
    for traits in passes:
        free, taken = defaultdict(list), set(matches)
        for row, key in reversed(list(enumerate(keys(source, traits, have_ids)))):
            if row not in taken:
                free[key].append(row)
        for row, key in enumerate(keys(network, traits, have_ids)):
            if matches[row] < 0 and free[key]:
                matches[row] = free[key].pop()
    return matches


class Ids:
    """Hands out ids of one or two characters, each once at its place."""

    def __init__(self, taken: Iterable[tuple[Hashable, str]]) -> None:
        self._taken = {(place, text.upper()) for place, text in taken}
        self._candidates: dict[Hashable, Iterator[str]] = defaultdict(_all_ids)

    def new(self, place: Hashable, wish: str = "") -> str:
        """``wish`` if it is free and fits, and else the lowest free id."""
        fits = (
            0 < len(wish) <= 2
            and wish.isascii()
            and wish.isprintable()
            and wish.strip("'\"") == wish
        )
        choices = itertools.chain([wish] * fits, self._candidates[place])
        chosen = next((text for text in choices if (place, text.upper()) not in self._taken), "ZZ")
        self._taken.add((place, chosen.upper()))
        return chosen


def _all_ids() -> Iterator[str]:
    yield from map(str, range(1, 100))
    yield from map("".join, itertools.product(string.ascii_uppercase, _ID_LETTERS))
