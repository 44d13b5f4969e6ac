"""``poly_cost`` and ``pwl_cost`` as MATPOWER's cost tables.

pandapower's own conversion is not used here: it hands the cost of an element out of service to
another one, and cannot mix quadratic with piecewise costs. Its signs are kept.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.pandapower.conversion import Conversion
from eciopf.cases.formats.pandapower.dc_lines import dc_losses, runs_backwards
from eciopf.cases.formats.pandapower.json_files import OLD_COST_TABLES
from eciopf.cases.formats.pandapower.working_copy import named, numbers
from eciopf.cases.network import PIECEWISE, POLYNOMIAL, Floats

_COEFFICIENTS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_PRODUCERS, _CONSUMERS = ("ext_grid", "gen", "sgen"), ("load", "storage", "dcline")
_TURNED = "runopp turns the sign of the quadratic and the constant cost of {}, and so does eciopf"
_MIRRORED = (
    "the slopes of the piecewise cost of {} fall, so it is read as runopp reads it: over the power "
    "given to the grid, with the slopes' signs turned"
)
_AS_WRITTEN = "the piecewise cost of {} is taken as written, which runopp does not do"
_MISPLACED = "the piecewise cost of Q counts for {}; runopp charges it to another unit"
_STRAYED = "runopp may give the cost of {} to another element, as the gens' index has gaps"
_LONE = "cq0_eur of {} counts; runopp drops it where no other term prices Q"
_KEPT = "the constant and reactive costs of {} count; runopp drops them beside a piecewise cost"


class Curve(NamedTuple):
    """The cost of an element's P or Q: coefficients from degree 0, or rows of power and cost."""

    model: int
    values: Floats

    def over(self, offset: float, factor: float) -> Curve:
        """The same cost as a function of x, where the element's power is offset + factor·x."""
        if self.model == POLYNOMIAL:
            composed = Polynomial(self.values)(Polynomial([offset, factor]))
            return Curve(POLYNOMIAL, composed.coef.astype(float))
        points = (self.values - [offset, 0.0]) / [factor, 1.0]
        return Curve(PIECEWISE, points if factor > 0 else points[::-1])


_FREE = Curve(POLYNOMIAL, np.zeros(1))


def cost_tables(
    conversion: Conversion, label: str, own_costs: bool, warnings: list[str]
) -> dict[str, Floats]:
    """``gencost`` and ``dclinecost``. Without ``own_costs``, only that of the DC lines."""
    net, units = conversion.net, conversion.sources("gen")
    loss0, loss1 = dc_losses(conversion)
    if own_costs and any(len(net.get(name, ())) for name in OLD_COST_TABLES):
        text = (
            "the costs of pandapower 1 are not read, since their signs depend on its release; "
            "give them as --costs, or as poly_cost in a file of a later version"
        )
        if conversion.purpose == "opf":
            raise CaseError(f"{label}: {text}")
        warnings.append(text)
        return {}
    if not len(net.poly_cost) and not len(net.pwl_cost):
        if not own_costs:
            return {}
        warnings.append("the net has no costs, so every MW generated costs 1, as in runopp")
        losses = [Curve(POLYNOMIAL, -np.array(pair)) for pair in zip(loss0, loss1, strict=True)]
        unit_price = Curve(POLYNOMIAL, np.array([0.0, 1.0]))
        return {"gencost": _matrix([unit_price] * len(units)), "dclinecost": _matrix(losses)}

    lines = conversion.sources("dcline")
    curves = _Curves(conversion, label, {*lines, *(units if own_costs else ())})
    warnings += curves.warnings()
    gen_curves = [
        curves.of(unit, power).over(0.0, -1.0 if unit.startswith(_CONSUMERS) else 1.0)
        for power in ("pq" if any(power == "q" for _, power in curves.found) else "p")
        for unit in units
    ]
    line_curves = []
    for row, backwards in enumerate(runs_backwards(net.dcline)):
        if (lines[row], "q") in curves.found:
            raise CaseError(f"{label}: {lines[row]}: a DC line's reactive cost is not modelled")
        curve = curves.of(lines[row], "p")  # over the power that enters at from_bus
        line_curves.append(curve.over(loss0[row], loss1[row] - 1) if backwards else curve)
    return {"gencost": _matrix(gen_curves), "dclinecost": _matrix(line_curves)}


