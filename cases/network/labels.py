"""The names, circuit ids and source identities of elements, which are kept in ``extra_fields``."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from eciopf.cases.network.tables import Network

_KINDS = {
    "bus": ("name", "source"),
    "gen": ("name", "circuit", "source"),
    "branch": ("name", "circuit", "source"),
    "dcline": ("name", "source"),
    "load": ("name", "circuit", "source"),
}
LOAD_TABLE = "load_table"  # the field that holds the single loads
# Each field of labels, and the table that it describes.
LABEL_FIELDS = {f"{table}_{kind}": table for table, kinds in _KINDS.items() for kind in kinds}
_IDENTITY_FIELDS = {field for field in LABEL_FIELDS if not field.endswith("_name")}


def row_count(network: Network, table: str) -> int:
    """How many rows a table has. "load" is the table of single loads."""
    if table != "load":
        return len(getattr(network, table))
    loads = network.extra_fields.get(LOAD_TABLE)
    return len(loads) if isinstance(loads, np.ndarray) else 0


def _field(network: Network, table: str, kind: str) -> list[object] | None:
    """A list of another length, as after a row was added, cannot be matched to the rows."""
    texts = network.extra_fields.get(f"{table}_{kind}")
    texts = [texts] if isinstance(texts, str) else texts
    fits = isinstance(texts, list) and len(texts) == row_count(network, table) > 0
    return texts if fits else None


def _text(label: object) -> str:
    """A cell array may give each row several texts, such as a unit's name, type and fuel."""
    label = label[0] if isinstance(label, list) and label else label
    return label.strip() if isinstance(label, str) else ""


def labels(network: Network, table: str) -> dict[str, list[str]]:
    """Those of "name", "circuit" and "source" that a table has, each with a text for every row."""
    fields = {kind: _field(network, table, kind) for kind in _KINDS[table]}
    return {kind: list(map(_text, texts)) for kind, texts in fields.items() if texts}


def labelled(
    network: Network, table: str, columns: Mapping[str, NDArray[np.generic]]
) -> dict[str, NDArray[np.generic]]:
    """The result columns of a table, followed by its labels as columns of objects."""
    texts = {kind: np.array(rows, dtype=object) for kind, rows in labels(network, table).items()}
    return {**columns, **texts}


def element_name(network: Network, table: str, row: int) -> str:
    """What messages call a 0-based row, such as ``branch 7 (4-5, circuit 2, North tie)``.

    Programs look up binding limits by these names, so those of a MATPOWER case stay plain: labels
    are shown only in a case that has circuit ids or source identities.
    """
    details = []
    if table == "bus":
        element = f"bus {network.bus.id[row]}"
    elif table == "gen":
        element, details = f"generator {row + 1}", [f"bus {network.gen.bus[row]}"]
    else:
        lines = getattr(network, table)
        element = f"{'branch' if table == 'branch' else 'DC line'} {row + 1}"
        details = [f"{lines.from_bus[row]}-{lines.to_bus[row]}"]
    prefixes = {"circuit": "id " if table == "gen" else "circuit ", "source": "", "name": ""}
    shown = not _IDENTITY_FIELDS.isdisjoint(network.extra_fields)
    for kind, prefix in prefixes.items() if shown else ():
        texts = _field(network, table, kind)
        if texts and (text := " ".join(_text(texts[row]).split())) not in ("", element):
            details.append(prefix + text)
    return f"{element} ({', '.join(details)})" if details else element
