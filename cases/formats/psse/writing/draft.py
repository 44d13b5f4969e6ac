"""A RAW file's text while it is edited. What is not edited stays as it is, byte for byte."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping

from eciopf.cases.formats.psse.layouts import SHUNT_BLOCKS, layouts
from eciopf.cases.formats.psse.lexer import LINE_END, Lines, Record, field_matches, parse_number
from eciopf.cases.formats.psse.sections import Entry, read_sections

Value = float | str

_NO_LIMIT = 99999.0
_NEW = 0  # the line number of a record that is not in the file yet
_BLANK = "'"  # an empty text, as a ``Record`` holds it
# What a new record has in the fields that are not set. Any other has a 0.
_DEFAULTS = {
    **dict.fromkeys(("STAT", "AREA", "ZONE", "OWNER", "SCALE", "O1", "MET", "CW", "CZ", "CM"), "1"),
    **dict.fromkeys((f"S{k}" for k in SHUNT_BLOCKS), "1"),
    **dict.fromkeys(("F1", "F2", "F3", "F4", "VM", "VS", "ZX", "GTAP", "WPF", "PWF"), "1.0"),
    **dict.fromkeys(("WINDV", "VMSTAR", "TR", "TAP"), "1.0"),
    **dict.fromkeys(("NVHI", "EVHI", "RMA", "VMA"), "1.1"),
    **dict.fromkeys(("NVLO", "EVLO", "RMI", "VMI"), "0.9"),
    **dict.fromkeys(("NAME", "TYPE", "VECGRP", "RMIDNT", "DROOPNAME"), _BLANK),
    **dict.fromkeys(("ID", "CKT"), "'1"),
    **{"NMETR": "2", "NTP": "33", "RMPCT": "100.0", "PTOL": "10.0"},
}
# The fields that may stay empty, since that stands for the same value in every record.
_IMPLIED = {
    name: _DEFAULTS.get(name, "0")
    for name in ("STAT", "CW", "CZ", "CM", "IP", "IQ", "YP", "YQ", "GL", "BL", "IREG", "WMOD")
} | {"IDE": "1", "ANG": "0", "ANGLE": "0"}
# The fields that are read in any version, and the first version that has them.
_FIRST_VERSIONS = {
    **dict.fromkeys(("SCALE", "WMOD", "WPF", "CNXA"), 32),
    **dict.fromkeys(("NVHI", "NVLO", "EVHI", "EVLO", "INTRPT", "VECGRP"), 33),
    **dict.fromkeys(("DGENP", "DGENQ", "DGENF", "ZCOD"), 34),
}
_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]")


class CannotEditError(Exception):
    """The source file cannot take a change. The text says why."""


class Draft:
    """Sets fields, and adds and removes records. ``notes`` counts what the file cannot hold."""

    def __init__(self, data: bytes) -> None:
        lines = Lines(data, "the case's RAW file")
        self.raw = read_sections(lines, [])
        self.notes: Counter[str] = Counter()
        # A file of an unknown code page keeps its bytes.
        self._encoding = "cp1252" if lines.guessed_encoding else "utf-8"
        text = data.decode("utf-8", "surrogateescape") if lines.guessed_encoding else lines.text
        self._texts, self._endings = LINE_END.split(text), [*LINE_END.findall(text), ""]
        self._edits: defaultdict[int, dict[int, str]] = defaultdict(dict)
        self._added: defaultdict[str, list[Record]] = defaultdict(list)
        self._removed: set[int] = set()

    def has(self, record: Record, name: str) -> bool:
        """Whether this record has the field, or the file's version gives it one."""
        is_known = name in record.columns and _FIRST_VERSIONS.get(name, 0) <= self.raw.version
        return is_known or bool(record.field(name))

    def set(self, record: Record, values: Mapping[str, Value]) -> None:
        """Give these fields their values. NaN leaves a field as it is."""
        for name, value in values.items():
            if value != value:
                continue
            field = self._text(value) if isinstance(value, str) else _number(value)
            if not self.has(record, name):
                if not _is_same(field, _DEFAULTS.get(name, "0")):
                    text = f"{name} is left out of a record that has no such field in version"
                    self.notes[f"{text} {self.raw.version}"] += 1
            elif not _is_same(field, record.field(name) or _IMPLIED.get(name, "")):
                self._put(record, name, field)

    def _put(self, record: Record, name: str, field: str) -> None:
        position, count = record.columns[name], len(record.fields)
        record.fields += [""] * (position + 1 - count)
        record.fields[position] = field
        if record.line != _NEW:
            self._edits[record.line - 1][position] = field

    def set_name(self, record: Record, name: str) -> None:
        """Set NAME, to as much of the name as PSS/E takes."""
        is_long = self.raw.version >= 34 and ("CKT" in record.columns or "ID" in record.columns)
        width = 40 if is_long else 12 if self.raw.version >= 30 else 8
        written = _UNWRITABLE.sub(" ", name).replace("'", "`").replace('"', "`")
        written = written.encode(self._encoding, "replace")[:width].decode(self._encoding, "ignore")
        if written != name and self.has(record, "NAME"):
            self.notes[f"a name is cut to {width} characters, or has lost its quotes"] += 1
        self.set(record, {"NAME": written})

    def _text(self, text: str) -> str:
        return _BLANK + text.encode(self._encoding, "replace").decode("utf-8", "surrogateescape")

    def add(self, section: str, widths: tuple[int | None, ...] = ()) -> Entry:
        """A new record of defaults. ``widths`` has the number of fields of each of its lines."""
        if section not in self.raw.ends and section not in self.raw.unclosed:
            raise CannotEditError(f"has no {section} data")
        layout, entry = layouts(self.raw.version)[section], []
        for columns, width in zip(layout, widths or [None] * len(layout), strict=False):
            record = Record(section, _NEW, [], "", columns)
            for name in list(columns)[:width]:
                if not self.has(record, name):
                    break
                record.fields.append(_DEFAULTS.get(name, "0"))
            entry.append(record)
        self._added[section] += entry
        return tuple(entry)

    def remove(self, entry: Entry) -> None:
        self._removed.update(record.line - 1 for record in entry)

    def data(self) -> bytes:
        """The file as it now stands."""
        raw, ending = self.raw, self._endings[0]
        inserted = {raw.ends[name]: self._lines(name) for name in self._added if name in raw.ends}
        # A file may stop early. Its further sections are then closed, up to the last with records.
        last = max((k for k, name in enumerate(raw.unclosed) if name in self._added), default=-1)
        for name in raw.unclosed[: last + 1]:
            closing = f"0 / END OF {name.upper()} DATA"
            inserted.setdefault(raw.stop, []).extend([*self._lines(name), closing])
        parts = []
        for k, (text, own_ending) in enumerate(zip(self._texts, self._endings, strict=True)):
            parts += [line + ending for line in inserted.pop(k, [])]
            if k not in self._removed:
                parts.append(_edited(text, self._edits.get(k, {})) + own_ending)
        parts += [ending + line for lines in inserted.values() for line in lines]
        return "".join(parts).encode("utf-8", "surrogateescape")

    def _lines(self, section: str) -> list[str]:
        return [", ".join(map(_token, record.fields)) for record in self._added.get(section, [])]


