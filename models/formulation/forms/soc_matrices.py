"""The flows of the AC network as linear functions of the cone relaxation's variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.admittance import Complexes, end_shunts, ideal, tap_ratios, turns_ratios
from eciopf.cases.network.limits import voltage_limits
from eciopf.cases.network.topology import Mask
from eciopf.models.formulation.controls import Setting
from eciopf.models.formulation.spec import Spec


class Nodes(NamedTuple):
    """The buses, and then a node on the branch's side of each controlled tap.

    That node's voltage is what the branch would have to see, at the tap of the case, to carry the
    same flow. ``start`` and ``end`` are each branch's nodes, and the limits are on |V|.
    """

    start: Ints
    end: Ints
    lower: Floats
    upper: Floats
    at_to_end: Mask  # where each controlled tap is
    tap_buses: Ints  # the bus of each further node
    tap_ranges: Floats  # the least and the greatest ratio of its |V| to that bus's


def ranges_of(controls: Mapping[int, Setting]) -> Floats:
    """A row with the least and the greatest setting of each control."""
    return np.array(list(controls.values()), dtype=float).reshape(-1, 2)


def nodes_of(spec: Spec) -> Nodes:
    network, topo, rows = spec.network, spec.topo, spec.branch_rows
    start, end = (spec.bus_places(side[rows]) for side in (topo.from_bus, topo.to_bus))
    places, count = spec.branch_places(spec.controls.taps), len(spec.bus_rows)
    at_to_end = network.branch.optional("tap_to_side")[rows[places]] != 0
    ratios = ranges_of(spec.controls.taps) / tap_ratios(network)[rows[places], None]
    ratios = np.where(at_to_end[:, None], ratios, 1 / ratios[:, ::-1])
    buses, added = np.where(at_to_end, end[places], start[places]), count + np.arange(len(places))
    start[places[~at_to_end]], end[places[at_to_end]] = added[~at_to_end], added[at_to_end]
    lower, upper = (
        np.concatenate([limit, limit[buses] * ratio])
        for limit, ratio in zip(
            np.maximum(voltage_limits(network), 0)[:, spec.bus_rows], ratios.T, strict=True
        )
    )
    return Nodes(start, end, lower, upper, at_to_end, buses, ratios)


class LinearNetwork:
    """The network's complex quantities, as matrices over the vector (w, Re S, Im S, ℓ).

    Each pair of nodes takes its variables from the branch of least impedance, its ``leader``.
    A branch without impedance, or with a controlled shift, leads a pair of its own. The matrices
    have a row for each branch, in the order of ``block.branches``.
    """

    def __init__(self, spec: Spec) -> None:
        network, rows = spec.network, spec.branch_rows
        branch, column = network.branch, network.branch.optional
        self.nodes = nodes = nodes_of(spec)
        self.is_ideal = is_ideal = ideal(network)[rows]
        z = np.where(is_ideal, 0, branch.r[rows] + 1j * branch.x[rows])
        turns = turns_ratios(network, rows)

        size = len(nodes.lower)
        joins = np.minimum(nodes.start, nodes.end) * size + np.maximum(nodes.start, nodes.end)
        shifted = spec.branch_places(spec.controls.shifts)
        joins[shifted] = -1 - shifted
        order = np.argsort(np.abs(z), kind="stable")
        _, first, pair = np.unique(joins[order], return_index=True, return_inverse=True)
        leader = np.empty(len(rows), dtype=np.int64)
        leader[order] = order[first[pair]]
        leader[is_ideal] = np.flatnonzero(is_ideal)
        self.leaders, self._pair = np.unique(leader, return_inverse=True)
        self._origin = nodes.start[leader]

        # A voltage or a current is a·V + b·I, with the V and the I of the leader's from end.
        one, zero = np.ones(len(rows), dtype=complex), np.zeros(len(rows), dtype=complex)
        near = np.array([one, zero])
        far = np.array([1 / turns, -z * turns.conj()])[:, leader]
        is_aligned = nodes.start == self._origin
        v_from, v_to = np.where(is_aligned, near, far), np.where(is_aligned, far, near)
        more = column("r_asym")[rows] + 1j * column("x_asym")[rows]
        with np.errstate(all="ignore"):
            forward = (v_from / turns - v_to) / z
            forward[:, self.leaders] = np.array([zero, turns.conj()])[:, self.leaders]
            backward = np.where(more != 0, forward * z / (z + more), forward)

        at_from, behind_tap, at_to = (shunt[rows].conj() for shunt in end_shunts(network))
        from_bus = spec.bus_places(spec.topo.from_bus[rows])
        self.power_from = (
            self._times_conjugate(v_from / turns, forward)
            + self.squared_voltage(nodes.start, behind_tap / np.abs(turns) ** 2)
            + self.squared_voltage(from_bus, at_from)
        )
        self.power_to = self.squared_voltage(nodes.end, at_to) - self._times_conjugate(
            v_to, backward
        )
        self.voltage_product = self._times_conjugate(v_from, v_to)
        self.voltage_drop = self._times_conjugate(v_to, v_to) - self.squared_voltage(nodes.end, one)

    def squared_voltage(self, nodes: Ints, factor: Complexes | Floats) -> sparse.csr_array:
        """factor · w at a node for each branch."""
        return self._matrix([nodes], [factor])

    def _times_conjugate(self, first: Complexes, second: Complexes) -> sparse.csr_array:
        """(a·V + b·I)·(c·V + d·I)* = a·c*·w + a·d*·S + b·c*·S* + b·d*·ℓ."""
        (a, b), (c, d) = first, second.conj()
        offsets = len(self.nodes.lower) + len(self.leaders) * np.arange(3)
        return self._matrix(
            [self._origin, *(offset + self._pair for offset in offsets)],
            [a * c, a * d + b * c, 1j * (a * d - b * c), b * d],
        )

    def _matrix(self, columns: list[Ints], entries: list[Complexes | Floats]) -> sparse.csr_array:
        shape = len(self._pair), len(self.nodes.lower) + 3 * len(self.leaders)
        rows = np.tile(np.arange(shape[0]), len(columns))
        return sparse.csr_array((np.concatenate(entries), (rows, np.concatenate(columns))), shape)
