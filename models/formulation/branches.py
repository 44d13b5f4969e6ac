"""Branch admittances for the formulations: numbers, or expressions of the controls."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pyomo.core import cos, sin

from eciopf.cases.network import Ints
from eciopf.cases.network.admittance import branch_admittances, end_shunts, tap_ratios
from eciopf.models.formulation.block import OpfBlock, Term
from eciopf.models.formulation.spec import Spec
from eciopf.solvers.patterns.columns import Column, as_column, column_of, replaced


class End(NamedTuple):
    """One end of every branch. The current into it is (g + jb)·V_bus + (g_far + jb_far)·V_far.

    ``bus`` and ``far`` are places in ``block.buses``.
    """

    bus: Ints
    far: Ints
    g: Column
    b: Column
    g_far: Column
    b_far: Column


def branch_ends(block: OpfBlock, spec: Spec) -> dict[str, End]:
    """The "from" ends and the "to" ends, in the order of ``block.branches``."""
    rows = spec.branch_rows
    yff, yft, ytf, ytt = (y[rows] for y in branch_admittances(spec.network, spec.topo))
    parts = [part for y in (yff, yft, ytt, ytf) for part in (y.real, y.imag)]
    columns = [as_column(part, len(rows)) for part in parts]
    if controlled := controlled_branches(spec):
        places = spec.branch_places(controlled)
        found = zip(*_controlled_admittances(block, spec, controlled), strict=True)
        columns = [replaced(p, places, column_of(f)) for p, f in zip(columns, found, strict=True)]
    start, end = (spec.bus_places(side[rows]) for side in (spec.topo.from_bus, spec.topo.to_bus))
    return {"from": End(start, end, *columns[:4]), "to": End(end, start, *columns[4:])}


def _controlled_admittances(
    block: OpfBlock, spec: Spec, branches: list[int]
) -> Iterator[tuple[Term, ...]]:
    """For each branch, g, b, g_far and b_far of its from end, then those of its to end."""
    shunts, switches = end_shunts(spec.network), set(spec.topo.switches)
    present, to_side = tap_ratios(spec.network), spec.network.branch.optional("tap_to_side")
    for k, (tap, shift) in ratios(block, spec, branches).items():
        (g, b), (g_back, b_back) = _series_admittances(block, spec, k, k - 1 in switches)
        at_from, behind_tap, at_to = (complex(shunt[k - 1]) for shunt in shunts)
        c, s = cos(shift) / tap, sin(shift) / tap
        terms: tuple[Term, ...] = (
            (g + behind_tap.real) / tap**2,
            (b + behind_tap.imag) / tap**2,
            -g * c + b * s,
            -b * c - g * s,
            g_back + at_to.real,
            b_back + at_to.imag,
            -g_back * c - b_back * s,
            -b_back * c + g_back * s,
        )
        if k in block.tap and to_side[k - 1]:  # see ``cases.network.taps``
            terms = tuple(term * (tap / float(present[k - 1])) ** 2 for term in terms)
        yield terms[0] + at_from.real, terms[1] + at_from.imag, *terms[2:]


def ratios(block: OpfBlock, spec: Spec, branches: Iterable[int]) -> dict[int, tuple[Term, Term]]:
    """The tap and the shift in radians of these branches: a control, or the file's number."""
    taps, shifts = tap_ratios(spec.network), spec.network.branch.shift
    return {
        k: (
            block.tap[k] if k in block.tap else float(taps[k - 1]),
            block.shift[k] if k in block.shift else math.radians(shifts[k - 1]),
        )
        for k in branches
    }


def _series_admittances(
    block: OpfBlock, spec: Spec, k: int, is_switch: bool
) -> list[tuple[Term, Term]]:
    """1/(r + jx), as the from end and as the to end see it."""
    if is_switch:
        return [(0.0, 0.0)] * 2
    branch = spec.network.branch
    r = float(branch.r[k - 1])
    x = block.reactance[k] if k in spec.controls.reactances else float(branch.x[k - 1])
    r_more, x_more = (
        0.0 if column is None else float(column[k - 1]) for column in (branch.r_asym, branch.x_asym)
    )
    return [
        (r / (r**2 + x**2), -x / (r**2 + x**2)) if r else (0.0, -1 / x)
        for r, x in ((r, x), (r + r_more, x + x_more))
    ]


def controlled_branches(spec: Spec) -> list[int]:
    """The branches whose admittances depend on a control."""
    return sorted({*spec.controls.taps, *spec.controls.shifts, *spec.controls.reactances})
