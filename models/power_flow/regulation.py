"""How the units of a power flow respond: who balances each island, and who holds each voltage."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.topology import Mask
from eciopf.models.power_flow.sharing import Shares, summing
from eciopf.models.power_flow.units import last_of

# A limit, or a set point, counts as passed beyond this, in p.u.
LIMIT_TOLERANCE = 1e-7
_BY_STATE = (
    *("on", "p_set", "p_share", "p_min", "p_max"),
    *("q_offset", "q_share", "q_min", "q_max", "v_set", "angle"),
)


class VoltageGroups(NamedTuple):
    """The ``group`` of each unit, or −1, and the last unit of each group as its ``leader``."""

    group: Ints
    leader: Ints


def voltage_groups(holds: Mask, target_node: Ints) -> VoltageGroups:
    """The units that hold the voltage of one node are a group."""
    units, group = np.flatnonzero(holds), np.full(len(holds), -1)
    leader, group[units] = np.unique(units[last_of(target_node[units])], return_inverse=True)
    return VoltageGroups(group, leader)


def unbalanced(by_island: Floats | float) -> str:
    """Why there is no power flow, when the units lack so many MW, or have them over if below 0."""
    missing_mw = max(np.ravel(by_island), key=abs)
    if missing_mw > 0:
        return f"the units that respond reach their upper limits {missing_mw:.4g} MW short"
    return f"the units that respond reach their lower limits with {-missing_mw:.4g} MW too much"


@dataclass(frozen=True, eq=False)
class Regulation:
    """Arrays by unit, in p.u., as in ``Units``.

    A unit gives clip(p_set + p_share · Δ, p_min, p_max). The Δ of its ``balance`` is what keeps
    that balance's ``angle_bus`` at its ``angle``.

    It gives clip(q_offset + q_share · signal, q_min, q_max) too. The signal of its ``group`` keeps
    that group's ``held_bus`` at its ``v_set``, until all of the group's units are at their limits.
    At the upper limits the voltage may only be lower, and at the lower ones only higher.

    A unit without a share keeps its ``p_set`` or ``q_offset``. For many states at once, the arrays
    that do not hold rows or groups, but for ``gain``, have a column for each state.
    """

    on: Mask
    bus: Ints
    partner: Ints
    gain: Floats
    balance: Ints
    p_set: Floats
    p_share: Floats
    p_min: Floats
    p_max: Floats
    angle_bus: Ints
    angle: Floats
    group: Ints
    q_offset: Floats
    q_share: Floats
    q_min: Floats
    q_max: Floats
    held_bus: Ints
    v_set: Floats

    @cached_property
    def active(self) -> Shares:
        rule = self.p_set, self.p_share, self.p_min, self.p_max
        return Shares(self.balance, len(self.angle_bus), *rule)

    @cached_property
    def reactive(self) -> Shares:
        rule = self.q_offset, self.q_share, self.q_min, self.q_max
        return Shares(self.group, len(self.held_bus), *rule)

    @cached_property
    def _to_partners(self) -> sparse.csr_array | None:
        return summing(self.partner, len(self.bus)) * self.gain if self.gain.any() else None

    def with_partners(self, p: Floats) -> Floats:
        """The units' power once the far end of each DC line has followed the end that moved."""
        if self._to_partners is None:
            return p
        return p + self._to_partners @ ((p - self.p_set) * (self.p_share > 0))

    def repeated(self, count: int) -> Self:
        """The same rules for so many states."""
        arrays = {name: np.repeat(getattr(self, name)[:, None], count, 1) for name in _BY_STATE}
        return replace(self, **arrays)

    def columns(self, kept: Ints) -> Self:
        return replace(self, **{name: getattr(self, name).take(kept, 1) for name in _BY_STATE})

    def regimes_at(self, q: Floats) -> Ints:
        """For each group: −1 at its lower limits, +1 at its upper ones, and 0 between."""
        shares = self.reactive
        total = shares.members @ q
        at_most = total >= shares.most - LIMIT_TOLERANCE
        return np.where(at_most, 1, -1 * (total <= shares.least + LIMIT_TOLERANCE))

    def unit_regimes(self, p: Floats, q: Floats) -> tuple[Ints, Ints]:
        """For each unit's P and Q: −1 at the lower limit, +1 at the upper one, and else 0."""
        return self.active.regimes(p, LIMIT_TOLERANCE), self.reactive.regimes(q, LIMIT_TOLERANCE)

    def error(self, vm: Floats, p: Floats, q: Floats) -> Floats:
        """How far a state is from these rules at worst, whatever found it."""
        active, reactive = self.active, self.reactive
        moved = np.where(self.p_share > 0, p, self.p_set)
        total, sag = reactive.members @ q, self.v_set - vm[self.held_bus]
        unused = np.where(sag > 0, reactive.most - total, total - reactive.least)
        errors = (
            active.error(moved),
            np.abs(p - self.with_partners(moved)),
            reactive.error(q),
            np.fmin(np.abs(sag), unused),
        )
        return np.concatenate(errors).max(axis=0, initial=0.0)
