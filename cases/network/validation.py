"""Checks of a network's data. All problems are reported together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from eciopf.cases.errors import CaseError
from eciopf.cases.network.admittance import ideal, is_zero
from eciopf.cases.network.columns import COST_COLUMNS, COST_TABLES, LAYOUTS
from eciopf.cases.network.costs import breakpoints
from eciopf.cases.network.elements import storage_units
from eciopf.cases.network.limits import angle_limits, dispatchable_q_ratio
from eciopf.cases.network.loads import FIXED_GENERATION
from eciopf.cases.network.origin import Origin
from eciopf.cases.network.switches import contradictions
from eciopf.cases.network.tables import (
    ISOLATED,
    PIECEWISE,
    POLYNOMIAL,
    PQ,
    PV,
    REFERENCE,
    Costs,
    Network,
)
from eciopf.cases.network.topology import InService, Mask, in_service

# What a case is loaded for. "q_limits" is a power flow that enforces the reactive limits, and
# "storage" asks only for what every use needs, as when a case is written to another file.
Purpose = Literal["all", "opf", "power_flow", "q_limits", "storage"]

_LARGEST_WHOLE_NUMBER = 2**53  # floats hold every integer up to here
_MOST_ROWS_PER_CHECK = 1000
# How far a piecewise curve's lines may pass above its points, as a share of its range of costs.
_CONVEXITY_TOLERANCE = 1e-3
_MOST_BREAKPOINTS = 2000


def validate(network: Network, origin: Origin | None = None, purpose: Purpose = "all") -> None:
    """Raise a ``CaseError`` that lists every problem, or give each column its proper dtype.

    Values are checked only on elements in service, and only if ``purpose`` uses them: an OPF
    needs no set points, and a power flow neither limits nor costs. Numbering and statuses are
    always checked. ``origin`` lets the messages name a file's lines.
    """
    if purpose not in get_args(Purpose):
        raise CaseError(f"unknown purpose {purpose!r}; choose from {', '.join(get_args(Purpose))}")
    report = _Report(network, origin or Origin(network.name))
    _check_shapes(report)
    report.finish()
    with np.errstate(all="ignore"):
        on = in_service(network)
        optimised = purpose in ("all", "opf")
        _check_base(report)
        _check_buses(report, on.bus)
        _check_generators(report, on.gen)
        _check_branches(report, on.branch)
        _check_dc_lines(report, on.dcline)
        if purpose in ("all", "power_flow", "q_limits"):
            _check_set_points(report, on, unused_too=purpose == "all")
            _check_regulators(report, on)
        if optimised or purpose == "q_limits":
            _check_reactive_limits(report, on)
        if optimised:
            _check_limits(report, on)
            _check_capabilities(report, on.gen)
            _check_ranges(report, on)
            _check_storage(report, on.gen)
            _check_costs(report, "gencost", on.gen, blocks=(1, 2))
            _check_costs(report, "dclinecost", on.dcline, blocks=(1,))
        report.finish()
        _check_switches(report)
    report.finish()
    for name, layout in LAYOUTS.items():
        _cast(getattr(network, name), layout.integers, np.int64)
    for name in COST_TABLES:
        costs = getattr(network, name)
        # Costs that were not checked may hold numbers that a cast would change.
        if costs is not None and _whole(costs.model).all() and _whole(costs.count).all():
            _cast(costs, ("model", "count"), np.int64)


def _whole(numbers: NDArray[np.number]) -> Mask:
    return (numbers >= 0) & (numbers <= _LARGEST_WHOLE_NUMBER) & (numbers == np.floor(numbers))


def _cast(table: object, attributes: tuple[str, ...], dtype: type) -> None:
    for attribute in attributes:
        setattr(table, attribute, np.asarray(getattr(table, attribute), dtype=dtype))


def _number(value: float) -> str:
    return f"{value:.15g}".replace("inf", "Inf").replace("nan", "NaN")


class _Report:
    """Collects problems, each with its place, element and value."""

    def __init__(self, network: Network, origin: Origin) -> None:
        self.network = network
        self.origin = origin
        self.problems: list[str] = []

    def finish(self) -> None:
        if self.problems:
            raise CaseError(*self.problems)

    def add(self, name: str, text: str) -> None:
        self.problems.append(f"{self.origin.where(name)}: {text}")

    def rows(self, name: str, bad: Mask, describe: Callable[[int], str]) -> None:
        rows = np.flatnonzero(bad).tolist()
        for row in rows[:_MOST_ROWS_PER_CHECK]:
            place = self.origin.where(name, row)
            self.problems.append(f"{place}: {self._element(name, row)}: {describe(row)}")
        if len(rows) > _MOST_ROWS_PER_CHECK:
            self.add(name, f"{len(rows) - _MOST_ROWS_PER_CHECK} more {name} rows are like that")

    def column(self, name: str, label: str) -> NDArray[np.float64]:
        """The column with MATPOWER's name ``label``, or the optional one of that name."""
        if label.islower():
            return getattr(self.network, name).optional(label)
        if name in COST_TABLES:
            attribute = ("model", "startup", "shutdown", "count")[COST_COLUMNS.index(label)]
        else:
            attribute = LAYOUTS[name].attributes[LAYOUTS[name].inputs.index(label)]
        return getattr(getattr(self.network, name), attribute)

    def values(self, name: str, label: str, bad: Mask, rule: str) -> None:
        column = self.column(name, label)
        self.rows(name, bad, lambda row: f"{label} is {_number(column[row])}, {rule}")

    def finite(self, name: str, labels: str, on: Mask | bool) -> None:
        for label in labels.split():
            bad = on & ~np.isfinite(self.column(name, label))
            self.values(name, label, bad, "but must be a finite number")

    def bounds(self, name: str, low: str, high: str, on: Mask) -> None:
        lower, upper = self.column(name, low), self.column(name, high)
        self.values(name, low, on & ~(lower < np.inf), "but must be a number or -Inf")
        self.values(name, high, on & ~(upper > -np.inf), "but must be a number or Inf")
        self.rows(
            name,
            on & (lower > upper) & np.isfinite(lower) & np.isfinite(upper),
            lambda row: f"{high} {_number(upper[row])} is below {low} {_number(lower[row])}",
        )

    def known_buses(self, name: str, labels: str) -> None:
        for label in labels.split():
            unknown = ~np.isin(self.column(name, label), self.network.bus.id)
            self.values(name, label, unknown, "which is not in the bus table")

    def optional_buses(self, name: str, label: str, on: Mask) -> None:
        numbers = self.column(name, label)
        unknown = on & ~np.isnan(numbers) & ~np.isin(numbers, self.network.bus.id)
        self.values(name, label, unknown, "which is not in the bus table")

    def not_negative(self, name: str, labels: str, on: Mask) -> None:
        """For optional columns, in which NaN means that there is no value."""
        for label in labels.split():
            self.values(name, label, on & (self.column(name, label) < 0), "but must be 0 or more")

    def _element(self, name: str, row: int) -> str:
        table = getattr(self.network, name)
        if name == "bus":
            return f"bus {_number(table.id[row])} (row {row + 1})"
        if name == "gen":
            return f"generator {row + 1} (at bus {_number(table.bus[row])})"
        if name in COST_TABLES:
            owner, noun = ("gen", "generator") if name == "gencost" else ("dcline", "DC line")
            return f"{name} row {row + 1} ({noun} {row % len(getattr(self.network, owner)) + 1})"
        ends = f"bus {_number(table.from_bus[row])} to {_number(table.to_bus[row])}"
        return f"{'branch' if name == 'branch' else 'DC line'} {row + 1} ({ends})"


