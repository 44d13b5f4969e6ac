"""The sheets of one state of the network: buses, generators, branches and DC lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from eciopf.cases.network import Floats, Ints, Network
from eciopf.cases.network.admittance import ideal
from eciopf.cases.network.elements import internal_buses
from eciopf.cases.network.labels import labels
from eciopf.cases.network.limits import ratings, reactive_limits, voltage_limits
from eciopf.cases.network.lookup import area_names
from eciopf.cases.network.topology import bus_positions, in_service
from eciopf.models.formulation.objectives import price_unit
from eciopf.models.results.solution_fields import Columns
from eciopf.scripts.workbook.sheets import Column, Sheet

if TYPE_CHECKING:
    from eciopf.models import PowerFlow, Solution


def identity(network: Network, table: str) -> list[Column]:
    """The number of each bus, generator, branch or DC line, and what its source calls it."""
    titles = {"bus": "Bus", "gen": "Generator", "branch": "Branch", "dcline": "DC line"}
    numbers = network.bus.id if table == "bus" else np.arange(1, len(getattr(network, table)) + 1)
    kinds = {"name": "Name", "circuit": "Id" if table == "gen" else "Circuit", "source": "Element"}
    texts = [Column(kinds[kind], rows) for kind, rows in labels(network, table).items()]
    return [Column(titles[table], numbers), *texts]


def at_buses(network: Network, numbers: Ints, end: str = "") -> list[Column]:
    """The number, name and base voltage of these buses. ``end`` is "From", "To" or ""."""
    rows, names = bus_positions(network, numbers), labels(network, "bus").get("name")
    return [
        Column(f"{end} bus" if end else "Bus", numbers),
        *([Column(f"{end or 'Bus'} name", [names[row] for row in rows])] if names else []),
        Column(f"{end} base" if end else "Base", _base_kv(network)[rows], "kV"),
    ]


def _base_kv(network: Network) -> Floats:
    return np.where(network.bus.base_kv > 0, network.bus.base_kv, np.nan)


class StateSheets:
    """``unit`` is that of the objective. A power flow has none, and no prices."""

    def __init__(self, result: Solution | PowerFlow, unit: str = "") -> None:
        self._result, self._network, self._unit = result, result.network, unit
        self._on = in_service(result.network)
        self._kv = result.bus["vm"] * _base_kv(result.network)

    def __iter__(self) -> Iterator[Sheet]:
        yield Sheet("Buses", self._buses())
        yield Sheet("Generators", self._generators())
        yield Sheet("Branches", self._branches())
        yield Sheet("DC lines", self._dc_lines())

    def _price(self, title: str, values: Floats, per: str = "MW") -> Column:
        return Column(title, values, price_unit(self._unit, per) if self._unit else "", 3)

    def _price_at(self, title: str, numbers: Ints) -> Column:
        rows = bus_positions(self._network, numbers)
        return self._price(title, _column(self._result.bus, "lmp_p")[rows])

    def _buses(self) -> list[Column]:
        network, bus, gen = self._network, self._result.bus, self._result.gen
        names, at = area_names(network), bus_positions(network, network.gen.bus)
        (lower, upper), fixed = voltage_limits(network), network.bus.optional("pg_fixed")
        parts = {"lmp_energy": "energy", "lmp_loss": "losses", "lmp_congestion": "congestion"}
        return [
            *identity(network, "bus"),
            Column("Base", _base_kv(network), "kV"),
            Column("Area", network.bus.area),
            Column("Area name", [names.get(area) for area in network.bus.area.tolist()]),
            Column("Internal", np.where(internal_buses(network), "yes", "")),
            Column("In service", self._on.bus),
            Column("Voltage", bus["vm"], "p.u.", 4),
            Column("Voltage", self._kv, "kV", 3),
            Column("Angle", bus["va"], "deg", 2),
            Column("Vmin", lower, "p.u.", 4),
            Column("Vmax", upper, "p.u.", 4),
            Column("Net load", bus["pd"], "MW", 3),
            Column("Net load", bus["qd"], "MVAr", 3),
            Column("Fixed generation", np.where(fixed != 0, fixed, np.nan), "MW", 3),
            Column("Generation", np.bincount(at, gen["pg"], len(network.bus)), "MW", 3),
            Column("Generation", np.bincount(at, gen["qg"], len(network.bus)), "MVAr", 3),
            self._price("Price", _column(bus, "lmp_p")),
            *(self._price(f"Price: {part}", _column(bus, name)) for name, part in parts.items()),
            self._price("Reactive price", _column(bus, "lmp_q"), "MVAr"),
        ]

    def _generators(self) -> list[Column]:
        network, gen, case = self._network, self._result.gen, self._network.gen
        lower, upper = reactive_limits(network, gen["pg"])
        return [
            *identity(network, "gen"),
            *at_buses(network, case.bus),
            Column("In service", self._on.gen),
            Column("P", gen["pg"], "MW", 3),
            Column("Pmin", case.pmin, "MW", 3),
            Column("Pmax", case.pmax, "MW", 3),
            Column("Q", gen["qg"], "MVAr", 3),
            Column("Qmin", lower, "MVAr", 3),
            Column("Qmax", upper, "MVAr", 3),
            Column("Voltage", self._result.bus["vm"][bus_positions(network, case.bus)], "p.u.", 4),
            self._price_at("Price at the bus", case.bus),
            self._price("Shadow price of Pmax", _column(gen, "mu_pmax")),
            self._price("Shadow price of Pmin", _column(gen, "mu_pmin")),
            Column("Cost of the start or stop", _column(gen, "switching_cost"), "$", 2),
        ]

    def _branches(self) -> list[Column]:
        network, flow, case = self._network, self._result.branch, self._network.branch
        sizes = np.hypot(flow["pf"], flow["qf"]), np.hypot(flow["pt"], flow["qt"])
        kv = self._kv[bus_positions(network, [case.from_bus, case.to_bus])]
        is_transformer = (case.tap != 0) | (case.shift != 0)
        kind = np.select([is_transformer, ideal(network)], ["transformer", "switch"], "line")
        rating_price = _column(flow, "mu_sf") + _column(flow, "mu_st")
        return [
            *identity(network, "branch"),
            *at_buses(network, case.from_bus, "From"),
            *at_buses(network, case.to_bus, "To"),
            Column("Kind", kind),
            Column("In service", self._on.branch),
            Column("Loading", np.where(self._on.branch, 100 * flow["loading"], np.nan), "%", 2),
            Column("Rating", ratings(network), "MVA", 2),
            Column("Larger flow", np.maximum(*sizes), "MVA", 3),
            Column("P in at from end", flow["pf"], "MW", 3),
            Column("Q in at from end", flow["qf"], "MVAr", 3),
            Column("P in at to end", flow["pt"], "MW", 3),
            Column("Q in at to end", flow["qt"], "MVAr", 3),
            Column("Current at from end", sizes[0] / (np.sqrt(3) * kv[0]), "kA", 4),
            Column("Current at to end", sizes[1] / (np.sqrt(3) * kv[1]), "kA", 4),
            Column("Losses", flow["pf"] + flow["pt"], "MW", 4),
            Column("Tap ratio", np.where(case.tap != 0, case.tap, np.nan), "p.u.", 4),
            Column("Phase shift", np.where(is_transformer, case.shift, np.nan), "deg", 2),
            self._price_at("Price at from bus", case.from_bus),
            self._price_at("Price at to bus", case.to_bus),
            self._price("Shadow price of the rating", rating_price, "MVA"),
        ]

    def _dc_lines(self) -> list[Column]:
        network, flow, case = self._network, self._result.dcline, self._network.dcline
        return [
            *identity(network, "dcline"),
            *at_buses(network, case.from_bus, "From"),
            *at_buses(network, case.to_bus, "To"),
            Column("In service", self._on.dcline),
            Column("P sent", flow["pf"], "MW", 3),
            Column("P received", flow["pt"], "MW", 3),
            Column("Pmin", case.pmin, "MW", 3),
            Column("Pmax", case.pmax, "MW", 3),
            Column("Q out at from end", flow["qf"], "MVAr", 3),
            Column("Q out at to end", flow["qt"], "MVAr", 3),
            Column("Losses", flow["pf"] - flow["pt"], "MW", 4),
            self._price_at("Price at from bus", case.from_bus),
            self._price_at("Price at to bus", case.to_bus),
        ]


def _column(table: Columns, name: str) -> Floats:
    """NaN for a column that this kind of result lacks, so that the sheet leaves it out."""
    return table.get(name, np.full(len(next(iter(table.values()))), np.nan))
