"""Random scenarios. Each depends on the seed and its position alone."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from enum import IntEnum

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.network import Floats
from eciopf.cases.network.elements import flexible_loads, internal_buses
from eciopf.models.studies.batch.outages import Outages
from eciopf.models.studies.batch.scenario import Scenario, loads_of, scaled
from eciopf.models.studies.batch.scenarios import Scenarios

DEFAULT_SPREAD, DEFAULT_OUTAGE_PROBABILITY = 0.1, 0.5


class _Stream(IntEnum):
    """Each kind of draw has random numbers of its own, so that none changes another."""

    LOADS = 0
    REACTIVE = 1
    COSTS = 2
    AVAILABILITY = 3
    OUTAGE = 4


@dataclass(frozen=True)
class Draws:
    """How far each kind of draw may go. ``run_batch`` describes them."""

    spread: float = DEFAULT_SPREAD
    q_spread: float = 0.0
    cost_spread: float = 0.0
    availability_spread: float = 0.0
    outage_probability: float = DEFAULT_OUTAGE_PROBABILITY

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not 0 <= value <= 1:
                words = name.replace("_", " ")
                raise CaseError(f"the {words} must lie between 0 and 1 (0.1 is 10 %), not {value}")

    def chosen(self) -> dict[str, float]:
        """Those that do not have their default."""
        defaults = asdict(Draws())
        return {
            name: float(value) for name, value in asdict(self).items() if value != defaults[name]
        }


class Sample(Scenarios):
    """Random loads, and with them any of costs, availability and one of the ``outages``."""

    def __init__(
        self, network: Network, count: int, seed: int, draws: Draws, outages: Outages | None = None
    ) -> None:
        if not 1 <= count < 2**63:
            raise CaseError(f"the sample needs 1 or more scenarios, not {count}")
        if seed < 0:
            raise CaseError(f"the seed must be 0 or more, not {seed}")
        self._loads, self._count, self._seed = loads_of(network.bus), int(count), int(seed)
        self._draws, self._outages = draws, outages
        self.identity = {"sample": self._count, "seed": self._seed, "spread": float(draws.spread)}
        self.identity |= draws.chosen()
        gen = network.gen
        is_unit = ~flexible_loads(network) & ~np.isin(
            gen.bus, network.bus.id[internal_buses(network)]
        )
        self._capacity = np.where(is_unit & (gen.pmax > 0) & (gen.pmax < np.inf), gen.pmax, np.nan)
        self._candidates = outages.connected() if outages else []
        if outages:
            if not self._candidates:
                raise CaseError(f"every branch outage would split {network.name}, so none is drawn")
            self.detail_names = outages.columns
            self.identity["outages"] = [len(self._candidates), *outages.columns]

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, position: int) -> Scenario:
        draws, buses, units = self._draws, self._loads.shape[1], len(self._capacity)

        def around_one(stream: _Stream, spread: float, count: int) -> Floats:
            return 1 + spread * (2 * self._uniform(position, stream, count) - 1)

        drawn = around_one(_Stream.LOADS, draws.spread, 1 + buses)
        factors = np.tile(drawn[0] * drawn[1:], (2, 1))
        if draws.q_spread:
            factors[1] *= around_one(_Stream.REACTIVE, draws.q_spread, buses)
        scenario = Scenario(position, scaled(self._loads, factors))
        changes = (
            self._outages.changes(self._outage(position)) if self._outages else scenario.changes
        )
        if draws.cost_spread:
            changes = replace(
                changes, cost_factor=around_one(_Stream.COSTS, draws.cost_spread, units)
            )
        if draws.availability_spread:
            lost = draws.availability_spread * self._uniform(position, _Stream.AVAILABILITY, units)
            changes = replace(changes, pmax=self._capacity * (1 - lost))
        return scenario._replace(changes=changes)

    def name(self, position: int) -> str:
        return f"sample_{position + 1}"

    def details(self, position: int) -> list[int | None]:
        return self._outages.details(self._outage(position)) if self._outages else []

    def _outage(self, position: int) -> Outage | None:
        whether, which = self._uniform(position, _Stream.OUTAGE, 2)
        is_drawn = whether < self._draws.outage_probability
        return self._candidates[int(which * len(self._candidates))] if is_drawn else None

    def _uniform(self, position: int, stream: _Stream, count: int) -> Floats:
        # NumPy promises that a bit generator's stream never changes, but not a distribution's.
        key = (position,) if stream is _Stream.LOADS else (position, int(stream))
        source = np.random.PCG64(np.random.SeedSequence(self._seed, spawn_key=key))
        return (source.random_raw(count) >> np.uint64(11)) * 2.0**-53
