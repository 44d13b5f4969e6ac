"""The order in which scenarios are solved, so that each starts from a nearby optimum."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import groupby

import numpy as np

from eciopf.cases import Network
from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.costs import evaluate
from eciopf.cases.network.topology import in_service
from eciopf.models.studies.batch.scenario import Scenario

_BISECTIONS = 30
_FLATTEST_RISE = 1e-3  # of the marginal cost over a unit's range, in $/MWh


def in_solving_order(
    network: Network, scenarios: Iterable[Scenario], falling: bool
) -> list[Scenario]:
    """Those with the same elements in service together, by total load, rising or ``falling``.

    Where costs vary, the load says little about which units run, so a rough dispatch decides.
    """
    sign = -1 if falling else 1
    ordered = sorted(scenarios, key=lambda s: (s.switching, sign * s.loads[0].sum()))
    if not ordered or (ordered[0].changes.price is None and ordered[0].changes.cost_factor is None):
        return ordered
    dispatches, tour = _merit_order_dispatches(network, ordered), []
    for _, group in groupby(range(len(ordered)), lambda k: ordered[k].switching):
        members = list(group)
        tour += [ordered[members[k]] for k in _nearest_neighbours(dispatches[members])]
    return tour


def _merit_order_dispatches(network: Network, scenarios: list[Scenario]) -> Floats:
    """For each scenario, the cheapest outputs that meet its load if there were no network."""
    gen, rows = network.gen, np.flatnonzero(in_service(network).gen)
    loads = np.array([scenario.loads[0].sum() for scenario in scenarios])
    reach = np.abs(loads).max()
    least, most = np.clip([gen.pmin[rows], gen.pmax[rows]], -reach, reach)
    marginal = np.tile(_marginal_costs(network, rows, least, most)[:, None], (1, len(loads), 1))
    for k, (_, _, changes) in enumerate(scenarios):
        if changes.price is not None:
            marginal[:, k] = np.where(
                np.isnan(changes.price[rows]), marginal[:, k], changes.price[rows]
            )
        if changes.cost_factor is not None:
            marginal[:, k] *= changes.cost_factor[rows]
    first, rise = marginal[0], np.maximum(marginal[1] - marginal[0], _FLATTEST_RISE)
    low, high = first.min(axis=1, initial=0), (first + rise).max(axis=1, initial=0)
    for _ in range(_BISECTIONS):
        price = (low + high) / 2
        outputs = least + (most - least) * np.clip((price[:, None] - first) / rise, 0, 1)
        is_short = outputs.sum(axis=1) < loads
        low, high = np.where(is_short, price, low), np.where(is_short, high, price)
    return outputs


def _marginal_costs(network: Network, rows: Ints, least: Floats, most: Floats) -> Floats:
    """At each unit's least output over that at its most, as of a parabola through three points."""
    slopes = np.zeros((2, len(rows)))
    if network.gencost is None:
        return slopes
    for k in np.flatnonzero(most > least):
        powers = np.linspace(least[k], most[k], 3)
        costs = [evaluate(network.gencost, rows[k], power) for power in powers]
        slopes[:, k] = np.gradient(costs, powers, edge_order=2)[[0, 2]]
    return slopes


def _nearest_neighbours(points: Floats) -> list[int]:
    """A path from the first point that always goes on to the nearest one not yet visited."""
    # Each row lacks the square of its own point, which does not change who is nearest to it.
    distances = (points**2).sum(axis=1) - 2 * points @ points.T
    path, left = [0], list(range(1, len(points)))
    while left:
        path.append(left.pop(int(np.argmin(distances[path[-1], left]))))
    return path
