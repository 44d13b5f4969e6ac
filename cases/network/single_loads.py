"""The single loads and fixed generators that a bus's load is the sum of.

They are kept in the extra field ``load_table``, with the columns of ``SingleLoads``.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from eciopf.cases.network.labels import LOAD_TABLE
from eciopf.cases.network.loads import FIXED_GENERATION, demand, zip_shares
from eciopf.cases.network.tables import Buses, Floats, Ints, Network
from eciopf.cases.network.topology import Mask

_WIDTH = 8  # released files lack the last column
# The table's columns of the total, the constant current and the constant impedance.
_PARTS = {"pd": [1, 3, 5], "qd": [2, 4, 6]}
# The shunt that draws what a load does, and its sign.
_SHUNTS = {"pd": ("gs", 1), "qd": ("bs", -1)}
_CANCELLED = 1e-6


@dataclass(frozen=True, eq=False)
class SingleLoads:
    """What each one draws at 1 p.u. in MW and MVAr, in all and as a current and an impedance."""

    bus: Ints
    pd: Floats
    qd: Floats
    pd_current: Floats
    qd_current: Floats
    pd_impedance: Floats
    qd_impedance: Floats
    generates: Mask

    def __len__(self) -> int:
        return len(self.bus)


def single_loads(network: Network) -> SingleLoads:
    """Those in service. Where a bus's load has been edited, they have changed in proportion."""
    bus, pd, qd, p_current, q_current, p_impedance, q_impedance, kind = _present_table(network).T
    return SingleLoads(
        bus.astype(np.int64), pd, qd, p_current, q_current, p_impedance, q_impedance, kind != 0
    )


def with_single_loads(
    network: Network, rows: ArrayLike, pd: ArrayLike | None = None, qd: ArrayLike | None = None
) -> Network:
    """The network in which these rows draw ``pd`` and ``qd``. NaN leaves a value as it is."""
    old, bus = _present_table(network), network.bus.copy()
    new, rows = old.copy(), np.asarray(rows, dtype=np.int64)
    at, generates = _bus_rows(bus.id, old[rows, 0]), old[rows, -1] != 0
    for column, given in (("pd", pd), ("qd", qd)):
        if given is None:
            continue
        cells, generation = (rows[:, None], _PARTS[column]), FIXED_GENERATION[column]
        parts = old[cells]
        total = np.where(np.isnan(given), parts[:, 0], given)
        # A load that drew nothing has no shares of its own, and takes those of its bus.
        shares = np.where(generates, _shares(bus, generation)[:, at], _shares(bus, column)[:, at]).T
        np.divide(parts, parts[:, :1], out=shares, where=parts[:, :1] != 0)
        new[cells] = np.where(np.isnan(given)[..., None], parts, total[:, None] * shares)
        change = _sums(bus.id, new, column) - _sums(bus.id, old, column)
        present = [
            demand(bus, column) * _shares(bus, column),
            -bus.optional(generation) * _shares(bus, generation),
        ]
        for name, values in _columns(column, present + change).items():
            if name in ("gs", "bs"):
                setattr(bus, name, getattr(bus, name) + values)
            elif name == column or values.any() or getattr(bus, name) is not None:
                setattr(bus, name, values)
    return dataclasses.replace(
        network, bus=bus, extra_fields=network.extra_fields | {LOAD_TABLE: new}
    )


def bus_load_fields(bus_ids: ArrayLike, load_table: Floats) -> dict[str, Floats]:
    """For a reader: "pd" and "qd", what to add to "gs" and "bs", and the ``bus_*`` fields."""
    ids, table = np.asarray(bus_ids), _padded(load_table)
    columns = _columns("pd", _sums(ids, table, "pd")) | _columns("qd", _sums(ids, table, "qd"))
    standard = {name: columns.pop(name) for name in ("pd", "qd", "gs", "bs")}
    return standard | {f"bus_{name}": values for name, values in columns.items() if values.any()}


def _padded(table: object) -> Floats:
    if not (isinstance(table, np.ndarray) and table.shape[1:] in ((_WIDTH - 1,), (_WIDTH,))):
        return np.empty((0, _WIDTH))
    return np.pad(table.astype(float), ((0, 0), (0, _WIDTH - table.shape[1])))


def _present_table(network: Network) -> Floats:
    bus, table = network.bus, _padded(network.extra_fields.get(LOAD_TABLE))
    at, kind = _bus_rows(bus.id, table[:, 0]), (table[:, -1] != 0).astype(np.int64)
    for column, parts in _PARTS.items():
        present = np.array([demand(bus, column), -bus.optional(FIXED_GENERATION[column])])
        listed = _sums(bus.id, table, column)[:, 0]
        size = _sums(bus.id, np.abs(table), column)[:, 0]
        edited = (np.abs(listed) > _CANCELLED * size) & ~np.isclose(present, listed, 1e-12, 1e-12)
        factor = np.divide(present, listed, out=np.ones_like(listed), where=edited)
        table[:, parts] *= np.where(at >= 0, factor[kind, at], 0.0)[:, None]
    return table


def _bus_rows(bus_ids: Ints, numbers: Floats) -> Ints:
    """-1 for a bus that has been taken out of the case."""
    order = np.argsort(bus_ids, kind="stable")
    rows = order[np.minimum(np.searchsorted(bus_ids, numbers, sorter=order), len(order) - 1)]
    return np.where(bus_ids[rows] == numbers, rows, -1)


def _shares(bus: Buses, column: str) -> Floats:
    return np.array([np.ones(len(bus)), *zip_shares(bus, column)])


def _sums(bus_ids: Ints, table: Floats, column: str) -> Floats:
    """What is drawn, by demand or generation, by part, and by bus row."""
    sums, at = np.zeros((2, len(bus_ids), 3)), _bus_rows(bus_ids, table[:, 0])
    table, at = table[at >= 0], at[at >= 0]
    np.add.at(sums, ((table[:, -1] != 0).astype(np.int64), at), table[:, _PARTS[column]])
    return sums.transpose(0, 2, 1)


def _columns(column: str, sums: Floats) -> dict[str, Floats]:
    """The bus table's columns for these ``_sums``, and what to add to its shunt.

    Parts that cancel at 1 p.u. are no shares of their total, so an admittance is added to them,
    and a shunt gives its power back.
    """
    total, current, impedance = sums.transpose(1, 0, 2)
    size = np.abs(current) + np.abs(impedance)
    size[size < 1e-12] = 0.0  # what rounding leaves of loads that were taken out
    added = np.where(np.abs(total) < _CANCELLED * size, size, 0.0)
    total = total + added
    shunt, sign = _SHUNTS[column]
    columns = {column: total.sum(axis=0), shunt: -sign * added.sum(axis=0)}
    columns[FIXED_GENERATION[column]] = 0.0 - total[1]
    for name, part in (("current", current), ("impedance", impedance + added)):
        shares = np.divide(part, total, out=np.zeros_like(total), where=size != 0)
        columns |= {f"{column}_{name}": shares[0], f"{FIXED_GENERATION[column]}_{name}": shares[1]}
    return columns
