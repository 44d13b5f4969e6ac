"""The answer of a power flow, in users' units and in the input's row order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.extras import require
from eciopf.cases.formats.pandapower.entry import write_results
from eciopf.cases.network import ISOLATED, PQ, PV, REFERENCE
from eciopf.cases.network.columns import with_results
from eciopf.cases.network.labels import labelled
from eciopf.cases.network.topology import Topology, bus_positions
from eciopf.models.power_flow.set_points import listed
from eciopf.models.results.solution import JSON_FORMAT, json_ready, json_rows
from eciopf.models.results.solution_fields import TABLES, Columns
from eciopf.models.results.summary import Section, cell, html_table, text_table
from eciopf.models.verification import OperatingPoint, checks, element_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandapower import pandapowerNet
    from pandas import DataFrame

_SHORT = 10
_NOT_LIMITS = ("p_balance", "q_balance", "reference_angle", "switch_law_real", "switch_law_imag")
_NEGLIGIBLE = 1e-5  # p.u.; an OPF solution read back sits on its limits, and exceeds none
_FLOWS = ("pf", "qf", "pt", "qt")


@dataclass(frozen=True, eq=False, repr=False)
class PowerFlow:
    """A power flow in MW, MVAr and degrees; docs/power-flow.md lists the keys.

    ``bus``, ``gen``, ``branch`` and ``dcline`` map column names to NumPy arrays. After a failure
    they hold the point with the least mismatch.
    """

    status: str
    message: str
    method: str
    iterations: int
    max_violation: float
    losses: float
    seconds: dict[str, float]
    statistics: dict[str, int]
    warnings: list[str]
    q_limited: list[int]
    exceeded: list[dict[str, str | float]]
    network: Network
    bus: Columns
    gen: Columns
    branch: Columns
    dcline: Columns
    controls: Sequence[dict[str, str | float]] = ()

    @property
    def converged(self) -> bool:
        """Whether the iteration converged and the power balance passed verification."""
        return self.status == "converged"

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data for strict JSON.

        Returns:
            What ``eciopf pf --json`` writes. A number that does not exist is None.
        """
        plain = {
            name: json_rows(_labelled_table(self, name)) if name in TABLES else json_ready(item)
            for name, item in vars(self).items()
            if name != "network"
        }
        return {"format": JSON_FORMAT, "case": self.network.name, **plain}

    def to_pandas(self) -> dict[str, DataFrame]:
        """The result's tables as DataFrames.

        Returns:
            "bus", "gen", "branch" and "dcline", which are indexed by the elements' numbers.

        Raises:
            ImportError: pandas is not installed.
        """
        pandas = require("pandas", package="pandas", extra="tables", purpose="PowerFlow.to_pandas")
        frames = {name: pandas.DataFrame(_labelled_table(self, name)) for name in TABLES}
        return {name: frame.set_index(frame.columns[0]) for name, frame in frames.items()}

    def to_network(self) -> Network:
        """The solved case, ready for ``save_case``.

        Returns:
            A new network with the solved state, and the bus types that the power flow ended on.
        """
        case = self.network.copy()
        solved = self.bus["type"] != ISOLATED
        state = {
            name: np.where(solved, self.bus[name], getattr(case.bus, name))
            for name in ("type", "vm", "va")
        }
        # A PV bus whose units are switched off stays one, for when they are switched on again.
        idle = (case.bus.type == PV) & (state["type"] == PQ) & ~np.isin(case.bus.id, self.q_limited)
        state["type"][idle] = PV
        stopped = np.isin(case.bus.id, self.q_limited) | (case.bus.optional("q_limited") != 0)
        stopped &= state["type"] == PQ
        bus = replace(case.bus, **state, q_limited=1.0 * stopped if stopped.any() else None)
        gen = replace(case.gen, pg=self.gen["pg"], qg=self.gen["qg"])
        slacks = np.intersect1d(case.bus.id[state["type"] == REFERENCE], self.q_limited)
        units = np.isin(gen.bus, slacks)  # a slack bus holds its VG whatever its limits
        gen.vg[units] = state["vm"][bus_positions(case, gen.bus[units])]
        dcline = replace(case.dcline, **{name: self.dcline[name] for name in _FLOWS})
        for end, buses in (("vf", dcline.from_bus), ("vt", dcline.to_bus)):
            held = np.isin(buses, self.q_limited)  # a terminal is a PV bus whatever its type says
            getattr(dcline, end)[held] = state["vm"][bus_positions(case, buses[held])]
        flows = {name.upper(): np.nan_to_num(self.branch[name]) for name in _FLOWS}
        return replace(
            case,
            bus=with_results(bus, {}),
            gen=with_results(gen, {}),
            branch=with_results(case.branch, flows),
            dcline=with_results(dcline, {}),
        )

    def to_pandapower(self, net: pandapowerNet) -> pandapowerNet:
        """Fill the net's ``res_*`` tables as ``runpp`` would.

        Args:
            net: The pandapower net that was solved. Only its results change.

        Returns:
            The same net.

        Raises:
            CaseError: The power flow has not converged, or it belongs to another net.
            TypeError: ``net`` is not a pandapower net.
        """
        if not self.converged:
            raise CaseError(f"there are no results to write ({self.status}): {self.message}")
        write_results(net, self.network, {name: getattr(self, name) for name in TABLES})
        return net

    def plot(self) -> Figure:
        """Draw the voltages, the dispatch and the loadings. This needs the extra ``plot``.

        Returns:
            A figure of Matplotlib's ``pyplot``, to show or to save.
        """
        from eciopf.models.results.plots import plot_state

        return plot_state(f"{self.network.name}: {self.status}", self.network, vars(self))

    def __str__(self) -> str:
        return summary(self)

    def __repr__(self) -> str:
        return f"<PowerFlow of {self.network.name}: {self.status}>"

    def _repr_html_(self) -> str:
        notes = [("warning", warning) for warning in self.warnings]
        parts = [html_table((), [("case", self.network.name), *_headlines(self), *notes])]
        parts += (f"<h5>{s.title}</h5>{html_table(s.header, s.rows)}" for s in _sections(self))
        return f"<div>{''.join(parts)}</div>"


