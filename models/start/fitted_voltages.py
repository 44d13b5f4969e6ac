"""Start voltages by weighted least squares.

A flat start drives huge currents through low impedances beside taps and phase shifters.
"""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from eciopf.cases.network import Floats
from eciopf.cases.network.admittance import series_weights, tap_ratios
from eciopf.cases.network.limits import angle_windows, ratings, voltage_limits
from eciopf.models.formulation.spec import Spec

_WIDEST_ANGLE = 1.0  # radians across a branch
# Each overloaded branch can cut a step short, so in a large grid their number has a limit too.
_MOST_OVERLOADED = 50


def fitted_voltages(spec: Spec, middle: Floats, injection: Floats) -> tuple[Floats, Floats]:
    """Magnitudes near ``middle`` that follow the taps, and angles that follow the shifts.

    The angles also carry a linear flow of ``injection``, as far as nearly all ratings allow.
    """
    network, topo, rows = spec.network, spec.topo, spec.branch_rows
    bus = network.bus
    ends = np.concatenate([topo.from_bus[rows], topo.to_bus[rows]])
    signs = np.repeat([1.0, -1.0], len(rows))
    incidence = sparse.csr_array(
        (signs, (np.tile(np.arange(len(rows)), 2), ends)), (len(rows), len(bus))
    )
    weight = series_weights(network)[rows]
    laplacian = incidence.T @ sparse.diags_array(weight) @ incidence

    def factors(anchor: Floats) -> qdldl.Solver:
        return qdldl.Solver(sparse.csc_matrix(laplacian + sparse.diags_array(anchor)))

    vmin, vmax = voltage_limits(network)
    anchor = (0.2 / np.clip(vmax - vmin, 1e-3, 0.2)) ** 2
    steps = np.log(np.abs(tap_ratios(network)[rows]))
    vm = np.exp(factors(anchor).solve(incidence.T @ (weight * steps) + anchor * np.log(middle)))

    anchor = np.where(topo.bus_on, 0.0, 1e10)
    anchor[topo.references] = 1e10
    angles, steps = factors(anchor), angle_windows(network)[2][rows]
    va = angles.solve(incidence.T @ (weight * steps) + anchor * np.radians(bus.va))
    if not len(rows):
        return vm, va
    swing = angles.solve(_balanced(spec, injection))
    across = np.abs(incidence @ swing)
    loading = network.base_mva * weight * across / ratings(network)[rows]
    within = 1 - min(0.01, _MOST_OVERLOADED / len(rows))
    return vm, va + swing / max(1.0, np.quantile(loading, within), across.max() / _WIDEST_ANGLE)


def _balanced(spec: Spec, injection: Floats) -> Floats:
    """Each island's surplus is taken from all of its buses alike."""
    rows, balanced = spec.bus_rows, np.zeros(len(injection))
    island = spec.topo.island[rows]
    surplus = np.bincount(island, injection[rows])[island] / np.bincount(island)[island]
    balanced[rows] = injection[rows] - surplus
    return balanced
