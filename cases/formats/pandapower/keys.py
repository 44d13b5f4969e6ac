"""Where a net's elements are in the network that was made of it."""

from __future__ import annotations

from eciopf.cases.errors import CaseError
from eciopf.cases.network import Network
from eciopf.cases.network.columns import LAYOUTS
from eciopf.cases.network.labels import labels

# The extra field that marks such a network. It holds the purpose that the net was read for.
PURPOSE_FIELD = "pandapower_purpose"
# How the warning of controllers ends that a power flow with controls follows.
CONTROLS_NOTE = "acts only in a power flow with --controls"


def element_keys(network: Network) -> dict[str, dict[int, int]]:
    """By kind of element and pandapower index, the bus number or the row from 1."""
    if PURPOSE_FIELD not in network.extra_fields:
        raise CaseError(f"{network.name} was not loaded from a pandapower net")
    keys: dict[str, dict[int, int]] = {}
    for table in LAYOUTS:
        for row, source in enumerate(labels(network, table).get("source", ())):
            kind, _, index = source.partition(" ")
            if index.isdecimal():
                key = int(network.bus.id[row]) if table == "bus" else row + 1
                keys.setdefault(kind, {})[int(index)] = key
    return keys
