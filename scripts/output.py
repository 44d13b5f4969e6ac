"""Files and warnings, as every subcommand writes them."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from eciopf.cases import CaseError, Network
from eciopf.cases.files import PathLike, atomic_write, check_writable, reporting

# What checks and writes files is imported where it is used, as most runs write none.
if TYPE_CHECKING:
    from eciopf.cases.overwriting import OutputKind

CASE_FORMATS = ".m, .mat, .raw, .xlsx or a CSV folder"
_KINDS: dict[str, OutputKind] = {"json": "JSON", "report": "HTML"}
# The comment on the archive of a workbook of results. Saving it in another program drops it.
RESULTS_MARK = b"eciopf results"


def add_json_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--json", metavar="FILE|-", help="write JSON; '-' is standard output")


def add_xlsx_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--xlsx", metavar="FILE.xlsx", help="write a workbook of the results")


def add_out_arguments(parser: argparse._ActionsContainer) -> None:
    """``--out`` for a solved case, and ``--overwrite``."""
    parser.add_argument("--out", metavar="CASE_FILE", help=f"write the solved case: {CASE_FORMATS}")
    add_overwrite_argument(parser)


def add_overwrite_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="write the case even over a file with your own comments or sheets",
    )


def check_outputs(arguments: argparse.Namespace, inputs: Iterable[str | None], *flags: str) -> None:
    """Before any work, refuse an output that cannot be written or would destroy a user's file.

    ``flags`` are among "json", "report", "xlsx" and "out". Any other argument that names a file
    counts as an input too. Only "out" may replace an input, and only the case.
    """
    paths = {f"--{flag}": getattr(arguments, flag) for flag in flags}
    if paths := {flag: path for flag, path in paths.items() if path not in (None, "-")}:
        from eciopf.cases.overwriting import check_inputs_kept

        apart = (*flags, "case", "command")
        others = [value for name, value in vars(arguments).items() if name not in apart]
        check_inputs_kept(paths, [value for value in others if isinstance(value, str)])
    taken: dict[str, str] = {}
    for given in map(os.path.expanduser, filter(None, inputs)):
        # A case may be named without its extension.
        spellings = [given, *filter(os.path.isfile, (f"{given}.m", f"{given}.mat"))]
        taken |= dict.fromkeys(map(os.path.realpath, spellings), "an input")
    folder = None
    if "out" in flags and arguments.out is not None:
        _check_case_output(arguments)
        folder = os.path.realpath(arguments.out)
        taken.setdefault(folder, "the file of --out")
    for flag in (flag for flag in flags if flag != "out"):
        path = getattr(arguments, flag)
        if path is None or (flag == "json" and path == "-"):
            continue
        target = os.path.realpath(path) if "\0" not in path else path
        if owner := taken.get(target):
            raise CaseError(f"--{flag} {path} would overwrite {owner}")
        if os.path.dirname(target) == folder and Path(target).suffix.lower() == ".csv":
            raise CaseError(f"--{flag} {path} would be taken for a table of the case of --out")
        from eciopf.cases.overwriting import check_output

        if flag == "xlsx":
            check_workbook_path(path)
        else:
            check_output(path, _KINDS[flag])
        taken[target] = f"the file of --{flag}"


def check_workbook_path(path: PathLike) -> None:
    """Raise unless a workbook can be written here, and would replace only unedited results."""
    from eciopf.cases.formats.tabular.sources import require_openpyxl
    from eciopf.cases.overwriting import has_content

    if Path(path).suffix.lower() != ".xlsx":
        raise CaseError(f"cannot write {path}: the name of a workbook must end in .xlsx")
    require_openpyxl()
    check_writable(path)
    if has_content(path):
        with reporting(path, "write"), open(path, "rb") as file:
            file.seek(max(os.path.getsize(path) - len(RESULTS_MARK), 0))
            is_ours = file.read() == RESULTS_MARK
        if not is_ours:
            raise CaseError(
                f"cannot write {path}: that would overwrite a file which is not a workbook of "
                "results, or one that has been edited; choose another name, or delete it"
            )


def _check_case_output(arguments: argparse.Namespace) -> None:
    from eciopf.cases.saving import check_case_path

    if dropped := check_case_path(arguments.out, overwrite=arguments.overwrite):
        raise CaseError(
            f"writing {arguments.out} would drop what it holds besides the case: {dropped}; "
            "choose another name, or add --overwrite"
        )


def write_case(network: Network | None, arguments: argparse.Namespace) -> None:
    """Write the case of ``--out``. None stands for a solve that failed."""
    if network is not None:
        from eciopf.cases.saving import save_case

        save_case(network, arguments.out, overwrite=arguments.overwrite)
    else:
        warn([f"{arguments.out} is not written, because there is no solution"])


def messages(arguments: argparse.Namespace) -> AbstractContextManager[object]:
    """With ``--json -``, whatever is printed within goes to standard error."""
    return redirect_stdout(sys.stderr) if arguments.json == "-" else nullcontext()


def show(text: str) -> None:
    """Print. If the reader, such as `head`, has seen enough, the files are still to be written."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def write_json(document: object, path: str | None) -> None:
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
