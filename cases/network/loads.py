"""A bus's load: its demand less its fixed generation.

Each of the two has its own shares of constant power, current and impedance (ZIP). ``column`` is
"pd" or "qd" throughout.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.tables import Buses, Floats, Network

# The column of the fixed generation that each load is net of.
FIXED_GENERATION = {"pd": "pg_fixed", "qd": "qg_fixed"}


def demand(bus: Buses, column: str) -> Floats:
    """What each bus's consumers draw at 1 p.u."""
    return getattr(bus, column) + bus.optional(FIXED_GENERATION[column])


def zip_shares(bus: Buses, column: str) -> tuple[Floats, Floats]:
    """The shares of the demand that are a constant current, and a constant impedance.

    For the column "pg_fixed" or "qg_fixed", they are those of the fixed generation.
    """
    return bus.optional(f"{column}_current"), bus.optional(f"{column}_impedance")


def load_factor(bus: Buses, column: str, vm: Floats) -> Floats:
    """What each bus's demand is at these voltages, as a multiple of that at 1 p.u."""
    return 1 + _change(*zip_shares(bus, column), vm)


def fixed_generation_parts(bus: Buses, column: str) -> tuple[Floats, Floats]:
    """The a and b with which a bus draws pd·load_factor + a·(V − 1) + b·(V² − 1).

    They are 0 unless the bus has fixed generation whose shares differ from those of its demand.
    """
    generation = bus.optional(FIXED_GENERATION[column])
    shares = np.subtract(zip_shares(bus, column), zip_shares(bus, FIXED_GENERATION[column]))
    return generation * shares[0], generation * shares[1]


def load_parts(bus: Buses, column: str) -> tuple[Floats, Floats, Floats]:
    """The MW or MVAr with which each bus draws power + current·V + impedance·V²."""
    load = getattr(bus, column)
    current, impedance = load * zip_shares(bus, column) + fixed_generation_parts(bus, column)
    return load - current - impedance, current, impedance


def drawn_loads(bus: Buses, vm: Floats) -> Complexes:
    """The MW + j·MVAr that each bus draws at these voltages."""
    p, q = (getattr(bus, name) + _change(*load_parts(bus, name)[1:], vm) for name in ("pd", "qd"))
    return p + 1j * q


def _change(current: Floats, impedance: Floats, vm: Floats) -> Floats:
    # A constant power is known even where the voltage is not.
    vm = np.where(np.isfinite(vm), vm, 1.0)
    return current * (vm - 1) + impedance * (vm**2 - 1)


def with_demand(
    network: Network,
    pd: ArrayLike | None = None,
    qd: ArrayLike | None = None,
    *,
    scale: ArrayLike = 1.0,
) -> Network:
    """The network with other demand, and the same fixed generation. Only its bus table is new.

    ``scale`` multiplies the demand. ``pd`` and ``qd`` then set it, at the buses where they are
    not NaN.
    """
    bus = network.bus.copy()
    for column, given in (("pd", pd), ("qd", qd)):
        old = demand(bus, column)
        new = scaled = old * np.asarray(scale, dtype=float)
        if given is not None:
            new = np.where(np.isnan(given), scaled, given)
            _keep_cancelling_parts(bus, column, scaled, new)
        load = np.where(
            new == old, getattr(bus, column), new - bus.optional(FIXED_GENERATION[column])
        )
        setattr(bus, column, load)
    return dataclasses.replace(network, bus=bus)


def _keep_cancelling_parts(bus: Buses, column: str, old: Floats, new: Floats) -> None:
    """Where a demand's parts partly cancel, what is added to it is a constant power.

    Their shares can be far above 1, and would make a larger demand absurdly sensitive to voltage.
    """
    shares = np.array(zip_shares(bus, column))
    rows = (np.abs(shares).sum(axis=0) > 1 + 1e-9) & (np.abs(new) > np.abs(old))
    if rows.any():
        shares[:, rows] *= old[rows] / new[rows]
        setattr(bus, f"{column}_current", shares[0])
        setattr(bus, f"{column}_impedance", shares[1])
