"""The charts, as SVG. A series is one path, however many points it has."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from eciopf.cases.network import Floats
from eciopf.cases.network.limits import voltage_limits
from eciopf.cases.network.topology import Topology
from eciopf.models import Solution

_WIDTH, _NARROW_WIDTH, _HEIGHT = 1100, 380, 260
_LEFT, _TOP, _PLOT_WIDTH, _PLOT_HEIGHT = 70, 12, 1015, 205
_MOST_LABELS = 30
_LONGEST_LABEL = 20
_ON_LIMIT = 1e-4


class Chart:
    """``count`` slots side by side, and a vertical axis that covers ``levels``."""

    def __init__(self, count: int, levels: Floats) -> None:
        levels = np.clip(levels[np.isfinite(levels)], -1e12, 1e12)
        low, high = (levels.min(), levels.max()) if len(levels) else (0.0, 1.0)
        margin = max(0.05 * (high - low), 1e-3 * abs(high)) or 1.0
        self.low, self.high = float(low - margin), float(high + margin)
        self.slot = _PLOT_WIDTH / max(count, 1)
        self.x = _LEFT + self.slot * (np.arange(count) + 0.5)
        self._marks: list[str] = []
        self._legend: list[str] = []

    def y(self, level: ArrayLike) -> Floats:
        share = (self.high - np.clip(level, self.low, self.high)) / (self.high - self.low)
        return _TOP + _PLOT_HEIGHT * share

    def _path(self, kind: str, label: str, steps: Sequence[str], width: float) -> None:
        if steps:
            drawn = "".join(steps)
            self._marks.append(f'<path class="{kind}" stroke-width="{width:.3f}" d="{drawn}"/>')
            self._legend.append(f'<span><i class="{kind}"></i>{escape(label)}</span>')

    def bars(self, kind: str, label: str, bottom: ArrayLike, top: Floats, share: float) -> None:
        ends = np.column_stack(np.broadcast_arrays(self.x, self.y(bottom), self.y(top)))
        steps = [f"M{x:.2f} {a:.1f}V{b:.1f}" for x, a, b in ends[~np.isnan(ends).any(axis=1)]]
        self._path(kind, label, steps, self.slot * share if self.slot > 3 else self.slot + 0.5)

    def _points(self, levels: Floats) -> list[str]:
        known = np.isfinite(levels)
        pairs = zip(self.x[known].tolist(), self.y(levels[known]).tolist(), strict=True)
        return [f"{x:.1f} {y:.1f}" for x, y in pairs]

    def dots(self, kind: str, label: str, levels: Floats) -> None:
        steps = [f"M{point}h0" for point in self._points(levels)]
        self._path(f"dots {kind}", label, steps, min(8.0, 2 + self.slot / 2))

    def line(self, kind: str, label: str, levels: Floats) -> None:
        points = self._points(levels)
        self._path(f"dots {kind}", label, [f"M{'L'.join(points)}h0"] if points else [], 2.5)

    def _ticks(self, least_step: float) -> Floats:
        rough = max((self.high - self.low) / 7, least_step)
        decade = 10.0 ** math.floor(math.log10(rough))
        step = next(decade * m for m in (1, 2, 5, 10) if decade * m >= rough)
        counts = np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return step * counts.astype(np.float64)

    def html(
        self,
        slots: Sequence[object],
        across: str,
        up: str,
        *,
        hover: str = "",
        tips: Sequence[str] = (),
        log: bool = False,
        for_phones: bool = False,
    ) -> str:
        """The chart and its legend, with the titles ``across`` and ``up`` on its axes.

        Pointing at a slot shows its text in ``tips``, or else its row of the element table that
        ``hover`` names. With ``log``, the levels are exponents of ten. ``for_phones`` adds a
        narrow copy, and the page's style must show only one of "broad" and "narrow".
        """
        names, marks = [_shortened(str(name)) for name in slots], "".join(self._marks)
        area = f'x="{_LEFT}" y="{_TOP}" width="{_PLOT_WIDTH}" height="{_PLOT_HEIGHT}"'
        if hover:
            marks += f'<rect class="hover" data-table="{hover}" {area}/>'
        elif tips:
            marks += f'<rect class="hover" data-tips="{escape(json.dumps(list(tips)))}" {area}/>'
        titles = escape(across), escape(up)
        html = self._svg("broad", _WIDTH, names, marks, titles, log)
        if for_phones:
            html += self._svg("narrow", _NARROW_WIDTH, names, marks, titles, log)
        return f'{html}<p class="legend">{"".join(self._legend)}</p>'

    def _svg(
        self,
        kind: str,
        width: int,
        names: list[str],
        marks: str,
        titles: tuple[str, str],
        log: bool,
    ) -> str:
        """The marks are squeezed to the width, and the text keeps its size."""
        (across, up), axes = titles, []
        plot_width = _PLOT_WIDTH - _WIDTH + width
        squeeze = plot_width / _PLOT_WIDTH
        for tick in self._ticks(1.0 if log else 0.0):
            y, label = self.y(tick), f"1e{tick:.0f}" if log else f"{tick:g}"
            axes.append(f'<path class="grid" d="M{_LEFT} {y:.1f}h{plot_width}"/>')
            axes.append(f'<text class="level" x="{_LEFT - 6}" y="{y + 4:.1f}">{label}</text>')
        digits = max(map(len, names), default=1) or 1
        every = math.ceil(len(names) / (squeeze * min(_MOST_LABELS, 90 // digits))) or 1
        axes += (
            f'<text x="{x:.1f}" y="{_TOP + _PLOT_HEIGHT + 17}">{escape(name)}</text>'
            for x, name in zip(
                _LEFT + squeeze * (self.x - _LEFT)[::every], names[::every], strict=True
            )
        )
        axes.append(f'<text x="{_LEFT + plot_width / 2}" y="{_HEIGHT - 5}">{across}</text>')
        axes.append(f'<text transform="translate(14 {_TOP + _PLOT_HEIGHT / 2})rotate(-90)">')
        axes.append(f"{up}</text>")
        if squeeze != 1:
            matrix = f"{squeeze:.4f} 0 0 1 {_LEFT * (1 - squeeze):.1f} 0"
            marks = f'<g transform="matrix({matrix})">{marks}</g>'
        return (
            f'<svg class="{kind}" viewBox="0 0 {width} {_HEIGHT}" role="img" '
            f'aria-label="{up} by {across}">{"".join(axes)}{marks}</svg>'
        )


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…"


def voltage_chart(solution: Solution, topo: Topology) -> str:
    bus, on = solution.network.bus, topo.bus_on
    vm, vmin, vmax = (c[on] for c in (solution.bus["vm"], *voltage_limits(solution.network)))
    limits = np.concatenate([vmin, vmax])
    chart = Chart(len(vm), np.concatenate([vm, limits[np.abs(limits - 1) < 0.5]]))
    room = np.minimum(vmax - vm, vm - vmin)
    chart.bars("range", "allowed range", vmin, vmax, 1.02)
    chart.dots("plain", "within limits", np.where(room > _ON_LIMIT, vm, np.nan))
    chart.dots("bound", "at a limit", np.where(np.abs(room) <= _ON_LIMIT, vm, np.nan))
    chart.dots("beyond", "beyond a limit", np.where(room < -_ON_LIMIT, vm, np.nan))
    return chart.html(bus.id[on].tolist(), "bus", "voltage (p.u.)", hover="bus")


def dispatch_chart(solution: Solution, topo: Topology) -> str:
    gen, on = solution.network.gen, topo.gen_on
    pg, pmin, pmax = solution.gen["pg"][on], gen.pmin[on], gen.pmax[on]
    # A limit such as 9999 MW stands for none, and would flatten every bar.
    limits = np.concatenate([pmin, pmax])
    limits = limits[np.abs(limits) <= 4 * np.fmax.reduce(np.abs(pg), initial=1.0)]
    chart = Chart(len(pg), np.concatenate([pg, limits, [0.0]]))
    is_full = pmax - pg <= _ON_LIMIT * solution.network.base_mva
    width = min(0.8, 70 / chart.slot)
    chart.bars("range", "Pmin to Pmax", pmin, pmax, width)
    chart.bars("plain", "output", 0.0, np.where(is_full, np.nan, pg), 0.55 * width)
    chart.bars("bound", "output at Pmax", 0.0, np.where(is_full, pg, np.nan), 0.55 * width)
    return chart.html(solution.gen["index"][on].tolist(), "generator", "MW", hover="gen")


def convergence_chart(solution: Solution) -> str:
    history = solution.history
    errors = np.array([(i.primal_error, i.dual_error, i.complementarity) for i in history]).T
    exponents = np.log10(np.maximum(errors, 1e-16))
    chart = Chart(len(history), np.append(exponents, [-1.0, 1.0]))
    relaxed = np.where([i.phase == "restoration" for i in history], np.inf, np.nan)
    chart.bars("range", "restoration: errors of a relaxed problem", -np.inf, relaxed, 1.01)
    chart.line("plain", "primal error", exponents[0])
    chart.line("bound", "dual error", exponents[1])
    chart.line("third", "complementarity", exponents[2])
    return chart.html([i.number for i in history], "iteration", "error", log=True)
