"""One scenario: what it changes in the case."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eciopf.cases import Network
from eciopf.cases.network import Buses, Floats
from eciopf.models.studies.changes import Changes

_SHARES = ("_current", "_impedance")
_LOAD_DETAILS = (
    *("pg_fixed", "qg_fixed"),
    *(part + share for part in ("pd", "qd", "pg_fixed", "qg_fixed") for share in _SHARES),
)
_UNCHANGED = Changes()


class Scenario(NamedTuple):
    """``position`` counts from 0 in the input.

    ``loads`` has a row for each of the case's ``load_columns``, and ``changes`` holds the rest.
    """

    position: int
    loads: Floats
    changes: Changes = _UNCHANGED

    def applied_to(self, network: Network) -> Network:
        """The scenario's case. It shares the columns that stay as they are with ``network``."""
        bus = network.bus
        columns = zip(load_columns(bus)[2:], self.loads[2:], strict=True)
        details = {name: new for name, new in columns if (new != bus.optional(name)).any()}
        bus = replace(bus, pd=self.loads[0], qd=self.loads[1], **details)
        return self.changes.applied_to(replace(network, bus=bus))

    @property
    def switching(self) -> tuple[tuple[int, ...], bytes]:
        """Equal for scenarios that have the same elements in service."""
        status = self.changes.status
        return self.changes.branches_out, b"" if status is None else status.tobytes()


def load_columns(bus: Buses) -> tuple[str, ...]:
    """The net P and Q, then the fixed generation and the ZIP shares if the case has any of them."""
    has_details = any(getattr(bus, name) is not None for name in _LOAD_DETAILS)
    return ("pd", "qd", *(_LOAD_DETAILS if has_details else ()))


def loads_of(bus: Buses, columns: tuple[str, ...] | None = None) -> Floats:
    """A row for each of the ``columns``, which by default are the table's own ``load_columns``."""
    details = map(bus.optional, (columns or load_columns(bus))[2:])
    return np.array([bus.pd, bus.qd, *details], dtype=float)


def scaled(loads: Floats, factors: Floats) -> Floats:
    """The loads times factors on P over Q by bus. Fixed generation is part of a bus's load."""
    loads = loads.copy()
    loads[:2] *= factors
    if len(loads) > 2:
        loads[2:4] *= factors
    return loads
