"""From whatever a user gives as contingencies to a checked list of outages."""

from __future__ import annotations

import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np

from eciopf.cases.catalog import find_case
from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.files import PathLike
from eciopf.cases.formats.outages.change_table import read_change_table
from eciopf.cases.formats.outages.con import read_con
from eciopf.cases.formats.outages.contingency_sets import branch_outages, generator_outages
from eciopf.cases.formats.outages.outage import TABLES, Element, Outage, outage_of
from eciopf.cases.formats.outages.table import MOST_OUTAGES, read_table
from eciopf.cases.formats.tabular import TableLike
from eciopf.cases.network import Network
from eciopf.cases.network.elements import transformer_legs
from eciopf.cases.network.topology import bus_positions, in_service

Contingencies: TypeAlias = "TableLike | Iterable[str] | Mapping[str, str | Iterable[str]]"
KEYWORDS = ("branches", "generators", "all")
_Entry = TypeVar("_Entry")
_ELEMENT = re.compile(rf"({'|'.join(TABLES)})(?:erator)?_(\d{{1,18}})")


def read_outages(
    source: Contingencies, network: Network, subsystems: PathLike | None = None
) -> tuple[list[Outage], list[str]]:
    """The outages, each with its own name and with only the elements that are in service.

    ``subsystems`` is the ``.sub`` file of a ``.con`` file. The second list holds warnings. Raises
    ``CaseError``.
    """
    label = os.fspath(source) if isinstance(source, str | os.PathLike) else "contingencies"
    if label.lower().endswith(".con"):
        outages, warnings = read_con(_located(label), network, subsystems)
    elif subsystems is not None:
        raise CaseError("subsystems go with a .con file, but the contingencies are none")
    else:
        outages, warnings = _listed(source, network)
        outages = _with_whole_transformers(outages, network)
    if not outages:
        raise CaseError(f"{label}: there is no outage in the list", *warnings)
    counts = Counter(outage.name for outage in outages)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise CaseError(*(f"{label}: {quoted(name)} names more than one outage" for name in twice))
    on = in_service(network)
    off = {table: set(np.flatnonzero(~getattr(on, table)).tolist()) for table in TABLES}
    kept = [_without(outage, off) for outage in outages] if any(off.values()) else outages
    if idle := [outage.name for outage in kept if not any(outage[1:])]:
        warnings.append(
            f"{len(idle)} of the outages, such as {quoted(idle[0])}, "
            "take out nothing that is in service"
        )
    return kept, warnings


def _without(outage: Outage, off: dict[str, set[int]]) -> Outage:
    elements = [(table, row) for table, row in outage.elements() if row not in off[table]]
    loads = tuple(change for change in outage.loads if change.bus not in off["bus"])
    return outage_of(outage.name, elements)._replace(loads=loads)


def _with_whole_transformers(outages: list[Outage], network: Network) -> list[Outage]:
    """A leg of a three-winding transformer stands for all of them."""
    legs = {row: rows.tolist() for rows in transformer_legs(network) for row in rows.tolist()}

    def whole(rows: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted({leg for row in rows for leg in legs.get(row, [row])}))

    return [outage._replace(branch=whole(outage.branch)) for outage in outages] if legs else outages


def _listed(source: Contingencies, network: Network) -> tuple[list[Outage], list[str]]:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame):
        return read_table(source, network)
    if isinstance(source, str) and source in KEYWORDS:
        branches = branch_outages(network) if source != "generators" else []
        return branches + (generator_outages(network) if source != "branches" else []), []
    if isinstance(source, str | os.PathLike):
        if (path := _located(os.fspath(source))).suffix.lower() != ".m":
            return read_table(path, network)
        return _within_limit(read_change_table(path, network)), []
    if not isinstance(source, Iterable):
        raise CaseError(
            f"contingencies must be {', '.join(KEYWORDS)}, a file, a DataFrame or a list of names"
        )
    entries = source.items() if isinstance(source, Mapping) else ((name, name) for name in source)
    return [outage_of(str(name), _named(of, network)) for name, of in _within_limit(entries)], []


def _within_limit(entries: Iterable[_Entry]) -> list[_Entry]:
    if len(listed := list(islice(entries, MOST_OUTAGES + 1))) > MOST_OUTAGES:
        raise CaseError(
            f"contingencies: the list is longer than the limit of {MOST_OUTAGES:,} outages"
        )
    return listed


def _located(text: str) -> Path:
    if os.path.exists(path := os.path.expanduser(text)):
        return Path(path)
    # MATPOWER keeps the lists of its synthetic grids beside their cases.
    if text.startswith("contab_") and (case := find_case("case_" + text[7:].removesuffix(".m"))):
        beside = case.with_name(case.name.replace("case_", "contab_", 1))
        if beside.is_file():
            return beside
    raise CaseError(f"contingencies: {quoted(text)} is no file, nor one of {', '.join(KEYWORDS)}")


def _named(names: object, network: Network) -> list[Element]:
    """The elements of names such as "branch_8" or "branch_8+gen_2", or of a list of them."""
    if not isinstance(names, str) and isinstance(names, Iterable):
        return [element for name in names for element in _named(str(name), network)]
    elements = []
    for name in str(names).split("+"):
        if not (match := _ELEMENT.fullmatch(name.strip())):
            raise CaseError(f"contingencies: {quoted(name)} is not a name like branch_8 or gen_2")
        table, number = match[1], int(match[2])
        row = int(bus_positions(network, [number])[0]) if table == "bus" else number - 1
        if not 0 <= row < len(getattr(network, table)):
            raise CaseError(f"contingencies: {network.name} has no {name}; rows count from 1")
        elements.append((table, row))
    return elements