def _labelled_table(flow: PowerFlow, name: str) -> Columns:
    return labelled(flow.network, name, getattr(flow, name))


def exceeded_limits(
    network: Network, topo: Topology, point: OperatingPoint
) -> list[dict[str, str | float]]:
    """The case's limits that the point passes, the worst first."""
    found: list[tuple[float, dict[str, str | float]]] = []
    for check in checks(network, topo, point, "mva"):
        # Data for a power flow may leave its limits blank, or the voltage limits at 0.
        usable = (check.lower <= check.upper) & (check.name not in _NOT_LIMITS)
        if check.name == "voltage_limit":
            usable &= check.upper > 0
        sizes = check.violations()
        for k in np.flatnonzero(usable & (sizes > _NEGLIGIBLE) & (sizes < np.inf)):
            limit = np.clip(check.value[k], check.lower[k], check.upper[k])
            entry: dict[str, str | float] = {
                "element": element_name(network, check.table, check.rows[k]),
                "quantity": check.quantity,
                "value": float(check.factor * check.value[k]),
                "limit": float(check.factor * limit),
                "unit": check.unit,
            }
            found.append((sizes[k], entry))
    return [entry for _, entry in sorted(found, key=lambda pair: -pair[0])]


def _headlines(flow: PowerFlow) -> list[tuple[str, str]]:
    counts, bus = flow.statistics, flow.bus
    method = (
        f"{flow.method}; iterations: {counts['eci_iterations']} ECI, "
        f"{counts['newton_iterations']} Newton; factorisations: {counts['factorisations']}"
    )
    lines = [
        ("status", flow.status if flow.converged else f"{flow.status}: {flow.message}"),
        ("method", method),
        ("mismatch", f"{flow.max_violation:.1e} p.u."),
    ]
    if not flow.converged:
        return lines
    output = f"{flow.gen['pg'].sum():.2f} MW, {flow.gen['qg'].sum():.2f} MVAr"
    low, high = (
        f"{bus['vm'][row]:.4f} (bus {bus['id'][row]})"
        for row in (np.nanargmin(bus["vm"]), np.nanargmax(bus["vm"]))
    )
    lines += [
        ("dispatch", f"{output}; load {np.nansum(bus['pd']):.2f} MW, losses {flow.losses:.2f} MW"),
        ("voltages", f"{low} to {high} p.u."),
        ("slack", f"bus {listed(bus['id'][bus['type'] == REFERENCE])}"),
    ]
    if flow.q_limited:
        lines.append(("at Q limit", f"bus {listed(np.array(flow.q_limited))}"))
    return lines


def _section(
    title: str, header: Sequence[str], rows: list[Sequence[object]], full: bool
) -> Section:
    if full or len(rows) <= _SHORT:
        return Section(title, header, rows)
    return Section(f"{title} ({_SHORT} of {len(rows)})", header, rows[:_SHORT])


def _sections(flow: PowerFlow, full: bool = False) -> list[Section]:
    rows: list[Sequence[object]] = [list(entry.values()) for entry in flow.exceeded]
    found = [_section("Limits exceeded", ("element", "quantity", "value", "limit", ""), rows, full)]
    keys = "file", "value", "regulates", "regulated", "band_lower", "band_upper", "status"
    rows = [
        [f"{entry['control']} at {entry['element']} {entry['number']}", *map(entry.get, keys)]
        for entry in sorted(flow.controls, key=lambda entry: entry["status"] == "in_band")
        if full or entry["value"] != entry["file"] or entry["status"] != "in_band"
    ]
    header = "control", "before", "after", "regulates", "at", "from", "to", ""
    found.append(_section("Taps and shunts", header, rows, full))
    for name in TABLES if full else ():
        table = _labelled_table(flow, name)
        rows = list(zip(*(column.tolist() for column in table.values()), strict=True))
        found.append(Section(f"Table {name}", list(table), rows))
    return [section for section in found if section.rows]


def summary(flow: PowerFlow, full: bool = False) -> str:
    lines = [cell(flow.network.name)]
    lines += (f"  {label:<10} {cell(text)}" for label, text in _headlines(flow))
    for title, header, rows in _sections(flow, full):
        lines += ["", title, *text_table(header, rows)]
    return "\n".join(lines)
