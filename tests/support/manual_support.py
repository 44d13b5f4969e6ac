"""Run the fenced blocks of a page, and compare what they print with what the page shows."""

import contextlib
import io
import math
import re
import shlex
from pathlib import Path
from typing import NamedTuple

from eciopf.scripts.exit_codes import BAD_INPUT
from eciopf.scripts.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
# A page may wrap a long value of a summary, such as the status, and indent its rest under it.
WRAPPED = re.compile(r"\n {13}(?=\S)")
# These belong to one run: its iterations, its time, and errors near the machine's precision.
INCIDENTAL = re.compile(
    r"\d+ iterations|[\d.]+ s\b|\d+ +[\d.]+(?=(?: +\S+e[-+]\d+)+$)|-?[\d.]+e[-+]\d+|\b0(?= p\.u\.)"
)


class Block(NamedTuple):
    language: str
    title: str
    text: str


def blocks(page):
    return [Block(*match) for match in FENCE.findall(page.read_text(encoding="utf-8"))]


def printed_by(block, names):
    """Run a block of Python, or the command on the first line of a console block."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if block.language == "python":
            exec(block.text, names)
        else:
            prompt, program, *arguments = shlex.split(block.text.splitlines()[0])
            assert (prompt, program) == ("$", "eciopf")
            assert main(arguments) != BAD_INPUT
    return printed.getvalue()


def same_line(shown, printed):
    """The same words, and the same numbers to 0.1% or to one unit of the last digit."""
    lines = [INCIDENTAL.sub("", line) for line in (shown, printed)]
    words, other_words = (NUMBER.sub(" ", line).split() for line in lines)
    numbers, other_numbers = map(NUMBER.findall, lines)

    def close(a, b):
        decimals = len(a.partition(".")[2])
        slack = 1.5 * 10**-decimals if decimals else 0
        return math.isclose(float(a), float(b), rel_tol=1e-3, abs_tol=slack)

    return (
        words == other_words
        and len(numbers) == len(other_numbers)
        and all(map(close, numbers, other_numbers))
    )


def missing_line(shown, printed):
    """The first line of the page that was not printed in its turn, or None."""
    remaining = iter(printed.splitlines())
    for line in WRAPPED.sub(" ", shown).splitlines():
        if line.strip() not in ("", "...") and not any(same_line(line, x) for x in remaining):
            return line
    return None
