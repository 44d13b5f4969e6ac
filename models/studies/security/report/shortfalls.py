"""The load that the parts of a split network cannot serve, even with all their units at Pmax."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from eciopf.cases.formats.outages.outage import Outage, take_out
from eciopf.cases.network.topology import in_service
from eciopf.models.studies.security.analysis.dispatch import Dispatch
from eciopf.models.studies.security.analysis.violations import Violation


def shortfalls(dispatch: Dispatch, outage: Outage) -> list[Violation]:
    """No dispatch can change them, so they count nothing in MVA."""
    network, topo = take_out(dispatch.network, outage), dispatch.topo
    on, size = in_service(network), len(network.bus)
    ends = topo.from_bus[on.branch], topo.to_bus[on.branch]
    links = sparse.csr_array((np.ones(len(ends[0])), ends), (size, size))
    _, first, part = np.unique(connected_components(links, directed=False)[1], True, True)
    capacity = np.bincount(topo.gen_bus[on.gen], network.gen.pmax[on.gen], size).astype(float)
    # What a DC line can deliver depends on its other end, so a part that has one is not judged.
    capacity[topo.dc_from[on.dcline]] = capacity[topo.dc_to[on.dcline]] = np.inf
    missing = np.bincount(part, np.where(on.bus, network.bus.pd - capacity, 0.0))
    return [
        Violation(
            "p_balance", "bus", bus, f"the island of bus {bus} falls short", mw, "MW", mw, 0.0, 0.0
        )
        for bus, mw in zip(network.bus.id[first].tolist(), missing.tolist(), strict=True)
        if mw > 0
    ]
