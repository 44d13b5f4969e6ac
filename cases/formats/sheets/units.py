"""The units that the headings of a case's tables may state, and their conversion to MATPOWER's."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eciopf.cases.errors import quoted
from eciopf.cases.formats.sheets.names import key_of
from eciopf.cases.network import Floats


class _Unit(NamedTuple):
    """A value is multiplied by ``factor``, and by these powers of baseMVA and of the base kV."""

    factor: float = 1.0
    mva: int = 0
    kv: int = 0


def _powers(unit: str, per: str = "") -> dict[str, _Unit]:
    sizes = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
    units = {prefix + unit: _Unit(size) for prefix, size in sizes.items()} | {"pu": _Unit(mva=1)}
    return {name + per: value for name, value in units.items()}


_PER_UNIT = {"pu": _Unit(), "%": _Unit(0.01)}
_SIEMENS = {
    prefix + "s": _Unit(size, mva=-1, kv=2)
    for prefix, size in (("", 1.0), ("m", 1e-3), ("u", 1e-6), ("μ", 1e-6))
}
# For each of MATPOWER's units: the columns that have it, and what converts to it.
_QUANTITIES = [
    (
        "MW",
        r"PD|GS|PG(_FIXED)?|SHIFT_PM(AX|IN)|PM(AX|IN)|PC[12]|P[FT]|LOSS0|RAMP_[13]0|X\d+",
        _powers("w"),
    ),
    (
        "MVAr",
        r"QD|BS(_M..|_STEP)?|QG(_FIXED)?|QM(AX|IN)[FT]?|QC[12]M..|Q[FT]",
        _powers("var") | {"mva": _Unit()},
    ),
    ("MVA", "RATE_([ABC]|EMERGENCY)|MBASE|[SI]MAX_(FROM|TO)", _powers("va") | {"mw": _Unit()}),
    ("MWh", "ENERGY_(MAX|MIN|INITIAL)", _powers("wh")),
    ("MW/min", "RAMP_AGC", _powers("w") | _powers("w", "/min")),
    ("MVAr/min", "RAMP_Q", _powers("var") | _powers("var", "/min")),
    ("kV", "BASE_KV", {"kv": _Unit(), "v": _Unit(1e-3)}),
    (
        "p.u.",
        "VM|VM(AX|IN)(_EMERGENCY)?|V[GFT]",
        _PER_UNIT | {"kv": _Unit(kv=-1), "v": _Unit(1e-3, kv=-1)},
    ),
    ("p.u.", "BR_[RX]|[RX]_ASYM", _PER_UNIT | {"ohm": _Unit(mva=1, kv=-2)}),
    ("p.u.", "BR_B", _PER_UNIT | _SIEMENS | {"mvar": _Unit(mva=-1), "kvar": _Unit(1e-3, mva=-1)}),
    ("p.u.", "G|[GB]_(ASYM|FROM|TO)", _PER_UNIT | _SIEMENS),
    ("p.u.", "LOSS1|APF|Q_SHARE|[PQ](D|G_FIXED)_(CURRENT|IMPEDANCE)", _PER_UNIT),
    ("p.u.", "(TAP|BS)_VM(AX|IN)|(DIS)?CHARGE_EFFICIENCY|SELF_DISCHARGE|Q_RATIO(_MAX)?", _PER_UNIT),
    # A ratio in % may be the whole ratio or its departure from 1.
    ("p.u.", "TAP(_M..|_STEP)?", {"pu": _Unit()}),
    (
        "degrees",
        "VA|ANGM..|SHIFT(_M..|_STEP)?",
        {"deg": _Unit(), "rad": _Unit(180 / math.pi)},
    ),
]
_SPELLINGS = {
    **dict.fromkeys(("°", "º", "degree", "degrees", "degs"), "deg"),
    **dict.fromkeys(("radian", "radians", "rads"), "rad"),
    **dict.fromkeys(("ohms", "ω"), "ohm"),
    **dict.fromkeys(("percent", "pct"), "%"),
    **dict.fromkeys(("perunit", "p/u"), "pu"),
    "siemens": "s",
}
_KNOWN = {unit for _, _, units in _QUANTITIES for unit in units} | {"a", "ka", "amps", "nf", "uf"}
_MONEY_COLUMNS = re.compile(r"STARTUP|SHUTDOWN|(C|Y|COST)\d*|LAM_.|MU_.*")
_MONEY = re.compile(r"(?:[$€£]|usd|eur|gbp|chf|mw|mvar?|hour|hr|h|per|[/^*·()\-\d²³])+")
_BRACKETED = re.compile(r"([^(\[]+)[(\[](.*)[)\]]", re.DOTALL)
_SEPARATOR = re.compile(r"[\s_,/:]+|(?=[%°$€£])")
_LONGEST_HEADING = 200


def _unit_key(text: str) -> str:
    key = re.sub(r"[\s._]", "", re.sub(r"^in[\s_]", "", text.strip().casefold()))
    return _SPELLINGS.get(key, key)


def is_unit(text: str) -> bool:
    """Whether this is a unit that some column might be given in."""
    key = _unit_key(text)
    return key in _KNOWN or bool(re.match(r"[km]?(?:[$€£]|usd|eur)", key))


def is_percent(unit: str) -> bool:
    return _unit_key(unit) == "%"


def is_per_power(unit: str) -> bool:
    """Whether this is money for each MW or MWh."""
    return bool(re.search(r"(/|per)\(?mw", _unit_key(unit)))


def split_heading(cell: str | float) -> tuple[str, str]:
    """A heading's key and the unit that it states, as in ``Pd (kW)``, ``Pd_kW`` or ``x in %``."""
    if not isinstance(cell, str) or len(cell) > _LONGEST_HEADING:
        return key_of(cell), ""
    text = cell.strip()
    if re.sub(r"[\W_]", "", text.upper()) in ("BASEKV", "BASEMVA"):
        return key_of(re.sub(r"\W", "", text)), ""
    if (match := _BRACKETED.fullmatch(text)) and key_of(match[1]):
        return key_of(match[1]), match[2].strip()
    for gap in _SEPARATOR.finditer(text, 1):
        if is_unit(text[gap.end() :]) and key_of(text[: gap.start()]) not in ("RATE", "BASE"):
            return key_of(text[: gap.start()]), text[gap.end() :]
    return key_of(text), ""


