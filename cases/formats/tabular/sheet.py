"""A whole table in memory, for a reader that finds the columns by rules of its own."""

from __future__ import annotations

from collections.abc import Sequence

from eciopf.cases.errors import CaseError
from eciopf.cases.files import PathLike
from eciopf.cases.formats.tabular.cells import Cell
from eciopf.cases.formats.tabular.numbers import NumberFormat, is_numeric
from eciopf.cases.formats.tabular.sources import Source, check_size, sources

_SAMPLE_ROWS = 100


class Sheet:
    """The rows of a source. A cell is a float if the source held it as a number."""

    def __init__(self, source: Source) -> None:
        check_size(source)
        self.label, self.separator = source.label, source.separator
        self.guessed_encoding = source.guessed_encoding
        self.rows = rows = list(source.rows())
        if not source.separator:
            for row in rows:
                row.cells[:] = [c if isinstance(c, str | float) else float(c) for c in row.cells]
        texts = (cell for row in rows for cell in row.cells if isinstance(cell, str))
        self._format = NumberFormat(texts, source.separator)

    def number(self, cell: Cell) -> float:
        """A cell's value, by the sheet's own decimal mark; else a ``ValueError`` that says why."""
        return self._format.read(cell) if isinstance(cell, str) else cell

    @property
    def warnings(self) -> list[str]:
        """The doubts about the numbers that have been read so far."""
        return [f"{self.label}: {doubt}" for doubt in self._format.doubts]


def read_delimited(path: PathLike) -> Sheet:
    """Read a CSV file, whatever its encoding, line ends and separator."""
    return Sheet(likeliest_split(sources(path, "")))


def likeliest_split(texts: Sequence[Source]) -> Source:
    """The separator that yields the most numbers, and then the most rows of several cells."""

    def score(text: Source) -> tuple[int, int, bool]:
        # A comma loses a tie, since it may also be a decimal mark.
        return *_numbers_and_rows(text), text.separator != ","

    return max(texts, key=score)


def _numbers_and_rows(text: Source) -> tuple[int, int]:
    try:
        rows = [list(map(str, row.cells)) for row in text.head(_SAMPLE_ROWS)]
    except CaseError:
        return -1, 0
    split = [row for row in rows if len(row) > 1]
    # A header of one word over rows such as 1,05 is one column with decimal commas.
    has_lone_header = text.separator == "," and split and len(rows[0]) == 1
    if has_lone_header and all(len(row) == 2 and is_numeric(",".join(row)) for row in split):
        return -1, 0
    return sum(is_numeric(cell) for row in split for cell in row), len(split)
