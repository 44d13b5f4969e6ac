"""Where a case's values came from, so that a message can point at them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass
class Origin:
    """The source's name, and for each field that has them, its own file and its rows' lines."""

    label: str
    files: dict[str, str] = field(default_factory=dict)
    lines: dict[str, Sequence[int]] = field(default_factory=dict)
    elements: dict[str, Sequence[str]] = field(default_factory=dict)  # for a source without lines
    line_word: str = "line"
    guessed_encoding: bool = False
    warnings: list[str] = field(default_factory=list)  # what the reader left out
    raw_source: bytes | None = None

    def where(self, name: str, row: int | None = None) -> str:
        """Such as ``case9.m, line 31``, for a 0-based row of the field ``name``."""
        label = self.files.get(name, self.label)
        if row is not None and row < len(self.elements.get(name, ())):
            return f"{label}, {self.elements[name][row]}"
        lines = self.lines.get(name, ())
        index = row or 0
        return f"{label}, {self.line_word} {lines[index]}" if index < len(lines) else label
