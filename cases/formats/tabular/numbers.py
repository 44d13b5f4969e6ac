"""Numbers with a decimal point or comma, and with or without thousands separators."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cached_property

from eciopf.cases.errors import quoted

_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234: thousands, or a fraction?
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
# pandas writes whole numbers with gaps as 3.0, or 3,0 with a decimal comma, and NumPy as 3.0e+00.
_WHOLE = re.compile(r"\d{1,18}(?:[.,]0+)?|\d(?:[.,]\d{1,20})?[eE]\+?0?\d")
_BETWEEN = re.compile(r"[\s;&|]+|(?<![eE])\+|,(?!0+\b|\d+[eE])")
_GROUPED_WHOLE = re.compile(r"[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3}){0,4}")


def _plain(cell: str) -> str:
    return cell.strip().replace("−", "-")


def is_numeric(cell: str) -> bool:
    """Whether this is a number under some choice of marks."""
    text = _plain(cell)
    return bool(_NUMERIC.fullmatch(text) or _GROUPED.fullmatch(text))


class NumberFormat:
    """How one table writes numbers. Its ``cells`` are looked at only if a number is in doubt."""

    def __init__(self, cells: Iterable[str], separator: str) -> None:
        self._cells, self._separator = cells, separator
        self._has_guessed = False

    @property
    def doubts(self) -> list[str]:
        """About the numbers that have been read so far."""
        doubt = (
            "a number such as 1.234 is read with a decimal point, though files with semicolons "
            "often mean 1234 by it"
        )
        return [doubt] * self._has_guessed

    def read(self, cell: str) -> float:
        """The cell's value, or a ``ValueError`` that says why it has none."""
        text = _plain(cell)
        if unclear := _EITHER_WAY.fullmatch(text):
            mark = unclear[1]
            text = text.replace(mark, "." if self._is_decimal(mark, text) else "")
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        try:
            return float(text.replace(",", ".").replace("_", "?"))  # Python would take 1_0
        except ValueError:
            raise ValueError(f"{quoted(cell)} is not a number") from None

    def _is_decimal(self, mark: str, text: str) -> bool:
        decimal, grouping = self._marks
        if mark in decimal and mark not in grouping:
            return True
        if mark not in decimal and (mark in grouping or (mark == self._separator and decimal)):
            return False
        if not decimal and (mark == "." or self._separator == ";"):
            self._has_guessed |= mark == "." and self._separator == ";"
            return True
        raise ValueError(
            f"{quoted(text)} could be {text.replace(mark, '')} or {text.replace(mark, '.')}0; "
            "save the file with one decimal mark and no thousands separators"
        )

    @cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        """The decimal and the thousands marks of the cells that can be read in one way only."""
        decimal: set[str] = set()
        grouping: set[str] = set()
        for text in map(_plain, set(self._cells)):
            if _EITHER_WAY.fullmatch(text):
                continue
            if grouped := _GROUPED.fullmatch(text):
                grouping.add(grouped[1])
                text = text.replace(grouped[1], "")
            if _NUMERIC.fullmatch(text) and text.count(".") + text.count(",") == 1:
                decimal.add("." if "." in text else ",")
        return decimal, grouping


class WholeNumbers:
    """How one column writes the numbers of elements, alone or as lists such as ``8+9``."""

    def __init__(self, cells: Iterable[str], separator: str) -> None:
        self._cells, self._separator = cells, separator

    def read(self, cell: str, exists: Callable[[int], bool], single: bool) -> list[int] | None:
        """The cell's numbers, or None if it holds anything else.

        ``1,234`` may be one number or two, and ``1.000`` may be 1 or 1000. The reading counts
        whose numbers exist and that fits the rest of the column. Two raise a ``ValueError``.
        """
        text = cell.strip("[]()")
        if text.isdecimal() and len(text) < 19:
            return [int(text)]
        plain, grouped = _listed(text), _GROUPED_WHOLE.fullmatch(text)
        if not grouped or (grouped[1] == "." and self._separator in ("", ",")):
            return plain
        thousands = [int(text.replace(grouped[1], ""))]
        is_list = plain is not None and len(plain) > 1
        is_list = is_list and not (single or _pads(text) or grouped[1] not in ", ")
        other, grouping = self._marks
        # Whoever writes 1 as 1.000 writes no other number without its zeros.
        is_fraction = plain is not None and len(plain) == 1 and not self._has_bare_number
        if plain is None or not (is_list or is_fraction):
            return thousands
        if not exists(thousands[0]) or not other.isdisjoint((grouped[1], "")):
            return plain
        if not all(map(exists, plain)) or grouped[1] in grouping:
            return thousands
        either = "+".join(map(str, plain))
        raise ValueError(f"{quoted(cell)} could be {thousands[0]} or {either}; write one of these")

    @cached_property
    def _texts(self) -> set[str]:
        return set(self._cells)

    @cached_property
    def _has_bare_number(self) -> bool:
        return any(map(str.isdecimal, self._texts))

    @cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        """The marks that some cell shows to be no thousands separators, and those that are.

        A long number without any shows it of all, which is noted as the mark "".
        """
        other: set[str] = set()
        grouping: set[str] = set()
        for text in self._texts:
            if grouped := _GROUPED_WHOLE.fullmatch(text):
                if _pads(text) and (self._has_bare_number or not text.endswith("000")):
                    grouping.add(grouped[1])
            elif numbers := _listed(text):
                other.update(re.findall(r"\d([., ])\d", text), [""] * (max(numbers) > 999))
        return other - grouping, grouping


def _pads(text: str) -> bool:
    """Whether a later group of digits starts with 0, as no member of a list does."""
    return bool(re.search(r"\D0", text))


def _listed(text: str) -> list[int] | None:
    words = [word for word in _BETWEEN.split(text) if word]
    numbers = [Decimal(word.replace(",", ".")) for word in words if _WHOLE.fullmatch(word)]
    whole = [int(number) for number in numbers if number == int(number)]
    return whole if len(whole) == len(words) else None