class _Curves:
    """The curves of the ``wanted`` elements. Those of fixed or idle elements do not count."""

    def __init__(self, conversion: Conversion, label: str, wanted: set[str]) -> None:
        self._net, self._label, self._wanted = conversion.net, label, wanted
        self._notes: dict[str, list[str]] = defaultdict(list)
        self.found: dict[tuple[str, str], Curve] = {}
        for source, power, curve in (*self._polynomials(), *self._piecewise()):
            if self.found.setdefault((source, power), curve) is not curve:
                raise CaseError(f"{label}: {source} has more than one cost of {power.upper()}")
            gens = self._net.gen.index
            if source.startswith("dcline") and len(gens) and gens.max() >= len(gens):
                self._notes[_STRAYED].append(source)

    def of(self, source: str, power: str) -> Curve:
        return self.found.get((source, power), _FREE)

    def warnings(self) -> list[str]:
        return [
            note.format(named("", dict.fromkeys(sources)).strip())
            for note, sources in self._notes.items()
        ]

    def _rows(self, name: str) -> Iterator[tuple[int, str]]:
        table = self._net[name]
        for row, (kind, index) in enumerate(zip(table.et, numbers(table, "element"), strict=True)):
            if kind not in (*_PRODUCERS, *_CONSUMERS):
                raise CaseError(
                    f"{self._label}: {name} {table.index[row]}: et is {quoted(kind)}, but must be "
                    f"one of {', '.join((*_PRODUCERS, *_CONSUMERS))}"
                )
            if (source := f"{kind} {index:.0f}") in self._wanted:
                yield row, source
            elif index not in self._net[kind].index:
                self._notes["the cost of {} is left out: the net has no such element"].append(
                    source
                )

    def _polynomials(self) -> Iterator[tuple[str, str, Curve]]:
        table = self._net.poly_cost
        for power, columns in _COEFFICIENTS.items():
            coefficients = np.column_stack([numbers(table, column, 0.0) for column in columns])
            for row, source in self._rows("poly_cost"):
                values = coefficients[row]
                if not values.any():
                    continue
                if len(self._net.pwl_cost) and (values[0] or power == "q"):
                    self._notes[_KEPT].append(source)
                elif power == "q" and not coefficients[:, 1:].any():
                    self._notes[_LONE].append(source)
                if source.startswith(_CONSUMERS) and values[::2].any():
                    self._notes[_TURNED].append(source)
                    values = values * [-1, 1, -1]
                yield source, power, Curve(POLYNOMIAL, values)

    def _piecewise(self) -> Iterator[tuple[str, str, Curve]]:
        table = self._net.pwl_cost
        for row, source in self._rows("pwl_cost"):
            power, place = table.power_type.iloc[row], f"{self._label}: pwl_cost {table.index[row]}"
            if power not in _COEFFICIENTS:
                raise CaseError(f"{place}: power_type is {quoted(power)}, but must be p or q")
            lower, upper, slope = _segments(table.points.iloc[row], place).T
            steps = np.cumsum([lower[0] * slope[0], *((upper - lower) * slope)])
            points = np.column_stack([[lower[0], *upper], steps])
            bends = np.diff(slope)
            if power == "q" and bends.any():
                self._notes[_MISPLACED].append(source)
            if source.startswith(_CONSUMERS) and bends.any():
                # Only one of the two readings is convex, and runopp can solve no other curve.
                mirrored = (bends <= 0).all()
                self._notes[_MIRRORED if mirrored else _AS_WRITTEN].append(source)
                points = -points[::-1] if mirrored else points
            yield source, power, Curve(PIECEWISE, points)


def _segments(points: object, place: str) -> Floats:
    try:
        segments = np.array(points, dtype=float)
    except (TypeError, ValueError):
        segments = np.empty(0)
    if segments.shape[1:] != (3,) or not len(segments) or not np.isfinite(segments).all():
        raise CaseError(f"{place}: points must be a list of [from, to, slope], in finite numbers")
    if not np.allclose(segments[1:, 0], segments[:-1, 1], rtol=1e-12, atol=0):
        raise CaseError(f"{place}: each segment must start where the one before it ends")
    return segments


def _matrix(curves: Sequence[Curve]) -> Floats:
    matrix = np.zeros((len(curves), 4 + max((curve.values.size for curve in curves), default=0)))
    for row, (model, values) in zip(matrix, curves, strict=True):
        row[[0, 3]] = model, len(values)
        row[4 : 4 + values.size] = values[::-1] if model == POLYNOMIAL else values.ravel()
    return matrix
