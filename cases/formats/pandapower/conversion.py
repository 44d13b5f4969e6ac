"""pandapower's own conversion of a net to per unit, and the element behind each of its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pandapower import pandapowerNet
from pandapower.auxiliary import _init_runopp_options, _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from eciopf.cases.errors import CaseError
from eciopf.cases.formats.pandapower.working_copy import (
    BUS_COLUMNS,
    FLEXIBLE,
    marked,
    numbers,
    working_copy,
)
from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.topology import Mask
from eciopf.cases.network.validation import Purpose

UNLIMITED = 1e9  # what pandapower puts for a power limit that is not given
# The defaults of runpp that shape the model. ``net.user_pf_options`` may replace each of them.
_RUNPP = {
    "calculate_voltage_angles": True,
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "enforce_p_lims": False,
    "voltage_depend_loads": True,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
}
# The elements that make up a bus's load, and whether each counts as fixed generation.
FIXED_KINDS = {
    **dict.fromkeys(("load", "motor", "asymmetric_load"), False),
    **dict.fromkeys(("sgen", "asymmetric_sgen", "storage", "ward", "xward"), True),
}
_PARTS = {"trafo3w": ("trafo3w_hv", "trafo3w_mv", "trafo3w_lv"), "xward": ("xward_branch",)}


class Element(NamedTuple):
    """A table of the net, or a part such as ``trafo3w_hv``, and a position in that table."""

    kind: str
    position: int

    @property
    def table(self) -> str:
        return self.kind if self.kind in BUS_COLUMNS else self.kind.partition("_")[0]


@dataclass(frozen=True, eq=False)
class Conversion:
    """``work`` is the working copy of ``net``, and ``bus``, ``gen`` and ``branch`` are its ppc.

    Our bus table has the net's buses first, in their order. ``bus_rows`` and ``gen_rows`` give
    the ppc's row for each of ours, and the branches have the ppc's order.
    """

    net: pandapowerNet
    work: pandapowerNet
    purpose: Purpose
    bus: Floats
    gen: Floats
    branch: Floats
    bus_rows: Ints
    gen_rows: Ints
    elements: dict[str, list[Element]]
    ideal_switches: Mask  # by row of the switch table
    voltage_dependent: bool

    def index(self, element: Element) -> int:
        """The index that the element has in the user's net."""
        return int(self.net[element.table].index[element.position])

    def sources(self, table: str) -> list[str]:
        """Such as ``line 12``, for each row of one of our tables."""
        return [f"{element.kind} {self.index(element)}" for element in self.elements[table]]

    def rows_of(self, table: str, kind: str) -> tuple[Ints, Ints]:
        """Our rows that hold one kind of element, and their positions in the net's table."""
        pairs = [(k, e.position) for k, e in enumerate(self.elements[table]) if e.kind == kind]
        rows, positions = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        return rows, positions

    def our_buses(self, ppc_buses: Floats) -> Ints:
        """The rows of our bus table, for a column of the ppc's bus numbers."""
        rows = np.zeros(len(self.bus), dtype=np.int64)
        rows[self.bus_rows] = np.arange(len(self.bus_rows))
        return rows[ppc_buses.astype(np.int64)]

    def nodes(self) -> Ints:
        """A number for each of our buses, shared by those that pandapower would fuse."""
        switches, count = self.work.switch[self.ideal_switches], len(self.bus_rows)
        ends = switches.bus.to_numpy(), switches.element.to_numpy()
        links = coo_array((np.ones(len(switches)), ends), shape=(count, count))
        return connected_components(links, directed=False)[1].astype(np.int64)

    def slack_units(self) -> Mask:
        """Which of our generators are external grids or slack gens."""
        slack = self.work.gen.slack.to_numpy()
        units = self.elements["gen"]
        return np.array([e.kind == "ext_grid" or (e.kind == "gen" and slack[e[1]]) for e in units])


def convert(net: pandapowerNet, label: str, purpose: Purpose) -> Conversion:
    """The net as ``runopp`` sees it for the purpose "opf", and as ``runpp`` does for any other.

    The conversion always runs in its OPF mode, which alone keeps the limits.
    """
    work = working_copy(net, label)
    ideal = _keep_switches_as_branches(work)
    # The reader applies these itself: pandapower joins a DC line's ends by their positions among
    # the gens, and lets a gen without voltage limits erase those of its bus.
    work["gen"] = work.gen.drop(columns=["min_vm_pu", "max_vm_pu"], errors="ignore")
    for name in ("dcline", "poly_cost", "pwl_cost"):
        work[name] = work[name].iloc[:0]
    if purpose in ("power_flow", "q_limits"):
        for kind in FLEXIBLE:
            work[kind]["controllable"] = False
    _check_slack(work, label)
    voltage_dependent = _set_options(work, label, purpose)
    ppc = work["_ppc"] = _pd2ppc(work)[0]

    branches = _branch_elements(work)
    for row, element in enumerate(branches):
        if element.kind == "switch" and ideal[element.position]:
            ppc["branch"][row, [idx_brch.BR_R, idx_brch.BR_X]] = 0.0
    bus_rows, buses = _bus_elements(work, ppc["branch"], branches)
    gen_rows, units = _gen_elements(work)
    lines = [Element("dcline", position) for position in range(len(net.dcline))]
    elements = {"bus": buses, "gen": units, "branch": branches, "dcline": lines}
    elements["load"] = [
        Element(kind, int(position))
        for kind in FIXED_KINDS
        if len(work[kind])
        for position in np.flatnonzero(work._is_elements[kind])
    ]
    tables = ppc["bus"], ppc["gen"], ppc["branch"]
    return Conversion(
        net, work, purpose, *tables, bus_rows, gen_rows, elements, ideal, voltage_dependent
    )


