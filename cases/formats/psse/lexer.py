"""PSS/E's free format: fields between commas or blanks, text in quotes, comments after a slash."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.files import PathLike, decode_text, read_bytes
from eciopf.cases.formats.mfile.values import MAX_ELEMENTS
from eciopf.cases.formats.tabular.cells import MAX_ROWS

MAX_LINE_LENGTH = 10_000
_MOST_PROBLEMS = 1000
_TOO_LARGE = f"past the limit of {MAX_ROWS:,} lines or {MAX_ELEMENTS:,} fields"

LINE_END = re.compile(r"\r{0,2}\n|\r")  # Windows may have doubled the carriage return
# Names such as 'O'HARE' and 'FARMERS' CO' are not escaped. So a text ends at the quote before the
# next comma, unless another text opens on the way; and else at its first quote before a separator.
_FIELD = re.compile(
    r"""\s*(?:(['"])((?:(?!\s\1\S)[^,/]){0,80}?\s?(?=\1\s*,)|.*?(?=\1(?:[\s,/]|$)))\1"""
    r"""|([^\s,/]*))\s*(,?)"""
)
_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_QUOTE = "'"

Columns = Mapping[str, int]
Item = TypeVar("Item")


def columns(names: str) -> Columns:
    """The position of each of these field names."""
    return {name: position for position, name in enumerate(names.split())}


def parse_number(field: str) -> float | None:
    """A field's finite value, or None. Fortran may write an exponent with a D."""
    if not _NUMBER.fullmatch(field):
        return None
    value = float(field.upper().replace("D", "E"))
    return value if math.isfinite(value) else None


def field_matches(text: str) -> Iterator[re.Match[str]]:
    """The fields before a line's comment: each one's quote, quoted text, bare text and comma."""
    start = 0
    while start < len(text) and text[start] != "/":
        match = _FIELD.match(text, start)
        assert match is not None  # every part of the pattern may be empty
        yield match
        start = match.end()


@dataclass(slots=True)
class Record:
    """One line of a file. A field that was in quotes starts with an apostrophe.

    A field that is empty or left out takes the default that the caller gives, and is an error if
    there is none.
    """

    label: str
    line: int
    fields: list[str]
    comment: str
    columns: Columns

    @property
    def place(self) -> str:
        return f"{self.label}, line {self.line}"

    @property
    def ends_section(self) -> bool:
        """Whether this is the 0 that closes a section, and not a record of something numbered 0."""
        return self.fields[:1] == ["0"] and not any(map(parse_number, self.fields))

    @property
    def ends_file(self) -> bool:
        return self.fields[:1] in (["Q"], ["q"])

    @property
    def is_switched_off(self) -> bool:
        return any(parse_number(self.text(name)) == 0 for name in ("STAT", "MDC"))

    @property
    def has_text(self) -> bool:
        return any(field.startswith(_QUOTE) for field in self.fields)

    def error(self, text: str) -> CaseError:
        return CaseError(f"{self.place}: {text}")

    def field(self, name: str) -> str:
        position = self.columns.get(name, len(self.fields))
        return self.fields[position] if position < len(self.fields) else ""

    def text(self, name: str, default: str = "") -> str:
        return self.field(name).removeprefix(_QUOTE).strip() or default

    def number(self, name: str, default: float | None = None) -> float:
        text = self.text(name)
        if not text and default is None:
            raise self.error(f"{name} is missing, and has no default")
        value = parse_number(text) if text else default
        if value is None:
            raise self.error(f"{name} is {quoted(text)}, but must be a number")
        return value

    def positive(self, name: str, default: float | None = None) -> float:
        value = self.number(name, default)
        if value <= 0:
            raise self.error(f"{name} is {value:g}, but must be positive")
        return value

    def integer(self, name: str, default: int | None = None) -> int:
        value = self.number(name, default)
        if value != int(value) or abs(value) > 2**31:
            raise self.error(f"{name} is {value:g}, but must be a whole number up to 2^31")
        return int(value)

    def code(self, name: str, allowed: range, default: int | None = None) -> int:
        value = self.integer(name, default)
        if value not in allowed:
            choices = f"{allowed[0]} {'or' if len(allowed) == 2 else 'to'} {allowed[-1]}"
            raise self.error(f"{name} is {value}, but must be {choices}")
        return value

    def in_service(self, name: str = "STAT") -> bool:
        return self.code(name, range(2), 1) == 1


class Doubts:
    """Warnings about records. All records with the same text make one."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._places: dict[str, str] = {}

    def add(self, record: Record, text: str) -> None:
        self._counts[text] += 1
        self._places.setdefault(text, record.place)

    def texts(self) -> list[str]:
        return [
            f"{self._places[text]}{f' and {count - 1} more' * (count > 1)}: {text}"
            for text, count in self._counts.items()
        ]


class Lines:
    """A file's lines, which are split into fields as they are taken."""

    def __init__(self, source: PathLike | bytes, label: str) -> None:
        self.data = source if isinstance(source, bytes) else read_bytes(source)
        text, self.guessed_encoding = decode_text(self.data, label)
        if max(text.count("\n"), text.count("\r")) > MAX_ROWS or text.count(",") > MAX_ELEMENTS:
            raise CaseError(f"{label}: {_TOO_LARGE}")
        self.label, self.text = label, text
        self.texts = LINE_END.split(text.rstrip())
        self.position = 0
        self.closed = False  # whether the last section had its 0
        self._field_count = 0

    def take_text(self) -> str | None:
        """The next line that is not an ``@!`` comment, as it stands; None at the file's end."""
        while self.position < len(self.texts):
            text = self.texts[self.position].strip()
            self.position += 1
            if len(text) > MAX_LINE_LENGTH:
                raise self._error(f"the line is longer than {MAX_LINE_LENGTH:,} characters")
            if not text.startswith("@!"):
                return text
        return None

    def take(self, columns: Columns, *, blank: bool = False) -> Record | None:
        """The next line with a field. With ``blank``, an empty line is a record of defaults."""
        while (text := self.take_text()) is not None:
            fields, comment = self._split(text)
            if fields or (blank and not text):
                while fields and not fields[-1]:
                    fields.pop()
                return Record(self.label, self.position, fields, comment, columns)
        return None

    def continuation(self, first: Record, columns: Columns, *, blank: bool = False) -> Record:
        """The next line of the record that ``first`` starts."""
        record = self.take(columns, blank=blank)
        if record is None or record.ends_file:
            raise first.error("the file ends before this record's last line")
        return record

    def section(self, columns: Columns, name: str) -> Iterator[Record]:
        """Each record's first line, up to the 0 that closes the section. A Q is left unread."""
        record, self.closed = None, False
        while (following := self.take(columns)) is not None:
            if following.ends_file:
                self.position -= 1
                return
            if following.ends_section:
                self.closed = True
                return
            yield (record := following)
        if record is not None:
            raise self._error(f"the file ends within the {name} data; is it cut short?")

    def peek(self) -> Record | None:
        """The next line with a field, which stays to be taken."""
        return next(iter(self.ahead(1)), None)

    def ahead(self, count: int) -> list[Record]:
        """Up to ``count`` further lines with a field, which stay to be taken."""
        before = self.position, self._field_count
        records = [self.take({}) for _ in range(count)]
        self.position, self._field_count = before
        return [record for record in records if record is not None]

    def _error(self, text: str) -> CaseError:
        return CaseError(f"{self.label}, line {self.position}: {text}")

    def _split(self, text: str) -> tuple[list[str], str]:
        fields, start = [], 0
        for match in field_matches(text):
            quote, inside, bare, comma = match.groups()
            if not quote and bare.startswith(("'", '"')):
                raise self._error(f"the quote before {quoted(bare[1:])} is not closed")
            if quote or bare or comma:
                fields.append(_QUOTE + inside.replace(quote * 2, quote) if quote else bare)
            start = match.end()
        self._field_count += len(fields)
        if self._field_count > MAX_ELEMENTS:
            raise CaseError(f"{self.label}: {_TOO_LARGE}")
        return fields, text[start + 1 :]


def for_each(items: Iterable[Item], convert: Callable[[Item], None]) -> None:
    """Convert every item, and raise the problems of all of them together."""
    problems: list[str] = []
    for item in items:
        try:
            convert(item)
        except CaseError as error:
            problems += error.problems
        except ArithmeticError:
            record = item[0] if isinstance(item, tuple) else item
            if not isinstance(record, Record):
                raise
            problems.append(f"{record.place}: a number is too large or too small to compute with")
        if len(problems) >= _MOST_PROBLEMS:
            break
    if problems:
        raise CaseError(*problems)
