"""Put a solution into a case, in MATPOWER's result columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eciopf.cases import Network
from eciopf.cases.network import ISOLATED, REFERENCE
from eciopf.cases.network.columns import with_results
from eciopf.cases.network.topology import regulated_buses, topology
from eciopf.models.results.solution_fields import Columns


def _results(table: Columns, *flows: str) -> Columns:
    names = {"lmp_p": "LAM_P", "lmp_q": "LAM_Q"}
    names |= {name: name.upper() for name in table if name.startswith("mu_") or name in flows}
    return {names[name]: np.nan_to_num(column) for name, column in table.items() if name in names}


def with_result_columns(
    network: Network,
    bus: Columns,
    gen: Columns,
    branch: Columns,
    dcline: Columns,
    has_voltages: bool = True,
) -> Network:
    """The case with the set points and references from which a power flow finds the solution.

    A result without voltages leaves the case's set points of voltage and reactive power.
    """
    topo = topology(network)
    solved = np.isfinite(bus["vm"])
    vm, va = (
        np.where(np.isfinite(bus[name]), bus[name], getattr(network.bus, name))
        for name in ("vm", "va")
    )
    # A de-energised bus that stayed in service would make the power flow singular.
    kind = np.where(np.isnan(bus["pd"]), ISOLATED, network.bus.type)
    kind[topo.references[solved[topo.references]]] = REFERENCE
    units = replace(network.gen, pg=gen["pg"])
    lines = replace(network.dcline, pf=dcline["pf"], pt=dcline["pt"])
    if has_voltages:
        units.qg, lines.qf, lines.qt = gen["qg"], dcline["qf"], dcline["qt"]
        units.vg = np.where(topo.gen_on, vm[regulated_buses(network, topo)], units.vg)
        lines.vf = np.where(topo.dcline_on, vm[topo.dc_from], lines.vf)
        lines.vt = np.where(topo.dcline_on, vm[topo.dc_to], lines.vt)
    return replace(
        network,
        bus=with_results(replace(network.bus, type=kind, vm=vm, va=va), _results(bus)),
        gen=with_results(units, _results(gen)),
        branch=with_results(network.branch, _results(branch, "pf", "qf", "pt", "qt")),
        dcline=with_results(lines, _results(dcline)),
    )
