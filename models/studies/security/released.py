"""The classes that pickles of the first release's ``SecureSolution`` name.

``models/old_paths.py`` leads their modules here.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from eciopf.cases import Network
from eciopf.cases.formats.outages.outage import Outage
from eciopf.cases.network.topology import Topology
from eciopf.models.results.solution import Solution
from eciopf.models.studies.security.analysis import dispatch
from eciopf.models.studies.security.analysis.analyst import Analyst
from eciopf.models.studies.security.analysis.verification import verified_state
from eciopf.models.studies.security.optimisation import optimum as present
from eciopf.models.studies.security.report.after import StatesAfter
from eciopf.models.studies.security.rules import Rules
from eciopf.models.verification import OperatingPoint
from eciopf.models.workers.job import Job


class State(NamedTuple):
    network: Network
    topo: Topology
    point: OperatingPoint


class Dispatch:
    state: State
    rules: Rules


class BlockResult(NamedTuple):
    state: State
    worst: float
    price_effect: float
    solution: Solution | None


class Optimum(NamedTuple):
    base: Solution
    dispatch: Dispatch
    blocks: dict[str, BlockResult]


class _After:
    job: Job
    optimum: Optimum | None
    outages: Mapping[str, Outage]

    def __call__(self, name: str) -> Solution:
        return StatesAfter(self.job, self.optimum and self._upgraded(self.optimum), self.outages)(
            name
        )

    def _upgraded(self, old: Optimum) -> present.Optimum:
        (network, topo, point), rules, blocks = old.dispatch.state, old.dispatch.rules, {}
        new = dispatch.Dispatch(dispatch.with_regulating_units(network), topo, point, rules)
        analyst = Analyst(self.job, new)
        for name, (state, _, effect, solution) in old.blocks.items():
            found = verified_state(analyst.response(self.outages[name]), state.point, rules)
            prices = (
                (solution.bus["lmp_p"], solution.bus["lmp_q"]) if solution else (np.zeros(0),) * 2
            )
            blocks[name] = present.BlockResult(found, prices, effect if solution else 0.0, solution)
        return present.Optimum(old.base, new, blocks)
