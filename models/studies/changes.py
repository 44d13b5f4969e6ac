"""Changes to a case, and the user's table of them: a batch's scenarios or a schedule's periods."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.errors import quoted
from eciopf.cases.formats.tabular import SHARE, SWITCH, Column, Record, TableLike, UserTable
from eciopf.cases.network import ISOLATED, PIECEWISE, POLYNOMIAL, Costs, Floats
from eciopf.cases.network.loads import demand, with_demand
from eciopf.cases.network.lookup import Element, ElementIndex, find_area
from eciopf.cases.network.single_loads import single_loads, with_single_loads
from eciopf.cases.network.topology import in_service

_COLUMNS = (
    Column("scale", SHARE),
    Column("area:N", "MW", by_name=True),
    Column("pd:BUS", "MW", by_name=True),
    Column("qd:BUS", "MVAr", by_name=True),
    Column("status:ROW", SWITCH, by_name=True),
    # A limit in p.u. could be a share of the unit's Pmax as well as of the case's base.
    Column("pmin:ROW", "MW", on_base=False, by_name=True),
    Column("pmax:ROW", "MW", on_base=False, by_name=True),
    Column("price:ROW", "$/MWh", by_name=True),
)
_OF_GENERATORS = ("status", "pmin", "pmax", "price")
_OF_LOADS = ("demand", "single_loads")


@dataclass(frozen=True, eq=False)
class Changes:
    """What differs from the case, in MW and MVAr. None, or NaN in a row, keeps the case's value.

    Attributes:
        demand: P over Q by bus row, without fixed generation.
        single_loads: P over Q that each of ``single_loads(network)`` draws.
        status: By generator row, as are the next four.
        pmin: The least output. It gives way to a Pmax that is below it.
        pmax: The available output.
        price: In $/MWh. The unit's cost curve becomes this line.
        cost_factor: A factor on the unit's cost curve.
        branches_out: The 0-based rows of branches that are out of service.
    """

    demand: Floats | None = None
    single_loads: Floats | None = None
    status: Floats | None = None
    pmin: Floats | None = None
    pmax: Floats | None = None
    price: Floats | None = None
    cost_factor: Floats | None = None
    branches_out: tuple[int, ...] = ()

    @property
    def only_loads(self) -> bool:
        """Whether nothing changes but demand and fixed generation."""
        others = (getattr(self, f.name) for f in fields(self) if f.name not in _OF_LOADS)
        return all(change is None or not len(change) for change in others)

    def applied_to(self, network: Network) -> Network:
        """The changed case. It shares the tables that stay as they are with ``network``."""
        if self.demand is not None:
            network = with_demand(network, *self.demand)
        if self.single_loads is not None:
            rows = np.arange(self.single_loads.shape[1])
            network = with_single_loads(network, rows, *self.single_loads)
        if self.only_loads:
            return network
        gen, costs = network.gen, network.gencost
        pmax = _changed(gen.pmax, self.pmax)
        pmin = np.minimum(_changed(gen.pmin, self.pmin), pmax)
        if self.price is not None:
            costs = with_prices(network, self.price)
        if self.cost_factor is not None and costs is not None:
            costs = _times(costs, _changed(np.ones(len(gen)), self.cost_factor))
        status = network.branch.status.copy()
        status[list(self.branches_out)] = 0
        return replace(
            network,
            gen=replace(gen, status=_changed(gen.status, self.status), pmin=pmin, pmax=pmax),
            branch=replace(network.branch, status=status),
            gencost=costs,
        )


def case_demand(network: Network) -> Floats:
    """P over Q by bus row, without fixed generation."""
    return np.array([demand(network.bus, "pd"), demand(network.bus, "qd")], dtype=float)


def _changed(column: Floats, new: Floats | None) -> Floats:
    return column if new is None else np.where(np.isnan(new), column, new)


def with_prices(network: Network, prices: Floats) -> Costs:
    """The cost table with a straight line through 0 in each row whose price is not NaN."""
    count, rows = len(network.gen), np.flatnonzero(~np.isnan(prices))
    costs, zeros = network.gencost, np.zeros(count)
    if costs is None:
        kinds, counts = np.full(count, POLYNOMIAL), np.full(count, 2)
        costs = Costs(kinds, zeros, zeros.copy(), counts, np.zeros((count, 2)))
    model, terms = costs.model.copy(), costs.count.copy()
    values = np.pad(costs.values, ((0, 0), (0, max(2 - costs.values.shape[1], 0))))
    model[rows], terms[rows], values[rows] = POLYNOMIAL, 2, 0.0
    values[rows, 0] = prices[rows]
    return replace(costs, model=model, count=terms, values=values)


def _times(costs: Costs, factors: Floats) -> Costs:
    """The curves of active power times their factors. A piecewise curve keeps its powers."""
    by_cell = np.ones(costs.values.shape)
    by_cell[: len(factors)] = factors[:, None]
    by_cell[costs.model == PIECEWISE, ::2] = 1.0
    return replace(costs, values=costs.values * by_cell)


class Elements:
    """Finds the bus or the generator that a heading or a cell gives by number or by name."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._bus_rows = {number: row for row, number in enumerate(network.bus.id.tolist())}

    @cached_property
    def _names(self) -> ElementIndex:
        return ElementIndex(self._network)

    def find(self, text: str, table: str, *others: str) -> Element:
        """A number refers to ``table``, and a name to it or the ``others``. Or ``CaseError``."""
        network = self._network
        if not (text.isdecimal() and len(text) < 19):
            found = self._names.matches(text, table)
            element = found[0] if len(found) == 1 else self._names.find(text, table, *others)
        elif table == "bus":
            if int(text) not in self._bus_rows:
                raise CaseError(f"{network.name} has no bus {text}")
            element = Element(table, self._bus_rows[int(text)])
        elif 1 <= int(text) <= len(network.gen):
            element = Element(table, int(text) - 1)
        else:
            raise CaseError(f"the generators are the rows 1 to {len(network.gen)}")
        if element.table == "bus" and network.bus.type[element.row] == ISOLATED:
            raise CaseError(f"bus {network.bus.id[element.row]} is out of service (type 4)")
        return element

    def in_cell(self, record: Record, table: str) -> int:
        """The row of the element in the record's column ``table``, which is "bus" or "gen"."""
        numbers = record.whole_numbers(table) or ()
        text = str(numbers[0]) if len(numbers) == 1 else record.text(table, "")
        if not text:
            raise CaseError("the cell is empty")
        return self.find(text, table).row


