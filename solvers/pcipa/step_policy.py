"""How boldly an iteration proceeds, from a cold start and from a warm one."""

from __future__ import annotations

import math
from typing import NamedTuple


class StepPolicy(NamedTuple):
    """The defaults are for a cold start with all limits."""

    mu_factor: float = 1.0  # μ of (22) is multiplied by this
    damping: float = 1.0  # the second-order term of (27) is multiplied by (αp·αd) to this power
    corrector_factor: int = 1  # the option ``correctors`` is multiplied by this
    central_band: float = 10.0  # they bring the products w·z within this factor of μ
    long_step: float = 0.97  # and are tried until both steps are this long
    chord_step: float = 0.97  # a chord correction follows steps that are this long
    blocking_share: float = 0.0  # the pair that ends the step keeps this share of the mean w·z
    early_finish: float = 0.03  # old factors may save the last iteration, at this share of tol
    polished: float = 1e-3  # they polish the errors down to this share of tol, for the prices
    least_delta: float = 0.0  # as a share of the mean w·z, while that is above ``EARLY_MEAN_GAP``
    most_gap: float = math.inf  # of the objective's size, while the Hessian needs a correction


COLD = StepPolicy()
# Far limits keep the first steps short and central. Where they are left out, these rules do.
COLD_WITHOUT_FAR_LIMITS = StepPolicy(
    damping=0.25,
    central_band=2.0,
    long_step=0.9,
    blocking_share=0.1,
    least_delta=0.2,
    most_gap=1.0,
    polished=1e-2,
)
# Near an old optimum the linearisation is good, and the work is to change the active set.
WARM = StepPolicy(
    mu_factor=0.1,
    damping=0.25,
    corrector_factor=2,
    central_band=3.0,
    long_step=0.995,
    chord_step=0.8,
    blocking_share=0.01,
    early_finish=1.0,
)
