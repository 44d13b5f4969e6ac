"""Figures 3-10."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from eciopf.cases.extras import require
from eciopf.scripts.paper import published
from eciopf.scripts.paper.experiments import COMPARED, CONVERGENCE_TOLERANCE, UNRATED, Measurements
from eciopf.scripts.paper.published import DECOUPLED, ECI, NEWTON, POLAR
from eciopf.scripts.paper.runs import Outcome

# Open markers of different sizes stay visible where the methods coincide.
_STYLES: dict[str, dict[str, Any]] = {
    ECI: {"color": "#0072b2", "marker": "o", "markersize": 4},
    DECOUPLED: {"color": "#d55e00", "marker": "s", "markersize": 8, "linestyle": "--"},
    NEWTON: {"color": "#009e73", "marker": "^", "markersize": 6, "linestyle": "-."},
    POLAR: {"color": "#cc79a7", "marker": "D", "markersize": 5, "linestyle": ":"},
}
_AXES = {
    "W1": "W1, the factor on the load at bus 30",
    "W2": "W2, the factor on all loads",
    UNRATED: "W2, with the branch ratings lifted",
    "K": "K, the factor on every R/X ratio",
}


class Picture(NamedTuple):
    name: str
    title: str
    in_the_paper: str
    png: bytes


def require_matplotlib() -> Any:
    return require("matplotlib.figure", package="matplotlib", extra="plot", purpose="eciopf paper")


def _line(axes: Any, method: str, x: Any, y: Any, label: str | None = None) -> None:
    fill = "full" if method == ECI else "none"
    label = label or method + " (IPOPT)" * (method == NEWTON)
    axes.plot(x, y, label=label, fillstyle=fill, linewidth=1.2, **_STYLES[method])


def _histories(found: Measurements, axes: Any, quantity: str) -> None:
    for method, run in found.convergence.items():
        values = [getattr(entry, quantity) for entry in run.history]
        _line(
            axes,
            method,
            range(len(values)),
            values,
            None if run.solved else f"{method}: {run.outcome}",
        )
    axes.set_xlabel("iteration")
    axes.locator_params(axis="x", integer=True)


def _errors(found: Measurements, axes: Any) -> None:
    _histories(found, axes, "error")
    axes.axhline(CONVERGENCE_TOLERANCE, color="grey", linewidth=1, label="tolerance")
    axes.set(yscale="log", ylabel="largest error: primal, dual or complementarity")


def _objectives(found: Measurements, axes: Any) -> None:
    _histories(found, axes, "objective")
    axes.axhline(published.COST_OF_CASE30, color="grey", linewidth=1, label="the paper's optimum")
    axes.set_ylabel("cost ($/h)")


def _gaps(found: Measurements, axes: Any) -> None:
    history = found.convergence[ECI].history
    axes.plot([entry.gap for entry in history], "o-", label="gap (23)")
    predicted = [entry.predicted_gap or np.nan for entry in history]
    axes.plot(predicted, "s--", fillstyle="none", label="gap* (24), predicted for this iterate")
    axes.set(yscale="log", xlabel="iteration", ylabel="complementary gap (scaled objective)")
    axes.locator_params(axis="x", integer=True)


def _by_size(found: Measurements, axes: Any, ylabel: str) -> list[int]:
    buses = [system.sizes[0] for system in found.systems.values()]
    axes.set(xscale="log", yscale="log", xlabel="buses", ylabel=ylabel)
    axes.set_xticks(buses, map(str, buses))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:.0e}"[0] in "25" else "")
    return buses


def _times(found: Measurements, ours: Any, paper: Any) -> None:
    buses = _by_size(found, ours, "seconds, measured")
    _by_size(found, paper, "seconds, in the paper")
    for key in ((ECI, 2), (DECOUPLED, 2), (NEWTON, 1)):
        runs = [system.runs[key] for system in found.systems.values()]
        _line(ours, key[0], buses, [run.seconds if run.solved else np.nan for run in runs])
        _line(paper, key[0], buses, [published.SECONDS[key][c] for c in found.systems], key[0])


def _nonzeros(found: Measurements, axes: Any) -> None:
    buses = _by_size(found, axes, "nonzeros in the factorised triangle")
    for method in (ECI, DECOUPLED, POLAR):
        _line(axes, method, buses, [s.runs[method, 1].nonzeros for s in found.systems.values()])
    for method, (*_, nonzeros) in published.COORDINATES.items():
        axes.plot(30, nonzeros, "*", color=_STYLES[method]["color"], markersize=10)
    axes.plot([], [], "*", color="grey", markersize=10, label="the paper's Table III")


def draw_sweep(axes: Any, found: Measurements, name: str) -> None:
    """Iterations where solved; the other points are marked along the top, by cause."""
    sweep, along_top = found.sweeps[name], axes.get_xaxis_transform()
    for row, method in enumerate(COMPARED):
        runs = {factor: point[method] for factor, point in sweep.items()}
        _line(
            axes, method, list(runs), [r.iterations if r.solved else np.nan for r in runs.values()]
        )
        for outcome, marker in ((Outcome.FAILED, "x"), (Outcome.ELSEWHERE, "+")):
            if at := [factor for factor, run in runs.items() if run.outcome is outcome]:
                style = {"color": _STYLES[method]["color"], "label": f"{method}: {outcome}"}
                axes.plot(at, [0.97 - 0.04 * row] * len(at), marker, transform=along_top, **style)
    if at := [f for f, point in sweep.items() if point[ECI].outcome is Outcome.INFEASIBLE]:
        style = {"color": "0.85", "linewidth": 7, "label": "infeasible, by IPOPT too"}
        axes.vlines(at, 0, 1, transform=along_top, zorder=0, **style)
    axes.set(xlabel=_AXES[name], ylabel="iterations", ylim=(0, 1.2 * max(axes.get_ylim()[1], 1)))
    axes.locator_params(axis="y", integer=True)


def _sweeps(names: tuple[str, ...], found: Measurements, *panels: Any) -> None:
    for name, axes in zip(names, panels, strict=True):
        draw_sweep(axes, found, name)


# The number, the title, the panels, how to draw them, and what the paper's text says of it.
_FIGURES: tuple[tuple[int, str, int, Callable[..., None], str], ...] = (
    (
        3,
        "convergence error, 30 buses",
        1,
        _errors,
        f"The tolerance is 1e-8. {NEWTON} and {DECOUPLED} need more iterations than {ECI}.",
    ),
    (
        4,
        "objective, 30 buses",
        1,
        _objectives,
        f"All methods end near {published.COST_OF_CASE30} $/h, on data that it does not give.",
    ),
    (5, f"gap and gap* of {ECI}, 30 buses", 1, _gaps, "Both fall to zero, monotonically and fast."),
    (6, "time from the start of type 2", 2, _times, f"{DECOUPLED} is fastest, {NEWTON} slowest."),
    (
        7,
        "nonzero elements",
        1,
        _nonzeros,
        f"{DECOUPLED} has far fewer than the others. {ECI} has more than the polar form at 9 and "
        "14 buses, and far fewer on large systems.",
    ),
    (
        8,
        "heavy load at bus 30",
        1,
        partial(_sweeps, ("W1",)),
        "W1 runs from 0 to 2.1. At 1.8 the voltage sags to 0.94869 p.u. and the iterations rise. "
        f"{DECOUPLED} sustains more than 1.8, and {ECI} is the most robust.",
    ),
    (
        9,
        "heavy load at all buses",
        2,
        partial(_sweeps, ("W2", UNRATED)),
        "W2 runs from 0.95 to 1.3. At 1.2 line 15-23 is overloaded and the iterations rise. "
        f"{DECOUPLED} sustains more than 1.2, and the coupled methods reach 1.3.",
    ),
    (
        10,
        "R/X ratio",
        1,
        partial(_sweeps, ("K",)),
        "K runs from 0.5 to 6. The coupled methods are insensitive to it, and "
        f"{DECOUPLED} converges to beyond 4.15.",
    ),
)


def pictures(found: Measurements) -> Iterator[Picture]:
    for number, subject, count, draw, in_the_paper in _FIGURES:
        figure = require_matplotlib().Figure(figsize=(3 + 3.5 * count, 4.4), layout="constrained")
        panels = figure.subplots(1, count, squeeze=False)[0]
        draw(found, *panels)
        for axes in panels:
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
        title, png = f"Figure {number}: {subject}", io.BytesIO()
        figure.suptitle(title)
        figure.savefig(png, format="png", dpi=120)
        yield Picture(f"figure{number}", title, in_the_paper, png.getvalue())
