"""What a net holds or asks for, and the results will not reflect."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from pandapower.pypower import idx_brch, idx_bus, idx_gen

from eciopf.cases.formats.pandapower.conversion import UNLIMITED, Conversion
from eciopf.cases.formats.pandapower.loads import SHARE_COLUMNS
from eciopf.cases.formats.pandapower.regulation import ignored_star_taps
from eciopf.cases.formats.pandapower.working_copy import FLEXIBLE, marked, named, numbers, texts
from eciopf.cases.network.topology import Mask

# A table of the net, its rows that a remark is about, and the remark.
_Remark = tuple[str, Mask, str]


def remarks(conversion: Conversion) -> Iterator[str]:
    """A warning for each kind of doubt. Elements out of service draw none."""
    net, is_opf = conversion.net, conversion.purpose == "opf"
    for kind, rows, text in (*_of_any_study(conversion), *(_of_opf(conversion) if is_opf else ())):
        if (rows := rows & marked(net[kind], "in_service", True)).any():
            yield f"{named(kind, net[kind].index[rows])} {text}"
    if is_opf:
        if ends := _open_ends_with_narrower_limits(conversion):
            yield (
                f"the voltage at {named('', ends).strip()}, where a switch is open, must stay "
                "between 0.9 and 1.1 p.u. as in runopp, although the other end has wider limits"
            )
        return
    if net.user_pf_options.get("enforce_q_lims") and conversion.purpose != "q_limits":
        yield "enforce_q_lims in user_pf_options has no effect: use q_limits (--q-limits)"
    if net.user_pf_options.get("distributed_slack"):
        yield "distributed_slack in user_pf_options has no effect: pass it to the power flow"


def _of_any_study(conversion: Conversion) -> Iterator[_Remark]:
    net = conversion.net
    dead = conversion.bus[conversion.bus_rows[: len(net.bus)], idx_bus.BUS_TYPE] == idx_bus.NONE
    yield "bus", dead, "has no path to a slack and is left out"
    for kind in ("trafo", "trafo3w"):
        table = net[kind]
        tabulated = marked(table, "tap_dependency_table")
        for tap in ("tap", "tap2"):
            moved = np.abs(numbers(table, f"{tap}_pos") - numbers(table, f"{tap}_neutral")) > 0
            typed = np.isin(texts(table, f"{tap}_changer_type"), ("Ratio", "Symmetrical", "Ideal"))
            older = f"{tap}_changer_type" not in table and f"{tap}_phase_shifter" in table
            yield (
                kind,
                moved & ~(typed | older | tabulated),
                f"has no {tap}_changer_type, so its {tap}_pos has no effect, as in pandapower",
            )
        yield (
            kind,
            marked(table, "tap_dependent_impedance") & ("tap_dependency_table" in table),
            "has tap_dependent_impedance, which beside the column tap_dependency_table has no "
            "effect, as in pandapower",
        )
        uneven = marked(table, "tap_dependent_impedance") & ("tap_dependency_table" not in table)
        yield (
            kind,
            (uneven | marked(conversion.work[kind], "tap_at_star_point"))
            & (numbers(table, "tap_min") < numbers(table, "tap_max")),
            "has an impedance that is exact at its present tap_pos, and only close at any other",
        )
    second = numbers(net.trafo, "tap2_min") < numbers(net.trafo, "tap2_max")
    yield "trafo", second, "has a second tap changer, which stays at tap2_pos"
    table = conversion.work.trafo3w
    yield (
        "trafo3w",
        ignored_star_taps(table)
        & (np.abs(numbers(table, "tap_pos") - numbers(table, "tap_neutral")) > 0),
        "has its tap at the star point and no tap_step_degree, so its tap_pos has no effect, as in "
        "pandapower; set tap_step_degree to 0",
    )
    for kind in ("gen", "sgen"):
        yield (
            kind,
            marked(net[kind], "reactive_capability_curve")
            & (texts(net[kind], "curve_style") == "constantYValue"),
            "has the curve_style constantYValue, but its curve is read as straight lines, as in "
            "pandapower",
        )


def _of_opf(conversion: Conversion) -> Iterator[_Remark]:
    net, work = conversion.net, conversion.work
    for kind in ("gen", *FLEXIBLE):
        table, free = net[kind], marked(work[kind], "controllable")
        rows, positions = conversion.rows_of("gen", kind)
        limits = conversion.gen[conversion.gen_rows[rows]][:, [idx_gen.PMIN, idx_gen.PMAX]]
        open_ended = np.isin(work[kind].index, positions[(np.abs(limits) >= UNLIMITED).any(axis=1)])
        yield kind, open_ended, "is controllable and lacks min_p_mw or max_p_mw, so it has no limit"
        scaled = numbers(table, "scaling", 1.0) != 1
        yield kind, free & scaled, "is controllable, so its scaling has no effect, as in runopp"
        if kind == "gen":
            yield kind, ~free & scaled, "gives p_mw times scaling; in runopp it gives p_mw"
        yield (
            kind,
            free & marked(table, "reactive_capability_curve"),
            "keeps the Q limits that its capability curve has at p_mw, as in runopp",
        )
    beyond = np.zeros(len(net.sgen), dtype=bool)
    for column in ("p_mw", "q_mvar"):
        given = numbers(net.sgen, column)
        beyond |= given < numbers(net.sgen, f"min_{column}")
        beyond |= given > numbers(net.sgen, f"max_{column}")
    fixed = ~marked(net.sgen, "controllable")
    yield "sgen", fixed & beyond, "is beyond its limits and is cut to them, as in runopp"
    shares = sum(numbers(net.load, column, 0.0) != 0 for column in SHARE_COLUMNS.values())
    yield "load", np.asarray(shares) != 0, "draws constant power, as in runopp"
    yield "xward", marked(net.xward, "in_service"), "has a free inner voltage, as in runopp"
    for kind in ("asymmetric_load", "asymmetric_sgen"):
        text = "counts with the sum of its phases, as in runpp; runopp leaves it out"
        yield kind, marked(net[kind], "in_service"), text
    rated = marked(net.switch, "closed") & (numbers(net.switch, "in_ka") > 0)
    yield "switch", rated, "has an in_ka, which limits nothing, as in runopp"
    floor = numbers(net.dcline, "min_p_mw", 0.0) != 0
    yield "dcline", floor, "has a min_p_mw, which limits nothing, as in runopp"
    for way in ("up", "down"):
        priced = numbers(net.poly_cost, column := f"redispatch_{way}_eur_per_mw", 0.0) != 0
        yield "poly_cost", priced, f"has a {column}, which does not count, as in runopp"


def _open_ends_with_narrower_limits(conversion: Conversion) -> list[str]:
    """pandapower's limits at an open end can make a net infeasible that states no limits."""
    bus, sources = conversion.bus[conversion.bus_rows], conversion.sources("bus")
    is_open = np.array([element.kind.endswith("_end") for element in conversion.elements["bus"]])
    ends = conversion.our_buses(conversion.branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]])
    near, far = np.vstack([ends, ends[:, ::-1]]).T
    lower, upper = bus[:, idx_bus.VMIN], bus[:, idx_bus.VMAX]
    narrower = (lower[near] > lower[far]) | (upper[near] < upper[far])
    live = bus[near, idx_bus.BUS_TYPE] != idx_bus.NONE
    return [sources[row] for row in np.unique(near[is_open[near] & live & narrower])]
