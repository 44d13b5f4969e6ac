"""The lines and words of PSS/E's ``.con`` and ``.sub`` files."""

from __future__ import annotations

import re

from eciopf.cases.errors import CaseError

_LONGEST_LINE = 1000
_COMMENT = re.compile(r"COM\b|@!|[/#!]", re.IGNORECASE)
# A slash outside quotes starts a comment, unless it stands within a word such as a name.
_WORD = re.compile(r"""'[^']*'|"[^"]*"|/.*|[^\s,'"]+""")


def words_of(line: str) -> list[str]:
    if _COMMENT.match(line.lstrip()):
        return []
    if len(line := line.strip()) > _LONGEST_LINE:
        raise CaseError(f"the line is longer than the limit of {_LONGEST_LINE} characters")
    return [word for word in _WORD.findall(line) if not word.startswith("/")]


def unquoted(text: str) -> str:
    return text.strip("'\" ")