def _keep_switches_as_branches(work: pandapowerNet) -> Mask:
    """Give the closed ideal bus-bus switches an impedance, so that their buses are not fused."""
    switch, live = work.switch, np.flatnonzero(work.bus.in_service)
    between_buses = (switch.et == "b").to_numpy()
    switch["closed"] &= ~(between_buses & (switch.bus == switch.element))
    joined = between_buses & switch.closed & switch.bus.isin(live) & switch.element.isin(live)
    ohms = numbers(switch, "z_ohm", 0.0)
    ideal = joined.to_numpy() & (ohms <= 0)
    switch["z_ohm"] = np.where(ideal, 1.0, ohms)
    return ideal


def _check_slack(work: pandapowerNet, label: str) -> None:
    live = np.flatnonzero(work.bus.in_service)
    for units in (work.ext_grid, work.gen[work.gen.slack]):
        if (units.in_service & units.bus.isin(live)).any():
            return
    raise CaseError(f"{label}: no ext_grid, and no gen with slack=True, is in service")


def _set_options(work: pandapowerNet, label: str, purpose: Purpose) -> bool:
    """Returns whether loads depend on the voltage, which the reader works out faster itself."""
    if purpose == "opf":
        _init_runopp_options(
            work,
            calculate_voltage_angles=True,
            check_connectivity=True,
            switch_rx_ratio=2,
            delta=0.0,
            init="flat",
            numba=False,
            trafo3w_losses="hv",
        )
        return False
    chosen = work.user_pf_options
    if chosen.get("tdpf"):
        raise CaseError(f"{label}: user_pf_options: a temperature-dependent flow is not modelled")
    options = {name: chosen.get(name, default) for name, default in _RUNPP.items()}
    _init_runpp_options(
        work,
        algorithm="nr",
        init="flat",
        max_iteration="auto",
        tolerance_mva=0.0,
        enforce_q_lims=purpose == "q_limits",
        check_connectivity=True,
        numba=False,
        lightsim2grid=False,
        **options,
    )
    dependent = bool(work._options["voltage_depend_loads"])
    work._options.update(mode="opf", voltage_depend_loads=False)
    return dependent


def _branch_elements(work: pandapowerNet) -> list[Element]:
    elements = []
    for kind in work._pd2ppc_lookups["branch"]:
        rows = np.flatnonzero(work._impedance_bb_switches) if kind == "switch" else work[kind].index
        for part in _PARTS.get(kind, (kind,)):
            elements += [Element(part, int(position)) for position in rows]
    return elements


def _bus_elements(
    work: pandapowerNet, branch: Floats, branches: list[Element]
) -> tuple[Ints, list[Element]]:
    """The net's buses, those inside its elements, and the branch ends that a switch has opened."""
    elements = [
        Element(kind, position)
        for kind, table in (("bus", "bus"), ("xward_bus", "xward"), ("trafo3w_star", "trafo3w"))
        for position in range(len(work[table]))
    ]
    rows = work._pd2ppc_lookups["bus"][: len(elements)]
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(np.int64)
    opened = ~np.isin(ends, rows)
    for row, end in np.argwhere(opened):
        kind, position = branches[row]
        side = {"line": ("_from", "_to"), "trafo": ("_hv", "_lv")}.get(kind, ("", ""))[end]
        elements.append(Element(f"{kind}{side}_end", position))
    return np.concatenate([rows, ends[opened]]), elements


def _gen_elements(work: pandapowerNet) -> tuple[Ints, list[Element]]:
    """Slack units come first, as the first unit of a bus takes the slack in our power flow.

    The controllable elements come last, so that the other rows are the same with and without them.
    """
    units = [
        Element(group.removesuffix("_controllable"), int(position))
        for group in work._gen_order
        for position in np.flatnonzero(work._is_elements[group])
    ]
    slack = marked(work.gen, "slack")
    order = ("ext_grid", "gen", "xward", *FLEXIBLE)
    ranks = [(order.index(kind), not (kind == "gen" and slack[at])) for kind, at in units]
    rows = sorted(range(len(units)), key=ranks.__getitem__)
    return np.array(rows, dtype=np.int64), [units[row] for row in rows]
