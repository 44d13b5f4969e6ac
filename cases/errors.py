"""The error that bad input raises."""

from __future__ import annotations

_MOST_SHOWN = 20
_LONGEST_QUOTE = 60


class CaseError(ValueError):
    """A case that cannot be read, used or written.

    ``problems`` lists every problem found, one line each; the message shows the first 20.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = [_one_line(problem) for problem in problems]

    def __str__(self) -> str:
        lines = self.problems[:_MOST_SHOWN]
        if len(self.problems) > _MOST_SHOWN:
            lines.append(f"... and {len(self.problems) - _MOST_SHOWN} more")
        return "\n".join(lines)


def quoted(text: object) -> str:
    """A piece of the user's input, short enough for a message."""
    text = str(text)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
