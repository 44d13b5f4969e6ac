"""``profile_table``: the periods of a schedule from a pandapower net's own time series."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from eciopf.cases import CaseError, load_case
from eciopf.cases.extras import require
from eciopf.cases.formats.pandapower.entry import is_net
from eciopf.cases.loading import CaseLike

if TYPE_CHECKING:
    from pandas import DataFrame

    from eciopf.cases.formats.pandapower.profiles import When


def profile_table(net: CaseLike, when: When = "all") -> DataFrame:
    """Make a loads table of a pandapower net's profiles, for a schedule.

    Args:
        net: A net or its JSON file, with SimBench's ``profiles`` or with ``ConstControl``s.
        when: A day such as "2016-05-29", the first and the last day with a "/" between them, a
            ``range`` of steps from 0 or the same as "0:96", or "all".

    Returns:
        A row for each step, with columns such as ``pd:load 7`` and ``pmax:sgen 3``.

    Raises:
        CaseError: If there is no such net, it has no profiles, or they do not cover ``when``.
    """
    is_file = isinstance(net, str | os.PathLike) and os.fspath(net).lower().endswith(".json")
    if not (is_file or is_net(net)):
        raise CaseError(
            "only a pandapower net or its .json file has profiles; for a Network that was loaded "
            "from one, give profiles=profile_table(net, day)"
        )
    require("pandapower", package="pandapower", extra="pandapower", purpose="A net's profiles")
    from eciopf.cases.formats.pandapower.profiles import net_with_profiles, table_of_profiles

    if isinstance(net, str | os.PathLike):
        net = net_with_profiles(Path(net).expanduser())
    return table_of_profiles(net, load_case(net, purpose="opf"), when)
