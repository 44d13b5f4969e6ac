"""What a point of the cone relaxation says of the AC network, from the network data alone."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from eciopf.cases.network import Floats, Network
from eciopf.cases.network.admittance import Complexes, end_shunts, ideal, turns_ratios
from eciopf.cases.network.topology import Topology
from eciopf.models.verification import Flows


class SeriesFlows:
    """The power that enters and leaves each branch's series impedance, and the w at its ends."""

    def __init__(self, network: Network, topo: Topology, vm: Floats, flows: Flows) -> None:
        branch, column = network.branch, network.branch.optional
        self.turns = turns_ratios(network, np.arange(len(branch)))
        self.z = np.where(ideal(network), 0, branch.r + 1j * branch.x)
        self.w_from, self.w_to = (vm[topo.from_bus] / abs(self.turns)) ** 2, vm[topo.to_bus] ** 2
        at_from, behind_tap, at_to = np.conj(end_shunts(network))
        self.sent = flows[0] - at_from * vm[topo.from_bus] ** 2 - behind_tap * self.w_from
        self.received = at_to * self.w_to - flows[1]
        more = column("r_asym") + 1j * column("x_asym")
        self.received *= np.conj(1 + more / np.where(more == 0, 1, self.z))

    def voltage_products(self) -> Complexes:
        """W = Vfrom·Vto*."""
        return self.turns * (self.w_from - self.z.conj() * self.sent)

    def residuals(self) -> Floats:
        """The loss is z·ℓ with ℓ ≥ |S|²/w, and the voltage drops by the mean of the two flows."""
        loss = (self.sent - self.received) * np.exp(-1j * np.angle(self.z))
        lacking = abs(self.z) * abs(self.sent) ** 2 / self.w_from - loss.real
        drop = self.w_from - self.w_to - (self.z.conj() * (self.sent + self.received)).real
        return np.max([abs(drop), abs(loss.imag), np.where(self.z, lacking, abs(lacking))], axis=0)


def angles_along_tree(network: Network, topo: Topology, across: Floats) -> Floats:
    """The angles that follow from those across the branches, out from each island's reference."""
    rows, count = np.flatnonzero(topo.branch_on), len(topo.bus_on)
    roots = topo.references[np.unique(topo.island[topo.references], return_index=True)[1]]
    tails = np.concatenate([topo.from_bus[rows], topo.to_bus[rows], np.full(len(roots), count)])
    heads = np.concatenate([topo.to_bus[rows], topo.from_bus[rows], roots])
    rises = np.concatenate([-across[rows], across[rows], np.radians(network.bus.va[roots])])
    rise = dict(zip(zip(tails.tolist(), heads.tolist(), strict=True), rises.tolist(), strict=True))
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (count + 1, count + 1))
    order, parents = sparse.csgraph.breadth_first_order(graph, count)
    angles = [np.nan] * count + [0.0]
    for bus, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        angles[bus] = angles[parent] + rise[parent, bus]
    return np.array(angles[:count])
