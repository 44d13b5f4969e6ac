"""The ranges of a net's tap changers and shunts, and the voltages that its controllers hold."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus

from eciopf.cases.formats.pandapower.conversion import Conversion, Element
from eciopf.cases.formats.pandapower.json_files import SavedObject
from eciopf.cases.formats.pandapower.keys import CONTROLS_NOTE
from eciopf.cases.formats.pandapower.working_copy import marked, named, numbers, texts
from eciopf.cases.network import Branches, Floats
from eciopf.cases.network.topology import Mask

# Each kind of branch row that can have a tap changer, and the winding that it stands for.
_WINDINGS = {"trafo": "", "trafo3w_hv": "hv", "trafo3w_mv": "mv", "trafo3w_lv": "lv"}
_TAP_CONTROLLERS = ("DiscreteTapControl", "ContinuousTapControl")
_SHUNT_CONTROLLER = "DiscreteShuntController"
_MOST_SHUNT_LEVELS = 200


class Regulation:
    """``fields`` are the optional columns, and ``warnings`` say which controllers are not run."""

    def __init__(self, conversion: Conversion) -> None:
        self._conversion, self._net = conversion, conversion.net
        rows = len(conversion.branch), len(conversion.bus_rows)
        self._branch: defaultdict[str, Floats] = defaultdict(lambda: np.full(rows[0], np.nan))
        self._bus: defaultdict[str, Floats] = defaultdict(lambda: np.full(rows[1], np.nan))
        self._changers: dict[tuple[str, int], int] = {}  # the branch row, by table and index
        # By branch row: the changer's tap_pos, and what a step adds to SHIFT or to TAP or 1/TAP.
        self._steps: dict[int, tuple[float, float]] = {}
        self._controlled_shunts: list[int] = []
        grids = self._net.ext_grid
        self._slack_buses = set(grids.bus[marked(grids, "in_service")])
        for kind, winding in _WINDINGS.items():
            self._add_tap_ranges(kind, winding)
        self.warnings = self._add_controllers()
        self._add_shunt_ranges()

    @property
    def fields(self) -> dict[str, Floats]:
        for column, default in (("tap_to_side", 0.0), ("tap_direction", -1.0)):
            if column in self._branch:
                self._branch[column] = np.nan_to_num(self._branch[column], nan=default)
        return {
            f"{table}_{column}": values
            for table, columns in (("branch", self._branch), ("bus", self._bus))
            for column, values in columns.items()
            if not np.isnan(values).all()
        }

    def moved_taps(self, solved: Branches) -> Iterator[tuple[Element, float]]:
        """Each transformer whose changer a solution has moved, with its new ``tap_pos``."""
        given = self._conversion.branch
        for row, (position, step) in self._steps.items():
            if np.isnan(self._branch["tap_min"][row]):
                change = solved.shift[row] - given[row, idx_brch.SHIFT]
            else:
                power = -1 if self._branch["tap_to_side"][row] == 1 else 1
                change = solved.tap[row] ** power - given[row, idx_brch.TAP] ** power
            if steps := round(change / step, 6):
                yield self._conversion.elements["branch"][row], position + steps

    def _add_tap_ranges(self, kind: str, winding: str) -> None:
        """Only a changer that moves the ratio alone, or the angle alone, in even steps has one."""
        rows, _ = self._conversion.rows_of("branch", kind)
        if not len(rows):
            return
        name = kind.partition("_")[0]
        table = self._net[name]
        side, changer = texts(table, "tap_side"), texts(table, "tap_changer_type")
        neutral = numbers(table, "tap_neutral")
        ends = np.array([numbers(table, "tap_min"), numbers(table, "tap_max")]) - neutral
        # pandapower leaves a changer that has no type at its neutral position.
        is_typed = (changer != "") | ("tap_phase_shifter" in table)
        is_typed &= ~ignored_star_taps(self._conversion.work[name])
        present = np.where(is_typed, np.nan_to_num(numbers(table, "tap_pos") - neutral), 0.0)
        step, angle = numbers(table, "tap_step_percent", 0.0), numbers(table, "tap_step_degree", 0)
        usable = (side == winding) if winding else np.isin(side, ("hv", "lv"))
        usable &= (ends[0] < ends[1]) & np.isfinite(ends).all(axis=0)
        usable &= ~marked(table, "tap_dependency_table")
        to_side = side != "hv"
        is_ideal = (changer == "Ideal") | marked(table, "tap_phase_shifter")
        ppc = self._conversion.branch[rows]

        degrees = np.where(to_side, -angle, angle)
        shifts = np.sort(ppc[:, idx_brch.SHIFT] + degrees * (ends - present), axis=0)
        shifting = usable & is_ideal & (angle != 0)
        for part, values in zip(("min", "max", "step"), (*shifts, np.abs(angle)), strict=True):
            self._branch[f"shift_{part}"][rows[shifting]] = values[shifting]

        step = step / 100 * np.cos(np.radians(angle))
        power = np.where(to_side, -1, 1)
        at_neutral = ppc[:, idx_brch.TAP] ** power / (1 + step * present)
        taps = np.sort((at_neutral * (1 + step * ends)) ** power, axis=0)
        moving = usable & ~is_ideal & (step != 0) & (angle % 180 == 0) & (taps[0] > 0)
        moving &= changer != "Tabular"
        steps = np.abs(at_neutral * step)
        for part, values in zip(("min", "max", "step"), (*taps, steps), strict=True):
            self._branch[f"tap_{part}"][rows[moving]] = values[moving]
        self._branch["tap_to_side"][rows[moving & to_side]] = 1.0
        changes = np.where(shifting, degrees, at_neutral * step)
        for k in np.flatnonzero(moving | shifting):
            self._steps[int(rows[k])] = neutral[k] + present[k], changes[k]
        for position in np.flatnonzero(moving & is_typed):
            self._changers[name, int(table.index[position])] = int(rows[position])

    def _add_controllers(self) -> list[str]:
        controllers = self._net.controller
        followed: list[int] = []
        others: list[int] = []
        for position in np.flatnonzero(marked(controllers, "in_service")):
            controller = controllers["object"].iloc[position]
            if not isinstance(controller, SavedObject):
                controller = SavedObject(
                    type(controller).__name__, getattr(controller, "__dict__", {})
                )
            try:
                is_read = self._add_controller(controller)
            except (KeyError, TypeError, ValueError):  # it names what the net does not have
                is_read = False
            (followed if is_read else others).append(controllers.index[position])
        if self._conversion.purpose == "opf":
            followed, others = [], sorted(followed + others)
        notes = (others, "is not run"), (followed, CONTROLS_NOTE)
        return [f"{named('controller', indices)} {text}" for indices, text in notes if indices]

    def _add_controller(self, controller: SavedObject) -> bool:
        if controller.kind in _TAP_CONTROLLERS:
            return self._add_tap_controller(controller)
        if controller.kind != _SHUNT_CONTROLLER:
            return False
        index, bus, set_point, tolerance = (
            _numbers(controller.attributes, name).item()
            for name in ("shunt_index", "controlled_bus", "vm_set_pu", "tol")
        )
        position = self._net.shunt.index.get_loc(index)
        row = self._conversion.work.shunt.bus.iloc[position]
        if marked(self._net.shunt, "step_dependency_table")[position]:
            return False
        if bus not in self._net.bus.index or not np.isnan(self._bus["bs_bus"][row]):
            return False
        if marked(self._net.shunt, "in_service")[position]:
            self._controlled_shunts.append(position)
            self._bus["bs_bus"][row] = bus
            self._bus["bs_vmin"][row] = set_point - tolerance
            self._bus["bs_vmax"][row] = set_point + tolerance
        return True

    def _add_tap_controller(self, controller: SavedObject) -> bool:
        """Files of pandapower 2 have other names for the attributes."""
        given = controller.attributes
        name, side = str(given.get("element", given.get("trafotable"))), given["side"]
        indices = _numbers(given, "element_index", "tid")
        if is_continuous := controller.kind == "ContinuousTapControl":
            lower = upper = _numbers(given, "vm_set_pu", "u_set")
        else:
            lower, upper = (
                _numbers(given, f"vm_{end}_pu", f"u_{end}") for end in ("lower", "upper")
            )
        rows = np.array([self._changers[name, int(index)] for index in indices], dtype=np.int64)
        buses = self._net[name].loc[indices, f"{side}_bus"].to_numpy(dtype=float)
        lower, upper = (np.broadcast_to(limit, rows.shape) for limit in (lower, upper))
        if not (lower <= upper).all() or not np.isnan(self._branch["tap_bus"][rows]).all():
            return False
        windings = [_WINDINGS[self._conversion.elements["branch"][row].kind] for row in rows]
        behind = [
            side == winding if winding in ("mv", "lv") else side != "hv" for winding in windings
        ]
        # As in pandapower, a changer does not work against an external grid.
        acts = np.array([bus not in self._slack_buses for bus in buses], dtype=bool)
        columns = {"bus": buses, "vmin": lower, "vmax": upper, "direction": np.where(behind, -1, 1)}
        for part, values in columns.items():
            self._branch[f"tap_{part}"][rows[acts]] = values[acts]
        if is_continuous:
            self._branch["tap_step"][rows] = np.nan
        return True

    def _add_shunt_ranges(self) -> None:
        """A bus's range is that of its controlled shunt, or else of all that have several steps."""
        conversion, shunts = self._conversion, self._conversion.work.shunt
        ppc, at = conversion.bus[conversion.bus_rows], shunts.bus.to_numpy()
        most = numbers(shunts, "max_step", 1.0)
        controlled = np.isin(np.arange(len(shunts)), self._controlled_shunts)
        switched = controlled | (most > 1) & ~np.isin(at, at[controlled])
        switched &= marked(shunts, "in_service") & ~marked(shunts, "step_dependency_table")
        per_step = -numbers(shunts, "q_mvar") * (ppc[at, idx_bus.BASE_KV] / shunts.vn_kv) ** 2
        banks = pd.DataFrame({"size": per_step, "most": most, "present": shunts.step * per_step})
        uneven = {}
        for row, bank in banks[switched].groupby(at[switched]):
            fixed = ppc[row, idx_bus.BS] - bank["present"].sum()
            reach = bank["size"] * bank["most"]
            lower, upper = fixed + reach.clip(upper=0).sum(), fixed + reach.clip(lower=0).sum()
            self._bus["bs_min"][row], self._bus["bs_max"][row] = lower, upper
            if (bank["size"].abs().nunique() == 1) and lower < upper:
                self._bus["bs_step"][row] = abs(bank["size"].iloc[0])
            elif (bank["most"] + 1).prod() <= _MOST_SHUNT_LEVELS:
                levels = np.array([fixed])
                for size, count in zip(bank["size"], bank["most"], strict=True):
                    levels = np.add.outer(levels, size * np.arange(count + 1))
                uneven[row] = np.unique(levels.round(12)).clip(lower, upper)
        if uneven:
            table = np.full((len(ppc), max(map(len, uneven.values()))), np.nan)
            for row, levels in uneven.items():
                table[row, : len(levels)] = levels
            self._bus["bs_levels"] = table


def ignored_star_taps(table: pd.DataFrame) -> Mask:
    """pandapower drops a tap at the star point if its step has no angle."""
    at_star = marked(table, "tap_at_star_point") & ~marked(table, "tap_dependency_table")
    return at_star & np.isnan(numbers(table, "tap_step_degree"))


def _numbers(attributes: Mapping[str, object], name: str, old_name: str = "") -> Floats:
    return np.array(attributes[name if name in attributes else old_name], dtype=float).ravel()
