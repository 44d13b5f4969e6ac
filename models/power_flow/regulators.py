"""Tap changers, phase shifters and switched shunts that keep a voltage or a flow within a band."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from eciopf.cases.network import Floats, Ints, Network
from eciopf.cases.network.admittance import Complexes, branch_flows, tap_ratios
from eciopf.cases.network.labels import element_name
from eciopf.cases.network.switches import nodes, switch_matrices
from eciopf.cases.network.taps import with_taps
from eciopf.cases.network.topology import Mask, Topology, bus_positions
from eciopf.models.formulation.controls import KINDS, Controls, Steps, resolve_controls
from eciopf.models.power_flow.equations import Equations

Entry: TypeAlias = dict[str, str | float]

_BAND_TOLERANCE = 1e-6  # p.u. of voltage or of power
# A device that has turned back so often stays at the better of the positions that it hunts between.
_MOST_REVERSALS = 3
# As shares of a continuous device's range.
_NUDGE, _LONGEST_MOVE, _SHORTEST_MOVE = 1e-6, 0.25, 1e-8
# A device whose whole range would change what it regulates by less, in p.u., has no hold on it.
_LEAST_EFFECT = 1e-4
_MOST_SWEEPS, _MOST_ROUNDS = 2000, 100
# The prefix of each kind's columns in the network.
_COLUMNS = {"tap": "tap", "shift": "shift", "shunt": "bs"}


class Solved(NamedTuple):
    network: Network
    equations: Equations
    state: Complexes


@dataclass(eq=False)
class Device:
    """The "tap", "shift" or "shunt" in a ``row``. A continuous one has no ``positions``.

    It keeps the voltage of the bus row ``watched``, or a shifter its own flow, in a ``band`` in
    p.u. A higher ``value`` raises a voltage if ``direction`` is 1.
    """

    kind: str
    row: int
    watched: int
    band: tuple[float, float]
    direction: float
    bounds: tuple[float, float]
    positions: Floats
    initial: float
    value: float
    last_move: float = 0.0
    last_gap: float = 0.0
    reversals: int = 0
    status: str = "unsolved"

    def step(self, gap: float, direction: float) -> None:
        """Take one step, if there is one that narrows the ``gap`` to the band."""
        move = float(np.sign(gap * direction))
        ahead = self.positions[(self.positions - self.value) * move > 1e-3 * self._least_step()]
        turns_back = move * self.last_move < 0
        if not len(ahead):
            self.status = "at_limit"
        elif turns_back and self.reversals >= _MOST_REVERSALS and self._may_rest(gap):
            self.status = "between_steps"
        else:
            self.move_to(float(ahead[0 if move > 0 else -1]))
            self.last_gap = gap

    def move_to(self, value: float) -> None:
        self.reversals += (value - self.value) * self.last_move < 0
        self.last_move, self.value = value - self.value, value

    def _least_step(self) -> float:
        return float(np.diff(self.positions).min(initial=np.ptp(self.bounds)))

    def _may_rest(self, gap: float) -> bool:
        return abs(gap) <= abs(self.last_gap) or self.reversals > 2 * _MOST_REVERSALS


class Regulators:
    """Every device of a network that has a range and a band, among the ``live`` buses."""

    def __init__(self, network: Network, topo: Topology, live: Mask) -> None:
        self._network, self._topo, self._node = network, topo, nodes(network, topo)
        self.devices = [device for kind in _COLUMNS for device in self._find(kind, live)]
        self._watched = np.array([device.watched for device in self.devices], dtype=np.int64)
        self._is_flow = np.array([device.kind == "shift" for device in self.devices], dtype=bool)
        self._bands = np.reshape([device.band for device in self.devices], (-1, 2)).T
        self._measured = np.full(len(self.devices), np.nan)
        self._rounds = 0

    def _find(self, kind: str, live: Mask) -> Iterator[Device]:
        network, topo, prefix = self._network, self._topo, _COLUMNS[kind]
        is_shunt, is_shift = kind == "shunt", kind == "shift"
        table = network.bus if is_shunt else network.branch
        at = np.arange(len(table)) if is_shunt else topo.from_bus
        quantity, scale = ("p", network.base_mva) if is_shift else ("v", 1.0)
        low, high = (table.optional(f"{prefix}_{quantity}{end}") / scale for end in ("min", "max"))
        named = network.bus.id[at] if is_shift else table.optional(f"{prefix}_bus")
        regulates = ~np.isnan(low + high + named) & live[at] & (is_shunt or topo.branch_on)
        regulates &= table.optional(f"{prefix}_min") < table.optional(f"{prefix}_max")
        rows = np.flatnonzero(regulates)
        keys = (network.bus.id[rows] if is_shunt else rows + 1).tolist()
        field = KINDS[kind].field
        wanted = Controls()
        getattr(wanted, field).update(dict.fromkeys(keys, "file"))
        ranges = getattr(resolve_controls(wanted, network, topo), field)
        values = tap_ratios(network) if kind == "tap" else getattr(table, prefix)
        directions = table.optional("tap_direction") if kind == "tap" else np.ones(len(table))
        buses = bus_positions(network, named[rows])
        for row, key, bus in zip(rows.tolist(), keys, buses, strict=True):
            setting, value = ranges[key], float(values[row])
            if topo.island[bus] == topo.island[at[row]]:
                yield Device(
                    kind,
                    row,
                    watched=row if is_shift else int(bus),
                    band=(low[row], high[row]),
                    direction=directions[row],
                    bounds=(min(setting[0], value), max(setting[1], value)),
                    positions=np.array(setting.positions if isinstance(setting, Steps) else ()),
                    initial=value,
                    value=value,
                )

    def network(self, nudged: str = "") -> Network:
        """The network at the present settings, or with those of one kind a little higher."""

        def settings(kind: str) -> tuple[list[int], Floats]:
            devices = [device for device in self.devices if device.kind == kind]
            nudge = _NUDGE if kind == nudged else 0.0
            values = np.array([d.value + nudge * (d.bounds[1] - d.bounds[0]) for d in devices])
            return [device.row for device in devices], values

        network = with_taps(self._network, *settings("tap"))
        rows, shifts = settings("shift")
        network.branch.shift[rows] = shifts
        bs, (rows, shunts) = network.bus.bs.copy(), settings("shunt")
        bs[rows] = shunts
        return replace(network, bus=replace(network.bus, bs=bs))

    def move(self, solved: Solved) -> bool:
        """Let every device act once on a solved state. Returns whether any has moved.

        Devices that work against each other for too many rounds stay where they are.
        """
        self._measured = self._measure(solved.network, solved.state)
        gaps = np.clip(self._measured, *self._bands) - self._measured
        outside, before = np.abs(gaps) > _BAND_TOLERANCE, [device.value for device in self.devices]
        rules = solved.equations.rules
        held = set(self._node[rules.held_bus[solved.equations.holds]].tolist())
        continuous, shifters, steps = [], [], []
        for k, device in enumerate(self.devices):
            device.status = "outside" if outside[k] else "in_band"
            if device.kind != "shift" and self._node[device.watched] in held:
                device.status = "held_by_plant" if outside[k] else "in_band"
            elif not len(device.positions):
                continuous += [k] * bool(outside[k] or device.value != device.initial)
            elif outside[k] and device.kind == "shift":
                shifters.append(k)
            elif outside[k]:
                steps.append((k, device.direction))
        self._rounds += 1
        if self._rounds > _MOST_ROUNDS:
            return False
        continuous = continuous if outside[continuous].any() else []
        if continuous or shifters:
            chosen = np.array(shifters + continuous)
            effects = self._effects(solved, chosen)
            own = zip(shifters, np.diag(effects), strict=False)
            steps += [(k, effect) for k, effect in own if abs(effect) > _LEAST_EFFECT]
            rest = slice(len(shifters), None)
            self._slide(continuous, effects[rest, rest])
        for k, direction in steps:
            self.devices[k].step(gaps[k], direction)
        return before != [device.value for device in self.devices]

    def _slide(self, chosen: list[int], effects: Floats) -> None:
        """Let continuous devices creep towards their bands together, in the linearised network.

        A device's reach halves each time that it turns back, so that none swings for ever.
        """
        devices = [self.devices[k] for k in chosen]
        values = np.array([device.value for device in devices])
        lower, upper = np.reshape([device.bounds for device in devices], (-1, 2)).T
        reach = np.array([_LONGEST_MOVE / 2**device.reversals for device in devices])
        down, up = (
            np.clip((end - values) / (upper - lower), -reach, reach) for end in (lower, upper)
        )
        own, sizes, moves = np.diag(effects), np.abs(effects), np.zeros(len(devices))
        direction = np.sign(own) * (np.abs(own) > _LEAST_EFFECT)
        for _ in range(_MOST_SWEEPS):
            expected = self._measured[chosen] + effects @ moves
            push = direction * (np.clip(expected, *self._bands[:, chosen]) - expected)
            acts = np.where(push > 0, moves < up, moves > down) & (
                np.abs(push) > _BAND_TOLERANCE / 10
            )
            if not acts.any():
                break
            moves[acts] += push[acts] / (sizes @ acts)[acts]
            moves = np.clip(moves, down, up)
        moved = np.clip(values + moves * (upper - lower), lower, upper)
        for k, device in enumerate(devices):
            if abs(moves[k]) > _SHORTEST_MOVE:
                device.move_to(float(moved[k]))
            elif (
                device.status == "outside"
                and push[k]
                and (up if push[k] > 0 else -down)[k] <= _SHORTEST_MOVE < reach[k]
            ):
                device.status = "at_limit"

    def _measure(self, network: Network, state: Complexes) -> Floats:
        measured = np.zeros(len(self.devices))
        measured[~self._is_flow] = np.abs(state[self._watched[~self._is_flow]])
        if self._is_flow.any():
            measured[self._is_flow] = self._flows(network, state)[0][
                self._watched[self._is_flow]
            ].real
        return measured

    def _flows(self, network: Network, state: Complexes) -> tuple[Complexes, Complexes]:
        buses, switches = len(network.bus), len(self._topo.switches)
        return branch_flows(network, state[:buses], self._topo, state[buses : buses + switches])

    def _effects(self, solved: Solved, chosen: Ints) -> Floats:
        """How what each chosen device regulates changes with each one's whole range, linearly."""
        (network, equations, state), topo = solved, self._topo
        if (factors := equations.factorise(state)) is None:
            return np.zeros((len(chosen), len(chosen)))
        size, buses = equations.grid.size, equations.grid.buses

        def drawn(network: Network) -> Complexes:
            """By branch row: conj(S) at either end, and what is left of a switch's law."""
            laws = np.zeros(len(network.branch), dtype=complex)
            if topo.switches:
                _, by_voltage, by_current = switch_matrices(network, topo)
                laws[topo.switch_rows] = by_voltage @ state[:buses] + by_current @ state[buses:size]
            return np.array([*np.conj(self._flows(network, state)), laws])

        kinds = {self.devices[k].kind for k in chosen} - {"shunt"}
        changes = {kind: drawn(self.network(kind)) - drawn(network) for kind in kinds}
        law_rows, effects = {row: buses + k for k, row in enumerate(topo.switches)}, []
        for k in chosen.tolist():
            device, more = self.devices[k], np.zeros(size, dtype=complex)
            if device.kind == "shunt":
                nudge = _NUDGE * np.ptp(device.bounds) / network.base_mva
                more[device.row] = 1j * nudge * abs(state[device.row]) ** 2
                direct = 0.0
            else:
                row = device.row
                places = [topo.from_bus[row], topo.to_bus[row], law_rows.get(row, 0)]
                np.add.at(more, places, changes[device.kind][:, row])
                direct = (self._is_flow & (self._watched == row)) * changes[device.kind][
                    0, row
                ].real
            side = np.pad(np.append(more.real, more.imag), (0, len(state) - size))
            moved = equations.moved(state, -factors.solve(side))
            effects.append((self._measure(network, moved) - self._measured + direct)[chosen])
        return np.transpose(effects) / _NUDGE

    def entries(self) -> list[Entry]:
        """What a result says of each device, in MW, MVAr and degrees."""
        network, found = self._network, list[Entry]()
        for device, measured in zip(self.devices, self._measured.tolist(), strict=True):
            kind, is_shift = KINDS[device.kind], device.kind == "shift"
            scale, table = (network.base_mva, "branch") if is_shift else (1.0, "bus")
            is_bus = kind.element == "bus"
            found.append(
                {
                    "control": device.kind,
                    "element": kind.element,
                    "number": int(network.bus.id[device.row]) if is_bus else device.row + 1,
                    "value": device.value,
                    "file": device.initial,
                    "lower": float(device.bounds[0]),
                    "upper": float(device.bounds[1]),
                    "unit": kind.unit,
                    "regulates": element_name(network, table, device.watched),
                    "regulated": scale * measured,
                    "band_lower": float(scale * device.band[0]),
                    "band_upper": float(scale * device.band[1]),
                    "status": device.status,
                }
            )
        return found