def _check_shapes(report: _Report) -> None:
    """A network edited in Python may hold lists, or columns of different lengths."""
    for name in (*LAYOUTS, *COST_TABLES):
        table = getattr(report.network, name)
        if table is None and name in COST_TABLES:
            continue
        expected = LAYOUTS[name].table if name in LAYOUTS else Costs
        if not isinstance(table, expected):
            report.add(name, f"{name} must be a {expected.__name__}, not {type(table).__name__}")
            continue
        whole = LAYOUTS[name].integers if name in LAYOUTS else ("model", "count")
        rows = None
        for field in sorted(fields(table), key=lambda field: field.kw_only is True):
            attribute, column = field.name, getattr(table, field.name)
            if field.kw_only and column is None:
                continue
            try:
                if attribute not in whole or getattr(column, "dtype", None) != np.int64:
                    _cast(table, (attribute,), np.float64)
            except (TypeError, ValueError):
                report.add(name, f"{name}.{attribute} must hold numbers")
                continue
            shape = getattr(table, attribute).shape
            rows = shape[:1] if rows is None else rows
            dimensions = 2 if attribute in ("extra", "values", "bs_levels") else 1
            if len(shape) != dimensions or shape[:1] != rows:
                report.add(
                    name,
                    f"{name}.{attribute} has shape {shape}, but must be a {dimensions}-D array "
                    f"with one row for each row of the {name} table",
                )


