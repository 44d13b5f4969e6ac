"""``load_case``: from a name, a path or a dictionary to a valid ``Network``.

Each format is imported when it is first read, so that a command starts sooner.
"""

from __future__ import annotations

import dataclasses
import difflib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from eciopf.cases.catalog import find_case, unknown_name_advice
from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.files import PathLike, reporting
from eciopf.cases.formats.pandapower.entry import is_net, read_net
from eciopf.cases.formats.structs import network_from_struct
from eciopf.cases.network import Network
from eciopf.cases.network.origin import Origin
from eciopf.cases.network.validation import Purpose, validate

if TYPE_CHECKING:
    from eciopf.cases.formats.tabular import TableLike

# Whatever ``load_case`` takes, and with it every function that takes a case.
CaseLike: TypeAlias = PathLike | Mapping[str, Any] | Network

_FORMATS = "use .m, .mat, .raw, .xlsx, pandapower's .json or a folder of CSV files"
_ADVICE = {
    ".py": "import it and pass the ppc dictionary to load_case",
    ".p": "a pickle can run code: load it with pandapower, and pass the net or save it as .json",
    ".sav": "save it from PSS/E as a .raw file",
    ".rawx": "save it from PSS/E as a .raw file",
    ".rop": "it holds costs: give it as --costs, beside its .raw file",
    ".xls": "save it as .xlsx",
    ".ods": "save it as .xlsx",
}


def load_case(
    source: CaseLike, *, costs: TableLike | None = None, purpose: Purpose = "all"
) -> Network:
    """Read and validate a case.

    Args:
        source: A name from ``available_cases()``; the path of a ``.m``, ``.mat``, ``.raw`` or
            ``.xlsx`` file or of a folder of CSV files; a pandapower net or its ``.json``
            file; a ``ppc`` dictionary; or a ``Network``, which is checked and returned.
        costs: The generators' costs, as a PSS/E ``.rop`` file or a table: a CSV file, a workbook
            or a DataFrame. They replace the case's own, in a copy if ``source`` is a ``Network``.
        purpose: Which values must be valid: those that an ``"opf"``, a ``"power_flow"`` or a
            power flow with ``"q_limits"`` uses, only those that ``"storage"`` needs, or ``"all"``.
            A pandapower net is read as ``runopp`` reads it for ``"opf"``, and else as ``runpp``.

    Returns:
        The network. Its ``warnings`` name what was left out or is doubtful.

    Raises:
        CaseError: The case or its costs cannot be read or are not valid. It lists every problem.
        TypeError: ``source`` is none of the above.
    """
    if isinstance(source, Network):
        network = source
        if costs is not None:
            network = dataclasses.replace(source, gencost=None)
        validate(network, purpose=purpose)
    else:
        struct, name, origin = _read(source, purpose, own_costs=costs is None)
        if costs is not None:  # faults in the costs that are replaced do not matter
            struct = {**struct, "gencost": None}
        network = network_from_struct(struct, name, origin, purpose)
    if costs is None:
        return network
    from eciopf.cases.formats.costs.reader import with_costs

    return with_costs(network, costs, purpose)


def pandapower_keys(case: CaseLike) -> dict[str, dict[int, int]]:
    """Find a pandapower net's elements in the model and in the result tables.

    Args:
        case: A net, its JSON file, or a ``Network`` that was loaded from either.

    Returns:
        By table and pandapower index, as in ``keys["line"][12]``, the bus number or the row from 1
        of the generator, branch or DC line. docs/pandapower.md lists the tables.

    Raises:
        CaseError: The case is not valid, or did not come from pandapower.
    """
    from eciopf.cases.formats.pandapower.keys import element_keys

    return element_keys(load_case(case, purpose="storage" if isinstance(case, Network) else "opf"))


def _read(
    source: PathLike | Mapping[str, object], purpose: Purpose, own_costs: bool
) -> tuple[Mapping[str, object], str, Origin]:
    """The source's struct, the case's name, and where its values came from."""
    if isinstance(source, Mapping) and is_net(source):
        title = source.get("name")
        origin = Origin(title.strip() if isinstance(title, str) and title.strip() else "net")
        return read_net(source, origin, purpose, own_costs), origin.label, origin
    if isinstance(source, Mapping):
        return source, "ppc", Origin("ppc")
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "a case is a name, a path, a pandapower net, a ppc dictionary or a Network, "
            f"not {type(source).__name__}"
        )
    with reporting(source, "read"):
        path, label = _locate(os.fspath(source))
        suffix = ".csv" if path.is_dir() else path.suffix.lower()
    reader = _reader(suffix)
    origin = Origin(label)
    if suffix == ".json":
        return read_net(path, origin, purpose, own_costs), path.stem, origin
    if reader is None:
        advice = _ADVICE.get(suffix, _FORMATS)
        raise CaseError(f"{label}: {quoted(path.suffix)} is not a case format; {advice}")
    folder = path if path.is_dir() else path.parent
    name = folder.resolve().name if suffix == ".csv" else path.stem
    return reader(path, origin), name, origin


def _reader(suffix: str) -> Callable[[Path, Origin], Mapping[str, object]] | None:
    if suffix in (".m", ".txt", ""):  # mail and browsers make a .txt of a .m file
        from eciopf.cases.formats.mfile.reader import read_m

        return read_m
    if suffix == ".mat":
        from eciopf.cases.formats.matfile.reader import read_mat

        return read_mat
    if suffix == ".raw":
        from eciopf.cases.formats.psse.reader import read_raw

        return read_raw
    if suffix in (".xlsx", ".xlsm"):
        from eciopf.cases.formats.sheets.workbooks import read_workbook

        return read_workbook
    if suffix == ".csv":
        from eciopf.cases.formats.sheets.csv_folders import read_folder

        return read_folder
    return None


def _is_case(path: Path) -> bool:
    if not path.is_dir():
        return path.exists()
    from eciopf.cases.formats.sheets.csv_folders import holds_case

    return holds_case(path)


def _locate(text: str) -> tuple[Path, str]:
    """The path to read and what to call it. A user's file comes before a case of the same name."""
    if not text or "\x00" in text:
        raise CaseError(f"{text!r} is not the name of a file or a case")
    path = Path(os.path.expanduser(text))
    if _is_case(path):
        return path, text
    for suffix in (".m", ".mat"):  # as in MATPOWER, the extension may be left out
        if os.path.isfile(f"{path}{suffix}"):
            return Path(f"{path}{suffix}"), f"{path}{suffix}"
    if known := find_case(text):
        return known, known.name
    if path.is_dir():
        return path, text
    if path.name == text and path.suffix.lower() in ("", ".m"):
        raise CaseError(f"{text}: no such file or case; {unknown_name_advice(path.stem)}")
    siblings = os.listdir(path.parent) if path.parent.is_dir() else []
    close = difflib.get_close_matches(path.name, siblings, n=1, cutoff=0.8)
    raise CaseError(f"{text}: no such file" + "".join(f"; did you mean {name}?" for name in close))
