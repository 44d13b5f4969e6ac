"""Which buses are slack and PV buses at a case's own set points, by MATPOWER's rules."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eciopf.cases import CaseError
from eciopf.cases.network import REFERENCE, Floats, Ints
from eciopf.cases.network.switches import nodes
from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.spec import Spec
from eciopf.models.power_flow.regulation import Regulation, voltage_groups
from eciopf.models.power_flow.sharing import range_shares, reactive_shares
from eciopf.models.power_flow.units import last_of, units_of

_Q_TOLERANCE = 5e-6  # MVAr, as in MATPOWER


class Roles:
    """The ``units``, and by bus row the ``slack`` buses and those that are ``regulated``.

    A regulated bus holds the bus row ``target``, most often its own, at ``set_point``. ``weights``
    are the generators' parts in a distributed slack. With ``limits`` the units stop at theirs.
    """

    def __init__(self, spec: Spec, weights: Floats, limits: bool = False) -> None:
        network, topo, bus = spec.network, spec.topo, spec.network.bus
        self._spec, self._size, self._node = spec, len(bus), nodes(network, topo)
        self._limits = limits
        self.notes: list[str] = []
        self.units = units = units_of(network, topo, limits)
        self._weights = np.pad(weights, (0, len(units.bus) - len(weights)))
        self._distributed = np.isin(topo.island, topo.island[units.bus[self._weights > 0]])
        has_unit, self._has_gen = self._at(units.on), self._at(units.on & units.is_gen)
        self.supplied = topo.bus_on & np.isin(topo.island, topo.island[has_unit])
        self.slack = self.regulated & (bus.type == REFERENCE)
        self.limited = np.zeros(self._size, dtype=bool)
        if limits:
            kept = units.within_limits(topo.island)
            pinned = units.regulates & (kept.q_min == kept.q_max)
            self.units = replace(kept, q=np.where(pinned, kept.q_max, kept.q))
            self.limited = self._at(pinned) & ~self.regulated
        self._drop_surplus_slacks()
        self._add_slacks(has_unit, "its island has no type-3 bus with a unit in service")
        self._note_ignored_targets()
        self.target, self.set_point = self._set_points()
        if weights.any() and (single := self.slack & ~self._distributed).any():
            self.notes.append(
                f"bus {listed(bus.id[single])} stays a single slack: no generator of its island "
                "has a weight in the distributed slack"
            )

    @property
    def regulated(self) -> Mask:
        return self._at(self.units.regulates)

    def _at(self, units: Mask) -> Mask:
        return np.bincount(self.units.bus[units], minlength=self._size) > 0

    def _drop_surplus_slacks(self) -> None:
        """Joined buses have one angle to hold, and so has an island with a distributed slack."""
        rows = np.flatnonzero(self.slack)
        group = np.where(self._distributed, self._size + self._spec.topo.island, self._node)
        surplus = np.delete(rows, np.unique(group[rows], return_index=True)[1])
        self.slack[surplus] = False
        for row, number in zip(surplus, self._spec.bus_ids(surplus), strict=True):
            reason = (
                "an island with a distributed slack has one angle reference"
                if self._distributed[row]
                else "zero impedance joins it to another slack bus"
            )
            self.notes.append(f"bus {number} is taken as a PV bus: {reason}")

    def _add_slacks(self, candidates: Mask, reason: str) -> None:
        """The first PV bus of each island that lacks a slack; generators go before DC terminals."""
        island, units, regulated = self._spec.topo.island, self.units, self.regulated
        rows = np.flatnonzero(candidates & ~np.isin(island, island[self.slack]))
        ranked = rows[np.lexsort((~regulated[rows], ~self._has_gen[rows]))]
        chosen = ranked[np.unique(island[ranked], return_index=True)[1]]
        self.slack[chosen] = True
        pressed = units.on & np.isin(units.bus, chosen[~regulated[chosen]])
        self.units = replace(units, regulates=units.regulates | pressed)
        self.notes += [f"bus {n} is taken as slack: {reason}" for n in self._spec.bus_ids(chosen)]

    def _note_ignored_targets(self) -> None:
        network, gens = self._spec.network, self.units.is_gen
        named, held = network.gen.optional("regulated_bus"), network.bus.id[self.units.target[gens]]
        if (ignored := self.units.regulates[gens] & ~np.isnan(named) & (named != held)).any():
            self.notes.append(
                f"generator {listed(np.flatnonzero(ignored) + 1)} holds its own bus's voltage: it "
                "stands at a type-3 bus, or the bus that it should regulate is not in its island"
            )

    def _set_points(self) -> tuple[Ints, Floats]:
        """Where the units at a bus disagree, or those that hold one voltage, the last counts."""
        ids, units = self._spec.network.bus.id, self.units
        holds = units.regulates
        at, targets, wanted = units.bus[holds], units.target[holds], units.set_point[holds]
        of_bus = targets[last_of(at)]
        if (torn := self._node[of_bus] != self._node[targets]).any():
            self.notes.append(
                f"the units at bus {listed(np.unique(ids[at[torn]]))} regulate different "
                "buses: the last one counts"
            )
        leader = last_of(self._node[of_bus])
        target, set_point = np.arange(self._size), np.ones(self._size)
        target[at], set_point[at] = targets[leader], wanted[leader]
        if len(bad := ids[~(np.isfinite(set_point) & (set_point > 0))]):
            rule = "the voltage set point (VG, or VF or VT of a DC line) must be positive"
            raise CaseError(*(f"{self._spec.network.name}: bus {n}: {rule}" for n in bad))
        if (differing := ~torn & (np.abs(wanted - wanted[leader]) > 1e-9)).any():
            self.notes.append(
                f"the units at bus {listed(ids[np.unique(at[differing])])} have different "
                "voltage set points: the last one counts"
            )
        return target, set_point

    def held_voltages(self, elsewhere: Floats) -> Floats:
        """|V| by bus row, with the set points in their places."""
        vm, regulated = elsewhere.copy(), self.regulated
        vm[self.target[regulated]] = self.set_point[regulated]
        return vm

    def regulation(self, angles: Floats) -> Regulation:
        """The rules for the present roles, in which each slack bus keeps its angle.

        Without a distributed slack, the first unit of a slack bus takes the missing power.
        """
        units, island, slacks = self.units, self._spec.topo.island, np.flatnonzero(self.slack)
        of_bus, of_island = np.full((2, self._size), -1)
        of_bus[slacks] = of_island[island[slacks]] = np.arange(len(slacks))
        running = np.flatnonzero(units.on)
        first = running[np.unique(units.bus[running], return_index=True)[1]]
        p_share = self._weights.copy()
        p_share[first[(self.slack & ~self._distributed)[units.bus[first]]]] = 1.0
        shared = self._weights > 0
        balance = np.where(shared, of_island[island[units.bus]], of_bus[units.bus])
        group, leader = voltage_groups(units.regulates, self.target[units.bus])
        q_offset, q_share = reactive_shares(units, units.regulates, group)
        q_min, q_max = np.where(self._limits, [units.q_min, units.q_max], [[-np.inf], [np.inf]])
        return Regulation(
            on=units.on,
            bus=units.bus,
            partner=units.partner,
            gain=units.gain,
            balance=np.where(p_share > 0, balance, -1),
            p_set=units.p,
            p_share=p_share,
            p_min=np.where(shared & self._limits, np.minimum(units.p_min, units.p), -np.inf),
            p_max=np.where(shared & self._limits, np.maximum(units.p_max, units.p), np.inf),
            angle_bus=slacks,
            angle=angles[slacks],
            group=group,
            q_offset=q_offset,
            q_share=q_share,
            q_min=q_min,
            q_max=q_max,
            held_bus=self.target[units.bus[leader]],
            v_set=self.set_point[units.bus[leader]],
        )

    def take(self, p: Floats, q: Floats) -> None:
        """Make this the units' output. Those at one bus share their Q exactly as in MATPOWER."""
        units, q = self.units, q.copy()
        moves = units.regulates
        at, total = units.bus[moves], np.bincount(units.bus[moves], q[moves]).astype(float)
        q[moves] = range_shares(at, units.q_min[moves], units.q_max[moves], total[at])[0]
        self.units = replace(units, p=p, q=q)

    def q_excess(self) -> Floats:
        """Each unit's reactive power above (+) or below (−) its limits."""
        units = self.units
        excess = units.q - np.clip(units.q, units.q_min, units.q_max)
        return np.where(np.abs(excess) > _Q_TOLERANCE / self._spec.network.base_mva, excess, 0.0)

    def hold_at_limits(self) -> Mask:
        """Fix the units that pass a Q limit there, and make their buses PQ buses for good.

        If that would leave an island with no regulated bus, nothing changes: returns those buses.
        """
        island, excess, units = self._spec.topo.island, self.q_excess(), self.units
        switched, regulated = self._at(excess != 0), self.regulated
        for number in np.setdiff1d(island[switched], island[regulated & ~switched]):
            last = regulated & (island == number)
            net = np.bincount(units.bus, excess, self._size)
            relieved = last & (net * net[last].sum() < 0)
            if not relieved.any():
                return last
            switched &= ~relieved  # they will take over from the others, which eases their excess
        stopped = switched[units.bus]
        self.units = replace(
            units, q=units.q - stopped * excess, regulates=units.regulates & ~stopped
        )
        self.limited |= switched
        self.slack &= ~switched
        self._add_slacks(self.regulated, "the former slack bus has reached a reactive limit")
        return np.zeros(self._size, dtype=bool)


def listed(numbers: Ints, most: int = 10) -> str:
    more = f" and {len(numbers) - most} more" if len(numbers) > most else ""
    return ", ".join(map(str, numbers[:most])) + more