def _number(value: float) -> str:
    if isinstance(value, int):
        return str(int(value))
    text = f"{math.copysign(_NO_LIMIT, value) if math.isinf(value) else value + 0.0:.12G}"
    digits, mark, exponent = text.partition("E")
    return digits + ".0" * ("." not in digits) + mark + exponent


def _is_same(field: str, other: str) -> bool:
    if field.startswith(_BLANK):
        return field[1:].strip() == other.removeprefix(_BLANK).strip()
    return float(field) == parse_number(other)


def _token(field: str) -> str:
    return f"'{field[1:]:2}'" if field.startswith(_BLANK) else field


def _edited(text: str, fields: Mapping[int, str]) -> str:
    """A line with these fields replaced, by position."""
    if not fields:
        return text
    matches = [match for match in field_matches(text) if any(match.groups())]
    end, has_comma = (matches[-1].end(), matches[-1][4]) if matches else (0, ",")
    if further := [_token(fields.get(k, "")) for k in range(len(matches), max(fields) + 1)]:
        text = text[:end] + "," * (not has_comma) + ",".join(further) + text[end:]
    for position in sorted(fields, reverse=True):
        if position < len(matches):
            match = matches[position]
            start, stop = (match.start(1), match.end(2) + 1) if match[1] else match.span(3)
            text = text[:start] + _token(fields[position]) + text[stop:]
    return text
