"""Choose μ and the search direction: the predictor-corrector step of Section IV."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eciopf.solvers.arrays import Floats
from eciopf.solvers.iterate import Direction, Iterate
from eciopf.solvers.knobs import K
from eciopf.solvers.newton import NewtonSystem
from eciopf.solvers.options import Options


class Proposal(NamedTuple):
    direction: Direction
    mu: float
    predicted_gap: float


def longest_step(values: Floats, change: Floats, sigma: float) -> float:
    """(25) and (26): the step, at most 1, that goes the fraction σ of the way to the boundary."""
    fastest = -float((change / values).min(initial=0.0))
    return 1.0 if fastest <= sigma else sigma / fastest


def step_lengths(iterate: Iterate, direction: Direction, sigma: float) -> tuple[float, float]:
    return longest_step(iterate.w, direction.w, sigma), longest_step(iterate.z, direction.z, sigma)


def _products(iterate: Iterate, direction: Direction, primal: float, dual: float) -> Floats:
    return (iterate.w + primal * direction.w) * (iterate.z + dual * direction.z)


def predictor_corrector(system: NewtonSystem, options: Options, least_mu: float) -> Proposal:
    iterate, problem = system.iterate, system.problem
    predictor = system.direction(0.0)
    if not len(iterate.w):
        return Proposal(predictor, 0.0, 0.0)
    primal, dual = step_lengths(iterate, predictor, options.sigma)
    gap, predicted_gap = (
        iterate.gap,
        float(_products(iterate, predictor, primal, dual).sum()),
    )  # (24)
    size = len(iterate.w) if K("den", 1) else 2 * (problem.n + len(iterate.lam) + len(iterate.w))
    mu = (
        K("tau", options.tau) * min(predicted_gap / gap, 1.0) ** 2 * min(predicted_gap, gap) / size
    )  # (22)
    mu = max(min(mu, K("smax", 1.0) * iterate.mean_gap), least_mu)
    # The second-order term of (27) describes a full step, so it is damped to the possible one.
    damp = (primal * dual) ** K("damp", 1.0)
    direction = system.direction(mu - damp * predictor.w * predictor.z)
    return Proposal(_recentre(system, direction, mu, options), mu, predicted_gap)


def _recentre(system: NewtonSystem, direction: Direction, mu: float, options: Options) -> Direction:
    """Gondzio's centrality correctors: move the outlying products that cut the step short."""
    iterate = system.iterate
    no_change = np.zeros_like(iterate.lam)
    primal, dual = step_lengths(iterate, direction, options.sigma)
    for _ in range(K("nc", options.correctors)):
        if min(primal, dual) > K("good", 0.9):
            break
        a, b = K("ga", 1.5), K("gb", 0.2)
        products = _products(iterate, direction, min(1, a * primal + b), min(1, a * dual + b))
        change = np.maximum(np.clip(products, 0.1 * mu, 10 * mu) - products, -10 * mu)
        correction = system.solve(0.0, no_change, 0.0, change)
        best = None
        for weight in K("weights", (1.0,)):
            candidate = direction.plus(correction, weight)
            steps = step_lengths(iterate, candidate, options.sigma)
            if best is None or steps[0] * steps[1] > best[0][0] * best[0][1]:
                best = steps, candidate
        steps, candidate = best
        if steps[0] * steps[1] < 1.02 * primal * dual:
            break
        direction, (primal, dual) = candidate, steps
    return direction
