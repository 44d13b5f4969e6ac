"""Leave a saddle point along a direction of negative curvature.

Newton's step has no part along a direction without slope. So where a symmetry holds the iterates,
as with the taps of two equal transformers, it would never leave, and δ would slow all else down.
"""

from __future__ import annotations

import numpy as np

from eciopf.solvers.arrays import largest
from eciopf.solvers.constants import ESCAPE_LENGTH, LANCZOS_STEPS
from eciopf.solvers.kkt.system import NewtonSystem
from eciopf.solvers.pcipa.barrier import longest_step
from eciopf.solvers.problem.iterate import Direction


def escape(system: NewtonSystem, direction: Direction, gain: float) -> Direction | None:
    """``direction`` plus a short way along the most negative curvature, if there is one that
    lowers the objective by at least the share ``gain``.

    With the Hessian H on the tangent space of the equalities, the factors apply (H + δ)⁻¹. Its
    largest eigenvalue, which Lanczos' method finds in a few solves, belongs to the least of H.
    """
    problem, iterate = system.problem, system.iterate
    unchanged = np.zeros_like(iterate.lam), 0.0, np.zeros_like(iterate.w)
    vector = system.solve(np.random.default_rng(0).normal(size=problem.n), *unchanged).x
    basis, images = np.empty((0, problem.n)), np.empty((0, problem.n))
    for _ in range(min(LANCZOS_STEPS, problem.n)):
        fresh = vector - (basis @ vector) @ basis
        if not np.linalg.norm(fresh) > 1e-6 * np.linalg.norm(vector):
            break
        basis = np.vstack([basis, fresh / np.linalg.norm(fresh)])
        vector = system.solve(basis[-1], *unchanged).x
        images = np.vstack([images, vector])
    if not (len(basis) and np.isfinite(images).all()):
        return None
    way = system.solve(np.linalg.eigh(basis @ images.T)[1][:, -1] @ basis, *unchanged)
    length = ESCAPE_LENGTH / largest(way.x / np.maximum(np.abs(iterate.point.x), 1.0))
    along = float(way.x @ direction.x)
    cosine = along / (np.linalg.norm(way.x) * np.linalg.norm(direction.x))
    if abs(cosine) > 0.3 and largest(direction.x) > 1e-4:
        return None  # Newton's step is on that way already
    length *= 1.0 if along >= 0 else -1.0
    length *= longest_step(iterate.w, length * way.w, 0.3)
    drop = -system.curvature_along(way) * (way.x @ way.x)
    is_worthwhile = drop * length**2 > gain * problem.objective_size(iterate.point)
    explains_delta = drop >= 0.03 * system.delta * (way.x @ way.x)
    return direction.plus(way, length) if is_worthwhile and explains_delta else None
