"""The equations of a power flow, and their derivatives.

A *state* is a complex vector: the voltage of every bus row, the current of every switch, the
reactive power of each voltage group, and the active power of each balance. An array with a column
for each of many states is evaluated at once.

The real equations are the P and then the Q balances of the buses, each followed by a part of the
switches' laws, and then one for each group and each balance. A real *step* has the same layout: the
angles, the magnitudes, and the powers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from eciopf.cases.network import Floats, Ints, Network
from eciopf.cases.network.admittance import Complexes, bus_admittance
from eciopf.cases.network.loads import load_parts
from eciopf.cases.network.switches import switch_matrices
from eciopf.cases.network.topology import Mask, Topology
from eciopf.models.power_flow.regulation import LIMIT_TOLERANCE, Regulation
from eciopf.models.power_flow.sharing import summing

# As a share of its column. A held voltage's pivot of 2 has to pass beside the largest admittances.
_LEAST_PIVOT = 1e-6


class Trial(NamedTuple):
    """A state, with its mismatches and their size."""

    state: Complexes
    mismatch: Floats
    norm: float
    converged: bool


class Entries(NamedTuple):
    """Entries of a sparse matrix. Those at one place add up."""

    row: Ints
    column: Ints
    value: np.ndarray


_NOTHING = Entries(*np.zeros((3, 0), dtype=np.int64))


class Loads(NamedTuple):
    """Each bus row draws ``power + current·|V| + impedance·|V|²``, in p.u."""

    power: Complexes
    current: Complexes
    impedance: Complexes

    @classmethod
    def of(cls, network: Network, topo: Topology) -> Loads:
        p, q = (np.where(topo.bus_on, load_parts(network.bus, name), 0.0) for name in ("pd", "qd"))
        return cls(*(p + 1j * q) / network.base_mva)

    def at(self, vm: Floats) -> Complexes:
        return self.power + vm * (self.current + vm * self.impedance)


def network_matrix(network: Network, topo: Topology) -> sparse.csr_array:
    """The Y-bus of (4), with a column for the current and a row for the law of each switch."""
    admittance = bus_admittance(network, topo)
    if not topo.switches:
        return admittance
    drawn, by_voltage, by_current = switch_matrices(network, topo)
    return sparse.block_array([[admittance, drawn], [by_voltage, by_current]], format="csr")


class Grid:
    """The passive network: its ``matrix`` has ``size`` rows, the first of which are ``buses``."""

    def __init__(self, network: Network, topo: Topology, unit_bus: Ints) -> None:
        self.matrix = network_matrix(network, topo)
        self.buses, self.size = len(network.bus), self.matrix.shape[0]
        self.by_bus = summing(unit_bus, self.buses)
        self._own_bus = np.append(np.arange(self.buses), topo.from_bus[topo.switch_rows])
        # By the size of a Jacobian. Finding an ordering takes longer than factorising in it.
        self.orderings: dict[int, Ints] = {}
        listed = self.matrix.tocoo()
        self.entries = Entries(listed.row, listed.col, listed.data)
        # Beside a small impedance, rounding alone leaves more than a tolerance.
        self.rounding = np.tile(4 * np.finfo(float).eps * abs(self.matrix).sum(axis=1), 2)

    def with_switches(self, by_bus: Mask) -> Mask:
        """A mask of the buses, followed by that of the switches at them."""
        return by_bus[self._own_bus]


class Factors(NamedTuple):
    """The LU factors of a Jacobian, and the places of its ``rows`` and ``columns`` in them."""

    lu: SuperLU
    rows: Ints
    columns: Ints

    def solve(self, sides: Floats) -> Floats:
        placed = np.empty(sides.shape)
        placed[self.rows] = sides
        return self.lu.solve(placed)[self.columns]

    def solve_transposed(self, sides: Floats) -> Floats:
        placed = np.empty(sides.shape)
        placed[self.columns] = sides
        return self.lu.solve(placed, "T")[self.rows]


@dataclass(frozen=True, eq=False)
class Equations:
    """The power flow of the buses and switches that are ``live``; the others have no equations.

    A group whose ``regime`` is 0 holds its voltage, and one at ±1 gives its most or its least.
    ``lost`` is taken off the grid's matrix, and the mismatches have to equal ``remainder``. For
    many states, ``lost`` acts on the flattened array of them.
    """

    grid: Grid
    live: Mask
    loads: Loads
    rules: Regulation
    regime: Ints
    tolerance: float
    lost: Entries = _NOTHING
    remainder: Floats | None = None

    @cached_property
    def holds(self) -> Mask:
        """The groups that hold their voltage."""
        return (self.regime == 0) & (self.rules.reactive.most > self.rules.reactive.least)

    @cached_property
    def _limit(self) -> Floats:
        return np.where(self.regime > 0, self.rules.reactive.most, self.rules.reactive.least)

    @cached_property
    def allowed(self) -> Floats:
        """The mismatch that each equation may keep, so that no bus exceeds the tolerance."""
        held = len(self.rules.held_bus) + len(self.rules.angle_bus)
        return np.maximum(self.tolerance / np.sqrt(2), np.pad(self.grid.rounding, (0, held)))

    @cached_property
    def _has_zip(self) -> bool:
        return bool(self.loads.current.any() or self.loads.impedance.any())

    @cached_property
    def _holding_units(self) -> Mask:
        return (self.rules.q_share > 0) & np.append(self.holds, False)[self.rules.group]

    @property
    def is_constant(self) -> bool:
        """Whether the ECI Jacobian is the same at every state: only slack buses have free power."""
        rules = self.rules
        by_angle, by_voltage = rules.p_share > 0, self._holding_units
        return bool(
            (rules.bus[by_angle] == rules.angle_bus[rules.balance[by_angle]]).all()
            and not rules.gain[by_angle].any()
            and (rules.bus[by_voltage] == rules.held_bus[rules.group[by_voltage]]).all()
            and set(rules.held_bus[self.holds]) == set(rules.angle_bus)
        )

    def with_regime(self, regime: Ints) -> Equations:
        return replace(self, regime=regime)

    def columns(self, kept: Ints) -> Equations:
        """The equations of some of many states. Loads that are the same for all have one column."""
        count, lost = self.regime.shape[1], self.lost
        number = np.full(count, -1)
        number[kept] = np.arange(len(kept))
        state = number[lost.row % count]
        row, column = (place // count * len(kept) + state for place in (lost.row, lost.column))
        lost = Entries(*(part[state >= 0] for part in (row, column, lost.value)))
        return replace(
            self,
            live=self.live.take(kept, axis=1),
            loads=Loads(
                *(part.take(kept, 1) if part.shape[1] > 1 else part for part in self.loads)
            ),
            rules=self.rules.columns(kept),
            regime=self.regime.take(kept, axis=1),
            lost=lost,
        )

    def start(self, phasors: Complexes, p: Floats, q: Floats) -> Complexes:
        """The state with these voltages and currents, and this output of the units."""
        phasors = np.where(np.isfinite(phasors), phasors, 1.0)
        voltages = phasors[: self.grid.buses]
        voltages[voltages == 0] = 1.0
        totals = self.rules.reactive.members @ q, self.rules.active.members @ p
        return np.concatenate([phasors, *totals])

    def totals(self, state: Complexes) -> tuple[Floats, Floats]:
        """The active power of each balance, and the reactive power of each group."""
        powers = state[self.grid.size :].real
        return powers[len(self.rules.held_bus) :], powers[: len(self.rules.held_bus)]

    def at_limits(self, state: Complexes) -> Complexes:
        """The state in which the groups that hold no voltage give what their regimes say."""
        state, size = state.copy(), self.grid.size
        groups = slice(size, size + len(self.regime))
        state[groups] = np.where(self.holds, state[groups], self._limit)
        return state

    def output(self, state: Complexes) -> tuple[Floats, Floats]:
        """The P and the Q of the units."""
        rules, (p, q) = self.rules, self.totals(state)
        return rules.with_partners(rules.active.split(p)[0]), rules.reactive.split(q)[0]

    def free_units(self, q: Floats) -> Mask:
        """Those that hold a voltage. One that just reaches its limit does, if none other can."""
        shares = self.rules.reactive
        is_stopped = shares.regimes(q, LIMIT_TOLERANCE) != 0
        has_room = np.append(shares.members @ ~is_stopped > 0, False)[self.rules.group]
        return np.append(self.holds, False)[self.rules.group] & ~(is_stopped & has_room)

    def shortfall(self, state: Complexes) -> Floats:
        """The power that each balance needs beyond what its units can give; negative if less."""
        total, shares = self.totals(state)[0], self.rules.active
        excess = total - np.clip(total, shares.least, shares.most)
        return np.where(np.abs(excess) > LIMIT_TOLERANCE, excess, 0.0)

    def next_regime(self, state: Complexes) -> tuple[Ints, Floats]:
        """The regimes that the state calls for, and how far each group is past its present one."""
        rules, total = self.rules, self.totals(state)[1]
        least, most = rules.reactive.least, rules.reactive.most
        beyond = total - np.clip(total, least, most)
        risen = self.regime * (np.abs(state[rules.held_bus]) - rules.v_set) * (most > least)
        excess = np.where(self.holds, np.abs(beyond), risen)
        other = np.where(self.holds, np.where(beyond > 0, 1, -1), 0)
        return np.where(excess > LIMIT_TOLERANCE, other, self.regime), excess

    def _currents(self, state: Complexes) -> Complexes:
        phasors = state[: self.grid.size]
        currents = self.grid.matrix @ phasors
        row, column, value = self.lost
        np.subtract.at(currents.reshape(-1), row, value * phasors.reshape(-1)[column])
        return currents

    def mismatch(self, state: Complexes) -> Floats:
        """ΔP and −ΔQ at the buses, and the Δ|V|² of (10) for a group that holds its voltage."""
        grid, rules, (p, q) = self.grid, self.rules, self.output(state)
        buses, size, v = grid.buses, grid.size, state[: grid.buses]
        drawn = self._currents(state)
        drawn[:buses] *= v.conj()
        drawn[:buses] += (self.loads.at(np.abs(v)) if self._has_zip else self.loads.power).conj()
        mismatch = np.empty((len(state) + size, *state.shape[1:]))
        real, imag, held = mismatch[:size], mismatch[size : 2 * size], mismatch[2 * size :]
        np.negative(drawn.real, out=real)
        np.negative(drawn.imag, out=imag)
        real[:buses] += grid.by_bus @ p
        imag[:buses] -= grid.by_bus @ q
        real[self._dead] = imag[self._dead] = 0.0

        at_held = state[rules.held_bus]
        sag = rules.v_set**2 - at_held.real**2 - at_held.imag**2
        held[: len(sag)] = np.where(self.holds, sag, self._limit - self.totals(state)[1])
        held[len(sag) :] = -np.angle(state[rules.angle_bus] * np.exp(-1j * rules.angle))
        return mismatch if self.remainder is None else mismatch - self.remainder

    @cached_property
    def _dead(self) -> tuple[Ints, ...]:
        return np.nonzero(~self.live)

    def moved(
        self, state: Complexes, step: NDArray[np.floating], turning: bool = True
    ) -> Complexes:
        """(6). A ``turning`` step holds changes of the angles and relative ones of the magnitudes.

        Any other step holds changes of f and e.
        """
        size, buses = self.grid.size, self.grid.buses if turning else 0
        angle, magnitude = step[:size], step[size : 2 * size]
        # The change is (1 + magnitude)·exp(j·angle) − 1, written to keep small steps exact.
        new, scale = np.empty_like(state), 1 + magnitude[:buses]
        new[:buses].real = magnitude[:buses] - 2 * scale * np.sin(angle[:buses] / 2) ** 2
        new[:buses].imag = scale * np.sin(angle[:buses])
        new[:buses] *= state[:buses]
        new[:buses] += state[:buses]
        new[buses:size] = state[buses:size] + magnitude[buses:] + 1j * angle[buses:]
        new[size:] = state[size:] + step[2 * size :]
        return new

    # What follows takes one state at a time.

    def trial(self, state: Complexes) -> Trial:
        """The state with those powers that fit its voltages best, of all that are free."""
        state, mismatch = state.copy(), self.mismatch(state)
        balances = mismatch[: 2 * self.grid.size]
        state[self.grid.size :] -= self._best_fit @ np.nan_to_num(balances)
        mismatch = self.mismatch(state)
        norm = float(np.nan_to_num(np.linalg.norm(mismatch), nan=np.inf, posinf=np.inf))
        return Trial(state, mismatch, norm, bool((np.abs(mismatch) <= self.allowed).all()))

    @cached_property
    def _best_fit(self) -> sparse.csr_array:
        """How each free power would have to fall to leave the least squares of the mismatches."""
        rules = self.rules
        row, column, value = self._supply(rules.active.parts, rules.reactive.parts)
        is_free = np.append(self.holds, np.ones(len(rules.angle_bus), dtype=bool))
        row = np.where(value.imag == 0, row, row + self.grid.size)
        value = (value.real + value.imag) * is_free[column]
        fit = sparse.csr_array((value, (column, row)), (len(is_free), 2 * self.grid.size))
        power = np.repeat(np.arange(len(is_free)), np.diff(fit.indptr))
        fit.data /= np.maximum(np.bincount(power, fit.data**2)[power], np.finfo(float).tiny)
        return fit

    def _supply(self, p_parts: Floats, q_parts: Floats) -> Entries:
        """The P − jQ that each bus gets for a unit rise of each power of the state."""
        rules = self.rules
        by_p, by_q = np.flatnonzero(p_parts), np.flatnonzero(q_parts)
        ends = by_p[rules.gain[by_p] != 0]
        balance = len(rules.held_bus) + rules.balance
        return Entries(
            rules.bus[np.concatenate([by_q, by_p, rules.partner[ends]])],
            np.concatenate([rules.group[by_q], balance[by_p], balance[ends]]),
            np.concatenate([-1j * q_parts[by_q], p_parts[by_p], (p_parts * rules.gain)[ends]]),
        )

    @cached_property
    def _in_currents(self) -> Mask:
        """The buses at which the ECI iteration balances currents: all but PV and slack buses."""
        rules, found = self.rules, np.ones(self.grid.buses, dtype=bool)
        found[rules.bus[self._holding_units]] = False
        found[rules.angle_bus] = False
        return found

    def as_currents(self, trial: Trial) -> Floats:
        """The mismatches, with ΔI of (5) and (7) at the PQ buses."""
        mismatch, rows = trial.mismatch.copy(), np.flatnonzero(self._in_currents)
        current = (mismatch[rows] + 1j * mismatch[rows + self.grid.size]) / trial.state[rows].conj()
        mismatch[rows], mismatch[rows + self.grid.size] = current.real, current.imag
        return mismatch

    def jacobian(self, state: Complexes, eci: bool = False) -> Entries:
        """The derivatives of what is drawn less what is given, by a turning step.

        For ``eci`` they are by (f, e), and the PQ buses have the constant rows (4).
        """
        grid, rules, (p, q) = self.grid, self.rules, self.totals(state)
        size, buses, v = grid.size, np.arange(grid.buses), state[: grid.buses]
        is_power = ~self._in_currents if eci else np.ones(len(v), dtype=bool)
        scale, direction = np.ones((2, size), dtype=complex)
        scale[buses[is_power]] = v[is_power].conj()
        if not eci:
            direction[buses] = v
        row, column, value = grid.entries
        network = scale[row] * value * direction[column]
        own = is_power * direction[buses].conj() * self._currents(state)[buses]
        # A step changes |V|² by the real part of `swell` times its magnitude + j·angle.
        swell = 2 * v.conj() * direction[buses]
        load = is_power * (self.loads.current / (2 * np.abs(v)) + self.loads.impedance).conj()
        at, power, given = self._supply(rules.active.split(p)[1], rules.reactive.split(q)[1])
        rows, columns, values = map(
            np.concatenate,
            zip(
                (row, column, 1j * network),
                (row, size + column, network),
                (buses, buses, -1j * own - load * swell.imag),
                (buses, size + buses, own + load * swell.real),
                (at, 2 * size + power, -given * scale[at] / v[at].conj()),
                strict=True,
            ),
        )
        values = np.where(self.live[rows], values, 0)
        dead, groups = np.flatnonzero(~np.tile(self.live, 2)), 2 * size + np.arange(len(q))
        held, balances = rules.held_bus, 2 * size + len(q) + np.arange(len(p))
        turn = direction[rules.angle_bus] / v[rules.angle_bus]
        parts = (
            (rows, columns, values.real),
            (size + rows, columns, values.imag),
            (dead, dead, np.ones(len(dead))),
            (groups, held, -swell[held].imag * self.holds),
            (groups, size + held, swell[held].real * self.holds),
            (groups, groups, 1.0 * ~self.holds),
            (balances, rules.angle_bus, turn.real),
            (balances, size + rules.angle_bus, turn.imag),
        )
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def factorise(self, state: Complexes, eci: bool = False) -> Factors | None:
        """None if the Jacobian is singular."""
        row, column, value = self.jacobian(state, eci)
        if not np.isfinite(value).all():
            return None
        size, kept = len(self._row_order), value != 0
        known = self.grid.orderings.get(size)
        columns = np.arange(size) if known is None else known
        rows = columns[self._row_order]
        matrix = sparse.csc_array(
            (value[kept], (rows[row[kept]], columns[column[kept]])), (size, size)
        )
        ordering = "MMD_AT_PLUS_A" if known is None else "NATURAL"
        try:
            lu = splu(matrix, ordering, _LEAST_PIVOT, relax=1, panel_size=1)
        except RuntimeError:  # SuperLU's word for a singular matrix
            return None
        self.grid.orderings.setdefault(size, lu.perm_c.astype(np.int64))
        return Factors(lu, rows, columns)

    @cached_property
    def _row_order(self) -> Ints:
        """A held quantity's equation swaps places with its bus's, which fills the diagonal."""
        rules, size = self.rules, self.grid.size
        own = np.append(size + rules.held_bus, rules.angle_bus)
        swapped = np.flatnonzero(np.append(self.holds, np.ones(len(rules.angle_bus))))
        order = np.arange(2 * size + len(own))
        order[own[swapped]], order[2 * size + swapped] = 2 * size + swapped, own[swapped]
        return order
