"""The network after an outage, and the rules by which its units respond."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eciopf.cases.formats.outages.outage import Outage, take_out
from eciopf.cases.network import ISOLATED, PV, REFERENCE, Floats, Ints, Network
from eciopf.cases.network.switches import nodes
from eciopf.cases.network.topology import Mask, Topology
from eciopf.models.power_flow.outages.splits import Connectivity, Remains, Split
from eciopf.models.power_flow.regulation import Regulation, voltage_groups
from eciopf.models.power_flow.sharing import reactive_shares
from eciopf.models.power_flow.units import Units, last_of, units_of
from eciopf.models.verification import OperatingPoint

_NO_POWER = 1e-6  # p.u.


@dataclass(frozen=True, eq=False)
class Response(Regulation):
    """The ``network`` has the outage applied, and one type-3 bus in each island.

    Each island is a balance. ``before`` is the point before the outage, less what is lost.
    """

    outage: Outage
    network: Network
    topo: Topology
    split: Split | None
    before: OperatingPoint


class Responder:
    """The ``point`` before the outages, from which the units respond by ``weights``.

    The network's bus types say which units regulate. With no ``limits``, none stops at one. A
    ``band`` is how far each generator may move at most, in p.u.
    """

    def __init__(
        self,
        network: Network,
        topo: Topology,
        point: OperatingPoint,
        weights: Floats,
        limits: bool = True,
        band: Floats | None = None,
    ) -> None:
        self.network, self.topo, self.point, self._limits = network, topo, point, limits
        self.units = units = _with_one_target_for_a_bus(
            units_of(network, topo, limits, point).within_limits(topo.island)
        )
        is_blank = (units.p_min == 0) & (units.p_max == 0) & (np.abs(units.p) > _NO_POWER)
        self._p_min = np.where(is_blank, -np.inf, units.p_min)
        self._p_max = np.where(is_blank, np.inf, units.p_max)
        generates, ends = (
            units.is_gen & ~units.is_load & (self._p_max > 0),
            len(units.on) - len(weights),
        )
        if band is not None:
            reach = np.pad(band, (0, ends), constant_values=np.inf)
            limits_of_p = np.clip([self._p_min, self._p_max], units.p - reach, units.p + reach)
            self._p_min, self._p_max = limits_of_p
        self._weights = self._responding(np.pad(weights, (0, ends)))
        self.connectivity = Connectivity(network, topo, units, generates | (self._weights > 0))

    def _responding(self, weights: Floats) -> Floats:
        """In an island where no unit has a weight they share equally, or else a DC line does."""
        units, island = self.units, self.topo.island[self.units.bus]
        movable = units.on & units.is_gen & ~units.is_load & (self._p_min < self._p_max)
        weights = np.where(movable, weights, 0.0)
        weights[movable & ~np.isin(island, island[weights > 0])] = 1.0
        is_balanced = np.isin(island, island[weights > 0])
        ends = np.flatnonzero(units.on & ~is_balanced & is_balanced[units.partner])
        weights[ends[np.unique(island[ends], return_index=True)[1]]] = 1.0
        return weights

    def response(self, outage: Outage, remains: Remains | None = None) -> Response:
        """The network after an outage and the rules that hold in it, without a power flow."""
        remains = remains or self.connectivity.after(outage)
        units, on = self.units, remains.unit
        topo = self._topology(remains)
        network = self._network(outage, topo)
        island = topo.island[units.bus]
        references = topo.references[np.argsort(topo.island[topo.references])]

        # Where no unit is left to respond, the shortfall is what all would have to give in excess.
        is_stuck = on & ~np.isin(island, island[on & (self._weights > 0)])
        weights = np.where(is_stuck, 1.0, self._weights * on)
        total = np.bincount(island + 1, weights)[island + 1]
        p = units.p * on
        p_min, p_max = np.minimum(self._p_min, p), np.maximum(self._p_max, p)

        holds = units.regulates & on
        target = np.where(topo.bus_on[units.target], units.target, units.bus)
        group, leader = voltage_groups(holds, nodes(network, topo)[target])
        q_offset, q_share = reactive_shares(units, holds, group)
        q_min, q_max = units.q_min, units.q_max
        if not self._limits:
            p_min = q_min = np.full(len(on), -np.inf)
            p_max = q_max = np.full(len(on), np.inf)
        return Response(
            on=on,
            bus=units.bus,
            partner=units.partner,
            gain=np.where(is_stuck, 0.0, units.gain),
            balance=np.where(on, island, -1),
            p_set=p,
            p_share=np.divide(weights, total, out=np.zeros(len(on)), where=weights > 0),
            p_min=np.where(is_stuck, p, p_min),
            p_max=np.where(is_stuck, p, p_max),
            angle_bus=references,
            angle=self.point.va[references],
            group=group,
            q_offset=q_offset * on,
            q_share=q_share,
            q_min=q_min,
            q_max=q_max,
            held_bus=target[leader],
            v_set=self.point.vm[target[leader]],
            outage=outage,
            network=network,
            topo=topo,
            split=remains.split,
            before=_carried(self.point, self.topo, topo),
        )

    def references(self, remains: Remains) -> Ints:
        """One bus of each island that is left: its old reference, or else one with a plant."""
        units, rank = self.units, np.zeros(len(remains.bus))
        rank[units.bus[remains.unit & units.regulates]] = 1
        rank[self.topo.references] = 2
        rows = np.flatnonzero(remains.bus)
        rows = rows[np.argsort(-rank[rows], kind="stable")]
        return rows[np.unique(self.topo.island[rows], return_index=True)[1]]

    def _topology(self, remains: Remains) -> Topology:
        """An island that has neither a unit nor load any more is left out."""
        topo, bus, gens = self.topo, self.network.bus, len(self.topo.gen_on)
        in_use = remains.bus & ((bus.pd != 0) | (bus.qd != 0))
        in_use[self.units.bus[remains.unit]] = True
        bus_on = remains.bus & np.isin(topo.island, topo.island[in_use])
        branch_on, island = remains.branch & bus_on[topo.from_bus], np.full(len(bus), -1)
        _, first, number = np.unique(topo.island[bus_on], return_index=True, return_inverse=True)
        island[bus_on] = np.argsort(np.argsort(first))[number]
        return replace(
            topo,
            bus_on=bus_on,
            gen_on=remains.unit[:gens],
            branch_on=branch_on,
            dcline_on=remains.unit[gens : gens + len(topo.dcline_on)],
            island=island,
            references=np.sort(self.references(remains._replace(bus=bus_on))),
            notes=[],
            switches=tuple(topo.switch_rows[branch_on[topo.switch_rows]].tolist()),
        )

    def _network(self, outage: Outage, topo: Topology) -> Network:
        network = take_out(self.network, outage)
        kinds = np.where(network.bus.type == REFERENCE, PV, network.bus.type)
        kinds[topo.references], kinds[~topo.bus_on] = REFERENCE, ISOLATED
        va = np.where(topo.bus_on, np.degrees(self.point.va), network.bus.va)
        return replace(network, bus=replace(network.bus, type=kinds, va=va), warnings=[])


def _with_one_target_for_a_bus(units: Units) -> Units:
    """Where the units of a plant name different buses, the last one counts."""
    target, holds = units.target.copy(), units.regulates
    target[holds] = target[holds][last_of(units.bus[holds])]
    return replace(units, target=target)


def _carried(point: OperatingPoint, source: Topology, target: Topology) -> OperatingPoint:
    """The same point, for a network in which fewer elements are in service."""

    def where(on: Mask, columns: tuple[Floats, ...], otherwise: float) -> list[Floats]:
        return [np.where(on, column, otherwise) for column in columns]

    current = np.zeros(len(source.switches), dtype=complex)
    current[:] = 0 if point.switch_current is None else point.switch_current
    vm, va = where(target.bus_on, (point.vm, point.va), np.nan)
    pg, qg = where(target.gen_on, (point.pg, point.qg), 0.0)
    p, q_from, q_to = where(
        target.dcline_on, (point.dc_p_from, point.dc_q_from, point.dc_q_to), 0.0
    )
    kept = target.branch_on[source.switch_rows]
    return OperatingPoint(vm, va, pg, qg, p, q_from, q_to, current[kept])
