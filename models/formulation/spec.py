"""What an OPF block was built from. It travels with the block, as ``block.spec``."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module

import numpy as np
from pyomo.core.base.component import Component

from eciopf.cases import CaseError, Network
from eciopf.cases.network import ISOLATED, Ints
from eciopf.cases.network.switches import Forest, nodes, with_switches
from eciopf.cases.network.topology import Mask, Topology, topology
from eciopf.models.formulation.controls import Controls, resolve_controls

FLOW_LIMITS = ("mva", "mw", "current")
VOLTAGE_BANDS = ("file", "paper")


def check_choice(what: str, choice: object, known: Collection[str]) -> None:
    if choice not in known:
        raise CaseError(f"unknown {what} {choice!r}; choose from {', '.join(known)}")


@dataclass(eq=False)
class Spec:
    """``*_rows`` are the 0-based rows in service, in the order of the block's sets."""

    network: Network
    topo: Topology
    formulation: str
    flow_limit: str
    controls: Controls
    warnings: list[str]
    bus_rows: Ints
    gen_rows: Ints
    branch_rows: Ints
    dcline_rows: Ints
    seconds: dict[str, float] = field(default_factory=dict)
    # Each constraint's expression as it was declared, to tell it from a user's replacement.
    declared: dict[str, Mapping[Hashable, object]] = field(default_factory=dict)
    # The same for the named Expressions, and the components themselves.
    expressions: dict[str, Mapping[Hashable, object]] = field(default_factory=dict)
    components: dict[str, Component] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"expressions": {}, "components": {}} | state)
        if "components" not in state:
            import_module("eciopf.models.formulation.on_demand").offer_in_released_pickle(self)

    def bus_ids(self, rows: Ints) -> list[int]:
        return self.network.bus.id[rows].tolist()

    @cached_property
    def row_of_bus(self) -> dict[int, int]:
        return dict(zip(self.bus_ids(self.bus_rows), self.bus_rows.tolist(), strict=True))

    def bus_places(self, rows: Ints) -> Ints:
        """Where the buses of these rows are in ``block.buses``."""
        return np.searchsorted(self.bus_rows, rows)

    def branch_places(self, branches: Collection[int]) -> Ints:
        """Where these members of ``block.branches`` are in it."""
        return np.searchsorted(self.branch_rows + 1, np.fromiter(branches, np.int64))


def make_spec(network: Network, formulation: str, flow_limit: str, controls: Controls) -> Spec:
    check_choice("flow limit", flow_limit, FLOW_LIMITS)
    network = network.copy()
    _replace_missing_voltages(network)
    topo, notes = _energised_topology(network)
    if not topo.bus_on.any():
        raise CaseError(f"{network.name} has no load and no generator in service")
    controls = resolve_controls(controls, network, topo)
    topo = with_switches(network, topo, but={k - 1 for k in controls.reactances})
    if topo.switches:
        _check_switch_controls(network, topo, controls)
        topo = _without_joined_references(network, topo)
    rows = map(np.flatnonzero, (topo.bus_on, topo.gen_on, topo.branch_on, topo.dcline_on))
    bus_rows, gen_rows, branch_rows, dcline_rows = rows
    return Spec(
        network,
        topo,
        formulation,
        flow_limit,
        controls,
        [*network.warnings, *notes, *topo.notes],
        bus_rows,
        gen_rows,
        branch_rows,
        dcline_rows,
    )


def _replace_missing_voltages(network: Network) -> None:
    """VM and VA are only a start, so a case may leave them out."""
    bus = network.bus
    on = bus.type != ISOLATED
    bus.vm[on & ~np.isfinite(bus.vm)] = 1.0
    bus.va[on & ~np.isfinite(bus.va)] = 0.0


def _check_switch_controls(network: Network, topo: Topology, controls: Controls) -> None:
    controlled = {k - 1 for k in (*controls.taps, *controls.shifts)}.intersection(topo.switches)
    if not controlled:
        return
    forest = Forest(network, topo.switch_rows)
    if looped := controlled & {row for k in forest.closing for row, _ in forest.loop(k)}:
        raise CaseError(
            f"branch {min(looped) + 1} lies in a loop of branches without impedance, so a change "
            "of its tap or shift would be a short circuit; give it an impedance, or no control"
        )


def _without_joined_references(network: Network, topo: Topology) -> Topology:
    """Buses that zero impedance joins have one angle, so only the first can be a reference."""
    first = np.unique(nodes(network, topo)[topo.references], return_index=True)[1]
    kept = np.sort(topo.references[first])
    notes = [
        f"bus {number} is no angle reference, because zero impedance joins it to another one"
        for number in network.bus.id[np.setdiff1d(topo.references, kept)]
    ]
    return replace(topo, references=kept, notes=topo.notes + notes)


def with_voltage_bands(network: Network, bands: str) -> Network:
    """The paper's are ±10% at buses with a generator in service, and ±5% at the others."""
    check_choice("voltage bands", bands, VOLTAGE_BANDS)
    if bands == "file":
        return network
    band = np.where(np.isin(network.bus.id, network.gen.bus[network.gen.status > 0]), 0.1, 0.05)
    bus = replace(network.bus, vmin=1 - band, vmax=1 + band)
    return replace(network, bus=bus, gen=replace(network.gen, v_held=None))


def supplied_buses(topo: Topology) -> Mask:
    """A mask of the buses that hold a generator or a DC terminal."""
    supplied = np.zeros(len(topo.bus_on), dtype=bool)
    supplied[topo.gen_bus[topo.gen_on]] = True
    supplied[topo.dc_from[topo.dcline_on]] = supplied[topo.dc_to[topo.dcline_on]] = True
    return supplied


def _energised_topology(network: Network) -> tuple[Topology, list[str]]:
    """An island with neither supply nor load has no voltage to find, so it is left out."""
    topo, bus = topology(network), network.bus
    in_use = supplied_buses(topo) | (bus.pd != 0) | (bus.qd != 0)
    dead = topo.bus_on & ~np.isin(topo.island, topo.island[in_use & topo.bus_on])
    if not dead.any():
        return topo, []
    names = ", ".join(map(str, bus.id[dead][:10])) + (", …" if dead.sum() > 10 else "")
    reduced = replace(network, bus=replace(bus, type=np.where(dead, ISOLATED, bus.type)))
    return topology(reduced), [f"left out as de-energised (no load, no supply): bus {names}"]


def holds_opf(block: object) -> bool:
    return isinstance(getattr(block, "spec", None), Spec)


def spec_of(block: object) -> Spec:
    if not isinstance(spec := getattr(block, "spec", None), Spec):
        raise CaseError(
            f"'{getattr(block, 'name', block)}' holds no OPF: pass the model from build_opf, "
            "or the block that was given to declare_opf"
        )
    return spec
