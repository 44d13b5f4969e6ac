"""Time the contingency analysis of every branch against lightsim2grid's, on one core.

    python -m eciopf.scripts.secure.analysis case1354pegase case2869pegase

Both sides start from the case in memory, put the imbalance on the slack bus, solve to 1e-8 p.u.
and compute all flows. lightsim2grid enforces no reactive limits here, so the units' limits are
wide open. One more row is the analysis under the case's own limits.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from functools import partial

import numpy as np

from eciopf.cases import load_case
from eciopf.cases.extras import require
from eciopf.cases.network import REFERENCE, Network
from eciopf.cases.network.columns import to_matrix
from eciopf.models import solve_secure_opf
from eciopf.scripts.bench.harness import add_repeats_argument, print_ratios, take_turns

_CASES = ("case1354pegase", "case2869pegase")
_TOLERANCE, _MOST_ITERATIONS = 1e-8, 10


def wide_open(network: Network) -> Network:
    """The case without limits on its units, voltages, flows and angles."""
    network = network.copy()
    gen, bus, branch = network.gen, network.bus, network.branch
    gen.pmin[:] = gen.qmin[:] = -1e6
    gen.pmax[:] = gen.qmax[:] = 1e6
    bus.vmin[:], bus.vmax[:] = 0.1, 2.0
    branch.rate_a[:], branch.angmin[:], branch.angmax[:] = 0.0, -360.0, 360.0
    return network


def ours(network: Network, on_slack: bool = True) -> int:
    """Returns how many outages have a state."""
    at_slack = np.isin(network.gen.bus, network.bus.id[network.bus.type == REFERENCE])
    shares = 1.0 * at_slack if on_slack else None
    study = solve_secure_opf(network, preventive=True, check=True, participation=shares)
    return sum(entry["status"] not in ("collapses", "unresolved") for entry in study.contingencies)


def lightsim(network: Network, main_islands: bool) -> int:
    """Without ``main_islands`` it passes over the outages that split the network."""
    package = require("lightsim2grid", package="lightsim2grid", extra="bench", purpose="This")
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_matpower

    tables = {name: to_matrix(getattr(network, name)) for name in ("bus", "gen", "branch")}
    grid = init_from_matpower({"baseMVA": network.base_mva, **tables})
    grid.change_algorithm(klu := package.AlgorithmType.NR_KLU)
    tolerance, bus = _TOLERANCE * network.base_mva, network.bus
    before = grid.ac_pf(bus.vm * np.exp(1j * np.radians(bus.va)), _MOST_ITERATIONS, tolerance)
    analysis = ContingencyAnalysisCPP(grid)
    analysis.change_algorithm(klu)
    analysis.handle_disconnected_grid = main_islands
    analysis.add_all_n1()
    analysis.compute(before, _MOST_ITERATIONS, tolerance)
    analysis.compute_flows()
    return int(np.count_nonzero(np.nan_to_num(analysis.get_voltages()).any(axis=1)))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=_CASES, metavar="CASE")
    add_repeats_argument(parser, default=1)
    parsed = parser.parse_args(arguments)
    small = wide_open(load_case("case9"))
    for case in parsed.cases:
        own = load_case(case, purpose="q_limits")
        network = wide_open(own)
        contestants = {
            "lightsim2grid": partial(lightsim, network, main_islands=False),
            "lightsim2grid, splits too": partial(lightsim, network, main_islands=True),
            "eciopf": partial(ours, network),
            "eciopf, the case's limits": partial(ours, own, on_slack=False),
        }
        timings = take_turns(
            contestants, parsed.repeats, lambda: (ours(small), lightsim(small, True))
        )
        print_ratios(own.name, timings, {"states found": lambda timing: timing.outcome})
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
