"""JSON and warnings, as every subcommand writes them."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from typing import Any

from eciopf.cases import CaseError
from eciopf.cases.files import atomic_write, check_writable


def add_json_argument(parser: Any) -> None:
    parser.add_argument("--json", metavar="FILE|-", help="write JSON; '-' is standard output")


def check_outputs(arguments: argparse.Namespace, inputs: Iterable[str | None], *flags: str) -> None:
    """Before any work: these flags' files can be written, and would destroy no input."""
    taken: dict[str, str] = {}
    for given in map(os.path.expanduser, filter(None, inputs)):
        # A case may be named without its extension.
        spellings = [given, *filter(os.path.isfile, (f"{given}.m", f"{given}.mat"))]
        taken |= dict.fromkeys(map(os.path.realpath, spellings), "an input")
    for flag in flags:
        path = getattr(arguments, flag)
        if path is None or (flag == "json" and path == "-"):
            continue
        check_writable(path)
        if owner := taken.get(os.path.realpath(path)):
            raise CaseError(f"--{flag} {path} would overwrite {owner}")
        taken[os.path.realpath(path)] = f"the file of --{flag}"


def messages(arguments: argparse.Namespace) -> AbstractContextManager[Any]:
    """With ``--json -``, whatever is printed within goes to standard error."""
    return redirect_stdout(sys.stderr) if arguments.json == "-" else nullcontext()


def show(text: str) -> None:
    """Print. If the reader, such as `head`, has seen enough, the files are still to be written."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def write_json(document: Any, path: str | None) -> None:
    if path is None:
        return
    text = json.dumps(document, allow_nan=False) + "\n"
    if path == "-":
        sys.stdout.write(text)
    else:
        with atomic_write(path) as temporary:
            temporary.write_text(text, encoding="utf-8")


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"eciopf: warning: {warning}", file=sys.stderr)
