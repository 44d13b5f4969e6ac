"""What a formulation has to provide. ``forms`` has one file for each."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Protocol, TypeAlias

from pyomo.core.base.component import Component

from eciopf.cases.network import Floats, Network
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.topology import Topology
from eciopf.models.formulation.block import OpfBlock
from eciopf.models.formulation.spec import Spec
from eciopf.models.verification import Check, OperatingPoint

# The duals of the constraint with this name, by bus row; 0 at a bus that it has no member for.
DualsByBus: TypeAlias = Callable[[str], Floats]


class Decoupling(NamedTuple):
    """The formulation's part in the two subproblems of Section IV, by the components' names.

    ``frames`` are the pairs that turn with each bus's voltage. An entry of ``susceptances`` is a
    balance, a variable and a sign: the balance's gradient in (29) is that sign times B. One of
    ``diagonals`` is a constraint, a variable of the same bus, and the constant derivative.
    """

    active: tuple[str, ...]
    voltage: tuple[str, ...]
    susceptances: tuple[tuple[str, str, float], ...]
    frames: tuple[tuple[str, str], ...] = ()
    diagonals: tuple[tuple[str, str, float], ...] = ()


class Formulation(Protocol):
    """One way to state the network's equations. Nothing outside it asks for its name."""

    @property
    def has_voltages(self) -> bool:
        """Whether it models the magnitudes of the voltages, and reactive power."""

    @property
    def is_relaxation(self) -> bool:
        """Whether its optimum is only a bound on that of the AC network."""

    @property
    def network_variables(self) -> tuple[str, ...]:
        """The Vars that hold the network's state. They are declared without limits of their own."""

    @property
    def on_demand(self) -> Mapping[str, Callable[[OpfBlock], Component]]:
        """How to make each component that is declared only when it is asked for."""

    @property
    def decoupling(self) -> Decoupling | None:
        """None if the decoupled solver cannot take the formulation."""

    def declare(self, block: OpfBlock, spec: Spec) -> None:
        """Declare all but the sets and the cost: devices, flows, balances, limits and losses."""

    def read_point(self, block: OpfBlock) -> OperatingPoint:
        """The point that the block's variables hold."""

    def load_point(self, block: OpfBlock, point: OperatingPoint) -> None:
        """Give the block's free variables the values of a point."""

    def prices(self, duals: DualsByBus, point: OperatingPoint) -> Complexes:
        """The objective's change per p.u. of load at each bus, with that for Q imaginary."""

    def flows(
        self, network: Network, topo: Topology, point: OperatingPoint
    ) -> tuple[Complexes, Complexes]:
        """The power into each branch at its from and its to end, from the network data alone."""

    def recover(
        self, block: OpfBlock, network: Network, point: OperatingPoint
    ) -> OperatingPoint | None:
        """The point of the AC network that this one stands for; None if there is none."""

    def checks(
        self, network: Network, topo: Topology, point: OperatingPoint, flow_limit: str
    ) -> Iterator[Check]:
        """What verifies a point: every equation and limit, from the network data alone."""
