"""Most limits never bind, so an inequality gets its slack only when it comes near.

Until then it is *watched*: its value is known at every point, but it has no derivatives, no
multiplier and no part in the Newton system.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from eciopf.solvers.arrays import Floats, Mask
from eciopf.solvers.constants import (
    COLD_MU,
    FAR_MARGIN,
    FEWEST_WATCHED,
    LEAST_COLD_SLACK,
    LONGEST_CONDENSED_ROW,
    MOST_HALVINGS,
    MOST_OVERSHOOT,
    NEAR_MARGIN,
    SHORTEST_WATCHED_ROW,
)
from eciopf.solvers.problem.iterate import Iterate
from eciopf.solvers.problem.scaled import Point, Problem


class WorkingSet:
    """A row's *margin* is its distance from its bound, as a share of the bound or of half its band.

    No unit changes that. A row whose only bound is 0 has no margin, and is never watched.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._sources = problem, problem.side_source
        self._rows = np.empty(0, np.int64)
        # Each layout by its number of sides, since an interrupt can fall within a change.
        self._layouts = {len(self._sources): np.ones(len(self._sources), dtype=bool)}

    def sides_of(self, iterate: Iterate) -> Mask:
        """Which of the whole problem's sides the iterate has."""
        return self._layouts[len(iterate.w)]

    def without_far_limits(self, start: Iterate) -> Iterate:
        problem = self._problem
        lengths = problem.row_lengths
        may_leave = (lengths >= SHORTEST_WATCHED_ROW) & (lengths <= LONGEST_CONDENSED_ROW)
        rows = np.flatnonzero((problem.is_inequality & may_leave) | problem.is_link)
        lower, upper = problem.lower[rows], problem.upper[rows]
        bound = np.abs(np.where(np.isfinite(lower), lower, upper))
        size = np.where(np.isfinite(upper - lower), (upper - lower) / 2, bound)
        self._rows, self._limits = rows, np.array([lower, upper, size])
        is_far = (self._margins(start.point) > FAR_MARGIN) & (size > 0)
        if np.count_nonzero(is_far) < FEWEST_WATCHED:
            self._rows = rows[:0]
            return start
        point, sides = self._watch(self._with_links_worth_watching(is_far), start.point)
        problem.update_derivatives()
        return Iterate(point, start.lam, start.w[sides], start.z[sides])

    def with_near_limits(self, iterate: Iterate) -> Iterate:
        """Once one limit is near, all that are not far join too, so that this is seldom needed."""
        if not len(self._rows) or (margins := self._margins(iterate.point)).min() > NEAR_MARGIN:
            return iterate
        stays, is_link = margins > FAR_MARGIN, self._problem.is_link[self._rows]
        # A link that joins calls for a new ordering, so links wait until one of them is near.
        if (margins[is_link] > NEAR_MARGIN).all():
            stays |= is_link
        point, sides = self._watch(self._with_links_worth_watching(stays), iterate.point)
        self._problem.update_derivatives()
        mu = iterate.mean_gap if len(iterate.w) else COLD_MU
        w = np.maximum(np.abs(point.h), min(LEAST_COLD_SLACK, math.sqrt(mu)))
        z, is_old = mu / w, self.sides_of(iterate)[sides]
        w[is_old], z[is_old] = iterate.w, iterate.z
        return Iterate(point, iterate.lam, w, z)

    def with_all_limits(self, iterate: Iterate) -> Iterate:
        """For the end of the iteration: the limits that never joined have multipliers of 0."""
        if len(self._layouts) == 1:
            return iterate
        point, sides = self._watch(np.zeros(len(self._rows), dtype=bool), iterate.point)
        w, z, is_old = np.abs(point.h), np.zeros(len(sides)), self.sides_of(iterate)
        w[is_old], z[is_old] = iterate.w, iterate.z
        return Iterate(point, iterate.lam, w, z)

    def holds_at(self, point: Point) -> bool:
        return not len(self._rows) or bool(self._margins(point).min() >= 0)

    def shortened(self, step: float, point: Point, dx: Floats) -> float:
        """The step, cut so that it passes no watched limit by far."""
        for _ in range(MOST_HALVINGS if len(self._rows) else 0):
            worst = float(self._margins(self._problem.evaluate(point.x + step * dx)).min())
            if not -math.inf < worst < -MOST_OVERSHOOT:
                break
            step *= 0.9 * math.sqrt(MOST_OVERSHOOT / -worst)  # a rating limits a square
        return step

    def _with_links_worth_watching(self, stays: Mask) -> Mask:
        """Once most links have joined, the rest save less than their new orderings would cost."""
        is_link = self._problem.is_link[self._rows]
        is_few = 2 * np.count_nonzero(stays & is_link) < np.count_nonzero(self._problem.is_link)
        return stays & ~is_link if is_few else stays

    def _margins(self, point: Point) -> Floats:
        values, (lower, upper, size) = point.rows.take(self._rows), self._limits
        return np.minimum(values - lower, upper - values) / size

    def _watch(self, stays: Mask, point: Point) -> tuple[Point, Mask]:
        """Carry all rows but these of the watched ones. Returns the point with its new sides."""
        self._rows, self._limits = self._rows[stays], self._limits.compress(stays, axis=1)
        is_carried = np.ones(len(point.rows), dtype=bool)
        is_carried[self._rows] = False
        sides = is_carried[self._sources]
        self._layouts[int(sides.sum())] = sides
        self._problem.carry(is_carried)
        return replace(point, h=self._problem.sides_at(point.rows)), sides
