"""What the rows of the tables stand for, where a row is not simply one element of the grid."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from eciopf.cases.network.tables import Ints, Network
from eciopf.cases.network.topology import Mask

# MATPOWER ties Q to P in a unit with PMIN < 0 and PMAX = 0. This PMAX keeps them apart.
JUST_ABOVE_ZERO = 1e-10


def transformer_legs(network: Network) -> list[Ints]:
    """The branch rows of each transformer that is modelled as several branches."""
    number = network.branch.optional("transformer")
    rows = np.flatnonzero(~np.isnan(number))
    rows = rows[np.argsort(number[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(number[rows])) + 1) if len(rows) else []


def whole_elements(network: Network, rows: ArrayLike) -> Ints:
    """These branch rows, and the other legs of the transformers among them."""
    rows, number = np.asarray(rows, dtype=np.int64), network.branch.optional("transformer")
    return np.union1d(rows, np.flatnonzero(np.isin(number, number[rows])))


def internal_buses(network: Network) -> Mask:
    """Star points, the inner buses of equivalents, and the ends behind open switches."""
    return network.bus.optional("internal") != 0


def internal_branches(network: Network) -> Mask:
    """The impedances between a bus and the inner source of its equivalent, such as an xward."""
    branch = network.branch
    sources = np.intersect1d(network.bus.id[internal_buses(network)], network.gen.bus)
    return np.isin(branch.from_bus, sources) | np.isin(branch.to_bus, sources)


def storage_units(network: Network) -> Mask:
    """The generator rows that store energy."""
    return ~np.isnan(network.gen.optional("energy_max"))


def flexible_loads(network: Network) -> Mask:
    """The generator rows that only consume."""
    gen = network.gen
    return (gen.pmin < 0) & (gen.pmax <= JUST_ABOVE_ZERO) & ~storage_units(network)
