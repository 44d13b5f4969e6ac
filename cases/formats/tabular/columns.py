"""The columns that a user's table may have, and the headings and units that people give them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from eciopf.cases.errors import quoted

SHARE = "share"
SWITCH = "switch"
PER_UNIT = ("pu", "perunit")
REMARKS = re.compile(r"\s*(?:#|(?:remark|comment|note|description|memo)s?(?![^\W\d_]))", re.I)
# The warning for a column of row numbers that a pandapower net has a table of the same name for.
ROWS_NOT_INDICES = (
    "a number under {0} is the case's row, from 1, and not pandapower's index; for that, write "
    "a cell such as '{0} 0'"
)

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_POWERS = {
    unit: {f"{prefix}{unit[1:].lower()}": size / 1e6 for prefix, size in _PREFIXES.items()}
    for unit in ("MW", "MVAr", "MVA", "MWh")
}
# For each of our units, what one of the user's units is in it.
_FACTORS = {
    **_POWERS,
    "h": {
        **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 1.0),
        **dict.fromkeys(("min", "mins", "minute", "minutes"), 1 / 60),
        **dict.fromkeys(("s", "sec", "seconds"), 1 / 3600),
    },
    "MW/h": {"mw/h": 1.0, "mw/min": 60.0, "kw/h": 1e-3, "kw/min": 0.06},
    "$": {"$": 1.0, "k$": 1e3},
    "$/MWh": {"$/mwh": 1.0, "$/kwh": 1e3},
    SHARE: {**dict.fromkeys((*PER_UNIT, "-", "0-1"), 1.0), "%": 0.01, "percent": 0.01, "pct": 0.01},
}
_BRACKETED = re.compile(r"(.*?)[(\[]([^(\[]*)[)\]]", re.DOTALL)
_NUMBERED = re.compile(r"([^\W\d_]+)[\s:_]*(\d{1,18})(?:[\s_]+(\D+))?")
_NAMED = re.compile(r"([^\W\d_]+)\s*:\s*(\S.*)", re.DOTALL)
_CURRENCY = re.compile(r"[€£]|usd|eur|gbp|chf")
_LAST_WORD = re.compile(r"(.+?)(?:[\s_/]+(?:in[\s_]+)?([^\s_/]+)|(%))")
_LONGEST_HEADING = 200


@dataclass(frozen=True)
class Column:
    """A column that a table may have.

    name: its heading; letter case, spaces and punctuation do not count. A name such as
        ``pd:BUS`` stands for the columns ``pd:1``, ``pd:2`` and so on.
    unit: what its numbers are converted to: "MW", "MVAr", "MVA", "MWh", "h", "MW/h", "$",
        "$/MWh" or ``SHARE``. Any other unit is the only one that the heading may state. The cells
        of a ``SWITCH`` are 0 and 1, or words such as on and off.
    text: whether its cells are names rather than numbers.
    indexes: whether an unnamed first column, which is how pandas writes its index, stands for
        this column when the table lacks it.
    on_base: whether a power may be given in p.u. of the case's base.
    by_name: whether a name may stand for the number, as in ``pd:North``.
    small: whether a share is often below 2%, so that 0.5 under "(%)" raises no doubt.
    """

    name: str
    unit: str = ""
    aliases: tuple[str, ...] = ()
    required: bool = False
    text: bool = False
    indexes: bool = False
    on_base: bool = True
    by_name: bool = False
    small: bool = False


class Heading(NamedTuple):
    """What a header cell means: ``name`` is like ``pd:5``, and ``units`` are those it states."""

    column: Column
    name: str
    units: tuple[str, ...]


def plain_key(text: str) -> str:
    """A heading without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", text.casefold())


def _unit_key(unit: str) -> str:
    return _CURRENCY.sub("$", re.sub(r"[\s.]", "", unit.casefold()).removeprefix("in"))


def is_unit(text: str) -> bool:
    """Whether this is a unit that some column could have."""
    return any(_unit_key(text) in factors for factors in _FACTORS.values())


def unit_factor(given: str, column: Column, base_mva: float | None) -> float:
    """One ``given`` in the column's own unit; else a ``ValueError`` that says what would do."""
    key = _unit_key(given)
    factors = _FACTORS.get(column.unit, {_unit_key(column.unit): 1.0})
    if base_mva and column.on_base and column.unit in ("MW", "MVAr", "MVA"):
        factors = factors | dict.fromkeys(PER_UNIT, base_mva)
    if key in factors:
        return factors[key]
    wanted = {SHARE: "a share, or %", SWITCH: "0 or 1", "": "it without a unit"}.get(
        column.unit, column.unit
    )
    raise ValueError(f"the unit {quoted(given)} cannot be converted; give {wanted}")


class Vocabulary:
    """Finds the column that a header cell names."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.names: dict[str, Column] = {}
        self._numbered: dict[str, Column] = {}
        for column in columns:
            stem, numbered, _ = column.name.partition(":")
            keys = {plain_key(name) for name in (stem, *column.aliases)}
            if column.unit in _POWERS:  # power_mw is also power, as in "Power (kW)"
                keys |= {key.removesuffix(column.unit.casefold()) for key in keys}
            (self._numbered if numbered else self.names).update(dict.fromkeys(keys, column))

    def meaning(self, cell: str) -> Heading | None:
        text = cell.strip()
        if len(text) > _LONGEST_HEADING:
            return None
        return self._by_name(text) or self._by_word(text)

    def _by_name(self, text: str) -> Heading | None:
        """A name may hold digits and brackets itself, so only a known unit is taken off it."""
        match = _NAMED.fullmatch(text)
        column = self._numbered.get(match[1].casefold()) if match else None
        if match is None or column is None or not column.by_name:
            return None
        numbered = self._by_word(text)
        if numbered and (text.endswith((")", "]")) or all(map(is_unit, numbered.units))):
            return numbered
        name, units = match[2], tuple[str, ...]()
        if (bracketed := _BRACKETED.fullmatch(name)) and is_unit(bracketed[2]):
            name, units = bracketed[1].strip(), (bracketed[2],)
        return Heading(column, f"{column.name.partition(':')[0]}:{name}", units)

    def _by_word(self, text: str) -> Heading | None:
        units: tuple[str, ...] = ()
        if bracketed := _BRACKETED.fullmatch(text):
            text, units = bracketed[1].strip(), (bracketed[2],)
        if "%" not in text and (column := self.names.get(plain_key(text))):
            implied = column.unit in _POWERS and plain_key(text).endswith(column.unit.casefold())
            return Heading(column, column.name, units + (column.unit,) * implied)
        if (match := _NUMBERED.fullmatch(text)) and (
            column := self._numbered.get(match[1].casefold())
        ):
            name = f"{column.name.partition(':')[0]}:{int(match[2])}"
            return Heading(column, name, (*units, match[3]) if match[3] else units)
        if (match := _LAST_WORD.fullmatch(text)) and (
            column := self.names.get(plain_key(match[1]))
        ):
            unit = match[2] or match[3]
            if column.unit and is_unit(unit):
                return Heading(column, column.name, (*units, unit))
        return None
