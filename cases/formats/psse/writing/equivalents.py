"""Exact changes that bring a network closer to what a RAW file can say."""

from __future__ import annotations

import numpy as np

from eciopf.cases.network import PQ, PV, REFERENCE, Ints, Network
from eciopf.cases.network.admittance import end_shunts, ideal, tap_ratios
from eciopf.cases.network.elements import internal_buses, transformer_legs
from eciopf.cases.network.limits import angle_limits
from eciopf.cases.network.switches import Forest
from eciopf.cases.network.topology import bus_positions, in_service, topology

IMPEDANCES = ("r", "x", "r_asym", "x_asym")
SHUNTS = ("b", "g", "g_asym", "b_asym", "g_from", "b_from", "g_to", "b_to")
_SAME_VOLTAGE = 1e-6
_USUAL_BASE = 100.0


def in_raw_form(network: Network) -> Network:
    """A copy with the same power flow. ``network`` must be valid."""
    network = network.copy()
    branch = network.branch
    lower, upper = angle_limits(network)
    branch.angmin, branch.angmax = np.maximum(lower, -360), np.minimum(upper, 360)
    _choose_swing_buses(network)
    _equalise_joined_voltages(network)
    stars = _bare_stars(network)
    # PSS/E has the tap changer on the first winding, and every leg runs towards the star point.
    backwards = (branch.optional("tap_to_side") != 0) & ~np.isnan(branch.optional("tap_min"))
    for star, legs in stars.items():
        backwards[legs] = branch.from_bus[legs] == star
    if backwards.any():
        _reverse(network, np.flatnonzero(backwards))
    if stars and (network.branch.b.any() or network.branch.optional_columns()):
        _clear_star_points(network, stars)
    return network


def on_usual_base(network: Network) -> None:
    """Other programs give a switch 0.0001 p.u., which is no small impedance on a small base."""
    factor = _USUAL_BASE / network.base_mva
    if factor > 1 and ideal(network).any():
        network.base_mva = _USUAL_BASE
        for names, power in ((IMPEDANCES, 1), (SHUNTS, -1)):
            for name in names:
                if (column := getattr(network.branch, name)) is not None:
                    column *= factor**power


def star_points(network: Network) -> dict[float, list[int]]:
    """The legs of each transformer that a record of three windings can hold, by its star bus."""
    shunts, branch = end_shunts(network), network.branch
    return {
        star: legs.tolist()
        for star, legs in _bare_stars(network).items()
        if (branch.to_bus[legs] == star).all() and not shunts.at_to[legs].any()
    }


def _bare_stars(network: Network) -> dict[float, Ints]:
    """The transformers whose three legs meet at an internal bus that has nothing else."""
    bus, branch, line = network.bus, network.branch, network.dcline
    ends = np.concatenate([branch.from_bus, branch.to_bus])
    numbers, degrees = np.unique(ends, return_counts=True)
    used = [network.gen.bus, line.from_bus, line.to_bus, network.gen.optional("regulated_bus")]
    bare = internal_buses(network) & ~np.any([bus.pd, bus.qd, bus.gs, bus.bs], axis=0)
    bare &= np.isin(bus.id, numbers[degrees == 3]) & ~np.isin(bus.id, np.concatenate(used))
    candidates, stars = set(bus.id[bare].tolist()), {}
    for legs in transformer_legs(network):
        pairs = [{branch.from_bus[k].item(), branch.to_bus[k].item()} for k in legs]
        common = set.intersection(*pairs) & candidates
        if len(legs) == 3 and common and len(set.union(*pairs)) == 4:
            stars[common.pop()] = legs
    return stars


def _choose_swing_buses(network: Network) -> None:
    """Mark the slack that our power flow takes, in an island whose type-3 buses have no unit."""
    bus, topo = network.bus, topology(network)
    able = topo.gen_on & (network.gen.optional("q_fixed") == 0)
    has_unit = np.isin(np.arange(len(bus)), topo.gen_bus[able])
    idle = (bus.type == REFERENCE) & ~has_unit
    served = topo.island[(bus.type == REFERENCE) & has_unit]
    candidates = np.flatnonzero(has_unit & (bus.type == PV) & ~np.isin(topo.island, served))
    bus.type[candidates[np.unique(topo.island[candidates], return_index=True)[1]]] = REFERENCE
    idle &= np.isin(topo.island, topo.island[(bus.type == REFERENCE) & has_unit])
    bus.type[idle] = np.where(np.isin(bus.id[idle], network.gen.bus), PV, PQ)


