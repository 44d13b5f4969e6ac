"""What the page's script knows of each element in service, as columns ready for JSON."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from eciopf.cases.network.labels import labelled
from eciopf.cases.network.limits import ratings, voltage_limits
from eciopf.cases.network.switches import with_switches
from eciopf.cases.network.topology import Mask, Topology
from eciopf.models import Solution
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.formulation.objectives import price_unit
from eciopf.models.results.solution_fields import PRICE_PARTS
from eciopf.scripts.report.layout import bus_places

_NOT_IN_DC = ("vm", "vmin", "vmax", "qd", "qg", "qmin", "qmax", "qf", "qt", "lmp_q", "lmp_loss")


def has_answer(solution: Solution) -> bool:
    return solution.status in ("optimal", "feasible")


def element_data(solution: Solution, topo: Topology) -> dict[str, object]:
    """``at``, ``start`` and ``end`` are positions in the columns of ``bus``."""
    s, network = solution, solution.network
    position = np.cumsum(topo.bus_on) - 1
    start = position[np.concatenate([topo.from_bus[topo.branch_on], topo.dc_from[topo.dcline_on]])]
    end = position[np.concatenate([topo.to_bus[topo.branch_on], topo.dc_to[topo.dcline_on]])]
    places = bus_places(int(topo.bus_on.sum()), start, end)

    absent = () if formulation_named(s.formulation).has_voltages else _NOT_IN_DC

    def table(name: str, on: Mask, keys: str, **more: NDArray[np.generic]) -> dict[str, object]:
        columns = labelled(network, name, {k: getattr(s, name)[k] for k in keys.split()} | more)
        return {key: _plain(column[on]) for key, column in columns.items() if key not in absent}

    # The multipliers of a failed solve are not prices.
    prices = [key for key in ("lmp_p", *PRICE_PARTS, "lmp_q") if has_answer(s) and key in s.bus]
    bus_keys = " ".join(["id vm va pd qd", *prices])
    is_switch = np.isin(np.arange(len(network.branch)), with_switches(network, topo).switch_rows)
    flow_keys = "index from to pf qf pt qt"
    gen, (vmin, vmax) = network.gen, voltage_limits(network)
    return {
        "units": {"lmp_p": s.price_unit, "lmp_q": price_unit(s.objective_unit, "MVAr")},
        "flagged": _flagged(s),
        "x": np.round(places.real, 2).tolist(),
        "y": np.round(places.imag, 2).tolist(),
        "bus": table("bus", topo.bus_on, bus_keys, vmin=vmin, vmax=vmax),
        "gen": table(
            "gen",
            topo.gen_on,
            "index bus pg qg",
            at=position[topo.gen_bus],
            **{limit: getattr(gen, limit) for limit in ("pmin", "pmax", "qmin", "qmax")},
        ),
        "branch": table(
            "branch",
            topo.branch_on,
            flow_keys,
            loading=100 * s.branch["loading"],
            rating=ratings(network),
            is_switch=is_switch,
            start=position[topo.from_bus],
            end=position[topo.to_bus],
        ),
        "dcline": table(
            "dcline",
            topo.dcline_on,
            flow_keys,
            start=position[topo.dc_from],
            end=position[topo.dc_to],
        ),
    }


def _flagged(solution: Solution) -> list[tuple[str, str]]:
    """The elements of this network that the diagnosis names."""
    items = solution.diagnosis["items"] if solution.diagnosis else []
    return sorted({(item["element"], str(item["id"])) for item in items if not item["block"]})


def _plain(column: NDArray[np.generic]) -> list[object]:
    if column.dtype.kind != "f":
        return column.tolist()
    return [float(f"{x:.7g}") if math.isfinite(x) else None for x in column.tolist()]
