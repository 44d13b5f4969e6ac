"""The first iterate."""

from __future__ import annotations

import numpy as np

from eciopf.solvers.arrays import Floats
from eciopf.solvers.knobs import K
from eciopf.solvers.newton import Iterate
from eciopf.solvers.options import Options
from eciopf.solvers.problem import Point, Problem


def inside_bounds(problem: Problem, x: Floats, push: float) -> Floats:
    """``x`` moved strictly inside its bounds, where the model's functions should be defined."""
    lower, upper = problem.lower[problem.m :], problem.upper[problem.m :]
    margins = [
        push * np.minimum(upper - lower, np.maximum(1.0, np.abs(np.nan_to_num(bound))))
        for bound in (lower, upper)
    ]
    return np.clip(x, lower + margins[0], upper - margins[1])


def cold_iterate(problem: Problem, point: Point, options: Options) -> Iterate:
    w = np.maximum(-point.h * K("wneg", 1), np.minimum(K("w0", 0.3), K("wfrac", 1e9) * problem.side_width))
    if K("wabs", 0): w = np.maximum(w, K("wabs", 0) * point.h)
    if K("exact", 1):
        w = np.where(problem.is_variable_bound, -point.h, w)
    return Iterate(point, np.zeros(len(point.g)), w, K("mu0", 0.1) / w)