def _check_base(report: _Report) -> None:
    base = report.network.base_mva
    if not (isinstance(base, int | float | np.integer | np.floating) and 0 < base < np.inf):
        report.add("baseMVA", f"baseMVA is {base}, but must be a positive number")


def _check_buses(report: _Report, on: Mask) -> None:
    bus = report.network.bus
    if not on.any():
        cause = "every bus has type 4 (isolated)" if len(bus) else "the bus table is empty"
        report.add("bus", cause)
    whole = _whole(bus.id)
    report.values("bus", "BUS_I", ~whole, "but must be a whole number from 0 to 2^53")
    _, first, inverse = np.unique(bus.id, return_index=True, return_inverse=True)
    report.rows(
        "bus",
        whole & (first[inverse] != np.arange(len(bus))),
        lambda row: f"row {first[inverse[row]] + 1} has the same bus number",
    )
    known_type = np.isin(bus.type, (PQ, PV, REFERENCE, ISOLATED))
    report.values("bus", "BUS_TYPE", ~known_type, "but must be 1, 2, 3 or 4")
    report.finite("bus", "PD QD GS BS pd_current pd_impedance qd_current qd_impedance", on)
    for column in FIXED_GENERATION.values():
        report.finite("bus", f"{column} {column}_current {column}_impedance", on)
    report.finite("bus", "internal q_limited", True)
    report.finite("bus", "VA", bus.type == REFERENCE)


def _check_generators(report: _Report, on: Mask) -> None:
    report.known_buses("gen", "GEN_BUS")
    report.finite("gen", "GEN_STATUS", True)
    report.optional_buses("gen", "regulated_bus", on)
    report.finite("gen", "v_held", on)


def _check_set_points(report: _Report, on: InService, unused_too: bool) -> None:
    """What a power flow holds fixed. It can do without start voltages, and finds some Q itself."""
    bus, gen = report.network.bus, report.network.gen
    regulating = np.isin(gen.bus, bus.id[bus.type != PQ]) & (gen.optional("q_fixed") == 0)
    if unused_too:
        report.finite("bus", "VM", on.bus)
        report.finite("bus", "VA", on.bus & (bus.type != REFERENCE))
    report.finite("gen", "PG q_fixed", on.gen)
    report.finite("gen", "QG", on.gen & (unused_too | ~regulating))
    report.finite("gen", "VG", on.gen & (unused_too | regulating))
    share = gen.optional("q_share")
    unusable = on.gen & ((share < 0) | np.isinf(share))
    report.values("gen", "q_share", unusable, "but must be a finite number, 0 or more")
    report.finite("dcline", "PF PT" if unused_too else "PF", on.dcline)
    for end, letter in (("from", "F"), ("to", "T")):
        fixed = report.network.dcline.optional(f"q_fixed_{end}") != 0
        report.finite("dcline", f"Q{letter}", on.dcline & (unused_too | fixed))
        report.finite("dcline", f"V{letter}", on.dcline & (unused_too | ~fixed))


def _check_reactive_limits(report: _Report, on: InService) -> None:
    report.bounds("gen", "QMIN", "QMAX", on.gen)
    report.bounds("dcline", "QMINF", "QMAXF", on.dcline)
    report.bounds("dcline", "QMINT", "QMAXT", on.dcline)


def _check_limits(report: _Report, on: InService) -> None:
    bus = report.network.bus
    report.bounds("bus", "VMIN", "VMAX", on.bus)
    report.values("bus", "VMIN", on.bus & (bus.vmin < 0), "but must not be negative")
    report.values("bus", "VMAX", on.bus & (bus.vmax == 0) & (bus.vmin <= 0), "but must be positive")
    report.bounds("gen", "PMIN", "PMAX", on.gen)
    rule = "but must be positive, or 0 for no limit"
    report.values("branch", "RATE_A", on.branch & ~(report.network.branch.rate_a >= 0), rule)
    lower, upper = angle_limits(report.network)
    limited = on.branch & ~((lower == -np.inf) & (upper == np.inf))
    report.bounds("branch", "ANGMIN", "ANGMAX", limited)
    report.bounds("dcline", "PMIN", "PMAX", on.dcline)
    report.not_negative("dcline", "smax_from smax_to imax_from imax_to", on.dcline)
    report.not_negative("branch", "rate_emergency", on.branch)
    report.not_negative("bus", "vmin_emergency vmax_emergency", on.bus)
    gen = report.network.gen
    unusable = on.gen & (gen.optional("v_held") != 0) & ~((gen.vg > 0) & (gen.vg < np.inf))
    report.values("gen", "VG", unusable, "but a voltage that is held must be a positive number")


