"""``profile_table``: the periods of a schedule from a pandapower net's own time series."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from eciopf.cases import CaseError, Network, load_case
from eciopf.cases.extras import require
from eciopf.cases.formats.pandapower.entry import is_net
from eciopf.cases.loading import CaseLike
from eciopf.cases.network.labels import labels
from eciopf.models.studies.schedule.periods import NO_LIMIT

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


def without_remarks_on_limits(network: Network, profiles: DataFrame) -> Network:
    """The case without its warning of sgens that have no limits, if the profiles give them some."""
    gen, sources = network.gen, labels(network, "gen").get("source", [])
    is_unlimited = (gen.pmax >= NO_LIMIT) | (gen.pmin <= -NO_LIMIT)
    sgens = (name for k, name in enumerate(sources) if is_unlimited[k] and name.startswith("sgen"))
    if not all(f"pmax:{name}" in profiles for name in sgens):
        return network
    kept = [w for w in network.warnings if not (w.startswith("sgen") and "or max_p_mw" in w)]
    return replace(network, warnings=kept)