class ChangesTable:
    """Named rows of changes. ``key`` is the column of the names.

    ``area:N`` replaces ``scale`` in its area, a bus's own column replaces both, and a single
    load's column replaces its share of its bus. The caller reads any ``further`` columns itself.
    """

    def __init__(
        self,
        network: Network,
        source: TableLike,
        key: str,
        further: Sequence[Column] = (),
        *,
        max_rows: int | None = None,
        summaries: bool = False,
    ) -> None:
        self._network, self._key, self._demand = network, key, case_demand(network)
        columns = [Column(key, required=True, text=True, indexes=True), *_COLUMNS, *further]
        self.table = table = UserTable(
            source, columns, "loads", network.base_mva, max_rows=max_rows, summaries=summaries
        )
        if not table.number_headings:
            table.complain("the header needs a column to change, such as scale, area:N or pd:BUS")
        self._elements, self._single_loads = Elements(network), single_loads(network)
        # For each kind of change, the place in a row of the column for each element.
        self._places: dict[str, dict[int, int]] = defaultdict(dict)
        for place, heading in enumerate(table.number_headings):
            try:
                kind, element = self._target(*heading.partition(":")[::2])
            except CaseError as error:
                table.complain(f"{heading}: {error}")
                continue
            if (first := self._places[kind].setdefault(element, place)) != place:
                table.complain(f"{heading} is the same as {table.number_headings[first]}")
        self._places = dict(self._places)
        self._check_generators()
        table.check()
        del self._elements
        self.only_loads = self._places.keys().isdisjoint(_OF_GENERATORS)

    def columns(self, kind: str) -> dict[int, str]:
        """The headings of one of status, pmin, pmax and price, by 0-based generator row."""
        places = self._places.get(kind, {})
        return {row: self.table.number_headings[place] for row, place in places.items()}

    def rows(self) -> Iterator[tuple[str, Floats, Record]]:
        """Each row's name, its values under the table's ``number_headings``, and its record."""
        first_line: dict[str, int] = {}
        for record in self.table:
            name = record.text(self._key)
            if name and first_line.setdefault(name, record.line) != record.line:
                record.complain(f"{self._key} {quoted(name)} repeats row {first_line[name]}")
            values = record.numbers()
            self._check_values(values, record)
            yield name, values, record
        if not first_line:
            raise CaseError(f"{self.table.label}: there is no {self._key} under the header")

    def changes(self, values: Floats) -> Changes:
        """The changes that the values of one row stand for."""
        bus, places = self._network.bus, self._places
        factors = np.full(len(bus), values[places["scale"][0]] if "scale" in places else 1.0)
        for area, place in places.get("area", {}).items():
            factors[bus.area == area] = values[place] / self._area_demand(area)
        own = np.array([self._spread(kind, values, len(bus)) for kind in ("pd", "qd")])
        singles = None
        if not places.keys().isdisjoint(("single pd", "single qd", "single pmax")):
            p, q, output = (
                self._spread(f"single {kind}", values, len(self._single_loads))
                for kind in ("pd", "qd", "pmax")
            )
            singles = np.array([_changed(p, -output), q])
        units = {
            kind: self._spread(kind, values, len(self._network.gen))
            for kind in _OF_GENERATORS
            if kind in places
        }
        return Changes(_changed(self._demand * factors, own), singles, **units)  # type: ignore[arg-type]

    def _spread(self, kind: str, values: Floats, size: int) -> Floats:
        """A kind's values by the row of their elements; NaN for an element without a column."""
        column, places = np.full(size, np.nan), self._places.get(kind, {})
        column[list(places)] = values[list(places.values())]
        return column

    def _area_demand(self, area: int) -> float:
        bus = self._network.bus
        return float(self._demand[0, (bus.area == area) & (bus.type != ISOLATED)].sum())

    def _target(self, kind: str, text: str) -> tuple[str, int]:
        """The kind of change that a heading stands for, and the row or area that it changes."""
        if not text:
            return kind, 0
        if kind == "area":
            area = int(find_area(self._network, text))
            if not self._area_demand(area) > 0:
                raise CaseError(f"area {area} has no load in the case by which to spread this one")
            return kind, area
        is_of_load = kind not in _OF_GENERATORS
        tables = ("bus", "load", "gen") if is_of_load else ("gen", "load")
        table, row = self._elements.find(text, *tables)
        if table == "gen" and is_of_load:
            raise CaseError(f"the OPF dispatches {quoted(text)}, so give it pmin: or pmax:")
        if table != "load":
            return kind, row
        generates = self._single_loads.generates[row]
        if kind == "pd" and text.casefold().startswith("sgen"):
            raise CaseError(f"{quoted(text)} is fixed generation, whose output is given by pmax:")
        if not is_of_load and not (kind == "pmax" and generates):
            hint = "pmax: gives its output" if generates else "pd: gives what it draws"
            raise CaseError(f"the OPF does not dispatch {quoted(text)}; {hint}")
        return f"single {kind}", row

    def _check_generators(self) -> None:
        network = self._network
        is_on = in_service(network).gen
        switched = self.columns("status")
        could_run = ~np.isin(network.gen.bus, network.bus.id[network.bus.type == ISOLATED])
        for kind in _OF_GENERATORS:
            for row, heading in self.columns(kind).items():
                if not could_run[row] and kind != "price":
                    self.table.complain(f"{heading}: the bus of generator {row + 1} is of type 4")
                elif not is_on[row] and row not in switched and kind != "price":
                    self.table.complain(f"{heading}: generator {row + 1} is out of service")
        is_on[list(switched)] = True
        priced = self.columns("price")
        count = len(set(np.flatnonzero(is_on).tolist()) - set(priced))
        if priced and count and network.gencost is None:
            self.table.warnings.append(
                f"{self.table.label}: {network.name} has no costs, so the power of the "
                f"{count} generator{'s' * (count > 1)} without a price is free"
            )

    def _check_values(self, values: Floats, record: Record) -> None:
        """A cell that could not be read is NaN and passes, since it has been reported already."""
        headings, gen, places = self.table.number_headings, self._network.gen, self._places

        def refuse(place: int, wanted: str) -> None:
            record.complain(f"{headings[place]}: it must be {wanted}, not {values[place]:g}")

        for kind in ("scale", "area"):
            for place in places.get(kind, {}).values():
                if values[place] < 0:
                    refuse(place, "0 or more")
        if self.only_loads:
            return
        pmin, pmax = (self._spread(kind, values, len(gen)) for kind in ("pmin", "pmax"))
        for row in np.flatnonzero((pmax < 0) & (_changed(gen.pmin, pmin) >= 0)).tolist():
            refuse(places["pmax"][row], "0 or more")
        highest = _changed(gen.pmax, pmax)
        for row in np.flatnonzero(pmin > highest).tolist():
            refuse(places["pmin"][row], f"at most the unit's Pmax of {highest[row]:g} MW")
