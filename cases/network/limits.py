"""The one place that interprets MATPOWER's limit columns. Results cover rows out of service too."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from eciopf.cases.network.switches import joined_buses
from eciopf.cases.network.tables import DcLines, Floats, Network
from eciopf.cases.network.topology import Mask, bus_positions, in_service

_UNLIMITED_RATING = 1e10
_FULL_TURN = 360.0
_OPEN_BAND = (0.0, 2.0)


class CapabilityLine(NamedTuple):
    """p_coef·P + q_coef·Q ≤ bound, in MW and MVAr, for the generator in 0-based row ``gen``."""

    gen: int
    side: Literal["upper", "lower"]
    p_coef: float
    q_coef: float
    bound: float


class ConverterLimit(NamedTuple):
    """|S| ≤ ``mva`` at an end of the DC line in 0-based row ``line``, or |S|/|V| on the current."""

    line: int
    end: Literal["from", "to"]
    on_current: bool
    mva: float

    @property
    def key(self) -> tuple[int, str]:
        return self.line + 1, f"{'imax' if self.on_current else 'smax'}_{self.end}"


def ratings(network: Network) -> Floats:
    """Each branch's limit in MVA; infinite where RATE_A is 0, or 1e10 and up."""
    return _as_limit(network.branch.rate_a)


def emergency_ratings(network: Network, factor: float = 1.0) -> Floats:
    """Each branch's limit after an outage: its own if it has one, or ``factor`` times RATE_A."""
    own = network.branch.optional("rate_emergency")
    return np.where(np.isnan(own), factor * ratings(network), _as_limit(own))


def _as_limit(rate: Floats) -> Floats:
    return np.where((rate > 0) & (rate < _UNLIMITED_RATING), rate, np.inf)


def voltage_limits(
    network: Network, running: Mask | None = None, emergency: bool = False
) -> tuple[Floats, Floats]:
    """Each bus's lower and upper limit in p.u., while the ``running`` units run.

    By default those are the units in service. A voltage that a unit holds replaces the limits of
    its bus, and lifts those of the buses that zero impedance joins to it.
    """
    bus, gen = network.bus, network.gen
    lower, upper = bus.vmin.copy(), bus.vmax.copy()
    if emergency:
        for limit, column in ((lower, "vmin_emergency"), (upper, "vmax_emergency")):
            np.copyto(limit, bus.optional(column), where=~np.isnan(bus.optional(column)))
    if gen.v_held is None:
        return lower, upper
    holding = (gen.v_held != 0) & (in_service(network).gen if running is None else running)
    rows, set_points = bus_positions(network, gen.bus[holding]), gen.vg[holding]
    node = joined_buses(network)
    lifted = np.isin(node, node[rows])
    lower[lifted], upper[lifted] = _OPEN_BAND
    # One set point at two joined buses would be the same equation twice.
    first = np.unique(np.column_stack([node[rows], set_points]), axis=0, return_index=True)[1]
    first = np.sort(first)[::-1]  # at one bus, the first unit decides
    lower[rows[first]] = upper[rows[first]] = set_points[first]
    return lower, upper


def ramp_rates(network: Network) -> Floats:
    """How far each unit can move in an hour, in MW; infinite where the case does not say.

    The rate over the longest time counts. Some cases, such as RTS-GMLC, repeat the MW per minute
    of RAMP_AGC in the other columns.
    """
    gen = network.gen
    repeated = (gen.ramp_agc == gen.ramp_30) | (gen.ramp_agc == gen.ramp_10) & ~(gen.ramp_30 > 0)
    return np.select(
        [repeated & (gen.ramp_agc > 0), gen.ramp_30 > 0, gen.ramp_10 > 0, gen.ramp_agc > 0],
        [60 * gen.ramp_agc, 2 * gen.ramp_30, 6 * gen.ramp_10, 60 * gen.ramp_agc],
        np.inf,
    )


def reactive_limits(network: Network, pg: Floats) -> tuple[Floats, Floats]:
    """QMIN and QMAX at these outputs in MW, narrowed where a unit has a least power factor."""
    gen = network.gen
    reach = gen.optional("q_ratio_max") * np.abs(pg)
    return np.fmax(gen.qmin, -reach), np.fmin(gen.qmax, reach)


def limits_current(network: Network, flow_limit: str) -> Mask:
    """The branches whose rating is on the current: all, or under "mva" those that say so."""
    flagged = network.branch.optional("rates_current") != 0
    return flagged if flow_limit == "mva" else np.full(len(flagged), flow_limit == "current")


