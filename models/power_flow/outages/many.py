"""The power flows of many outages, on one factorisation.

A lost branch changes four rows of the Jacobian, and a plant that reaches or leaves a limit changes
one. Woodbury's identity takes those rows into the factors of the intact network, and Broyden's
updates make up for the rest. The outages are the columns of one array.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.admittance import Complexes
from eciopf.cases.network.topology import Mask
from eciopf.models.power_flow.equations import Equations, Factors
from eciopf.models.power_flow.outages.triangular import LevelSolver, Singles

_MOST_STEPS, _MOST_ROUNDS = 30, 12
_LONGEST_STEP = 1.0  # radians, or a share of the voltage
# A regime is wrong for certain once it is passed by this many times the latest step.
_CLEAR_EXCESS = 3.0
# Finished columns are dropped when no more than this share of them goes on.
_WORTH_DROPPING = 0.6
# An outage that changes more rows than this is cheaper to factorise on its own.
_HIGHEST_RANK = 600
_MOST_INVERSE_ENTRIES = 30_000_000


class Changes(NamedTuple):
    """Entries to add to the Jacobian of each ``outage``, which is a column of the states."""

    outage: Ints
    row: Ints
    column: Ints
    value: Floats

    def of(self, kept: Ints, count: int) -> Changes:
        """The changes of some of ``count`` outages, which are numbered anew."""
        number = np.full(count, -1)
        number[kept] = np.arange(len(kept))
        chosen = number[self.outage] >= 0
        outage = number[self.outage[chosen]]
        return Changes(outage, self.row[chosen], self.column[chosen], self.value[chosen])


class _InverseColumns:
    """The columns of the intact Jacobian's inverse that have been asked for."""

    def __init__(self, solver: LevelSolver, size: int) -> None:
        self.solver, self.place, self.columns = (
            solver,
            np.full(size, -1),
            np.zeros((size, 0), np.float32),
        )

    def add(self, rows: Ints) -> None:
        if len(new := np.unique(rows[self.place[rows] < 0])):
            picked = np.zeros((len(self.place), len(new)), np.float32)
            picked[new, np.arange(len(new))] = 1.0
            self.place[new] = self.columns.shape[1] + np.arange(len(new))
            solved = self.solver.solve(picked)
            self.columns = np.hstack([self.columns, solved]) if self.columns.size else solved


class _Woodbury:
    """Solves with each outage's changed Jacobian. The changed rows of an outage fill its slots."""

    def __init__(self, inverse: _InverseColumns, changes: Changes, count: int) -> None:
        inverse.add(changes.row)
        size = len(inverse.place)
        keys, key = np.unique(changes.outage * size + changes.row, return_inverse=True)
        outage, row = np.divmod(keys, size)
        slot = np.arange(len(keys)) - np.searchsorted(outage, outage)
        self._inverse, self._rank = inverse, int(slot.max(initial=-1)) + 1
        self._changes = changes._replace(row=slot[key])
        self._places = np.zeros((count, self._rank), dtype=np.int64)
        self._is_used = np.zeros((count, self._rank), dtype=bool)
        self._places[outage, slot], self._is_used[outage, slot] = inverse.place[row], True

        terms = inverse.columns[changes.column[:, None], self._places[changes.outage]]
        into = changes.outage * self._rank + slot[key], np.arange(len(key))
        adding = sparse.coo_array((changes.value, into), (count * self._rank, len(key)))
        inner = (adding @ terms).reshape(count, self._rank, self._rank) * self._is_used[:, None]
        self._inner = _inverses(inner + np.eye(self._rank))

    def keep(self, kept: Ints) -> None:
        self._changes = self._changes.of(kept, len(self._places))
        self._places, self._is_used = self._places[kept], self._is_used[kept]
        self._inner = self._inner[kept]

    def solve(self, sides: Floats) -> Singles:
        x, (outage, slot, column, value) = self._inverse.solver.solve(sides), self._changes
        used, columns = self._is_used, self._inverse.columns
        changed = np.bincount(outage * self._rank + slot, value * x[column, outage], used.size)
        amounts = (self._inner @ changed.reshape(*used.shape, 1))[used, 0]
        weights = np.zeros((columns.shape[1], len(used)), np.float32)
        weights[self._places[used], np.nonzero(used)[0]] = amounts
        x -= columns @ weights
        return x


def _inverses(matrices: Floats) -> Floats:
    """NaN for a matrix that is singular."""
    try:
        return np.asarray(np.linalg.inv(matrices), dtype=float)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([_inverses(matrix[None]) for matrix in matrices])


class _Broyden:
    """Broyden's method in the form that stores only the steps (Kelley 1995, section 7.3)."""

    def __init__(self) -> None:
        self._steps: list[Singles] = []
        self._norms: list[Singles] = []

    def keep(self, kept: Ints) -> None:
        self._steps = [step.take(kept, axis=1) for step in self._steps]
        self._norms = [norm[kept] for norm in self._norms]

    def step(self, plain: Singles) -> Singles:
        """The next step, from the one that the first Jacobian gives."""
        steps, step = self._steps, plain
        for earlier, norm, later in zip(steps, self._norms, steps[1:], strict=False):
            step += later * (_dot(earlier, step) / norm)
        if steps:
            step /= 1 - _dot(steps[-1], step) / self._norms[-1]
        steps.append(step)
        self._norms.append(_dot(step, step))
        return step


