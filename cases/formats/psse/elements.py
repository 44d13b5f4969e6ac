"""Find a network's elements as PSS/E's files name them: by their buses and an id."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from functools import cached_property

from eciopf.cases.network import Network
from eciopf.cases.network.labels import labels
from eciopf.cases.network.single_loads import single_loads


class Elements:
    """Looks up 0-based rows, in service or not. Letter case, blanks and quotes of ids do not count.

    In a case without ids, parallel branches and the units of a bus count 1, 2... in row order.
    """

    def __init__(self, network: Network) -> None:
        self.network = network

    def generators(self, bus: int, unit_id: str | None = None) -> list[int]:
        """The units with this id at a bus, or all of the bus's."""
        units = self._generators.get(bus, [])
        return [row for row, key in units if unit_id is None or key == _key(unit_id)]

    def branches(self, i: int, j: int, circuit: str = "1", k: int = 0) -> list[int]:
        """The branch between two buses, or the three legs of a transformer between three.

        The legs are in the order of ``i``, ``j`` and ``k``. The list is empty if there is none.
        """
        at_i, at_j, at_k = (self._branches.get((bus, _key(circuit)), {}) for bus in (i, j, k))
        if not k:
            return list(at_i.get(j, []))
        stars = [bus for bus in at_i if bus in at_j and bus in at_k and self._degrees[bus] == 3]
        return [row for star in stars for legs in (at_i, at_j, at_k) for row in legs[star]]

    def loads(self, bus: int, load_id: str | None = None) -> list[int]:
        """The rows of ``single_loads`` with this id at a bus, or all of the bus's."""
        loads = self._loads.get(bus, [])
        return [row for row, key in loads if load_id is None or key == _key(load_id)]

    @cached_property
    def _generators(self) -> dict[int, list[tuple[int, str]]]:
        return self._by_bus("gen", self.network.gen.bus.tolist())

    @cached_property
    def _branches(self) -> dict[tuple[int, str], dict[int, list[int]]]:
        """For each bus and circuit id, the rows by the bus at their other end."""
        branch = self.network.branch
        ends = list(zip(branch.from_bus.tolist(), branch.to_bus.tolist(), strict=True))
        rows: defaultdict[tuple[int, str], dict[int, list[int]]] = defaultdict(dict)
        for row, key in enumerate(self._ids("branch", map(frozenset, ends))):
            for near, far in (ends[row], ends[row][::-1]):
                rows[near, key].setdefault(far, []).append(row)
        return rows

    @cached_property
    def _degrees(self) -> Counter[int]:
        branch = self.network.branch
        return Counter(branch.from_bus.tolist() + branch.to_bus.tolist())

    @cached_property
    def _loads(self) -> dict[int, list[tuple[int, str]]]:
        return self._by_bus("load", single_loads(self.network).bus.tolist())

    def _by_bus(self, table: str, buses: list[int]) -> dict[int, list[tuple[int, str]]]:
        rows = defaultdict(list)
        for row, (bus, key) in enumerate(zip(buses, self._ids(table, buses), strict=True)):
            rows[bus].append((row, key))
        return rows

    def _ids(self, table: str, places: Iterable[Hashable]) -> list[str]:
        if given := labels(self.network, table).get("circuit"):
            return list(map(_key, given))
        counts: Counter[Hashable] = Counter()
        ids = []
        for place in places:
            counts[place] += 1
            ids.append(str(counts[place]))
        return ids


def _key(element_id: str) -> str:
    return element_id.strip("'\" ").upper()
