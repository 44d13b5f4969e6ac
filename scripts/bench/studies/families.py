"""Seeded families of changed models. Each aims at a weak spot of interior point methods."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from eciopf.cases import Network, load_case
from eciopf.models import solve_power_flow
from eciopf.models.formulation.block import OpfModel
from eciopf.scripts.bench.selection import pglib_cases
from eciopf.scripts.bench.studies import applications, conditioning, nonconvex

_MOST_BUSES = 600
FEEDERS = (
    *("case22", "case33bw", "case34sa", "case38si", "case51ga", "case51he", "case69"),
    *("case74ds", "case85", "case94pi", "case118zh", "case136ma", "case141"),
)
Family = Callable[[Network, Generator], OpfModel]

# Each family, with the share of its models that are made from feeders.
FAMILIES: dict[str, tuple[Family, float]] = {
    family.__name__: (family, share)
    for family, share in (
        (conditioning.controls_cost, 0.0),
        (conditioning.controls_losses, 0.0),
        (conditioning.shedding, 0.1),
        (conditioning.penalties, 0.1),
        (conditioning.huge_limits, 0.3),
        (conditioning.narrow_bands, 0.2),
        (conditioning.bus_ties, 0.2),
        (conditioning.linear_objectives, 0.0),
        (conditioning.steep_start, 0.1),
        (conditioning.state_estimation, 0.1),
        (conditioning.hosting_capacity, 1.0),
        (conditioning.other_units, 0.1),
        (conditioning.unpriced_variables, 0.1),
        (conditioning.predicted_start, 0.1),
        (nonconvex.relaxed_binaries, 1.0),
        (nonconvex.sparse_placement, 0.2),
        (nonconvex.scale_economies, 0.2),
        (nonconvex.valve_points, 0.0),
        (nonconvex.prohibited_zones, 0.0),
        (nonconvex.switching_by_sign, 0.0),
        (nonconvex.switching_by_product, 0.0),
        (nonconvex.switching_by_fischer, 0.0),
        (nonconvex.bilevel_tariffs, 0.1),
        (nonconvex.exclusive_storage, 0.1),
        (applications.exponential_loads, 0.2),
        (applications.emission_cap, 0.0),
        (applications.volt_var, 0.5),
        (applications.converter_losses, 0.1),
        (applications.chance_margins, 0.0),
        (applications.fair_curtailment, 0.3),
    )
}


class Study(NamedTuple):
    """One model. The family and the seed decide its grid and all else."""

    family: str
    seed: int

    def _draw(self) -> tuple[str, Generator]:
        rng = np.random.default_rng([zlib.crc32(self.family.encode()), self.seed])
        grids = [name for name, case in pglib_cases().items() if 10 < case.buses <= _MOST_BUSES]
        is_feeder = rng.random() < FAMILIES[self.family][1]
        return str(rng.choice(FEEDERS if is_feeder else sorted(grids))), rng

    @property
    def grid(self) -> str:
        return self._draw()[0]

    def build(self) -> OpfModel:
        grid, rng = self._draw()
        network = load_case(grid)
        if grid in FEEDERS:
            # Several feeders cannot keep their file's limits at their own load.
            bus, least = network.bus, np.nanmin(solve_power_flow(network).bus["vm"])
            is_band = bus.vmin < bus.vmax
            bus.vmin[is_band] = np.minimum(bus.vmin[is_band], least - 0.01)
            network.gen.pmax[:] = np.maximum(network.gen.pmax, 2 * bus.pd.sum())
            network.gen.qmax[:] = np.maximum(network.gen.qmax, 2 * bus.qd.sum())
        return FAMILIES[self.family][0](network, rng)
