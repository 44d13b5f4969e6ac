"""An outage for every branch, or for every generator."""

from __future__ import annotations

import numpy as np

from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.network import Network
from eciopf.cases.network.elements import (
    flexible_loads,
    internal_branches,
    internal_buses,
    transformer_legs,
)
from eciopf.cases.network.topology import in_service


def branch_outages(network: Network) -> list[Outage]:
    """A transformer with several legs is one outage, which has the name of the first."""
    on = in_service(network).branch & ~internal_branches(network)
    rows = {row: (row,) for row in np.flatnonzero(on).tolist()}
    for legs in transformer_legs(network):
        if running := tuple(row for row in legs.tolist() if rows.pop(row, None)):
            rows[running[0]] = running
    return [Outage(f"branch_{row + 1}", branch=rows[row]) for row in sorted(rows)]


def generator_outages(network: Network) -> list[Outage]:
    """A dispatchable load is no generator, nor is the inner source of an equivalent."""
    is_inner = np.isin(network.gen.bus, network.bus.id[internal_buses(network)])
    rows = np.flatnonzero(in_service(network).gen & ~flexible_loads(network) & ~is_inner)
    return [Outage(f"gen_{row + 1}", gen=(row,)) for row in rows.tolist()]
