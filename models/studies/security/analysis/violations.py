"""The limits that states pass after outages, from the network's data alone."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from eciopf.cases.network import Floats, Ints, Network
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.labels import element_name
from eciopf.cases.network.limits import (
    angle_windows,
    capability_lines,
    converter_limits,
    limits_current,
    ratings,
)
from eciopf.cases.network.topology import Mask
from eciopf.models.diagnosis.findings import element_id
from eciopf.models.formulation.forms import formulation_named
from eciopf.models.power_flow.outages import State, States
from eciopf.models.power_flow.units import by_unit
from eciopf.models.results.examination import VERIFICATION_TOLERANCE
from eciopf.models.results.wording import quantity
from eciopf.models.studies.security.analysis.dispatch import Dispatch
from eciopf.models.studies.security.rules import Rules
from eciopf.models.verification import FLOW_UNITS, dc_delivery

# What a violation counts in MVA: 1 for each 0.001 p.u. of voltage, and 1 for each degree.
MVA_PER_VOLTAGE, MVA_PER_RADIAN = 1000.0, math.degrees(1)


class Violation(NamedTuple):
    """A ``limit`` that ``value`` passes by ``amount``, and passed by ``before`` without the outage.

    ``id`` is a bus's number, or else a row from 1. ``mva`` is its part of the outage's violation.
    """

    kind: str
    element: str
    id: int
    description: str
    amount: float
    unit: str
    value: float
    limit: float
    mva: float
    before: float = 0.0

    def __str__(self) -> str:
        before = f" ({quantity(self.before, self.unit)} before)" if self.before else ""
        return f"{self.description} by {quantity(self.amount, self.unit)}{before}"

    @property
    def added_mva(self) -> float:
        return self.mva * max(1 - self.before / self.amount, 0.0)


def relief_violations(network: Network, relief: Complexes) -> list[Violation]:
    """The load that has to be shed at each bus for there to be a power flow, or output spilled."""
    found = []
    for row in np.flatnonzero(relief).tolist():
        power = complex(relief[row])
        kind, what = ("shed", "load") if power.real >= 0 else ("spill", "output")
        size, unit = (abs(power.real), "MW") if power.real else (abs(power.imag), "MVAr")
        text = f"{element_name(network, 'bus', row)} has to lower its {what}"
        number = int(network.bus.id[row])
        found.append(Violation(kind, "bus", number, text, size, unit, size, 0.0, size))
    return found


class Levels(NamedTuple):
    """Some states, with a column for each. Buses that are out have NaN, and the others 0."""

    voltage: Complexes
    vm: Floats
    from_flow: Complexes
    to_flow: Complexes
    branch_on: Mask
    p: Floats
    q: Floats

    @classmethod
    def of_states(cls, states: States) -> Levels:
        return cls(*(getattr(states, name) for name in cls._fields))

    @classmethod
    def of_state(cls, state: State | Dispatch, rules: Rules) -> Levels:
        network, topo, point = state.network, state.topo, state.point
        flows = formulation_named(rules.formulation).flows(network, topo, point)
        p = by_unit(point.pg, -point.dc_p_from, dc_delivery(network, topo, point))
        q = by_unit(point.qg, point.dc_q_from, point.dc_q_to)
        columns = point.voltage, point.vm, *flows, topo.branch_on, p, q
        return cls._make(column[:, None] for column in columns)


class Measure(IntEnum):
    """What a limit is on. ``OUTPUT`` is a sum of a unit's P and Q."""

    FLOW = 0
    VOLTAGE = 1
    ANGLE = 2
    CONVERTER = 3
    OUTPUT = 4


class _Kind(NamedTuple):
    """The limits of one kind, in p.u. or radians. ``factor`` converts them to ``unit``."""

    name: str
    quantity: str
    table: str
    measure: Measure
    rows: Ints
    lower: Floats
    upper: Floats
    unit: str
    factor: float
    mva: float


