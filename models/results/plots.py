"""A result at a glance, drawn with Matplotlib."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from eciopf.cases import Network
from eciopf.cases.extras import require
from eciopf.cases.network import Floats
from eciopf.cases.network.limits import voltage_limits
from eciopf.models.results.solution_fields import Columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TICKS, _MOST_UNITS = 8, 9
_LIMIT = "tab:red"


@contextmanager
def _panels(title: str, count: int) -> Iterator[tuple[Figure, list[Axes]]]:
    pyplot = require("matplotlib.pyplot", package="matplotlib", extra="plot", purpose="A plot")
    # Dollar signs in units and in users' names are not formulas.
    with pyplot.rc_context({"text.parse_math": False, "axes.formatter.useoffset": False}):
        figure, axes = pyplot.subplots(count, figsize=(8, 0.5 + 2 * count), layout="constrained")
        figure.suptitle(title)
        yield figure, list(np.atleast_1d(axes))


def _label(axes: Axes, quantity: str, element: str, names: Sequence[object]) -> None:
    """Elements stand at their places, since their numbers may have wide gaps."""
    places = np.arange(0, len(names), max(-(-len(names) // _MOST_TICKS), 1)).tolist()
    axes.set_xticks(places, [str(names[k]) for k in places])
    axes.set(xlabel=element, ylabel=quantity)
    axes.grid(axis="y", alpha=0.3)


def _bars(axes: Axes, heights: Floats) -> None:
    """One shape for all, because thousands of rectangles are slow to draw."""
    axes.stairs(np.nan_to_num(heights), np.arange(len(heights) + 1) - 0.5, fill=True)


def plot_state(
    title: str,
    network: Network,
    tables: Mapping[str, Columns],
    price_unit: str | None = None,
    outages: Mapping[str, float] | None = None,
) -> Figure:
    """Voltages, dispatch and loadings; then any prices, and the violation after each outage."""
    bus, gen, branch = (tables[name] for name in ("bus", "gen", "branch"))
    with _panels(title, 3 + bool(price_unit) + bool(outages)) as (figure, panels):
        voltages, dispatch, loadings, *others = panels
        voltages.plot(bus["vm"], ".")
        for limit in voltage_limits(network):
            voltages.plot(
                np.where(np.abs(limit - 1) < 0.5, limit, np.nan),
                _LIMIT,
                linewidth=0.8,
                drawstyle="steps-mid",
            )
        _label(voltages, "voltage (p.u.)", "bus", bus["id"].tolist())
        _bars(dispatch, gen["pg"])
        is_shown = (network.gen.status > 0) & (network.gen.pmax < 10 * np.abs(gen["pg"]).sum())
        dispatch.plot(np.where(is_shown, network.gen.pmax, np.nan), "_", color=_LIMIT)
        _label(dispatch, "output (MW)", "generator", gen["index"].tolist())
        _bars(loadings, 100 * branch["loading"])
        loadings.axhline(100, color=_LIMIT, linewidth=0.8)
        _label(loadings, "loading (%)", "branch", branch["index"].tolist())
        if price_unit:
            others[0].plot(bus["lmp_p"], ".")
            _label(others[0], f"price ({price_unit})", "bus", bus["id"].tolist())
        if outages:
            _bars(others[-1], np.array(list(outages.values())))
            _label(others[-1], "violation (MVA)", "outage", list(outages))
    return figure


def plot_periods(
    title: str, periods: Sequence[object], output: Floats, prices: Floats, price_unit: str
) -> Figure:
    """The largest units' outputs, stacked, and the range of the prices. A row is a period."""
    order, places = np.argsort(-np.abs(output).sum(axis=0)), np.arange(len(periods))
    layers = {f"generator {k + 1}": output[:, k] for k in order[:_MOST_UNITS]}
    if len(order) > _MOST_UNITS:
        layers["the others"] = output[:, order[_MOST_UNITS:]].sum(axis=1)
    with _panels(title, 2) as (figure, (dispatch, price)):
        above, below = np.zeros((2, len(periods)))
        for name, layer in layers.items():
            dispatch.bar(places, layer, bottom=np.where(layer < 0, below, above), label=name)
            above, below = above + layer.clip(min=0), below + layer.clip(max=0)
        figure.legend(loc="outside right upper", fontsize="small")
        _label(dispatch, "output (MW)", "period", periods)
        price.plot(np.fmax.reduce(prices, axis=1), "^-", color="black")
        price.plot(np.fmin.reduce(prices, axis=1), "v-", color="black")
        _label(price, f"highest and lowest\nprice ({price_unit})", "period", periods)
    return figure