@dataclass
class Bases:
    """What converting a unit may need. ``kv`` holds the base voltage by bus number."""

    mva: float | None = None
    kv: Mapping[float, float] = field(default_factory=dict)

    def kv_at(self, *ends: Floats) -> Floats:
        """The base voltage of each row, or NaN where its buses do not have one and the same."""
        voltages = np.array([[self.kv.get(bus, 0.0) for bus in end.tolist()] for end in ends])
        return np.where((voltages == voltages[0]).all(axis=0), voltages[0], np.nan)


def needs_voltage(unit: str) -> bool:
    """Whether converting from this unit may take the base voltage."""
    return any(units.get(_unit_key(unit), _Unit()).kv for _, _, units in _QUANTITIES)


def converted(values: Floats, column: str, unit: str, mva: float | None, kv: Floats) -> Floats:
    """A column in MATPOWER's unit. Where it has no unit, ``unit`` is only a remark.

    Raises:
        ValueError: The unit does not fit the column, or a base that it needs is missing.
    """
    key = _unit_key(unit)
    if _MONEY_COLUMNS.fullmatch(column):
        is_multiplier = column.startswith("MU_") and not re.search(r"k[$vw]|rad", key)
        if _MONEY.fullmatch(key) or is_multiplier:
            return values
        raise ValueError(f"the unit {quoted(unit)} cannot be converted; give $, MW and hours")
    for wanted, columns, units in _QUANTITIES:
        if not re.fullmatch(columns, column):
            continue
        if key not in units:
            raise ValueError(f"the unit {quoted(unit)} cannot be converted; give {wanted}")
        factor, mva_power, kv_power = units[key]
        if mva_power and not (mva and 0 < mva < math.inf):
            raise ValueError(f"converting {quoted(unit)} needs a positive baseMVA")
        scale = np.full(len(values), factor * np.float64(mva or 1) ** mva_power)
        if kv_power:
            if (lacking := ~(kv > 0) & (values != 0)).any():
                raise ValueError(
                    f"converting {quoted(unit)} needs one positive BASE_KV at the buses of row "
                    f"{lacking.argmax() + 1}; give {wanted}"
                )
            scale *= np.where(kv > 0, kv, 1.0) ** kv_power
        return values * scale
    return values
