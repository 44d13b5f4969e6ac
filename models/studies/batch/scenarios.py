"""What a batch varies. Scenarios are made on demand, by their 0-based position in the input."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.network import Floats
from eciopf.cases.network.topology import in_service

DEFAULT_SPREAD = 0.1


class Scenario(NamedTuple):
    """``loads`` is Pd over Qd by bus row, in MW and MVAr; ``outage`` is a 0-based branch row."""

    position: int
    loads: Floats
    outage: int | None = None


def case_loads(network: Network) -> Floats:
    return np.array([network.bus.pd, network.bus.qd], dtype=float)


def with_loads(network: Network, loads: Floats) -> Network:
    return replace(network, bus=replace(network.bus, pd=loads[0], qd=loads[1]))


class Scenarios(ABC):
    """``identity`` is plain data that differs whenever the scenarios do."""

    identity: dict[str, Any]
    detail_names: tuple[str, ...] = ()
    warnings: Sequence[str] = ()

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, position: int) -> Scenario: ...

    def name(self, position: int) -> str:
        return f"sample_{position + 1}"

    def details(self, position: int) -> list[int]:
        """The scenario's own columns of the summary, as ``detail_names`` lists them."""
        return []

    def close(self) -> None:  # noqa: B027
        """Release what holds the scenarios."""


class Sample(Scenarios):
    """Each load times a factor for the system and one for its bus, both uniform in 1 ± spread."""

    def __init__(self, network: Network, count: int, seed: int, spread: float) -> None:
        if not 1 <= count < 2**63:
            raise CaseError(f"the sample needs 1 or more scenarios, not {count}")
        if seed < 0:
            raise CaseError(f"the seed must be 0 or more, not {seed}")
        if not 0 <= spread <= 1:
            raise CaseError(f"the spread must lie between 0 and 1 (0.1 is ±10 %), not {spread}")
        self._loads, self._count = case_loads(network), int(count)
        self._seed, self._spread = int(seed), float(spread)
        self.identity = {"sample": self._count, "seed": self._seed, "spread": self._spread}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, position: int) -> Scenario:
        # NumPy promises that a bit generator's stream never changes, but not a distribution's.
        source = np.random.PCG64(np.random.SeedSequence(self._seed, spawn_key=(position,)))
        uniform = (source.random_raw(1 + self._loads.shape[1]) >> np.uint64(11)) * 2.0**-53
        factors = 1 + self._spread * (2 * uniform - 1)
        return Scenario(position, self._loads * (factors[0] * factors[1:]))


class Outages(Scenarios):
    """Each branch that is in service, taken out alone."""

    detail_names = ("branch", "from", "to")

    def __init__(self, network: Network) -> None:
        self._branch, self._loads = network.branch, case_loads(network)
        self._rows = np.flatnonzero(in_service(network).branch).tolist()
        if not self._rows:
            raise CaseError(f"{network.name} has no branch in service to take out")
        self.identity = {"outages": len(self._rows)}

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, position: int) -> Scenario:
        return Scenario(position, self._loads, self._rows[position])

    def name(self, position: int) -> str:
        return f"branch_{self._rows[position] + 1}"

    def details(self, position: int) -> list[int]:
        row = self._rows[position]
        return [row + 1, int(self._branch.from_bus[row]), int(self._branch.to_bus[row])]
