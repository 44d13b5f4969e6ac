"""What an output would destroy: a file of another kind, or what a user has added to a case."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.files import PathLike, check_writable, read_text, reporting
from eciopf.cases.formats.matfile.reader import read_variables
from eciopf.cases.formats.mfile.reader import read_m
from eciopf.cases.formats.sheets.csv_folders import holds_case, notes_in_folder, table_files
from eciopf.cases.formats.sheets.names import standard_name
from eciopf.cases.formats.sheets.workbooks import notes_in_workbook
from eciopf.cases.formats.structs import case_in_variables
from eciopf.cases.network.origin import Origin

OutputKind = Literal["JSON", "HTML"]

_SAMPLE_BYTES = 2**16
_SUFFIXES = {"JSON": (".json",), "HTML": (".html", ".htm")}
_STARTS = {
    "JSON": re.compile(r'\s*(?:\[\s*)?\{\s*["}]'),
    "HTML": re.compile(r"\s*<(?:!doctype html|html)", re.IGNORECASE),
}
# What marks a pandapower net, a MATPOWER case as text or JSON, and the manifest of a batch.
_CASE_MARKS = re.compile(
    r'"_class":\s*"pandapowerNet"|"(?:baseMVA|per_unit|caseid)"\s*:|\bmpc\.bus\s*=|"model_sums":'
)
_M_TEXT = re.compile(r"'[^'\n]*'")
_M_HEADINGS = re.compile(r"^%(?:\t[A-Z][A-Z_\d]*)+\r?$", re.MULTILINE)
_M_COMMENT = re.compile(r"[%#].*")
# All that our writer puts in a .m file, once its texts and headings are taken out.
_M_DATA = re.compile(
    r"(?:[\s\d.,;+\-\[\]{})]+|(?<=\d)[eE]|Inf|NaN|(?:zeros|char|struct|sparse)\("
    r"|mpc[\w.]+ *=|function mpc = \w+)*+"
)


def check_output(path: PathLike, kind: OutputKind) -> None:
    """Raise a ``CaseError`` unless ``path`` is writable, and is new or of this kind already."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    with reporting(path, "write"):
        is_table = target.suffix.lower() == ".csv" and standard_name(target.stem)
        if is_table and target.parent.is_dir() and holds_case(target.parent):
            raise CaseError(f"cannot write {path}: that would overwrite a table of a case")
        if not has_content(path):
            return
        with open(path, "rb") as file:
            start = file.read(_SAMPLE_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
    if target.suffix.lower() not in _SUFFIXES[kind] and not _STARTS[kind].match(start):
        what = f"a file that is not {kind}"
    elif _CASE_MARKS.search(start) and not _STARTS["HTML"].match(start):
        what = "a case or a study's own data"
    else:
        return
    raise CaseError(f"cannot write {path}: that would overwrite {what}; choose another name")


def check_inputs_kept(outputs: Mapping[str, PathLike], inputs: Iterable[PathLike]) -> None:
    """Raise a ``CaseError`` if an output would replace one of those ``inputs`` that are files.

    ``outputs`` are keyed by what the message calls them. A folder stands for a case's tables in it.
    """
    files = list(filter(os.path.isfile, map(os.path.expanduser, inputs)))
    for name, output in outputs.items():
        path = Path(os.path.expanduser(output))
        with reporting(output, "write"):
            replaced = table_files(path) if files and os.path.isdir(path) else [path]
            for old in filter(os.path.isfile, replaced):
                if any(os.path.samefile(old, file) for file in files):
                    raise CaseError(f"{name} {output} would overwrite an input")


def has_content(path: PathLike) -> bool:
    """Whether this is a file with something to lose. Devices and pipes have nothing."""
    return os.path.isfile(path) and os.path.getsize(path) > 0


def additions(path: PathLike, suffix: str) -> list[str]:
    """What the case at ``path`` holds besides data, such as "comments", which saving would drop.

    Raises:
        CaseError: There is a file at ``path``, and it is not a case in the format of ``suffix``.
    """
    if os.path.isdir(path):
        return notes_in_folder(Path(path))
    if not has_content(path):
        return []
    find = {".m": _additions_to_m, ".mat": _additions_to_mat, ".xlsx": notes_in_workbook}[suffix]
    try:
        return find(Path(path))
    except CaseError as error:
        raise CaseError(
            f"cannot write {path}: that would overwrite a file which is not a case "
            f"({error.problems[0]}); choose another name"
        ) from None


def _additions_to_m(path: Path) -> list[str]:
    code = _M_TEXT.sub("", _M_HEADINGS.sub("", read_text(path)[0]))
    code, comments = _M_COMMENT.subn("", code)
    computes = not _M_DATA.fullmatch(code)
    if computes or "mpc.bus" not in code:
        case_in_variables({"case": read_m(path, Origin(str(path)))}, str(path))
    return ["comments"] * bool(comments) + ["statements"] * computes


def _additions_to_mat(path: Path) -> list[str]:
    variables = read_variables(path)
    holder, struct = case_in_variables(variables, str(path))
    kept = [holder] if holder else struct
    return [f"the variable {quoted(name)}" for name in variables if name not in kept]
