"""Split a RAW file into its header and the records of each section."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.psse.layouts import HEADER, layouts
from eciopf.cases.formats.psse.lexer import Columns, Lines, Record, columns, parse_number
from eciopf.cases.formats.psse.versions import find_version

# The lines of one record: a transformer has four or five, a DC line three.
Entry = tuple[Record, ...]

_ZERO_IMPEDANCE_THRESHOLD = 1e-4  # PSS/E's default for THRSHZ
_BUS_RECORD = re.compile(
    r"""\d+[\s,]+(?:'.{0,80}?'|"[^"]*")[\s,]+\d[\d.]*[\s,]+[1-4]\b"""
    r"""|\d+[\s,]+[1-4](?:[\s,]+[-+\d.Ee]+){7}[\s,]+['"]"""
)
_THRESHOLD = re.compile(r"\bTHRSHZ\s*=\s*([^\s,/]+)", re.IGNORECASE)
_RATINGS_NOT_IN_MVA = re.compile(r'SWDRATNAM\s*,\s*[123]\s*,\s*"[^"]*"\s*,\s*[1-9]')
_SYSTEM_WIDE = re.compile(r"[A-Za-z]{2}")
_CLOSING_LINE = re.compile(r"\s*0\s*/(.*)")
_KEYWORDS = {
    "fixed shunt": "FIXED",
    "switched shunt": "SWITCHED",
    "voltage droop control": "DROOP",
    "generator": "GENERATOR",
    "rating set": "RATINGSET",
    "switching device": "SWITCHING",
    "impedance correction": "IMPEDANCE",
    "transformer adjustment": "ADJUSTMENT",
    "transformer": "(?<!NON)TRANSFORMER",
    "two-terminal DC": "TWOTERMINAL",
    "VSC DC": "VSC|VOLTAGESOURCE",
    "multi-terminal DC": "MULTITERMINAL",
    "multi-section line": "MULTISECTION",
    "zone": "ZONE",
    "owner": "OWNER",
    "FACTS device": "FACTS",
    "induction machine": "INDUCTION",
    "substation": "SUBSTATION",
    "branch": "BRANCH",
}
# The newer sections that other programs may not know.
_OFTEN_LEFT_OUT = ("voltage droop control", "rating set", "switching device")


@dataclass
class RawFile:
    """A RAW file's records by section. A section that the file lacks is empty.

    ``ends`` has the 0-based line of the 0 that closes each section. The data stop at the line
    ``stop``, before the sections in ``unclosed`` have had theirs.
    """

    header: Record
    version: int
    zero_impedance_threshold: float
    sections: defaultdict[str, list[Entry]]
    ends: dict[str, int] = field(default_factory=dict)
    unclosed: list[str] = field(default_factory=list)
    stop: int = 0


def read_sections(lines: Lines, warnings: list[str]) -> RawFile:
    """Read the whole file, and add to ``warnings`` what is doubtful about its structure."""
    header = lines.take(HEADER)
    if header is None or header.text("IC", "0") not in ("0", "1"):
        raise CaseError(
            f"{header.place if header else lines.label}: this is not a PSS/E RAW file, "
            "whose first line is like 0, 100.0, 33"
        )
    _skip_titles(lines)
    version = find_version(header, lines, warnings)
    threshold = _system_wide(lines, warnings) if version >= 34 else _ZERO_IMPEDANCE_THRESHOLD
    raw = RawFile(header, version, threshold, defaultdict(list))
    layout = layouts(version)
    waiting = list(layout)
    while waiting and (first := lines.peek()) is not None and not first.ends_file:
        name = _next_section(lines, first, waiting, version)
        if name == "substation":  # the last section, whose own parts each end with a 0
            raw.sections[name] = [] if first.ends_section else [(first,)]
            return raw
        raw.sections[name] = _entries(lines, name, layout[name], version)
        _warn_of_surplus(raw.sections[name], name, version, warnings)
        if lines.closed:
            raw.ends[name] = lines.position - 1
        else:
            raw.unclosed.append(name)
    raw.unclosed, raw.stop = raw.unclosed + waiting, lines.position
    _check_end(lines, waiting, warnings)
    return raw


def _skip_titles(lines: Lines) -> None:
    """Two lines of any text follow the header, unless an editor has removed them as empty."""
    for _ in range(2):
        if _BUS_RECORD.match(lines.take_text() or ""):
            lines.position -= 1


