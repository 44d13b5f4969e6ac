"""Choose μ and the search direction: the predictor-corrector step of Section IV."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from eciopf.solvers.arrays import Floats
from eciopf.solvers.constants import CORRECTOR_GAIN, CORRECTOR_WEIGHTS, LEAST_SIGMA
from eciopf.solvers.kkt.system import NewtonSystem
from eciopf.solvers.options import Options
from eciopf.solvers.pcipa.step_policy import COLD, StepPolicy
from eciopf.solvers.problem.iterate import Direction, Iterate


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


def centred_step_lengths(
    iterate: Iterate, direction: Direction, sigma: float, share: float
) -> tuple[float, float]:
    """Mehrotra's (1992) rule: stop while the blocking pair has ``share`` of the mean product."""
    if not (share and len(iterate.w)):
        return step_lengths(iterate, direction, sigma)
    primal, dual = step_lengths(iterate, direction, 1.0)
    w, z = iterate.w + primal * direction.w, iterate.z + dual * direction.z
    kept = share * float(w @ z) / len(w)

    def step(values: Floats, change: Floats, partners: Floats) -> float:
        k = (change / values).argmin()
        fraction = 1 - kept / max(values[k] * partners[k], 1e-300)
        return longest_step(values, change, min(max(fraction, LEAST_SIGMA), sigma))

    return step(iterate.w, direction.w, z), step(iterate.z, direction.z, w)


def _products(iterate: Iterate, direction: Direction, primal: float, dual: float) -> Floats:
    return (iterate.w + primal * direction.w) * (iterate.z + dual * direction.z)


def predictor_corrector(
    system: NewtonSystem,
    options: Options,
    least_mu: float,
    policy: StepPolicy = COLD,
    most_mu: float = math.inf,
    ceiling: Floats | float = math.inf,
) -> Proposal:
    """The direction (27) for the μ of (22), which is kept within the given bounds.

    No product w·z is aimed above its ``ceiling``.
    """
    iterate = system.iterate
    predictor = system.direction(0.0)
    if not len(iterate.w):
        return Proposal(predictor, 0.0, 0.0)
    primal, dual = step_lengths(iterate, predictor, options.sigma)
    predicted_gap = float(_products(iterate, predictor, primal, dual).sum())  # (24)
    ratio = min(predicted_gap / iterate.gap, 1.0)
    mu = policy.mu_factor * options.tau * ratio**3 * iterate.mean_gap  # (22)
    mu = min(max(mu, least_mu), most_mu)
    # The second-order term of (27) describes a full step, so it is damped to the possible one.
    damping = (primal * dual) ** policy.damping
    direction = system.direction(np.minimum(mu, ceiling) - damping * predictor.w * predictor.z)
    band = np.minimum(mu / policy.central_band, ceiling), policy.central_band * mu
    return Proposal(_recentre(system, direction, band, options, policy), mu, predicted_gap)


def _recentre(
    system: NewtonSystem,
    direction: Direction,
    band: tuple[Floats, float],
    options: Options,
    policy: StepPolicy,
) -> Direction:
    """Centrality correctors (Gondzio 1996): move the outlying products that cut the step short."""
    iterate, sigma = system.iterate, options.sigma
    no_change = np.zeros_like(iterate.lam)
    primal, dual = step_lengths(iterate, direction, sigma)
    for _ in range(policy.corrector_factor * options.correctors):
        if min(primal, dual) > policy.long_step:
            break
        products = _products(iterate, direction, *(min(1, 1.5 * s + 0.4) for s in (primal, dual)))
        change = np.maximum(np.clip(products, *band) - products, -band[1])
        correction = system.solve(0.0, no_change, 0.0, change)
        trials = {
            weight: (
                longest_step(iterate.w, direction.w + weight * correction.w, sigma),
                longest_step(iterate.z, direction.z + weight * correction.z, sigma),
            )
            for weight in CORRECTOR_WEIGHTS
        }
        weight, steps = max(trials.items(), key=lambda trial: trial[1][0] * trial[1][1])
        if steps[0] * steps[1] < CORRECTOR_GAIN * primal * dual:
            break
        direction, (primal, dual) = direction.plus(correction, weight), steps
    return direction
