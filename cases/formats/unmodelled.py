"""Warnings for the fields of a case that eciopf keeps but does not model."""

from __future__ import annotations

from collections.abc import Mapping

from eciopf.cases.errors import quoted
from eciopf.cases.network import Network
from eciopf.cases.network.columns import OPTIONAL_FIELDS
from eciopf.cases.network.labels import LABEL_FIELDS, LOAD_TABLE, row_count

_EXTENSIONS = {
    "user linear constraints": "A l u",
    "user costs": "N H Cw fparm",
    "user variables": "z0 zl zu",
    "user nonlinear constraints": "user_constraints",
    "callback functions": "userfcn",
    "reserve requirements": "reserves",
    "interface flow limits": "if",
    "soft limits": "softlims",
    "storage units": "storage",
    "switches": "switch",
    "candidate branches": "ne_branch",
    "current limits": "branch_currents",
    "a DC grid": "busdc convdc branchdc dcbus dcconv dcbranch bus_dc branch_dc source_dc",
    "FACTS devices and converters": "svc ssc tcsc vsc",
    "three-phase elements": "bus3p gen3p load3p line3p xfmr3p shunt3p buslink",
}
_MEANINGS = {name: meaning for meaning, names in _EXTENSIONS.items() for name in names.split()}
# The well-known lists of names, and the table that each describes.
NAME_LISTS = {
    "bus_name": "bus",
    "branch_name": "branch",
    **dict.fromkeys(("gen_name", "gentype", "genfuel"), "gen"),
}
_DESCRIPTIVE = {"areas", "area_number", "area_name", LOAD_TABLE, *NAME_LISTS, *LABEL_FIELDS}


def unmodelled_warnings(extra_fields: Mapping[str, object]) -> list[str]:
    """One line for each field that changes the problem, or that is data we do not know."""
    warnings = []
    for name, value in extra_fields.items():
        if name in _MEANINGS and not _is_empty(value):
            warnings.append(f"field {named(name)} is not modelled: results ignore it")
        elif name in OPTIONAL_FIELDS and not _is_empty(value):
            warnings.append(
                f"field '{name}' does not have one number for each {OPTIONAL_FIELDS[name][0]} row: "
                "results ignore it"
            )
        elif name not in _DESCRIPTIVE and _holds_table(value):
            warnings.append(f"field '{name}' is not a standard table: results ignore it")
    return warnings


def named(name: object) -> str:
    """A field's name for a message, with its meaning if we know one."""
    return quoted(name) + (f" ({_MEANINGS[name]})" if name in _MEANINGS else "")


def is_known(name: str) -> bool:
    """Whether a loose variable or a table of this name belongs to the case."""
    return name in _MEANINGS or name in _DESCRIPTIVE or name in OPTIONAL_FIELDS


def name_warnings(network: Network) -> list[str]:
    """A line for each list of names that does not match its table, as after adding a row."""
    warnings = []
    for field, table in (NAME_LISTS | LABEL_FIELDS).items():
        names, rows = network.extra_fields.get(field), row_count(network, table)
        if isinstance(names, list) and len(names) != rows:
            warnings.append(f"field '{field}' has {len(names)} entries for {rows} {table} rows")
    return warnings


def encoding_warnings(extra_fields: Mapping[str, object]) -> list[str]:
    """A line for each list of names that a wrongly guessed code page would garble."""
    warnings = []
    for name, value in extra_fields.items():
        texts = value if isinstance(value, list) else [value]
        text = next((t for t in texts if isinstance(t, str) and not t.isascii()), None)
        if text is not None:
            warnings.append(
                f"the file is not UTF-8, so '{name}' is read as Windows-1252; "
                f"if {quoted(text)} looks wrong, save it as UTF-8"
            )
    return warnings


def _is_empty(value: object) -> bool:
    return 0 in value.shape if hasattr(value, "shape") else value in ("", [], {})


def _holds_table(value: object) -> bool:
    if isinstance(value, dict):
        return any(_holds_table(item) for item in value.values())
    if isinstance(value, list):
        return any(_holds_table(item) for item in value)
    return hasattr(value, "shape") and 0 not in value.shape