def _equalise_joined_voltages(network: Network) -> None:
    """A reader knows a switch by the same stored voltage at both ends, to the last digit."""
    rows = np.flatnonzero(ideal(network) & in_service(network).branch)
    if len(rows):
        bus, root = network.bus, Forest(network, rows).root
        same = np.hypot(bus.vm - bus.vm[root], np.radians(bus.va - bus.va[root])) < _SAME_VOLTAGE
        bus.vm[same], bus.va[same] = bus.vm[root[same]], bus.va[root[same]]


def _set(network: Network, rows: Ints, **columns: np.typing.ArrayLike) -> None:
    branch = network.branch
    for name, values in columns.items():
        if getattr(branch, name) is None:
            setattr(branch, name, branch.optional(name))
        getattr(branch, name)[rows] = values


def _set_shunts(
    network: Network, rows: Ints, at_from: np.typing.ArrayLike, at_to: np.typing.ArrayLike
) -> None:
    _set(network, rows, b=0, g=0, b_asym=0, g_asym=0)
    _set(network, rows, g_from=np.real(at_from), b_from=np.imag(at_from))
    _set(network, rows, g_to=np.real(at_to), b_to=np.imag(at_to))


def _reverse(network: Network, rows: Ints) -> None:
    """Swap these branches' ends. Moving the ratio across scales the impedance by its square."""
    branch, shunts, ratio = network.branch, end_shunts(network), tap_ratios(network)[rows]
    old = {name: getattr(branch, name)[rows] for name in ("from_bus", "to_bus", "r", "x", "shift")}
    old |= {name: branch.optional(name)[rows] for name in branch.optional_names()}
    _set_shunts(
        network, rows, shunts.at_to[rows], shunts.at_from[rows] + shunts.behind_tap[rows] / ratio**2
    )
    _set(network, rows, from_bus=old["to_bus"], to_bus=old["from_bus"])
    _set(network, rows, r=old["r"] * ratio**2, x=old["x"] * ratio**2, tap=1 / ratio)
    _set(
        network, rows, shift=-old["shift"], angmin=-branch.angmax[rows], angmax=-branch.angmin[rows]
    )
    _set(network, rows, shift_min=-old["shift_max"], shift_max=-old["shift_min"])
    _set(network, rows, shift_pmin=-old["shift_pmax"], shift_pmax=-old["shift_pmin"])
    _set(network, rows, tap_min=1 / old["tap_max"], tap_max=1 / old["tap_min"])
    _set(network, rows, tap_to_side=(old["tap_to_side"] == 0) & ~np.isnan(old["tap_min"]))
    _set(network, rows, tap_direction=np.where(np.isnan(old["tap_bus"]), -1, -old["tap_direction"]))


def _clear_star_points(network: Network, stars: dict[float, Ints]) -> None:
    """Move the shunts at each star point to the three windings, by the star-mesh transform."""
    branch, bus, shunts = network.branch, network.bus, end_shunts(network)
    usable, ratio = in_service(network).branch & ~ideal(network), tap_ratios(network)
    for (_, legs), row in zip(stars.items(), bus_positions(network, list(stars)), strict=True):
        if not shunts.at_to[legs].any() or not usable[legs].all():
            continue
        series, shunt = 1 / (branch.r[legs] + 1j * branch.x[legs]), shunts.at_to[legs].sum()
        factor = 1 + shunt / series.sum()
        moved = shunts.behind_tap[legs] + series * (1 - 1 / factor)
        _set_shunts(network, legs, shunts.at_from[legs] + moved / ratio[legs] ** 2, 0)
        _set(network, legs, r=(factor / series).real, x=(factor / series).imag)
        bus.vm[row] *= abs(factor)
        bus.va[row] += np.degrees(np.angle(factor))
