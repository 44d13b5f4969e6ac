"""What stays energised after an outage: the main part of each island."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.network import Ints, Network
from eciopf.cases.network.elements import internal_buses
from eciopf.cases.network.factors import beyond_bridges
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
            topo, size = self._topo, len(self._demand)
            ends = topo.from_bus[branch_on], topo.to_bus[branch_on]
            links = sparse.csr_array((np.ones(len(ends[0])), ends), (size, size))
            return connected_components(links, directed=False)[1]
        if not outage.branch or (beyond := self._bridges.get(outage.branch[0])) is None:
            return None
        parts = self._topo.island + 2
        parts[beyond] = 0
        return parts

    @cached_property
    def _bridges(self) -> dict[int, Ints]:
        return beyond_bridges(self._topo)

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
