"""The page of a schedule: dispatch, storage and prices over time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from eciopf.cases.network import Floats
from eciopf.cases.network.labels import element_name
from eciopf.models.diagnosis.findings import some
from eciopf.models.results.binding import BindingLimit
from eciopf.models.results.summary import Section, dual_unit
from eciopf.models.studies.schedule import summary
from eciopf.models.studies.schedule.result import Schedule
from eciopf.scripts.report.charts import Chart
from eciopf.scripts.report.schedule_grids import grid_frame, grids, status_chart, status_of
from eciopf.scripts.report.shell import asset, facts, html_page, notes, table
from eciopf.scripts.report.solution_page import convergence, diagnosis, kind_of

# The style sheet has this many colours for series. Further series are drawn as one, in grey.
_COLOURS = 8


def schedule_page(schedule: Schedule) -> str:
    """The whole page. That of a failed solve shows the cause and the load, but no plan."""
    s, first = schedule, schedule.periods[0].solution
    sections = {
        "Summary": f"<style>{asset('schedule.css')}</style>" + facts(summary.headlines(s)),
        "Diagnosis": diagnosis(s.diagnosis, summary.remedy_sections(s)),
        "Warnings": notes(s.warnings),
    }
    if s.optimal:
        sections |= {
            "Running units": status_chart(s),
            "Dispatch": _dispatch(s) + grid_frame("output", "Each unit's output (MW)", "generator"),
            "Storage": _storage(s) if s.units else "",
            "Prices": _prices(s),
            "Periods": _table(summary.period_section(s)),
            "Binding limits": _binding(s),
        }
    else:
        sections["Load and capacity"] = _load_and_capacity(s)
    sections["Convergence"] = convergence(first)
    names = [str(period.name) for period in s.periods]
    data = {"periods": names, "grids": grids(s) if s.optimal else {}}
    return html_page(s.network.name, s.status, s.optimal, sections, ["schedule.js"], data)


def _table(section: Section) -> str:
    return table(section.header, section.rows)


def _over_time(schedule: Schedule, chart: Chart, unit: str, told: Mapping[str, Floats]) -> str:
    """The chart with a slot for each period, where pointing tells the values of ``told``."""
    largest = max(np.nan_to_num(np.abs(values)).max() for values in told.values())
    digits = int(np.clip(3 - np.log10(largest or 1.0), 2, 10))
    tips = []
    for t, period in enumerate(schedule.periods):
        amounts = (f"{k}: {round(v[t], digits) + 0:.{digits}f} {unit}" for k, v in told.items())
        tips.append("\n".join([f"Period {period.name} ({period.hours:.4g} h)", *amounts]))
    return chart.html(
        [period.name for period in schedule.periods], "period", unit, tips=tips, for_phones=True
    )


def _largest(
    names: Sequence[str], values: Floats, sizes: Floats, others: str
) -> list[tuple[str, str, Floats]]:
    """The style, name and values of the largest columns, and then the sum of the others."""
    order = np.argsort(-sizes, kind="stable").tolist()
    shown, rest = order[:_COLOURS], order[_COLOURS:]
    series = [(f"series{colour}", names[k], values[:, k]) for colour, k in enumerate(shown)]
    if rest:
        name = f"{len(rest)} other {others}" if rest[1:] else names[rest[0]]
        series.append(("others", name, values[:, rest].sum(axis=1)))
    return series


def _stacked(series: Sequence[tuple[str, str, Floats]], levels: Sequence[Floats] = ()) -> Chart:
    """Bars on top of each other, upwards from 0 for positive values and downwards for negative."""
    values = np.array([values for _, _, values in series])
    above, below = np.maximum(values, 0).cumsum(axis=0), np.minimum(values, 0).cumsum(axis=0)
    chart = Chart(values.shape[1], np.concatenate([above[-1], below[-1], [0.0], *levels]))
    for (style, name, heights), ends in zip(
        series, np.where(values < 0, below, above), strict=True
    ):
        chart.bars(style, name, ends - heights, ends, min(0.85, 90 / chart.slot))
    return chart


def _load(schedule: Schedule) -> Floats:
    return np.array([period.totals()["load_mw"] for period in schedule.periods])


def _dispatch(schedule: Schedule) -> str:
    s, rows = schedule, np.flatnonzero(status_of(schedule).any(axis=0))
    rows = np.setdiff1d(rows, [unit.gen - 1 for unit in s.units if unit.gen])
    output, load = s.series("gen", "pg")[:, rows], _load(s)
    names = [element_name(s.network, "gen", row) for row in rows.tolist()]
    series = _largest(names, output, np.abs(output).sum(axis=0), "generators")
    if s.units:
        series.append(("storage", "storage", s.series("storage", "p").sum(axis=1)))
    chart = _stacked(series, [load])
    chart.line("total", "load", load)
    return _over_time(s, chart, "MW", {"load": load} | {name: v for _, name, v in series})


def _storage(schedule: Schedule) -> str:
    s, names = schedule, [unit.label(k) for k, unit in enumerate(schedule.units, 1)]
    sizes, html = np.array([unit.energy_mwh for unit in s.units]), ""
    for title, column, unit in (
        ("Output, which is negative while a unit charges", "p", "MW"),
        ("Energy stored at the end of each period", "energy", "MWh"),
    ):
        series = _largest(names, s.series("storage", column), sizes, "units")
        told = {name: values for _, name, values in series}
        if column == "energy":
            capacity = np.full(len(s.periods), sizes.sum())
            chart = _stacked(series, [capacity])
            chart.line("total", "capacity", capacity)
        else:
            chart = _stacked(series)
        html += f"<h3>{title}</h3>{_over_time(s, chart, unit, told)}"
    return html + _table(summary.storage_section(s))


def _prices(schedule: Schedule) -> str:
    s, (lowest, highest) = schedule, summary.price_range(schedule)
    if np.isnan(highest).any():
        return ""
    reference = s.periods[0].solution.price_references[0]
    prices = s.series("bus", "lmp_p")
    energy = prices[:, s.network.bus.id.tolist().index(reference)]
    chart = Chart(len(energy), np.concatenate([lowest, highest]))
    chart.bars("range", "all buses", lowest, highest, 1.01)
    chart.line("bound", "highest", highest)
    chart.line("plain", f"energy price at bus {reference}", energy)
    told = {"highest": highest, f"energy price at bus {reference}": energy, "lowest": lowest}
    return (
        _over_time(s, chart, s.price_unit, told)
        + grid_frame("price", f"The price at each bus ({s.price_unit})", "bus")
        + f"<h3>The highest price of each period, and its parts</h3>{_dearest_buses(s, prices)}"
    )


def _dearest_buses(schedule: Schedule, prices: Floats) -> str:
    columns = ("lmp_p", "lmp_energy", "lmp_loss", "lmp_congestion")
    rows = (
        (
            str(period.name),
            element_name(schedule.network, "bus", row),
            *(float(period.solution.bus[column][row]) for column in columns),
        )
        for period, row in zip(schedule.periods, np.nanargmax(prices, axis=1), strict=True)
    )
    price = f"price ({schedule.price_unit})"
    return table(("period", "at", price, "energy", "losses", "congestion"), rows)


def _binding(schedule: Schedule) -> str:
    """The limits between periods, and then each limit of the periods once, the dearest first."""
    periods_of: dict[tuple[str, str], list[tuple[object, BindingLimit]]] = defaultdict(list)
    for period in schedule.periods:
        for limit in period.solution.binding:
            periods_of[limit.name, limit.side].append((period.name, limit))
    found = []
    for when in periods_of.values():
        dearest = max((limit for _, limit in when), key=lambda limit: abs(limit.dual))
        names = "all" if len(when) == len(schedule.periods) else some([t for t, _ in when], 6)
        found.append((dearest, names))
    found.sort(key=lambda entry: (entry[0].kind != "user", -abs(entry[0].dual)))
    unit = schedule.periods[0].solution.objective_unit
    rows = ((b.description, b.side, names, b.dual, dual_unit(b, unit)) for b, names in found)
    kinds = [kind_of(limit) for limit, _ in found]
    within = table(("limit", "side", "periods", "largest dual", ""), rows, kinds)
    parts = {"Within periods": within, "Between periods": _table(summary.tie_section(schedule))}
    html = "".join(f"<h3>{title}</h3>{content}" for title, content in parts.items() if content)
    return html or "<p>No limit binds.</p>"


def _load_and_capacity(schedule: Schedule) -> str:
    load = _load(schedule)
    pmax = np.array([period.solution.network.gen.pmax for period in schedule.periods])
    capacity = np.where(status_of(schedule), pmax, 0.0).sum(axis=1)
    chart = Chart(len(load), np.concatenate([load, capacity, [0.0]]))
    chart.bars("range", "Pmax of the generators", 0.0, capacity, 1.01)
    chart.line("total", "load", load)
    told = {"load": load, "Pmax of the generators": capacity}
    return notes(["There is no verified plan."]) + _over_time(schedule, chart, "MW", told)
