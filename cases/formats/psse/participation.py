"""Participation factors from a PSS/E ``.inl`` file of inertia and governor data."""

from __future__ import annotations

import numpy as np

from eciopf.cases.errors import quoted
from eciopf.cases.files import PathLike
from eciopf.cases.formats.psse.elements import Elements
from eciopf.cases.formats.psse.lexer import Doubts, Lines, Record, columns, for_each
from eciopf.cases.network import Floats, Network

COLUMNS = columns("I ID H PMAX PMIN R D")
LARGEST_DROOP = 0.2
_LIMIT_ROUNDING = 1e-3  # p.u. of MBASE


def read_inl(path: PathLike, network: Network, warnings: list[str] | None = None) -> Floats:
    """The factor of each of the network's generators, which is 0 if the file does not list it.

    To PSS/E, R is a droop on MBASE, so that the factor is MBASE / R. The files of the Grid
    Optimization Competition give the factor itself, and show that by values too large for droops.
    A faulty record or an unknown unit raises ``CaseError``.
    """
    elements, gen, doubts = Elements(network), network.gen, Doubts()
    given, records = np.zeros(len(gen)), dict[int, Record]()

    def read(record: Record) -> None:
        bus, unit, value = record.integer("I"), record.text("ID", "1"), record.number("R")
        if not (rows := elements.generators(bus, unit)):
            raise record.error(f"the case has no unit {quoted(unit)} at bus {bus}")
        if value < 0:
            raise record.error(f"R is {value:g}, but must not be negative")
        if record.number("D", 0):
            doubts.add(record, "D is set, but damping is left out of the unit's share")
        for row in rows:
            if records.setdefault(row, record) is not record:
                raise record.error(f"unit {quoted(unit)} at bus {bus} is listed twice")
            given[row] = value
            _compare_limits(record, network, row, doubts)

    for_each(Lines(path, str(path)).section(COLUMNS, "governor"), read)
    are_droops = 0 < given.max(initial=0) <= LARGEST_DROOP
    if warnings is not None:
        warnings += doubts.texts()
        if are_droops:
            warnings.append(f"{path}: R is read as a droop, so each unit responds by MBASE / R")
        elif 0 < np.median(given[given > 0].tolist() or 0) <= LARGEST_DROOP:
            warnings.append(
                f"{path}: some R is above {LARGEST_DROOP}, so each is read as its unit's share, "
                "and not as a droop"
            )
    return np.divide(gen.mbase, given, out=given, where=given > 0) if are_droops else given


def _compare_limits(record: Record, network: Network, row: int, doubts: Doubts) -> None:
    gen = network.gen
    upper, lower = record.number("PMAX", np.inf), record.number("PMIN", -np.inf)
    if gen.status[row] > 0 and gen.mbase[row] > 0 and record.number("R") > 0:
        excess = max(gen.pmax[row] / gen.mbase[row] - upper, lower - gen.pmin[row] / gen.mbase[row])
        if excess > _LIMIT_ROUNDING:
            doubts.add(record, "PMAX or PMIN is tighter than the unit's limit, which holds")
