"""The closest case that MATPOWER's own columns can hold."""

from __future__ import annotations

import numpy as np

from eciopf.cases.network.admittance import ideal
from eciopf.cases.network.columns import LAYOUTS
from eciopf.cases.network.labels import LOAD_TABLE
from eciopf.cases.network.limits import reactive_limits, voltage_limits
from eciopf.cases.network.loads import FIXED_GENERATION, demand, zip_shares
from eciopf.cases.network.single_loads import single_loads
from eciopf.cases.network.tables import PV, REFERENCE, Floats, Network
from eciopf.cases.network.topology import Mask, bus_positions, in_service

# On 100 MVA the largest changes voltages by about 1e-5 p.u. Below the smallest, rounding keeps
# MATPOWER's power flow from its tolerance.
_SWITCH_REACTANCES = (1e-6, 1e-5)
# The optional columns that no plain power flow or OPF reads. MATPOWER passes over their fields.
_DESCRIPTIVE = {
    *FIXED_GENERATION.values(),
    *("internal", "q_limited", "transformer", "vmin_emergency", "vmax_emergency", "rate_emergency"),
    *("energy_max", "energy_min", "energy_initial"),
    *("charge_efficiency", "discharge_efficiency", "self_discharge"),
}


def plain_matpower(network: Network) -> tuple[Network, list[str]]:
    """A copy that MATPOWER can solve as we do, and a warning for each change.

    Wherever it can be, the equivalent is exact at the voltages in the case, so that a solved case
    stays solved. ``network`` must be valid.
    """
    plain = network.copy()
    bus, branch, line = plain.bus, plain.branch, plain.dcline
    bus.vmin, bus.vmax = voltage_limits(network)
    reactance = np.clip(_SWITCH_REACTANCES[1] * network.base_mva / 100, *_SWITCH_REACTANCES)
    changes: list[tuple[Mask, str, str]] = [
        (
            plain.gen.optional("v_held") != 0,
            "gen",
            "a voltage that a unit holds is written as both limits of its bus",
        ),
        (
            _fix_power_factors(plain),
            "gen",
            "a power factor is written as the reactive limits at the unit's present output",
        ),
        (
            _fix_converter_limits(plain),
            "dcline",
            "a converter's rating is written as the reactive limits at its present power",
        ),
        (
            _move_branch_shunts(plain),
            "branch",
            "iron losses and end shunts are written as bus shunts",
        ),
        (_average_impedances(plain), "branch", "an asymmetric impedance is written as its mean"),
        (
            ideal(plain),
            "branch",
            f"a zero impedance is written as a reactance of {reactance:g} p.u.",
        ),
        (
            branch.optional("rates_current") != 0,
            "branch",
            "a limit on the current is written as one on the apparent power",
        ),
        (
            _fix_loads(plain),
            "bus",
            "a voltage-dependent load is written as constant power and a shunt, which draw the "
            "same at the bus's present voltage",
        ),
        (
            _regulate_locally(plain),
            "gen",
            "a unit that regulates a remote bus is written as holding its own present voltage",
        ),
        (
            _regulate_beside_others(plain),
            "gen",
            "a unit with fixed Q at a PV or slack bus is written as holding its voltage",
        ),
        (
            (line.optional("q_fixed_from") != 0) | (line.optional("q_fixed_to") != 0),
            "dcline",
            "an end with fixed reactive power is written as holding its voltage",
        ),
        (
            ~np.isnan(branch.optional("tap_min")) | ~np.isnan(branch.optional("shift_min")),
            "branch",
            "the range of a tap or a phase shift is left out",
        ),
        (~np.isnan(bus.optional("bs_min")), "bus", "the range of a switched shunt is left out"),
    ]
    branch.x = np.where(ideal(plain), reactance, branch.x)
    for end, voltage, buses in (("from", line.vf, line.from_bus), ("to", line.vt, line.to_bus)):
        fixed = line.optional(f"q_fixed_{end}") != 0
        voltage[fixed] = _present_voltages(plain)[bus_positions(plain, buses[fixed])]
    for name in LAYOUTS:
        table = getattr(plain, name)
        for column in set(table.optional_names()) - _DESCRIPTIVE:
            setattr(table, column, None)
    notes = [
        f"{text} ({np.count_nonzero(rows)} of {len(rows)} {table} rows)"
        for rows, table, text in changes
        if rows.any()
    ]
    if bus.id.min() == 0:
        _raise_bus_numbers(plain)
        notes.append("every bus number is written 1 higher, because MATPOWER cannot use a bus 0")
    return plain, notes