class Limits:
    """All limits that hold after an outage, as one vector in the order of ``Measure``.

    The limits on outputs are on ``of_p``·P + ``of_q``·Q of the ``units``.
    """

    def __init__(self, before: Dispatch) -> None:
        network, topo, rules = before.network, before.topo, before.rules
        self._network, self._topo, self._rules = network, topo, rules
        self._is_dc = not formulation_named(rules.formulation).has_voltages
        self.units, self.of_p, self.of_q = np.zeros(0, np.int64), np.zeros(0), np.zeros(0)
        self._kinds = [*self._of_network(), self._of_converters(), *self._of_units()]
        self._kind = np.repeat(np.arange(len(self._kinds)), [len(k.rows) for k in self._kinds])
        self.rows, self.lower, self.upper = (
            np.concatenate([getattr(kind, name) for kind in self._kinds])
            for name in ("rows", "lower", "upper")
        )
        self.measure = np.array([kind.measure for kind in self._kinds])[self._kind]
        self.mva = np.array([kind.mva for kind in self._kinds])[self._kind]
        self._rated, self._buses, self._angled, *_ = (self.rows[self.measure == m] for m in Measure)
        self.on_current = limits_current(network, rules.flow_limit)
        self._centre = angle_windows(network)[2][self._angled, None]
        self._words: dict[tuple[int, bool], tuple[int, str]] = {}
        self._before = np.nan_to_num(self.excess(self.values(Levels.of_state(before, rules)))[:, 0])
        self._before[self._before < VERIFICATION_TOLERANCE] = 0.0

    def _of_network(self) -> Iterator[_Kind]:
        network, topo, base = self._network, self._topo, self._network.base_mva
        rating, (low, high, _) = ratings(network) / base, angle_windows(network)
        rows = np.flatnonzero(topo.branch_on & np.isfinite(rating))
        unit, none = (
            "MW" if self._is_dc else FLOW_UNITS[self._rules.flow_limit],
            np.full(len(rows), -np.inf),
        )
        yield _Kind(
            "flow_limit", "flow", "branch", Measure.FLOW, rows, none, rating[rows], unit, base, base
        )
        rows = np.flatnonzero(topo.bus_on & (not self._is_dc))
        lower, upper = network.bus.vmin, network.bus.vmax
        names = "voltage_limit", "voltage", "bus", Measure.VOLTAGE
        yield _Kind(*names, rows, lower[rows], upper[rows], "p.u.", 1.0, MVA_PER_VOLTAGE)
        rows = np.flatnonzero(topo.branch_on & (np.isfinite(low) | np.isfinite(high)))
        names = "angle_limit", "angle difference", "branch", Measure.ANGLE
        yield _Kind(*names, rows, low[rows], high[rows], "°", MVA_PER_RADIAN, MVA_PER_RADIAN)

    def _of_converters(self) -> _Kind:
        network, base = self._network, self._network.base_mva
        limits = [(c.line, c.end == "to", c.on_current, c.mva) for c in converter_limits(network)]
        lines, is_to_end, on_current, rating = np.reshape(limits, (-1, 4)).T
        rows, topo = lines.astype(np.int64), self._topo
        units = len(network.gen) + rows + len(network.dcline) * (is_to_end > 0)
        buses = np.where(is_to_end, topo.dc_to[rows], topo.dc_from[rows])
        self._converters = units, buses, on_current[:, None]
        names = "converter_limit", "converter's loading", "dcline", Measure.CONVERTER
        return _Kind(*names, rows, np.full(len(rows), -np.inf), rating / base, "MVA", base, base)

    def _of_units(self) -> Iterator[_Kind]:
        """In a preventive study, the response itself keeps the units within their own limits."""
        network, base = self._network, self._network.base_mva
        gen, line = network.gen, network.dcline

        def kind(
            names: tuple[str, str, str, str],
            rows: Ints,
            first_unit: int,
            coefficients: tuple[Floats | float, Floats | float],
            *limits: Floats,
        ) -> _Kind:
            of_p, of_q = (np.broadcast_to(number, len(rows)) for number in coefficients)
            self.units = np.append(self.units, first_unit + rows)
            self.of_p, self.of_q = np.append(self.of_p, of_p), np.append(self.of_q, of_q)
            lower, upper = (limit / base for limit in limits)
            return _Kind(*names[:3], Measure.OUTPUT, rows, lower, upper, names[3], base, base)

        on, lines = np.flatnonzero(self._topo.gen_on), np.flatnonzero(self._topo.dcline_on)
        if not self._rules.preventive:
            yield kind(
                ("pg", "active power", "gen", "MW"), on, 0, (1, 0), gen.pmin[on], gen.pmax[on]
            )
        if self._is_dc:
            return
        if not self._rules.preventive:
            names = "qg", "reactive power", "gen", "MVAr"
            yield kind(names, on, 0, (0, 1), gen.qmin[on], gen.qmax[on])
            for end, first, limits in (
                ("from", len(gen), (line.qminf, line.qmaxf)),
                ("to", len(gen) + len(line), (line.qmint, line.qmaxt)),
            ):
                names = f"dc_q_{end}", f"reactive power at the {end} end", "dcline", "MVAr"
                yield kind(names, lines, first, (0, 1), *(limit[lines] for limit in limits))
        curves = [(c.gen, c.p_coef, c.q_coef, c.bound) for c in capability_lines(network)]
        rows, of_p, of_q, bound = np.reshape(curves, (-1, 4)).T
        names = "capability", "capability curve", "gen", "MVA"
        yield kind(
            names, rows.astype(np.int64), 0, (of_p, of_q), np.full(len(rows), -np.inf), bound
        )

    def end_flows(self, levels: Levels, rows: Ints) -> list[Floats]:
        """What the ratings of these branches limit, at their from and at their to ends."""
        flows = levels.from_flow[rows], levels.to_flow[rows]
        if self._rules.flow_limit == "mw":
            return [np.abs(flow.real) for flow in flows]
        sizes, by_current = list(map(np.abs, flows)), self.on_current[rows]
        for size, buses in zip(sizes, (self._topo.from_bus, self._topo.to_bus), strict=True):
            size[by_current] /= levels.vm[buses[rows[by_current]]]
        return sizes

    def values(self, levels: Levels) -> Floats:
        """A row for each limit and a column for each state; NaN or 0 for an element that is out."""
        topo, angled = self._topo, self._angled
        angles = np.zeros((0, levels.vm.shape[1]))
        if len(angled):
            across = (
                levels.voltage[topo.from_bus[angled]] * levels.voltage[topo.to_bus[angled]].conj()
            )
            angles = self._centre + np.angle(across * np.exp(-1j * self._centre))
            angles[~levels.branch_on[angled]] = np.nan
        p, q = levels.p[self.units], levels.q[self.units]
        outputs = np.where(
            (p != 0) | (q != 0), self.of_p[:, None] * p + self.of_q[:, None] * q, np.nan
        )
        flows = np.maximum(*self.end_flows(levels, self._rated))
        ends, buses, on_current = self._converters
        converted = np.hypot(levels.p[ends], levels.q[ends]) / levels.vm[buses] ** on_current
        return np.concatenate([flows, levels.vm[self._buses], angles, converted, outputs])

    def excess(self, values: Floats) -> Floats:
        """How far each value is outside its limits; below 0 inside them."""
        return np.maximum(self.lower[:, None] - values, values - self.upper[:, None])

    def violations(self, values: Floats) -> tuple[list[list[Violation]], Floats]:
        """For each state, the limits that it passes, worst first, and the largest excess in p.u."""
        excess, found = self.excess(values), [list[Violation]() for _ in range(values.shape[1])]
        places, states = np.nonzero(excess >= VERIFICATION_TOLERANCE)
        order = np.argsort(-excess[places, states] * self.mva[places], kind="stable")
        places, states = places[order], states[order]
        passed = places, states, values[places, states], excess[places, states]
        for place, state, value, amount in zip(
            *(column.tolist() for column in passed), strict=True
        ):
            found[state].append(self._violation(place, value, amount))
        return found, np.fmax.reduce(excess, axis=0, initial=0.0)

    def loadings(self, values: Floats) -> list[tuple[float, int | None]]:
        """For each state, the highest share of a rating, and the row of that branch."""
        count = len(self._rated)
        if not count:
            return [(math.nan, None)] * values.shape[1]
        shares = np.fmax(values[:count] / self.upper[:count, None], 0.0)
        highest = zip(
            shares.max(axis=0).tolist(), self._rated[shares.argmax(axis=0)].tolist(), strict=True
        )
        return [(share, row) if share else (math.nan, None) for share, row in highest]

    def _violation(self, place: int, value: float, amount: float) -> Violation:
        kind, is_above = self._kinds[self._kind[place]], value > self.upper[place]
        limit = float((self.upper if is_above else self.lower)[place]) * kind.factor
        if (place, is_above) not in self._words:
            row, level = int(self.rows[place]), quantity(limit, kind.unit)
            name = element_name(self._network, kind.table, row)
            text = f"the {kind.quantity} of {name} is {'above' if is_above else 'below'} {level}"
            if kind.measure is Measure.FLOW:
                text = f"{name} passes its rating of {level}"
            self._words[place, is_above] = element_id(self._network, kind.table, row), text
        number, text = self._words[place, is_above]
        sizes = amount * kind.factor, kind.unit, value * kind.factor, limit, amount * kind.mva
        return Violation(
            kind.name, kind.table, number, text, *sizes, float(self._before[place]) * kind.factor
        )


def largest_excess(violations: Sequence[Violation], network: Network) -> float:
    """In p.u. or radians."""
    factors = {"p.u.": 1.0, "°": MVA_PER_RADIAN}
    return max(v.amount / factors.get(v.unit, network.base_mva) for v in violations)


def in_words(violations: list[Violation]) -> str:
    """The worst of the violations, and how many there are."""
    if len(violations) > 2:
        return f"{violations[0]}, and {len(violations) - 1} more limits fail"
    return " and ".join(map(str, violations))
