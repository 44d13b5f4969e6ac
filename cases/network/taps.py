"""The positions of tap changers.

TAP is the ratio at the from end. A changer on the to winding therefore has even steps in 1/TAP.
It also changes the voltage that the impedance is referred to, so that goes with 1/TAP².
"""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from eciopf.cases.network.tables import Floats, Network

_IMPEDANCES = ("r", "x", "r_asym", "x_asym")
_ADMITTANCES = ("b", "g", "b_asym", "g_asym", "b_to", "g_to")


def tap_positions(network: Network, row: int) -> Floats | None:
    """The rising values that a branch's TAP can take; None if it has no steps."""
    branch = network.branch
    lower, upper, step = (branch.optional(f"tap_{part}")[row] for part in ("min", "max", "step"))
    if not (step > 0 and 0 < lower <= upper < np.inf):
        return None
    if to_side := branch.optional("tap_to_side")[row] != 0:
        lower, upper = 1 / upper, 1 / lower
    positions = lower + step * np.arange(np.floor((upper - lower) / step + 1e-6) + 1)
    return 1 / positions[::-1] if to_side else positions


def with_taps(network: Network, rows: ArrayLike, taps: ArrayLike) -> Network:
    """The network with these branches' changers moved. Only its branch table is new."""
    branch = network.branch.copy()
    rows = np.asarray(rows, dtype=np.int64)
    old = np.where(branch.tap[rows] == 0, 1.0, branch.tap[rows])
    branch.tap[rows] = taps
    factor = np.where(branch.optional("tap_to_side")[rows] != 0, (old / branch.tap[rows]) ** 2, 1)
    for names, power in ((_IMPEDANCES, 1), (_ADMITTANCES, -1)):
        for name in names:
            if (column := getattr(branch, name)) is not None:
                column[rows] *= factor**power
    return dataclasses.replace(network, branch=branch)
