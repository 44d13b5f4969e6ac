"""The network limits of (15), shared by the AC formulations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.limits import angle_windows, limits_current, ratings, voltage_limits
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.components import members
from eciopf.models.formulation.spec import Spec
from eciopf.solvers.patterns.columns import Column, between, replaced
from eciopf.solvers.patterns.family import constraints_over


def declare_voltage_limits(block: OpfBlock, spec: Spec, squared_voltage: Column) -> None:
    """Vmin² ≤ |V|² ≤ Vmax²."""
    lower, upper = (np.maximum(limit[spec.bus_rows], 0) for limit in voltage_limits(spec.network))
    block.voltage_limit = constraints_over(
        block.buses, between(lower**2, squared_voltage, upper**2)
    )


def declare_flow_limits(
    block: OpfBlock, spec: Spec, end: str, squared_power: Column, squared_current: Column
) -> None:
    """S² ≤ rating² at one end of every rated branch, or the same on |I|², or a band on P."""
    rows = spec.branch_rows
    rating = ratings(spec.network)[rows] / spec.network.base_mva
    if spec.flow_limit == "mw":
        limits = between(-rating, members(block.component(f"p_{end}")), rating)
    else:
        on_current = np.flatnonzero(limits_current(spec.network, spec.flow_limit)[rows])
        limits = replaced(squared_power, on_current, squared_current[on_current]) <= rating**2
    is_rated = np.isfinite(rating)
    keys = (rows[is_rated] + 1).tolist()
    block.add_component(f"flow_limit_{end}", constraints_over(keys, limits[is_rated]))


def declare_angle_limits(
    block: OpfBlock, spec: Spec, difference: Callable[[Ints, Floats], Column]
) -> None:
    """``difference(places, centre)`` gives θfrom − θto in radians at places of ``branches``."""
    lower, upper, centre = (column[spec.branch_rows] for column in angle_windows(spec.network))
    places = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    block.angle_limit = constraints_over(
        (spec.branch_rows[places] + 1).tolist(),
        between(lower[places], difference(places, centre[places]), upper[places]),
    )
