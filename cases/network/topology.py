"""What is in service, what is connected to what, and where the angle references are."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from eciopf.cases.errors import CaseError
from eciopf.cases.network.tables import ISOLATED, REFERENCE, Ints, Network

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Topology:
    """Arrays over all rows of the tables. Buses are given by 0-based row position."""

    bus_on: Mask
    gen_on: Mask
    branch_on: Mask
    dcline_on: Mask
    gen_bus: Ints
    from_bus: Ints
    to_bus: Ints
    dc_from: Ints
    dc_to: Ints
    island: Ints  # the AC island of each bus, from 0; -1 for a removed bus
    references: Ints  # every type-3 bus, and one for each island that has none
    notes: list[str]
    # The branch rows whose series current is an unknown of its own, as ``with_switches`` sets them.
    switches: tuple[int, ...] = ()

    @property
    def switch_rows(self) -> Ints:
        return np.array(self.switches, dtype=np.int64)


class InService(NamedTuple):
    """Which rows of each table take part in the problem."""

    bus: Mask
    gen: Mask
    branch: Mask
    dcline: Mask


def in_service(network: Network) -> InService:
    """MATPOWER's status rules: a type-4 bus takes everything attached to it out of service."""
    gen, branch, dcline = network.gen, network.branch, network.dcline
    bus_on = network.bus.type != ISOLATED
    removed = network.bus.id[~bus_on]

    def kept(ids: Ints) -> Mask:
        return ~np.isin(ids, removed)

    return InService(
        bus_on,
        (gen.status > 0) & kept(gen.bus),
        (branch.status != 0) & kept(branch.from_bus) & kept(branch.to_bus),
        (dcline.status > 0) & kept(dcline.from_bus) & kept(dcline.to_bus),
    )


def bus_positions(network: Network, ids: ArrayLike) -> Ints:
    """The 0-based rows of the buses with these numbers."""
    wanted = np.asarray(ids)
    known = network.bus.id
    order = np.argsort(known, kind="stable")
    rows = order[np.minimum(np.searchsorted(known, wanted, sorter=order), len(known) - 1)]
    unknown = np.unique(wanted[known[rows] != wanted])
    if unknown.size:
        raise CaseError(*(f"{network.name} has no bus {number}" for number in unknown))
    return rows.astype(np.int64)


def topology(network: Network) -> Topology:
    """Work out the statuses, bus positions, islands and references of a valid network."""
    on = in_service(network)
    gen_bus = bus_positions(network, network.gen.bus)
    from_bus = bus_positions(network, network.branch.from_bus)
    to_bus = bus_positions(network, network.branch.to_bus)
    island = _islands(on.bus, from_bus[on.branch], to_bus[on.branch])
    given = np.flatnonzero(network.bus.type == REFERENCE)
    added = _missing_references(network, island, given, gen_bus, on.gen)
    sizes = np.bincount(island[on.bus])
    return Topology(
        bus_on=on.bus,
        gen_on=on.gen,
        branch_on=on.branch,
        dcline_on=on.dcline,
        gen_bus=gen_bus,
        from_bus=from_bus,
        to_bus=to_bus,
        dc_from=bus_positions(network, network.dcline.from_bus),
        dc_to=bus_positions(network, network.dcline.to_bus),
        island=island,
        references=np.sort(np.concatenate([given, added])),
        notes=[
            f"bus {network.bus.id[row]} is taken as the angle reference of its island "
            f"({sizes[island[row]]} of {on.bus.sum()} buses), which has no type-3 bus"
            for row in added
        ],
    )


def regulated_buses(network: Network, topo: Topology) -> Ints:
    """The row of the bus whose voltage each generator holds.

    That is its own bus if it names no other in its island, or if it stands at a type-3 bus.
    """
    named = network.gen.optional("regulated_bus")
    remote = topo.gen_on & ~np.isnan(named) & (network.bus.type[topo.gen_bus] != REFERENCE)
    rows = topo.gen_bus.copy()
    rows[remote] = bus_positions(network, named[remote])
    return np.where(topo.island[rows] == topo.island[topo.gen_bus], rows, topo.gen_bus)


def components(count: int, first: Ints, second: Ints) -> Ints:
    """A label for each of ``count`` nodes, from 0 and in their order, that linked nodes share.

    SciPy has this too, but to import it takes longer than a small OPF.
    """
    root = np.arange(count)
    while (apart := root[first] != root[second]).any():
        ends = root[first[apart]], root[second[apart]]
        np.minimum.at(root, np.maximum(*ends), np.minimum(*ends))
        while ((higher := root[root]) != root).any():
            root = higher
    return np.unique(root, return_inverse=True)[1]


def _islands(bus_on: Mask, from_bus: Ints, to_bus: Ints) -> Ints:
    labels = components(count := len(bus_on), from_bus, to_bus)
    island = np.full(count, -1, dtype=np.int64)
    island[bus_on] = np.unique(labels[bus_on], return_inverse=True)[1]
    return island


def _missing_references(
    network: Network, island: Ints, given: Ints, gen_bus: Ints, gen_on: Mask
) -> Ints:
    """For each island without a reference, its bus with the most generation capacity."""
    rows = np.flatnonzero((island >= 0) & ~np.isin(island, island[given]))
    at = gen_bus[gen_on]
    capacity = np.bincount(at, np.maximum(network.gen.pmax[gen_on], 0), len(island))
    has_unit = np.isin(rows, at)
    ranked = rows[np.lexsort((~has_unit, -capacity[rows]))]
    return ranked[np.unique(island[ranked], return_index=True)[1]]
