"""What stays energised after an outage: the main part of each island."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.network import Ints, Network
from eciopf.cases.network.elements import internal_buses
from eciopf.cases.network.loads import demand
from eciopf.cases.network.topology import Mask, Topology
from eciopf.models.power_flow.units import Units


class Split(NamedTuple):
    """The rows of the real buses that are cut off, and the demand and the output lost there."""

    buses: Ints
    load_mw: float
    generation_mw: float


class Remains(NamedTuple):
    """The buses, branches and units that are in service after an outage."""

    bus: Mask
    branch: Mask
    unit: Mask
    split: Split | None


class Connectivity:
    """Of the parts into which an island falls, the main one has a ``source`` and most buses."""

    def __init__(self, network: Network, topo: Topology, units: Units, sources: Mask) -> None:
        self._network, self._topo, self._units, self._sources = network, topo, units, sources
        self._is_real, self._demand = ~internal_buses(network), demand(network.bus, "pd")

    def after(self, outage: Outage) -> Remains:
        topo, units = self._topo, self._units
        bus, branch, unit = topo.bus_on.copy(), topo.branch_on.copy(), units.on.copy()
        gens = len(topo.gen_on)
        bus[list(outage.bus)] = branch[list(outage.branch)] = False
        unit[[*outage.gen, *(gens + row for row in outage.dcline)]] = False
        if not (outage.bus or outage.dcline or outage.branch):
            return Remains(bus, branch, unit, None)

        def attached(bus: Mask) -> tuple[Mask, Mask]:
            running = unit & bus[units.bus]
            return branch & bus[topo.from_bus] & bus[topo.to_bus], running & running[units.partner]

        if outage.bus or outage.dcline:
            branch, unit = attached(bus)
        if (parts := self._parts(outage, branch)) is None:
            return Remains(bus, branch, unit, None)
        main = self._main(parts, bus, unit)
        return Remains(main, *attached(main), self._split(bus & ~main, unit))

    def _parts(self, outage: Outage, branch_on: Mask) -> Ints | None:
        """A number for the part in which each bus lies, or None if nothing can have come apart."""
        if outage.bus or len(outage.branch) > 1:
            return connected_components(self._links(branch_on), directed=False)[1]
        if not outage.branch or (beyond := self._bridges.get(outage.branch[0])) is None:
            return None
        parts = self._topo.island + 2
        parts[beyond] = 0
        return parts

    def _links(self, branch_on: Mask) -> sparse.csr_array:
        ends, size = (
            (self._topo.from_bus[branch_on], self._topo.to_bus[branch_on]),
            len(self._demand),
        )
        return sparse.csr_array((np.ones(len(ends[0])), ends), (size, size))

    @cached_property
    def _bridges(self) -> dict[int, Ints]:
        """The buses on one side of each branch that alone joins them to the rest (Tarjan, 1974)."""
        topo, size = self._topo, len(self._demand)
        links, rows = self._links(topo.branch_on), np.flatnonzero(topo.branch_on)
        parent, walks = np.full(size, -1), []
        for root in np.flatnonzero(topo.bus_on)[np.unique(topo.island[topo.bus_on], True)[1]]:
            walk, came_from = depth_first_order(links, root, directed=False)
            parent[walk[1:]] = came_from[walk[1:]]
            walks.append(walk)
        order, place = np.concatenate(walks), np.zeros(size, dtype=np.int64)
        place[order] = np.arange(len(order))
        ends = np.array([topo.from_bus[rows], topo.to_bus[rows]])
        early, late = np.take_along_axis(ends, np.argsort(place[ends], axis=0), axis=0)
        # Every branch joins a bus to an ancestor. These add up to the branches out of a subtree.
        leaving = (np.bincount(late, minlength=size) - np.bincount(early, minlength=size)).tolist()
        count, above = [1] * size, parent.tolist()
        for bus in order[::-1].tolist():
            if above[bus] >= 0:
                leaving[above[bus]] += leaving[bus]
                count[above[bus]] += count[bus]
        is_bridge = (parent[late] == early) & (np.array(leaving)[late] == 1)
        return {
            row: order[place[bus] : place[bus] + count[bus]]
            for row, bus in zip(rows[is_bridge].tolist(), late[is_bridge].tolist(), strict=True)
        }

    def _main(self, parts: Ints, bus_on: Mask, unit_on: Mask) -> Mask:
        count, rows = parts.max() + 1, np.flatnonzero(bus_on)
        of_row, island = parts[rows], np.full(count, -1)
        island[of_row] = self._topo.island[rows]
        supplied = np.bincount(parts[self._units.bus[unit_on & self._sources]], minlength=count) > 0
        size, load, numbers = (
            np.bincount(of_row, column[rows], count)
            for column in (self._is_real, self._demand, self._network.bus.id)
        )
        ranked = np.lexsort((-numbers, load, size, supplied, island))
        is_main = np.zeros(count, dtype=bool)
        is_main[ranked] = np.append(np.diff(island[ranked]) != 0, True)
        return bus_on & is_main[parts]

    def _split(self, cut: Mask, unit_on: Mask) -> Split | None:
        network, units = self._network, self._units
        if not len(rows := np.flatnonzero(cut & self._is_real)):
            return None
        output = network.base_mva * units.p * (unit_on & cut[units.bus])
        load = self._demand[cut].sum()
        fixed_generation = load - network.bus.pd[cut].sum()
        consumed, generated = 0.0 - output[output < 0].sum(), output[output > 0].sum()
        return Split(rows, float(load + consumed), float(fixed_generation + generated))