def _raise_bus_numbers(network: Network) -> None:
    if len(single_loads(network)):
        network.extra_fields[LOAD_TABLE][:, 0] += 1
    network.bus.id, network.gen.bus = network.bus.id + 1, network.gen.bus + 1
    for table in (network.branch, network.dcline):
        table.from_bus, table.to_bus = table.from_bus + 1, table.to_bus + 1


def _fix_power_factors(network: Network) -> Mask:
    gen = network.gen
    gen.qmin, gen.qmax = reactive_limits(network, gen.pg)
    fixed = ~np.isnan(gen.optional("q_ratio"))
    gen.qmin[fixed] = gen.qmax[fixed] = (gen.optional("q_ratio") * gen.pg)[fixed]
    return fixed | ~np.isnan(gen.optional("q_ratio_max"))


def _fix_converter_limits(network: Network) -> Mask:
    line, changed = network.dcline, np.zeros(len(network.dcline), dtype=bool)
    for end, buses, power, lower, upper in (
        ("from", line.from_bus, line.pf, line.qminf, line.qmaxf),
        ("to", line.to_bus, line.pt, line.qmint, line.qmaxt),
    ):
        vm = _present_voltages(network)[bus_positions(network, buses)]
        limits = np.array([line.optional(f"smax_{end}"), line.optional(f"imax_{end}") * vm])
        rating = np.fmin(*np.where(limits > 0, limits, np.nan))
        reach = np.sqrt(np.maximum(rating**2 - power**2, 0))
        rated = ~np.isnan(rating)
        for limit in (lower, upper):
            limit[rated] = np.clip(limit, -reach, reach)[rated]
        changed |= rated
    return changed


def _present_voltages(network: Network) -> Floats:
    return np.where(network.bus.vm > 0, network.bus.vm, 1.0)


def _move_branch_shunts(network: Network) -> Mask:
    """Exact, but that the branch's flows no longer include them, and an outage leaves them on."""
    branch, bus, column = network.branch, network.bus, network.branch.optional
    ratio = np.where(branch.tap == 0, 1.0, branch.tap)
    at_from = column("g") / 2 / ratio**2 + column("g_from") + 1j * column("b_from")
    at_to = (column("g") + column("g_asym") + 1j * column("b_asym")) / 2
    at_to += column("g_to") + 1j * column("b_to")
    on = in_service(network).branch
    for ids, shunt in ((branch.from_bus, at_from), (branch.to_bus, at_to)):
        rows = bus_positions(network, ids[on])
        np.add.at(bus.gs, rows, network.base_mva * shunt[on].real)
        np.add.at(bus.bs, rows, network.base_mva * shunt[on].imag)
    return (at_from != 0) | (at_to != 0)


def _average_impedances(network: Network) -> Mask:
    branch = network.branch
    r_asym, x_asym = branch.optional("r_asym"), branch.optional("x_asym")
    branch.r, branch.x = branch.r + r_asym / 2, branch.x + x_asym / 2
    return (r_asym != 0) | (x_asym != 0)


def _fix_loads(network: Network) -> Mask:
    """A constant current becomes the power and the impedance with the same value and slope."""
    bus, vm = network.bus, _present_voltages(network)
    changed, loads = np.zeros(len(bus), dtype=bool), single_loads(network)
    for name, shunt, sign in (("pd", bus.gs, 1), ("qd", bus.bs, -1)):
        generation = FIXED_GENERATION[name]
        for part, drawn in ((name, demand(bus, name)), (generation, -bus.optional(generation))):
            current, impedance = drawn * zip_shares(bus, part)
            shunt += sign * (impedance + current / (2 * vm))
            moved = impedance + current * (1 - vm / 2)
            setattr(bus, name, getattr(bus, name) - moved)
            if part == generation and moved.any():
                setattr(bus, part, moved - drawn)
            changed |= (current != 0) | (impedance != 0)
    if changed.any() and len(loads):
        constant = [
            getattr(loads, name) - getattr(loads, f"{name}_impedance") - current / 2
            for name, current in (("pd", loads.pd_current), ("qd", loads.qd_current))
        ]
        network.extra_fields[LOAD_TABLE] = np.column_stack(
            [loads.bus, *constant, np.zeros((len(loads), 4)), loads.generates]
        )
    return changed


def _regulate_beside_others(network: Network) -> Mask:
    gen = network.gen
    rows = bus_positions(network, gen.bus)
    changed = (gen.optional("q_fixed") != 0) & np.isin(network.bus.type[rows], (PV, REFERENCE))
    gen.vg[changed] = _present_voltages(network)[rows[changed]]
    return changed


def _regulate_locally(network: Network) -> Mask:
    gen = network.gen
    target = gen.optional("regulated_bus")
    remote = ~np.isnan(target) & (target != gen.bus)
    gen.vg[remote] = _present_voltages(network)[bus_positions(network, gen.bus[remote])]
    return remote
