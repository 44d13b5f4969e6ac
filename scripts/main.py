"""The ``eciopf`` command. Only the chosen subcommand is imported, so the help is instant."""

from __future__ import annotations

import argparse
import gc
import importlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from eciopf.scripts.exit_codes import BAD_INPUT, NOT_SOLVED, SOLVED
from eciopf.scripts.startup import prepare_process

# Each names a module with add_arguments(parser) and run(arguments) -> exit code.
_COMMANDS = {
    "solve": "solve an optimal power flow",
    "compare": "cross-check PCIPA against IPOPT",
    "pf": "solve a power flow",
    "secure": "find the cheapest dispatch that survives every listed outage",
    "schedule": "plan several periods, with ramps, storage and unit commitment",
    "batch": "solve many scenarios in parallel, or make a data set",
    "bench": "benchmark against published objectives and other solvers",
    "paper": "repeat the experiments of Lin, Huang and Zhan",
    "convert": "write a case in another format",
    "cases": "list the cases that can be loaded by name",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # argparse takes -10 for a value, but -10:30 and -1e3 for flags. None of ours looks so.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"eciopf: error: {message} (see '{self.prog} --help')\n")


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="eciopf",
        description="AC optimal power flow.",
        epilog="Exit code 0: solved and verified. 1: not solved. 2: bad input or usage.",
    )
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"eciopf.scripts.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _input_errors() -> tuple[type[Exception], ...]:
    from eciopf.cases import CaseError
    from eciopf.cases.extras import MissingExtra
    from eciopf.solvers import ModelError, OptionError, SolverUnavailable

    return CaseError, MissingExtra, ModelError, OptionError, SolverUnavailable


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"eciopf: warning: {message}", file=sys.stderr)


def _run(argv: Sequence[str]) -> int:
    parser = _parser(next(iter(argv), None))
    arguments = parser.parse_args(argv)
    if arguments.version:
        from importlib import metadata

        print(f"eciopf {metadata.version('eciopf')}")
        return SOLVED
    if arguments.command is None:
        parser.error(f"name a command: {', '.join(_COMMANDS)}")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code = arguments.run(arguments)
    except _input_errors() as error:
        for line in str(error).splitlines():
            print(f"eciopf: error: {line}", file=sys.stderr)
        return BAD_INPUT
    sys.stdout.flush()
    return code


def main(argv: Sequence[str] | None = None) -> int:
    try:
        if argv is None:
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(errors="replace")
            if sys.argv[1:] and sys.argv[1] in _COMMANDS:
                prepare_process(sys.argv[1])
        return _run(sys.argv[1:] if argv is None else argv)
    except KeyboardInterrupt:
        print("eciopf: interrupted", file=sys.stderr)
        return NOT_SOLVED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return NOT_SOLVED
    finally:
        if argv is None:
            gc.freeze()  # the process is about to end: do not take large models apart first