def _check_ranges(report: _Report, on: InService) -> None:
    """The ranges of taps, shifts and switched shunts, where a row has one."""
    for name, setting in (("branch", "tap"), ("branch", "shift"), ("bus", "bs")):
        low, high, step = (f"{setting}_{part}" for part in ("min", "max", "step"))
        unset = np.isnan(report.column(name, low)) & np.isnan(report.column(name, high))
        given = getattr(on, name) & ~unset
        report.bounds(name, low, high, given)
        report.not_negative(name, step, given)


def _check_regulators(report: _Report, on: InService) -> None:
    """What tap changers, phase shifters and switched shunts regulate."""
    for name, device in (("branch", "tap"), ("bus", "bs")):
        regulating = getattr(on, name) & ~np.isnan(report.column(name, f"{device}_bus"))
        report.optional_buses(name, f"{device}_bus", regulating)
        report.bounds(name, f"{device}_vmin", f"{device}_vmax", regulating)
    banded = on.branch & ~np.isnan(report.column("branch", "shift_pmin"))
    report.bounds("branch", "shift_pmin", "shift_pmax", banded)


def _check_storage(report: _Report, on: Mask) -> None:
    stores = on & storage_units(report.network)
    report.not_negative("gen", "energy_max energy_initial", stores)
    report.bounds("gen", "energy_min", "energy_max", stores)
    for label in ("charge_efficiency", "discharge_efficiency"):
        share = report.column("gen", label)
        bad = stores & ~((share > 0) & (share <= 1))
        report.values("gen", label, bad, "but must be above 0 and at most 1")
    loss = report.column("gen", "self_discharge")
    bad = stores & ~((loss >= 0) & (loss < 1))
    report.values("gen", "self_discharge", bad, "but must be a share per hour, from 0 to below 1")


def _check_capabilities(report: _Report, on: Mask) -> None:
    gen = report.network.gen
    report.finite("gen", "PC1 PC2", on)
    report.not_negative("gen", "q_ratio_max", on)
    for label in ("q_ratio", "q_ratio_max"):
        report.finite("gen", label, on & ~np.isnan(gen.optional(label)))
    load = (gen.pmin < 0) & (gen.pmax == 0) & ((gen.qmin == 0) != (gen.qmax == 0))
    report.rows(
        "gen",
        on & load & ~np.isfinite(dispatchable_q_ratio(report.network)),
        lambda row: "a dispatchable load needs finite Q limits, which set its power factor",
    )

    corners = (gen.qmax, gen.qc1min, gen.qc1max, gen.qc2min, gen.qc2max)
    fixed_q = np.all([gen.qmin == corner for corner in corners], axis=0)
    curved = on & ((gen.pc1 != 0) | (gen.pc2 != 0)) & ~fixed_q
    report.finite("gen", "QC1MIN QC1MAX QC2MIN QC2MAX", curved)
    report.rows(
        "gen",
        curved & (gen.pc1 >= gen.pc2),
        lambda row: f"PC1 {_number(gen.pc1[row])} must be below PC2 {_number(gen.pc2[row])}",
    )
    report.rows(
        "gen",
        curved & (gen.qc1max <= gen.qc1min) & (gen.qc2max <= gen.qc2min),
        lambda row: (
            f"the capability curve is empty: Q runs from {_number(gen.qc1min[row])} to "
            f"{_number(gen.qc1max[row])} at PC1 and from {_number(gen.qc2min[row])} to "
            f"{_number(gen.qc2max[row])} at PC2"
        ),
    )


