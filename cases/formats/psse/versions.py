"""The version of a RAW file: from its first line, or else from the shape of its records."""

from __future__ import annotations

import re

from eciopf.cases.formats.psse.layouts import VERSIONS
from eciopf.cases.formats.psse.lexer import Lines, Record

_STAMP = re.compile(r"PSS\S{0,4}E[- ](\d\d)\b", re.IGNORECASE)
_SECTION_END = re.compile(r"\s*0\s*(?:/|$)")
# Versions 28 and 29 have no RMPCT, so the name RMIDNT is a switched shunt's sixth field.
_SHUNT_WITHOUT_SHARE = re.compile(r"""\s*\d+[\s,]+[0-6](?:[\s,]+[\d.]+){2}[\s,]+\d+[\s,]+['"]""")


def find_version(header: Record, lines: Lines, warnings: list[str]) -> int:
    """``lines`` stands after the titles."""
    stamp = _STAMP.search(header.comment)
    stated = int(header.number("REV", 0)) or (int(stamp[1]) if stamp else 0)
    bus = lines.peek()
    fields = bus.fields if bus else []
    # Only version 23 has the name after the voltage, and its first line has no place for REV.
    if [field.startswith("'") for field in fields[:10]] == [False] * 9 + [True]:
        if stated not in (0, 23):
            warnings.append(f"{header.place}: the records are of version 23, not of {stated}")
        return 23
    if not stated:
        # Up to version 30, a zone's number stands where the later ones have the voltage.
        version = _up_to_30(lines) if len(fields) in (10, 11) and fields[7].isdigit() else 33
        warnings.append(f"{header.place}: no version is given, so it is taken to be {version}")
        return version
    if stated not in VERSIONS:
        raise header.error(
            f"the file is of version {stated}, but only {VERSIONS[0]} to {VERSIONS[-1]} are "
            "read; save it as one of those"
        )
    return stated


def _up_to_30(lines: Lines) -> int:
    start, texts = lines.position, lines.texts
    ends = [k for k in range(start, len(texts)) if _SECTION_END.match(texts[k])]
    if len(ends) > 2:
        lines.position = ends[2] + 1
        branch = lines.peek()
        lines.position = start
        # With RATIO and ANGLE, a conductance stands where the later versions have the status.
        if branch and len(branch.fields) > 15 and "." in branch.fields[13]:
            return 26
    return 29 if any(map(_SHUNT_WITHOUT_SHARE.match, texts[start:])) else 30
