"""The way to the modules that import pandapower, which is optional and slow to import."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from eciopf.cases.extras import require
from eciopf.cases.formats.pandapower.json_files import parse_net
from eciopf.cases.network import Floats, Network
from eciopf.cases.network.origin import Origin
from eciopf.cases.network.validation import Purpose

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def is_net(source: object) -> bool:
    """Whether this is a ``pandapowerNet``."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def read_net(
    source: Path | pandapowerNet, origin: Origin, purpose: Purpose, own_costs: bool
) -> dict[str, object]:
    """The struct of a net or its JSON file. Without ``own_costs``, its generators get no costs."""
    net = source if not isinstance(source, Path) else net_in_file(source, origin)
    from eciopf.cases.formats.pandapower.reader import struct_of_net

    return struct_of_net(net, origin, purpose, own_costs)


def net_in_file(path: Path, origin: Origin) -> pandapowerNet:
    """The net of a JSON file, read as plain data."""
    saved = parse_net(path, origin.label)
    require("pandapower", package="pandapower", extra="pandapower", purpose="A pandapower net")
    from eciopf.cases.formats.pandapower.saved_nets import restore_net

    return restore_net(saved, origin)


def write_results(
    net: pandapowerNet,
    network: Network,
    tables: Mapping[str, Mapping[str, Floats]],
    cost: float | None = None,
) -> None:
    """Fill the net's ``res_*`` from the tables of an OPF, or without a cost, of a power flow."""
    if not is_net(net):
        raise TypeError(f"to_pandapower needs a pandapowerNet, not {type(net).__name__}")
    from eciopf.cases.formats.pandapower.results import fill_results

    fill_results(net, network, tables, cost)
