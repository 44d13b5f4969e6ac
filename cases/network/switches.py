"""Branches of zero or next to no impedance: closed switches, bus ties and ideal transformers.

Such a switch has no usable admittance. Its series current J is an unknown of its own, and its
equation is V_from/N − V_to = z·J, where N is its complex turns ratio. Around a loop of switches
the voltages cancel, so one equation of each loop is stated on the currents alone: the drops z·J
add up to zero. In a loop of zero impedance, the current divides as among equal small impedances.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from eciopf.cases.network.admittance import TINY_IMPEDANCE, Complexes, ideal, turns_ratios
from eciopf.cases.network.tables import Ints, Network
from eciopf.cases.network.topology import Mask, Topology, bus_positions, in_service

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_RATIO_TOLERANCE = 1e-9


class Forest:
    """Spanning trees of the switches in the 0-based ``rows``. Each other switch closes a loop.

    The smallest impedances join the trees first, so a switch that closes a loop has the largest
    impedance in it. ``root`` and ``level`` are by bus row: while no current flows, the voltage of
    a bus is its level times the voltage of its root.
    """

    def __init__(self, network: Network, rows: Ints) -> None:
        branch = network.branch
        self._from = bus_positions(network, branch.from_bus).tolist()
        self._to = bus_positions(network, branch.to_bus).tolist()
        self._turns = np.ones(len(branch), dtype=complex)
        self._turns[rows] = turns_ratios(network, rows)
        self._impedance = np.zeros(len(branch), dtype=complex)
        self._impedance[rows] = np.where(
            ideal(network)[rows], 0, branch.r[rows] + 1j * branch.x[rows]
        )
        self.root = np.arange(len(network.bus))
        self.level = np.ones(len(network.bus), dtype=complex)
        self.closing: list[int] = []
        self._depth: dict[int, int] = {}
        self._parent: dict[int, tuple[int, int]] = {}
        self._walk(self._trees(rows[np.argsort(np.abs(self._impedance[rows]), kind="stable")]))

    def _trees(self, rows: Ints) -> dict[int, list[tuple[int, int]]]:
        """Kruskal's algorithm. Returns each bus's neighbours, with the switch that leads there."""
        from scipy.cluster.hierarchy import DisjointSet

        joined = DisjointSet(end[k] for k in rows.tolist() for end in (self._from, self._to))
        links = defaultdict(list)
        for k in rows.tolist():
            if joined.merge(self._from[k], self._to[k]):
                links[self._from[k]].append((self._to[k], k))
                links[self._to[k]].append((self._from[k], k))
            else:
                self.closing.append(k)
        return links

    def _walk(self, links: dict[int, list[tuple[int, int]]]) -> None:
        for root in links:
            if root in self._depth:
                continue
            self._depth[root], queue = 0, [root]
            for bus in queue:
                for far, k in links[bus]:
                    if far not in self._depth:
                        ratio = self._turns[k] if far == self._from[k] else 1 / self._turns[k]
                        self.root[far], self.level[far] = root, self.level[bus] * ratio
                        self._depth[far], self._parent[far] = self._depth[bus] + 1, (bus, k)
                        queue.append(far)

    def cancels(self, k: int) -> bool:
        """Whether the turns ratios cancel around the loop that switch ``k`` closes."""
        around = self.level[self._from[k]] / self._turns[k] / self.level[self._to[k]]
        return bool(abs(around - 1) <= _RATIO_TOLERANCE)

    def loop(self, k: int) -> Iterator[tuple[int, int]]:
        """The switches of the loop that ``k`` closes: +1 if one points the way of ``k``, or −1."""
        yield k, 1
        ahead, behind = self._to[k], self._from[k]
        while ahead != behind:
            if self._depth[ahead] >= self._depth[behind]:
                ahead, row = self._parent[ahead]
                yield row, 1 if self._to[row] == ahead else -1
            else:
                behind, row = self._parent[behind]
                yield row, 1 if self._from[row] == behind else -1

    def loop_laws(self) -> dict[int, dict[int, complex]]:
        """For each switch that closes a loop, the coefficients c of Σ c·J = 0, with its own as 1.

        If the ratios do not cancel, they drive a current around the loop, and the closing switch
        keeps the equation on its voltages.
        """
        laws = {}
        for k in filter(self.cancels, self.closing):
            own, level = self._impedance[k], self.level[self._to[k]]
            laws[k] = {
                row: complex(sign * share * level / self.level[self._to[row]])
                for row, sign in self.loop(k)
                if (share := self._impedance[row] / own if own else 1.0)
            }
        return laws


class SwitchMatrices(NamedTuple):
    """With V by bus row and J by switch, the laws are ``by_voltage @ V + by_current @ J = 0``.

    ``drawn @ J`` is the current that the switches draw from each bus.
    """

    drawn: csr_array
    by_voltage: csr_array
    by_current: csr_array


def with_switches(network: Network, topo: Topology, but: Collection[int] = ()) -> Topology:
    """The topology with its ``switches`` named. The 0-based rows in ``but`` keep an admittance."""
    branch = network.branch
    symmetric = (branch.optional("r_asym") == 0) & (branch.optional("x_asym") == 0)
    tiny = topo.branch_on & symmetric & (np.hypot(branch.r, branch.x) < TINY_IMPEDANCE)
    return replace(topo, switches=tuple(k for k in np.flatnonzero(tiny).tolist() if k not in but))


def switch_matrices(network: Network, topo: Topology) -> SwitchMatrices:
    """The equations of ``topo.switches``, of which there is at least one."""
    from scipy import sparse

    rows, branch = topo.switch_rows, network.branch
    buses = sparse.eye_array(len(network.bus), format="csr")
    across = (
        sparse.diags_array(1 / turns_ratios(network, rows)) @ buses[topo.from_bus[rows]]
        - buses[topo.to_bus[rows]]
    )
    laws, place = Forest(network, rows).loop_laws(), {k: i for i, k in enumerate(topo.switches)}
    entries = [
        (place[k], place[row], coefficient)
        for k in topo.switches
        for row, coefficient in laws.get(k, {k: -complex(branch.r[k], branch.x[k])}).items()
    ]
    equation, switch, coefficients = zip(*entries, strict=True)
    return SwitchMatrices(
        sparse.csr_array(across.conj().T),
        sparse.csr_array(sparse.diags_array(1.0 * ~np.isin(rows, list(laws))) @ across),
        sparse.csr_array((coefficients, (equation, switch)), (len(rows), len(rows))),
    )


def balancing_currents(network: Network, topo: Topology, surplus: Complexes) -> Complexes:
    """The currents in the switches that carry off each bus's ``surplus`` of current.

    What a group of joined buses has over as a whole stays at one of them.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    rows, matrices = topo.switch_rows, switch_matrices(network, topo)
    forest = Forest(network, rows)
    buses = np.flatnonzero(forest.root != np.arange(len(network.bus)))
    loops = matrices.by_current[np.searchsorted(rows, forest.closing)]
    system = sparse.vstack([matrices.drawn[buses], loops], format="csc")
    return spsolve(system, np.concatenate([surplus[buses], np.zeros(len(forest.closing))]))


def nodes(network: Network, topo: Topology) -> Ints:
    """For each bus row, one row that stands for all the buses joined to it by zero impedance."""
    rows = topo.switch_rows[ideal(network)[topo.switch_rows]]
    return Forest(network, rows).root if len(rows) else np.arange(len(network.bus))


def joined_buses(network: Network) -> Ints:
    """As ``nodes``, for all the branches of zero impedance that are in service."""
    rows = np.flatnonzero(ideal(network) & in_service(network).branch)
    return Forest(network, rows).root if len(rows) else np.arange(len(network.bus))


def contradictions(network: Network) -> Mask:
    """The branches that close a loop of zero impedance around which the ratios do not cancel."""
    found = np.zeros(len(network.branch), dtype=bool)
    if len(rows := np.flatnonzero(ideal(network) & in_service(network).branch)):
        forest = Forest(network, rows)
        found[[k for k in forest.closing if not forest.cancels(k)]] = True
    return found
