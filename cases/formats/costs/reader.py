"""Give a network the costs that a file holds."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from eciopf.cases.errors import CaseError
from eciopf.cases.formats.costs.curves import UnitCosts
from eciopf.cases.formats.costs.rop import read_rop
from eciopf.cases.formats.costs.table import find_sheet, read_cost_table
from eciopf.cases.formats.tabular import TableLike
from eciopf.cases.network import Network
from eciopf.cases.network.origin import Origin
from eciopf.cases.network.validation import Purpose, validate


def with_costs(network: Network, source: TableLike, purpose: Purpose) -> Network:
    """A copy of the network whose ``gencost`` is read from a ``.rop`` file or a table.

    Raises:
        CaseError: The costs cannot be read, do not match the generators, or are not valid.
    """
    label = "the costs table"
    if isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        if not label or "\x00" in label:
            raise CaseError(f"{label!r} is not the name of a file of costs")
        source = Path(os.path.expanduser(label))
    priced, origin = network.copy(), Origin(network.name, files={"gencost": label})
    costs = UnitCosts(priced, Origin(label, lines=origin.lines))
    with np.errstate(all="ignore"):  # validation names the values that are not finite
        if isinstance(source, Path) and source.suffix.lower() == ".rop":
            read_rop(source, costs)
        else:
            sheet = find_sheet(source)
            origin.line_word = costs.origin.line_word = "line" if sheet.separator else "row"
            read_cost_table(sheet, costs)
            costs.origin.warnings += sheet.warnings
    priced.gencost = costs.table()
    priced.warnings += costs.origin.warnings
    validate(priced, origin, purpose)
    return priced