def angle_limits(network: Network) -> tuple[Floats, Floats]:
    """Lower and upper limits on θ_from − θ_to in degrees; infinite where there is none."""
    lower, upper = network.branch.angmin, network.branch.angmax
    unset = (lower == 0) & (upper == 0)
    return (
        np.where(unset | (lower <= -_FULL_TURN), -np.inf, lower),
        np.where(unset | (upper >= _FULL_TURN), np.inf, upper),
    )


def angle_windows(network: Network) -> tuple[Floats, Floats, Floats]:
    """Each branch's limits on θfrom − θto, and the angle it is measured around, in radians.

    Rectangular voltages know an angle only up to whole turns. The difference is taken within half
    a turn of the branch's own phase shift, and a limit beyond that reach limits nothing.
    """
    lower, upper = angle_limits(network)
    usable = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)  # a power flow checks none
    lower, upper = np.where(usable, lower, -np.inf), np.where(usable, upper, np.inf)
    shift = network.branch.shift
    centre = shift + 360 * np.round((np.clip(shift, lower, upper) - shift) / 360)
    lower = np.where(lower <= centre - 180, -np.inf, lower)
    upper = np.where(upper >= centre + 180, np.inf, upper)
    return np.radians(lower), np.radians(upper), np.radians(centre)


def dc_flow_limits(line: DcLines) -> tuple[Floats, Floats]:
    """Bounds on the flow at the from end, in MW.

    As in MATPOWER, a limit holds at the sending end, so a negative one bounds the to end's flow.
    """
    with np.errstate(all="ignore"):
        lower, upper = (
            np.where(limit < 0, (limit + line.loss0) / (1 - line.loss1), limit)
            for limit in (line.pmin, line.pmax)
        )
    return lower, upper


def converter_limits(network: Network) -> list[ConverterLimit]:
    """The ratings of the converters in service."""
    ends: tuple[Literal["from", "to"], ...] = ("from", "to")
    return [
        ConverterLimit(row, end, kind == "imax", float(column[row]))
        for end in ends
        for kind in ("smax", "imax")
        if (column := getattr(network.dcline, f"{kind}_{end}")) is not None
        for row in np.flatnonzero(
            in_service(network).dcline & (_as_limit(column) < np.inf)
        ).tolist()
    ]


def dispatchable_q_ratio(network: Network) -> Floats:
    """Q/P of each unit that keeps its power factor; NaN for every other unit.

    A dispatchable load does so if it has exactly one nonzero Q limit. With none, the bounds
    already hold Q at 0.
    """
    gen = network.gen
    ruled = (gen.pmin < 0) & (gen.pmax == 0) & ((gen.qmin == 0) != (gen.qmax == 0))
    ratio = gen.optional("q_ratio").copy()
    ruled &= np.isnan(ratio)
    ratio[ruled] = (gen.qmin[ruled] + gen.qmax[ruled]) / gen.pmin[ruled]
    return ratio


def capability_lines(network: Network) -> list[CapabilityLine]:
    """The P-Q capability lines that cut into the box limits of a unit in service."""
    gen = network.gen
    sides: tuple[tuple[Literal["upper", "lower"], float, Floats, Floats, Floats], ...] = (
        ("upper", 1.0, gen.qc1max, gen.qc2max, gen.qmax),
        ("lower", -1.0, gen.qc1min, gen.qc2min, gen.qmin),
    )
    on, ratio = in_service(network).gen, gen.optional("q_ratio_max")
    lines = []
    for row in np.flatnonzero(on & ~np.isnan(ratio)).tolist():
        norm = math.hypot(ratio[row], 1.0)
        lines += [
            CapabilityLine(row, side, -float(ratio[row]) / norm, sign / norm, 0.0)
            for side, sign, *_ in sides
        ]
    for row in np.flatnonzero(on & np.isnan(ratio) & (gen.pc1 < gen.pc2)).tolist():
        for side, sign, q1, q2, box in sides:
            slope = float((q2[row] - q1[row]) / (gen.pc2[row] - gen.pc1[row]))
            # A level line must not meet an infinite P bound: 0·inf is NaN.
            rises = [slope and slope * (p[row] - gen.pc1[row]) for p in (gen.pmin, gen.pmax)]
            if any(sign * (q1[row] + rise) < sign * box[row] for rise in rises):
                scale = sign / math.hypot(slope, 1.0)
                bound = float(q1[row] - slope * gen.pc1[row]) * scale
                lines.append(CapabilityLine(row, side, -slope * scale, scale, bound))
    return lines
