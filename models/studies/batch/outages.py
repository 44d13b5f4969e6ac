"""The outages that a batch lists or draws."""

from __future__ import annotations

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.formats.outages.reader import read_outages
from eciopf.cases.network.elements import internal_buses
from eciopf.cases.network.factors import bridges
from eciopf.cases.network.topology import in_service, topology
from eciopf.models.studies.changes import Changes


class Outages:
    """The case's branches, its units or both, each lost alone.

    ``columns`` are those that name an outage in the summary.
    """

    def __init__(self, network: Network, branches: bool, units: bool) -> None:
        self._network = network
        if branches and not in_service(network).branch.any():
            raise CaseError(f"{network.name} has no branch in service to take out")
        self.listed = read_outages("branches", network)[0] if branches else []
        self.listed += read_outages("generators", network)[0] if units else []
        self.columns = ("branch", "from", "to") * branches + ("gen",) * units

    def connected(self) -> list[Outage]:
        """Those that cut no bus off."""
        is_bridge = bridges(topology(self._network))
        return [
            outage
            for outage in self.listed
            if not (
                cut_off(self._network, outage.branch)
                if len(outage.branch) > 1
                else is_bridge[list(outage.branch)].any()
            )
        ]

    def changes(self, outage: Outage | None) -> Changes:
        if outage is None or not outage.gen:
            return Changes(branches_out=outage.branch if outage else ())
        status = np.full(len(self._network.gen), np.nan)
        status[list(outage.gen)] = 0
        return Changes(status=status)

    def details(self, outage: Outage | None) -> list[int | None]:
        """The cells under ``columns``. A transformer of several branches goes by its first."""
        branch, cells = self._network.branch, {}
        for row in outage.branch[:1] if outage else ():
            cells = {
                "branch": row + 1,
                "from": int(branch.from_bus[row]),
                "to": int(branch.to_bus[row]),
            }
        for row in outage.gen[:1] if outage else ():
            cells = {"gen": row + 1}
        return list(map(cells.get, self.columns))


def cut_off(network: Network, branches: tuple[int, ...]) -> list[int]:
    """The buses that the loss of these branch rows parts from the largest side."""
    topo = topology(Changes(branches_out=branches).applied_to(network))
    ends = [end[row] for row in branches for end in (topo.to_bus, topo.from_bus)]
    is_real = ~internal_buses(network)
    islands = dict.fromkeys(topo.island[ends].tolist())
    sides = [network.bus.id[is_real & (topo.island == island)].tolist() for island in islands]
    return [bus for side in sorted(sides, key=len)[:-1] for bus in side]
