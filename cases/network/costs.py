"""Cost curves, in $/h over MW (or MVAr). Rows are 0-based."""

from __future__ import annotations

import math
from functools import reduce

import numpy as np

from eciopf.cases.network.tables import PIECEWISE, Costs, Floats


def polynomial(costs: Costs, row: int) -> list[float]:
    """The coefficients of a polynomial row, highest degree first; at least one."""
    return costs.values[row, : costs.count[row]].tolist() or [0.0]


def breakpoints(costs: Costs, row: int) -> tuple[Floats, Floats]:
    """The powers and the costs of a piecewise row's points. A repeated point counts once."""
    points = costs.values[row, : 2 * int(costs.count[row])].reshape(-1, 2)
    power, cost = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)].T
    return power, cost


def segments(costs: Costs, row: int) -> list[tuple[float, float]]:
    """(slope, intercept) of each segment of a piecewise row; collinear neighbours are merged."""
    power, cost = breakpoints(costs, row)
    if len(power) == 1:
        return [(0.0, float(cost[0]))]
    slopes = np.diff(cost) / np.diff(power)
    lines: list[tuple[float, float]] = []
    for slope, x, y in zip(slopes.tolist(), power.tolist(), cost.tolist(), strict=False):
        if not (lines and math.isclose(slope, lines[-1][0], rel_tol=1e-12)):
            lines.append((slope, y - slope * x))
    return lines


def evaluate(costs: Costs, row: int, power_mw: float) -> float:
    """The cost at this output. A piecewise curve is the highest of its segments' lines."""
    if costs.model[row] == PIECEWISE:
        return float(max(slope * power_mw + intercept for slope, intercept in segments(costs, row)))
    return float(reduce(lambda cost, term: cost * power_mw + term, polynomial(costs, row), 0.0))