def _system_wide(lines: Lines, warnings: list[str]) -> float:
    """Pass the solver's settings, if there are any, and return the one that changes the grid."""
    threshold = _ZERO_IMPEDANCE_THRESHOLD
    while (text := lines.take_text()) is not None:
        if text and not _SYSTEM_WIDE.match(text):
            lines.position -= 1
            break
        if (setting := _THRESHOLD.search(text)) and (value := parse_number(setting[1])) is not None:
            threshold = value
        if _RATINGS_NOT_IN_MVA.match(text):
            warnings.append(
                f"{lines.label}, line {lines.position}: this rating of the switching devices is "
                "not in MVA, but is read as if it were"
            )
    if (record := lines.peek()) is not None and record.ends_section:
        lines.position = record.line
    return threshold


def _next_section(lines: Lines, first: Record, waiting: list[str], version: int) -> str:
    """Take the next section's name from ``waiting``.

    Other programs leave out sections that they do not know. The order decides, unless the
    comments before and after the records agree on a later section.
    """
    opening = _comment(lines.texts[lines.position - 1]).partition("BEGIN")[2]
    rest = (lines.texts[k] for k in range(first.line - 1, len(lines.texts)))
    closing = next(filter(None, map(_comment, rest)), "").partition("BEGIN")[0]
    named = _section_in(opening)
    if named is None or named != _section_in(closing) or named == waiting[0]:
        return waiting.pop(0)
    # The fixed shunts tell version 30 from the others, whose bus records differ.
    if named not in waiting or waiting[0] == "fixed shunt":
        raise first.error(
            f"the comments call this the {named} data, but version {version} has the "
            f"{waiting[0]} data here; is the version in the first line right?"
        )
    position = waiting.index(named)
    waiting[: position + 1] = [name for name in waiting[:position] if name not in _OFTEN_LEFT_OUT]
    return named


def _comment(text: str) -> str:
    """The letters of the comment on a line that closes a section."""
    match = _CLOSING_LINE.match(text)
    return re.sub("[^A-Z]", "", match[1].upper()) if match else ""


def _section_in(comment: str) -> str | None:
    return next((name for name, word in _KEYWORDS.items() if re.search(word, comment)), None)


def _entries(lines: Lines, name: str, layout: list[Columns], version: int) -> list[Entry]:
    entries: list[Entry] = []
    for first in lines.section(layout[0] if layout else columns("I"), name):
        following = layout[1:]
        if name == "transformer" and (first.text("K", "0").strip("-+0.") == ""):
            following = following[:-1]
        entry = [first]
        for k, line in enumerate(following):
            blank = "WINDV" in line and _lacks_lines(lines, len(following) - k)
            entry.append(lines.continuation(first, line, blank=blank))
        if name == "impedance correction" and version >= 34:
            entry += _further_points(lines)
        if name == "GNE device":
            _skip_device(lines)
        entries.append(tuple(entry))
    return entries


def _lacks_lines(lines: Lines, count: int) -> bool:
    """Whether an empty line comes next and stands for one of ``count`` windings.

    A winding has a default for every field, so it may be empty. But the empty line is only a gap
    if enough lines follow before the next transformer, which shows by its text in quotes.
    """
    if "".join(lines.texts[lines.position : lines.position + 1]).strip():
        return False
    return any(r.has_text or r.ends_section or r.ends_file for r in lines.ahead(count))


def _further_points(lines: Lines) -> list[Record]:
    """The lines that continue a table of triples. One that starts a table has a field more."""
    records = []
    while (record := lines.peek()) is not None and _continues_table(record):
        records.append(record)
        lines.position = record.line
    return records


def _continues_table(record: Record) -> bool:
    return len(record.fields) % 3 == 0 and (record.fields[:1] != ["0"] or not record.comment)


def _skip_device(lines: Lines) -> None:
    """A GNE device's further lines are lists of values, which may start with 0."""
    while (record := lines.peek()) is not None:
        if record.ends_file or record.fields == ["0"]:
            return
        lines.position = record.line


def _warn_of_surplus(entries: list[Entry], name: str, version: int, warnings: list[str]) -> None:
    """Fields past the last hint at a wrong version, a decimal comma or two lines run together."""
    for record in (record for entry in entries for record in entry):
        surplus = [field for field in record.fields[len(record.columns) :] if field.strip("' ")]
        if surplus and len(record.columns) > 1:
            warnings.append(
                f"{record.place}: this {name} record has more than the {len(record.columns)} "
                f"fields of version {version}; those from {quoted(surplus[0])} on are ignored"
            )
            return


def _check_end(lines: Lines, waiting: list[str], warnings: list[str]) -> None:
    while (record := lines.take({})) is not None and record.ends_section:
        pass
    if record is not None and not record.ends_file:
        warnings.append(f"{record.place}: what follows the last section is ignored")
    elif record is None and "switched shunt" in waiting:
        text = (
            f"{lines.label}, line {lines.position}: the file ends before the {waiting[0]} data, "
            "with no line Q; is it cut short?"
        )
        if "transformer" in waiting or "branch" in waiting:
            raise CaseError(text)
        warnings.append(text)
