"""Compare the state after each outage with pandapower's power flow under reactive limits.

    python -m eciopf.scripts.secure.analysis_agreement case118 case_illinois200

A case is one of ``pandapower.networks``, or else whatever ``load_case`` takes. Both sides solve
the same net, in which the external grid alone makes up the imbalance and has no limits.
"""

from __future__ import annotations

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandapower as pp
from pandapower import networks
from pandapower.converter.pypower import from_ppc

from eciopf.cases import load_case
from eciopf.cases.formats.outages.reader import read_outages
from eciopf.cases.network import Floats, Network
from eciopf.cases.network.columns import to_matrix
from eciopf.cases.network.labels import labels
from eciopf.models.formulation.controls import Controls
from eciopf.models.formulation.spec import make_spec
from eciopf.models.power_flow.outages import OutageFlows, Responder
from eciopf.models.power_flow.run import base_flow
from eciopf.scripts.markdown import table

SAME, BOTH_FAIL, STUCK, ONLY_HERE, SLACK_CUT_OFF, UNEXPLAINED = VERDICTS = (
    "same state",
    "neither finds one",
    "pandapower leaves a plant at a limit wrongly",
    "only eciopf finds one",
    "the external grid is cut off",
    "unexplained",
)
_TOLERANCE = 1e-6  # p.u.


def net_of(case: str) -> pp.pandapowerNet:
    if hasattr(networks, case):
        return getattr(networks, case)()
    network = load_case(case, purpose="q_limits")
    tables = {name: to_matrix(getattr(network, name)) for name in ("bus", "gen", "branch")}
    return from_ppc({"version": "2", "baseMVA": network.base_mva, **tables})


def verdicts(net: pp.pandapowerNet) -> Iterator[tuple[str, str]]:
    """Each outage's name with one of ``VERDICTS``. The net's voltage set points are changed."""
    network = load_case(net, purpose="q_limits")
    is_grid = np.char.startswith(labels(network, "gen")["source"], "ext_grid")
    network.gen.pmin[is_grid], network.gen.pmax[is_grid] = -np.inf, np.inf
    weights = is_grid.astype(float)
    spec = make_spec(network, "eci", "mva", Controls())
    point, verdict, _ = base_flow(spec, weights)
    if verdict.status != "converged":
        raise SystemExit(f"{network.name} has no power flow: {verdict.message}")
    # After an outage a plant holds the voltage that it had, even if that was not its set point.
    net.gen["vm_pu"] = point.vm[net.bus.index.get_indexer(net.gen.bus)]
    outages = [o for o in read_outages("all", network)[0] if not is_grid[list(o.gen)].any()]
    for states in OutageFlows(Responder(spec.network, spec.topo, point, weights)).solve(outages):
        for k, outage in enumerate(states.outages):
            theirs = _runpp_without(net, network, *outage.elements()[0])
            ours, split = states.voltage[: len(net.bus), k], states.splits[k]
            if split and np.isin(spec.topo.gen_bus[is_grid], split.buses).any():
                yield outage.name, SLACK_CUT_OFF
            elif theirs is None:
                yield outage.name, ONLY_HERE if states.solved[k] else BOTH_FAIL
            elif np.allclose(ours, theirs[0], rtol=0, atol=_TOLERANCE, equal_nan=True):
                yield outage.name, SAME
            else:
                yield outage.name, STUCK if theirs[1] > _TOLERANCE else UNEXPLAINED


def _runpp_without(
    net: pp.pandapowerNet, network: Network, table_name: str, row: int
) -> tuple[Floats, float] | None:
    """The complex voltages, and how far a plant at a limit has its voltage on the wrong side."""
    kind, index = labels(network, table_name)["source"][row].split()[:2]
    net[kind].loc[int(index), "in_service"] = False
    try:
        pp.runpp(net, enforce_q_lims=True, max_iteration=30, tolerance_mva=1e-9, numba=False)
        gen, found = net.gen[net.gen.in_service], net.res_gen[net.gen.in_service]
    except pp.LoadflowNotConverged:
        return None
    finally:
        net[kind].loc[int(index), "in_service"] = True
    rise = (net.res_bus.vm_pu[gen.bus].to_numpy() - gen.vm_pu).fillna(0.0)
    could_act = np.where(rise > 0, found.q_mvar - gen.min_q_mvar, gen.max_q_mvar - found.q_mvar)
    voltage = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    return voltage.to_numpy(), float(np.abs(rise.to_numpy())[could_act > 1e-3].max(initial=0.0))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", metavar="CASE")
    rows, unexplained = [], []
    for case in parser.parse_args(arguments).cases:
        names = defaultdict(list)
        with warnings.catch_warnings(action="ignore"):
            for name, verdict in verdicts(net_of(case)):
                names[verdict].append(name)
        rows.append([case, sum(map(len, names.values())), *(len(names[v]) for v in VERDICTS)])
        unexplained += [f"{case}: {name}" for name in names[UNEXPLAINED]]
    print(table(["case", "outages", *VERDICTS], rows), *unexplained, sep="\n")
    return 1 if unexplained else 0


if __name__ == "__main__":
    raise SystemExit(main())
