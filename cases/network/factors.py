"""The DC power flow, and its distribution factors. Rows are 0-based, and powers are in p.u.

A branch carries (θfrom − θto − shift) / X. Where X is next to nothing, the branch is a switch, as
in ``switches``: its flow is an unknown of its own, and the law is stated on the angles.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eciopf.cases.errors import CaseError
from eciopf.cases.network.admittance import TINY_IMPEDANCE, tap_ratios
from eciopf.cases.network.labels import element_name
from eciopf.cases.network.switches import Forest
from eciopf.cases.network.tables import Floats, Ints, Network
from eciopf.cases.network.topology import Mask, Topology, topology

# So many right sides are solved at once, which bounds the memory beside the result.
_BATCH = 256
_NO_ANGLE = 1e-9


class SwitchLaws(NamedTuple):
    """``by_angle @ θ + by_flow @ P + by_shift @ shift = 0``, with θ by bus row.

    P, the shifts and the laws go by the switches in ``rows``. The law of a switch that closes a
    loop is the sum of the laws around it. If that loop has no reactance at all, the flow divides
    as among equal small ones, and the law is one of the ``divisions``.
    """

    rows: Ints
    by_angle: sparse.csr_array
    by_flow: sparse.csr_array
    by_shift: sparse.csr_array
    divisions: Mask


def switch_laws(
    network: Network, topo: Topology, rows: Ints, reactance: Floats, shift: Floats
) -> SwitchLaws:
    """The laws of the switches in ``rows``, given each branch's X and its shift in radians.

    Raises:
        CaseError: The shifts around a loop without reactance do not cancel.
    """
    size = len(rows)
    by_angle = _incidence(topo)[rows]
    by_shift = sparse.lil_array(-sparse.eye_array(size))
    closes, divisions = np.zeros((2, size), dtype=bool)
    scale = np.ones(size)
    if size:
        lossless = replace(network.branch, r=np.zeros(len(reactance)), x=reactance)
        forest = Forest(replace(network, branch=lossless), rows)
        for k in forest.closing:
            law, (members, signs) = np.searchsorted(rows, k), np.transpose([*forest.loop(k)])
            by_shift[law, np.searchsorted(rows, members)] = -signs
            closes[law], divisions[law], scale[law] = True, not reactance[k], reactance[k] or 1.0
            if divisions[law] and abs(signs @ shift[members]) > _NO_ANGLE:
                raise CaseError(
                    f"{element_name(network, 'branch', k)} closes a loop without reactance "
                    "whose phase shifts do not cancel, so there is no DC power flow"
                )

    def only(laws: Mask) -> sparse.dia_array:
        return sparse.diags_array(laws / scale)

    angles = only(~divisions) @ by_shift
    by_flow = angles @ sparse.diags_array(reactance[rows]) + only(divisions) @ by_shift
    by_angle = only(~closes) @ by_angle
    return SwitchLaws(rows, by_angle.tocsr(), by_flow.tocsr(), angles.tocsr(), divisions)


def _incidence(topo: Topology) -> sparse.csr_array:
    """+1 at the from bus and −1 at the to bus of each branch in service."""
    buses = sparse.eye_array(len(topo.bus_on), format="csr")
    across = buses[topo.from_bus] - buses[topo.to_bus]
    return sparse.csr_array(sparse.diags_array(1.0 * topo.branch_on) @ across)


class DcFlow:
    """MATPOWER's DC power flow, factorised once. Each island's first reference is its slack.

    Raises:
        CaseError: The reactances cancel, so that the flows are not determined.
    """

    def __init__(self, network: Network, topo: Topology | None = None) -> None:
        from scipy.sparse.linalg import splu

        self._topo = topo = topo or topology(network)
        on, buses = topo.branch_on, len(topo.bus_on)
        reactance = np.where(on, network.branch.x * tap_ratios(network), np.inf)
        self._shift = np.where(on, np.radians(network.branch.shift), 0.0)
        is_switch = np.abs(reactance) < TINY_IMPEDANCE
        self._laws = switch_laws(network, topo, np.flatnonzero(is_switch), reactance, self._shift)
        self._susceptance = 1 / np.where(is_switch, np.inf, reactance)
        self._incidence = _incidence(topo)
        first = np.unique(topo.island[topo.references], return_index=True)[1]
        self._slacks = topo.references[first]
        self._slack_angles = np.radians(network.bus.va[self._slacks])

        # The unknowns are the angles and the switches' flows; the equations, balances and laws.
        through = sparse.eye_array(len(on), format="csc")[:, self._laws.rows]
        by_angle = sparse.diags_array(self._susceptance) @ self._incidence
        laws = sparse.hstack([self._laws.by_angle, self._laws.by_flow])
        flows = sparse.hstack([by_angle, through], format="csr")
        matrix = sparse.vstack([self._incidence.T @ flows, laws], format="csr")
        is_unknown = np.concatenate([topo.bus_on, np.ones(len(self._laws.rows), dtype=bool)])
        is_unknown[self._slacks] = False
        self._unknowns = unknowns = np.flatnonzero(is_unknown)
        self._flows = flows[:, unknowns]
        self._injections = sparse.eye_array(len(is_unknown), buses, format="csr")[unknowns].tocsc()
        try:
            self._factors = splu(matrix[unknowns][:, unknowns].tocsc())
        except RuntimeError:  # SuperLU's word for a singular matrix
            raise CaseError(
                f"{network.name} has no DC power flow: its positive and negative reactances cancel"
            ) from None

    def solve(self, injections: Floats) -> tuple[Floats, Floats]:
        """The angle at each bus and the flow in each branch, for the power fed in at each bus."""
        topo = self._topo
        side = self._injections @ injections + self._shift_sides @ self._shift
        found = self._factors.solve(side)
        state = np.zeros(len(topo.bus_on) + len(self._laws.rows))
        state[self._unknowns] = found
        angles = state[: len(topo.bus_on)] + self._slack_angles[topo.island]
        flows = self._flows @ found - self._susceptance * self._shift
        return np.where(topo.bus_on, angles, np.nan), flows

    def transfer_factors(self, branches: Ints, buses: Ints, slack: Floats | None = None) -> Floats:
        """The rise of each branch's flow per unit fed in at each bus.

        ``slack`` weighs the buses that take it out. An island without weights has its reference.
        """
        factors = self._responses(branches, self._injections[:, buses])
        if slack is not None:
            island = self._topo.island
            for number in np.unique(island[slack != 0]):
                weights = np.where(island == number, slack, 0.0)
                side = self._injections @ (weights / weights.sum())
                taken = self._flows[branches] @ self._factors.solve(side)
                factors -= np.outer(taken, island[buses] == number)
        return factors

    def outage_factors(self, branches: Ints, outages: Ints) -> Floats:
        """The share of each lost branch's flow that each branch takes; NaN if an island splits.

        Losing a branch is the same as shifting its phase until it carries nothing.
        """
        sides = self._outage_sides[:, outages]
        factors, own = self._responses(branches, sides), -self._susceptance[outages]
        if len(places := np.intersect1d(branches, outages)) == len(outages):
            order = np.argsort(branches)
            places = order[np.searchsorted(branches, outages, sorter=order)]
            own += factors[places, np.arange(len(outages))]
        else:
            for part in _batches(len(outages)):
                own[part] += self._responses(outages[part], sides[:, part]).diagonal()
        is_on, splits = self._topo.branch_on[outages], bridges(self._topo)[outages]
        factors /= np.where(is_on & ~splits, -own, 1.0)
        factors[(branches[:, None] == outages) & is_on] = -1.0
        factors[:, splits] = np.nan
        return factors

    @cached_property
    def _shift_sides(self) -> sparse.csc_array:
        """What each branch's phase shift adds to the right side."""
        return self._sides(self._laws.by_shift)

    @cached_property
    def _outage_sides(self) -> sparse.csc_array:
        """In a loop without reactance, a shift that is too small to see moves the whole flow."""
        laws = self._laws
        divided = sparse.diags_array(1.0 * laws.divisions) @ laws.by_flow
        is_outside = np.abs(divided).sum(axis=0) == 0
        return self._sides(divided + laws.by_shift @ sparse.diags_array(1.0 * is_outside))

    def _sides(self, by_shift: sparse.csr_array) -> sparse.csc_array:
        switches = sparse.eye_array(len(self._shift), format="csr")[self._laws.rows]
        balances = self._incidence.T @ sparse.diags_array(self._susceptance)
        return sparse.vstack([balances, -by_shift @ switches], "csr")[self._unknowns].tocsc()

    def _responses(self, branches: Ints, sides: sparse.csc_array) -> Floats:
        """The flows for each right side. It solves for the rows, if they are fewer."""
        flows, found = self._flows[branches], np.empty((len(branches), sides.shape[1]))
        if len(branches) < sides.shape[1]:
            for part in _batches(len(branches)):
                found[part] = (sides.T @ self._factors.solve(flows[part].toarray().T, "T")).T
        else:
            for part in _batches(sides.shape[1]):
                found[:, part] = flows @ self._factors.solve(sides[:, part].toarray())
        return found


def _batches(size: int) -> list[slice]:
    return [slice(start, start + _BATCH) for start in range(0, size, _BATCH)]


def bridges(topo: Topology) -> Mask:
    """The branches in service that lie in no loop, so that their loss splits an island."""
    return np.isin(np.arange(len(topo.branch_on)), list(beyond_bridges(topo)))


def beyond_bridges(topo: Topology) -> dict[int, Ints]:
    """For each of the ``bridges``, the bus rows on one of its sides (after Tarjan, 1974)."""
    rows, size = np.flatnonzero(topo.branch_on), len(topo.bus_on)
    ends = np.array([topo.from_bus[rows], topo.to_bus[rows]])
    links = sparse.csr_array((np.ones(len(rows)), tuple(ends)), (size, size))
    parent, walks = np.full(size, -1), [np.zeros(0, dtype=np.int64)]
    for root in ends[0, np.unique(topo.island[ends[0]], return_index=True)[1]]:
        walk, came_from = sparse.csgraph.depth_first_order(links, root, directed=False)
        parent[walk[1:]] = came_from[walk[1:]]
        walks.append(walk)
    order, place = np.concatenate(walks), np.zeros(size, dtype=np.int64)
    place[order] = np.arange(len(order))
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
