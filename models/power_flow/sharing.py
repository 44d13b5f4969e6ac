"""How units share a power: an island's imbalance, or the reactive power that holds a voltage."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.topology import Mask
from eciopf.models.power_flow.units import Units

_ROUND_OFF = 1e-12
# Shares must not depend on the state, so among plants "no limit" stands for this range, in p.u.
_WIDEST_Q = 1e4


def summing(group: Ints, count: int) -> sparse.csr_array:
    """The matrix that adds up the members of each group. One of group −1 counts nowhere."""
    members = np.argsort(group, kind="stable")[np.count_nonzero(group < 0) :]
    starts = np.searchsorted(group[members], np.arange(count + 1))
    return sparse.csr_array((np.ones(len(members)), members, starts), (count, len(group)))


class Shares:
    """Each unit gives clip(offset + share · signal, lower, upper), with one signal for its group.

    A unit without a share gives its offset. The arrays may have a column for each of many states.
    A group can give from ``least`` to ``most`` in all.
    """

    def __init__(
        self, group: Ints, count: int, offset: Floats, share: Floats, lower: Floats, upper: Floats
    ) -> None:
        self.group, self.offset, self.share, self.members = (
            group,
            offset,
            share,
            summing(group, count),
        )
        self.lower, self.upper = (np.where(share > 0, limit, offset) for limit in (lower, upper))
        self.least, self.most = self.members @ self.lower, self.members @ self.upper
        self._at_offsets, self.parts = self.members @ offset, self._normalised(share)

    def _of_group(self, by_group: Floats) -> Floats:
        return by_group[self.group] if len(by_group) else np.zeros(self.offset.shape)

    def _normalised(self, share: Floats) -> Floats:
        total = self.members @ share
        return share * self._of_group(
            np.divide(1, total, out=np.zeros(total.shape), where=total > 0)
        )

    def share_in_each(self) -> Mask:
        """Whether each group has a unit with a share."""
        return self.members @ self.share > 0

    def split(self, total: Floats) -> tuple[Floats, Floats]:
        """Each unit's part of its group's total, and its share of a further change.

        What a group cannot give is shared beyond the limits, so that an iteration can go on.
        """
        within = np.clip(total, self.least, self.most)
        start, parts = self.offset, self.parts
        wanted = start + parts * self._of_group(within - self._at_offsets)
        # Units on the side that is passed by more stay at their limits (Bitran and Hax, 1981).
        while True:
            given = np.minimum(np.maximum(wanted, self.lower), self.upper)
            excess = wanted - given
            if not (passes := np.abs(excess) > _ROUND_OFF).any():
                break
            stops = passes & (excess * self._of_group(self.members @ excess) >= 0)
            if not stops.any():
                break
            start, parts = np.where(stops, given, start), self._normalised(parts * ~stops)
            wanted = start + parts * self._of_group(within - self.members @ start)
        if (is_spent := (total != within) | (self.members @ parts == 0)).any():
            given += self.parts * self._of_group(total - within)
            parts = np.where(self._of_group(1.0 * is_spent), self.parts, parts)
        return given, parts

    def regimes(self, given: Floats, tolerance: float) -> Ints:
        """−1 for a unit with a share that is at its lower limit, +1 at its upper, and else 0."""
        at_upper, at_lower = given >= self.upper - tolerance, given <= self.lower + tolerance
        return (at_upper.astype(np.int64) - at_lower) * (self.share > 0)

    def error(self, given: Floats) -> Floats:
        """How far each unit is from the rule, at the signal that its group's output implies."""
        is_above = given > self.lower + _ROUND_OFF
        implied = np.full(given.shape, -np.inf)
        np.divide(given - self.offset, self.share, out=implied, where=is_above & (self.share > 0))
        signal, starts = np.zeros(self.least.shape), self.members.indptr
        if len(groups := np.flatnonzero(np.diff(starts))):
            signal[groups] = np.maximum.reduceat(implied[self.members.indices], starts[groups])
        moved = self.share * np.where(self.share > 0, self._of_group(signal), 0.0)
        return np.abs(given - np.clip(self.offset + moved, self.lower, self.upper))


def range_shares(group: Ints, lower: Floats, upper: Floats, total: Floats) -> tuple[Floats, Floats]:
    """Each member's part of its group's ``total``, and its share of a change of that total.

    As in MATPOWER, all sit at the same fraction of their ranges, or at equal excesses if there is
    no range. An infinite limit stands for the total plus all finite limits of the group.
    """

    def of_group(values: Floats) -> Floats:
        return np.bincount(group, values).astype(float)[group]

    limits, count = np.array([lower, upper]), of_group(np.ones(len(group)))
    finite = np.where(np.isfinite(limits), np.abs(limits), 0.0).sum(axis=0)
    for_infinity = np.abs(total) + of_group(finite)
    lower, upper = np.where(np.isfinite(limits), limits, np.sign(limits) * for_infinity)
    reach = of_group(upper - lower)
    share = np.divide(upper - lower, reach, out=1 / count, where=reach > 0)
    return np.where(count > 1, lower + share * (total - of_group(lower)), total), share


def reactive_shares(units: Units, holds: Mask, group: Ints) -> tuple[Floats, Floats]:
    """The offset and the share of each unit, whose group's signal is its total reactive power.

    The units at one bus are a plant. Plants share by their weights, where a plant has the largest
    of its units' or else the mean of the other plants'. With no weights, and within a plant, all
    sit at the same fraction of their ranges. A unit that ``holds`` no voltage keeps its Q.
    """
    offset, share = units.q.copy(), np.zeros(len(holds))
    _, first, plant = np.unique(units.bus[holds], return_index=True, return_inverse=True)
    lower, upper, of_plant = units.q_min[holds], units.q_max[holds], group[holds][first]
    least, most = (np.bincount(plant, q).clip(-_WIDEST_Q, _WIDEST_Q) for q in (lower, upper))
    plant_offset, plant_share = range_shares(of_plant, least, most, np.zeros(len(first)))

    weight = np.full(len(first), np.nan)
    np.fmax.at(weight, plant, units.q_weight[holds])
    given = ~np.isnan(weight)
    summed, count = (np.bincount(of_plant, w)[of_plant] for w in (np.nan_to_num(weight), given))
    weight = np.where(given, weight, summed / np.maximum(count, 1))
    np.divide(weight, np.bincount(of_plant, weight)[of_plant], out=plant_share, where=summed > 0)
    plant_offset[summed > 0] = 0.0

    at_one, part = range_shares(plant, lower, upper, np.ones(len(plant)))
    offset[holds] = at_one + part * (plant_offset[plant] - 1)
    share[holds] = part * plant_share[plant]
    return offset, share
