"""Whatever injects power in a power flow: the generators, and both ends of the DC lines."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eciopf.cases.network import PV, REFERENCE, Floats, Ints, Network
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.elements import flexible_loads
from eciopf.cases.network.limits import reactive_limits
from eciopf.cases.network.topology import Mask, Topology, regulated_buses
from eciopf.models.verification import OperatingPoint


@dataclass(frozen=True, eq=False)
class Units:
    """Every generator row, then the from ends and the to ends of the DC lines, in p.u.

    A unit that ``regulates`` holds the bus row ``target`` at ``set_point``. When a DC end injects
    more, its ``partner`` injects ``gain`` times as much. A generator is its own partner, at 0.
    """

    on: Mask
    bus: Ints
    is_gen: Mask
    is_load: Mask
    p: Floats
    p_min: Floats
    p_max: Floats
    partner: Ints
    gain: Floats
    q: Floats
    q_min: Floats
    q_max: Floats
    q_weight: Floats
    regulates: Mask
    target: Ints
    set_point: Floats

    def within_limits(self, island: Ints) -> Units:
        """The units for a power flow in which they keep their reactive limits.

        A dispatchable load holds no voltage, nor does a unit without a reactive range. If that
        leaves an island with none that does, its limits are taken for blank.
        """
        able, at = self.regulates & ~self.is_load, island[self.bus]
        has_range = self.q_min < self.q_max
        is_blank = able & ~np.isin(at, at[able & has_range])
        return replace(
            self,
            regulates=able & (has_range | is_blank),
            q_min=np.where(is_blank, -np.inf, self.q_min),
            q_max=np.where(is_blank, np.inf, self.q_max),
        )


def by_unit(of_gen: np.ndarray, of_from: np.ndarray, of_to: np.ndarray) -> np.ndarray:
    return np.concatenate([of_gen, of_from, of_to])


def units_in_service(topo: Topology) -> Mask:
    return by_unit(topo.gen_on, topo.dcline_on, topo.dcline_on)


def units_of(
    network: Network, topo: Topology, limits: bool, point: OperatingPoint | None = None
) -> Units:
    """The units at the case's set points, or with the output that they have at a point.

    Where plants can leave their reactive ``limits``, those that the case has at one regulate too.
    """
    gen, line, base = network.gen, network.dcline, network.base_mva
    on, bus = units_in_service(topo), by_unit(topo.gen_bus, topo.dc_from, topo.dc_to)
    given: tuple[Floats, ...] = gen.pg, line.pf, gen.qg, line.qf, line.qt
    if point is not None:
        at_point = point.pg, point.dc_p_from, point.qg, point.dc_q_from, point.dc_q_to
        given = tuple(base * column for column in at_point)
    pg, sent, *q = given

    def per_unit(blank: float, *columns: Floats) -> Floats:
        """The Q of a unit that regulates, and limits that are not enforced, may be missing."""
        values = by_unit(*columns)
        return np.where(on & np.isfinite(values), values / base, blank)

    kept, unset = np.where(topo.dcline_on, 1 - line.loss1, 1.0), np.full(len(line), np.nan)
    gens, from_ends, to_ends = np.split(np.arange(len(bus)), np.cumsum([len(gen), len(line)]))
    is_gen, never = np.arange(len(bus)) < len(gen), np.zeros(len(line), dtype=bool)
    q_min, q_max = reactive_limits(network, pg)
    q_fixed = gen.optional("q_fixed"), line.optional("q_fixed_from"), line.optional("q_fixed_to")
    able = on & (by_unit(*q_fixed) == 0)
    holds_voltage = np.isin(network.bus.type, (PV, REFERENCE))
    holds_voltage |= limits & (network.bus.optional("q_limited") != 0)
    holds_voltage[bus[able & ~is_gen]] = True
    return Units(
        on=on,
        bus=bus,
        is_gen=is_gen,
        is_load=by_unit(flexible_loads(network), never, never),
        p=per_unit(0.0, pg, -sent, kept * sent - line.loss0),
        p_min=per_unit(-np.inf, gen.pmin, unset, unset),
        p_max=per_unit(np.inf, gen.pmax, unset, unset),
        partner=by_unit(gens, to_ends, from_ends),
        gain=by_unit(0.0 * gens, -kept, np.divide(-1, kept, out=0 * kept, where=kept != 0)),
        q=per_unit(0.0, *q),
        q_min=per_unit(-np.inf, q_min, line.qminf, line.qmint),
        q_max=per_unit(np.inf, q_max, line.qmaxf, line.qmaxt),
        q_weight=by_unit(gen.optional("q_share"), unset, unset),
        regulates=able & holds_voltage[bus],
        target=by_unit(regulated_buses(network, topo), topo.dc_from, topo.dc_to),
        set_point=by_unit(gen.vg, line.vf, line.vt),
    )


def operating_point(
    topo: Topology, vm: Floats, va: Floats, p: Floats, q: Floats, switch_current: Complexes
) -> OperatingPoint:
    """``p`` and ``q`` are by unit."""
    cuts = np.cumsum([len(topo.gen_on), len(topo.dcline_on)])
    (pg, at_from, _), (qg, q_from, q_to) = np.split(p, cuts), np.split(q, cuts)
    return OperatingPoint(vm, va, pg, qg, 0.0 - at_from, q_from, q_to, switch_current)


def last_of(group: Ints) -> Ints:
    """For each member, the place of the last member of its group."""
    last = np.zeros(group.max(initial=0) + 1, dtype=np.int64)
    np.maximum.at(last, group, np.arange(len(group)))
    return last[group]