def _dot(left: Singles, right: Singles) -> Singles:
    return np.einsum("ik,ik->k", left, right)


class ManyFlows:
    """``intact`` are the equations before any outage, with their ``factors`` at ``state``."""

    def __init__(self, intact: Equations, state: Complexes, factors: Factors) -> None:
        self._intact, self._state, self._solver = intact, state, LevelSolver(factors)

    def solve(self, equations: Equations, states: Complexes) -> Mask:
        """Move the states to their solutions, in their right regimes. Says which were found."""
        count, regimes = states.shape[1], equations.regime.copy()
        inverse = _InverseColumns(self._solver, len(self._intact.allowed))
        solved, pending = np.zeros(count, dtype=bool), np.arange(count)
        for _ in range(_MOST_ROUNDS):
            changes = self._changes(equations)
            if len(kept := self._affordable(changes, len(pending), inverse)) < len(pending):
                equations, changes = equations.columns(kept), changes.of(kept, len(pending))
                pending = pending[kept]
            if not len(pending):
                break
            jacobians = _Woodbury(inverse, changes, len(pending))
            switched = self._iterate(equations, jacobians, pending, states, regimes, solved)
            if not len(again := np.flatnonzero(switched[pending])):
                break
            pending = pending[again]
            equations = equations.columns(again).with_regime(regimes[:, pending])
        return solved

    def _iterate(
        self,
        equations: Equations,
        jacobians: _Woodbury,
        columns: Ints,
        states: Complexes,
        regimes: Ints,
        solved: Mask,
    ) -> Mask:
        """Step until each column is solved, fails, or needs other regimes. Returns the last."""
        x, broyden, switched = states.take(columns, axis=1), _Broyden(), np.zeros_like(solved)
        going, longest = np.ones(len(columns), dtype=bool), np.full(len(columns), np.inf)
        allowed, size = self._intact.allowed[:, None], self._intact.grid.size
        for _ in range(_MOST_STEPS):
            mismatch = equations.mismatch(x)
            converged = (np.abs(mismatch) <= allowed).all(axis=0)
            wanted, excess = equations.next_regime(x)
            is_clear = converged | (excess.max(axis=0, initial=0.0) > _CLEAR_EXCESS * longest)
            switches = is_clear & (wanted != equations.regime).any(axis=0)
            ends = going & (converged | switches)
            done = columns[ends]
            states[:, done], regimes[:, done] = x[:, ends], wanted[:, ends]
            solved[done], switched[done] = ~switches[ends], switches[ends]
            going &= ~ends
            if not going.any():
                break
            if going.mean() <= _WORTH_DROPPING:
                kept = np.flatnonzero(going)
                equations, columns, going = equations.columns(kept), columns[kept], going[kept]
                x, mismatch = x.take(kept, axis=1), mismatch.take(kept, axis=1)
                jacobians.keep(kept)
                broyden.keep(kept)
            step = broyden.step(jacobians.solve(mismatch))
            sizes = np.abs(step)
            longest = sizes.max(axis=0)
            if not (longest < _LONGEST_STEP).all():
                turns = sizes[: equations.grid.buses], sizes[size : size + equations.grid.buses]
                going &= np.maximum(*turns).max(axis=0) < _LONGEST_STEP
            x = equations.moved(x, step)
        return switched

    def _changes(self, equations: Equations) -> Changes:
        """How each outage's Jacobian differs from the intact one, at the state before."""
        intact, state, count = self._intact, self._state, equations.regime.shape[1]
        size, buses = intact.grid.size, intact.grid.buses
        row, column, value = equations.lost
        (row, outage), column = np.divmod(row, count), column // count
        term = -state[row].conj() * value * state[column]
        columns = np.concatenate([column, size + column, row, size + row])
        values = np.concatenate([1j * term, term, -1j * term, term])
        outage, row = np.tile(outage, 4), np.tile(row, 4)

        group, switched = np.nonzero(equations.holds != intact.holds[:, None])
        held, sign = intact.rules.held_bus[group], np.where(intact.holds[group], 1.0, -1.0)
        parts = (
            (outage, row, columns, values.real),
            (outage, size + row, columns, values.imag),
            (switched, 2 * size + group, 2 * size + group, sign),
            (switched, 2 * size + group, size + held, -2 * sign * np.abs(state[:buses][held]) ** 2),
        )
        return Changes._make(map(np.concatenate, zip(*parts, strict=True)))

    def _affordable(self, changes: Changes, count: int, inverse: _InverseColumns) -> Ints:
        """The outages whose changes are few enough, and fit into memory together."""
        size = len(inverse.place)
        outage, row = np.divmod(np.unique(changes.outage * size + changes.row), size)
        is_few = np.bincount(outage, minlength=count) <= _HIGHEST_RANK
        new = is_few[outage] & (inverse.place[row] < 0)
        first_use = outage[new][np.unique(row[new], return_index=True)[1]]
        needed = inverse.columns.shape[1] + np.cumsum(np.bincount(first_use, minlength=count))
        return np.flatnonzero(is_few & (needed * size <= _MOST_INVERSE_ENTRIES))