def _check_branches(report: _Report, on: Mask) -> None:
    branch = report.network.branch
    report.known_buses("branch", "F_BUS T_BUS")
    report.finite("branch", "BR_STATUS", True)
    report.finite("branch", "BR_R BR_X BR_B TAP SHIFT", on)
    report.finite("branch", "g r_asym x_asym g_asym b_asym g_from b_from g_to b_to", on)
    report.finite("branch", "rates_current", on)
    r_to, x_to = branch.r + branch.optional("r_asym"), branch.x + branch.optional("x_asym")
    report.rows(
        "branch",
        on
        & ((r_to != branch.r) | (x_to != branch.x))
        & (is_zero(r_to, x_to) | ideal(report.network)),
        lambda row: "the impedance is zero from one end only (see r_asym and x_asym)",
    )
    vanishing = (branch.tap != 0) & np.isinf(1 / branch.tap**2)
    report.values("branch", "TAP", on & vanishing, "which is too small for a turns ratio")


def _check_switches(report: _Report) -> None:
    report.rows(
        "branch",
        contradictions(report.network),
        lambda row: (
            "it closes a loop of zero impedance whose turns ratios or phase shifts do not cancel, "
            "which is a short circuit"
        ),
    )


def _check_dc_lines(report: _Report, on: Mask) -> None:
    report.known_buses("dcline", "F_BUS T_BUS")
    report.finite("dcline", "BR_STATUS", True)
    report.finite("dcline", "LOSS0 LOSS1 q_fixed_from q_fixed_to", on)


def _check_costs(report: _Report, name: str, owner_on: Mask, blocks: tuple[int, ...]) -> None:
    costs: Costs | None = getattr(report.network, name)
    if costs is None:
        return
    owners = len(owner_on)
    if len(costs) not in [owners * block for block in blocks]:
        need = (
            f"{owners} generators need {owners}, or {2 * owners} with reactive costs"
            if name == "gencost"
            else f"there are {owners} DC lines"
        )
        report.add(name, f"{name} has {len(costs)} rows, but {need}")
        return
    on = np.resize(owner_on, len(costs))
    piecewise = costs.model == PIECEWISE
    known = piecewise | (costs.model == POLYNOMIAL)
    report.values(name, "MODEL", ~known, "but must be 1 (piecewise linear) or 2 (polynomial)")
    whole = (costs.count >= 0) & (costs.count == np.floor(costs.count))
    report.values(name, "NCOST", ~whole, "but must be a whole number")
    needed = np.where(piecewise, 2, 1) * costs.count
    width = costs.values.shape[1]
    fits = needed <= width
    report.rows(
        name,
        known & whole & ~fits,
        lambda row: (
            f"NCOST is {_number(costs.count[row])}, which takes {_number(needed[row])} values, "
            f"but the row has {width}"
        ),
    )
    readable = on & known & whole & fits
    unusable = (np.arange(width) < needed[:, None]) & ~np.isfinite(costs.values)
    report.rows(
        name,
        readable & unusable.any(axis=1),
        lambda row: (
            f"cost value {unusable[row].argmax() + 1} is "
            f"{_number(costs.values[row, unusable[row].argmax()])}, but must be a finite number"
        ),
    )
    faults = np.full(len(costs), "", dtype=object)
    for row in np.flatnonzero(readable & piecewise & ~unusable.any(axis=1)).tolist():
        faults[row] = _piecewise_fault(costs, row)
    report.rows(name, faults != "", lambda row: faults[row])


def _piecewise_fault(costs: Costs, row: int) -> str:
    """What is wrong with a piecewise curve; empty if nothing is."""
    if not 2 <= (count := int(costs.count[row])) <= _MOST_BREAKPOINTS:
        return f"NCOST is {count}, but a piecewise cost needs 2 to {_MOST_BREAKPOINTS} points"
    power, cost = breakpoints(costs, row)
    if len(power) == 1:  # the cost of a unit whose output is fixed
        return ""
    steps = np.diff(power)
    slopes = np.diff(cost) / steps
    rising = (steps > 0) & np.isfinite(slopes)
    if not rising.all():
        k = int(rising.argmin())
        return f"the points' powers must rise, but {power[k]:g} is followed by {power[k + 1]:g}"
    lines = cost[:-1, None] + slopes[:, None] * (power - power[:-1, None])
    if (lines.max(axis=0) - cost).max() <= _CONVEXITY_TOLERANCE * np.ptp(cost):
        return ""
    k = int(np.diff(slopes).argmin()) if len(slopes) > 1 else 0
    return (
        f"the piecewise cost is not convex: its slope falls from {slopes[k]:g} to "
        f"{slopes[min(k + 1, len(slopes) - 1)]:g} at {power[k + 1]:g}"
    )
