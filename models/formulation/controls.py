"""The optional controls of Section IV: taps, phase shifters, shunts, reactances and shedding."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from typing import Any, Literal, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.network import Ints
from eciopf.cases.network.loads import demand
from eciopf.cases.network.taps import tap_positions
from eciopf.cases.network.topology import Mask, Topology

# A number or "all". A Mapping is invariant in its keys, so a union would refuse dict[int, ...].
Key: TypeAlias = Any
Range: TypeAlias = tuple[float, float]
Setting: TypeAlias = Sequence[float] | Set[float] | Literal["file"]
MOST_POSITIONS = 100_000
# A range that falls short of a whole number of steps by this share of one still has its last step.
_SLACK = 1e-3
_Entry = TypeVar("_Entry")


class Kind(NamedTuple):
    """A kind of control: its field of ``Controls``, what it goes by, and the unit of a setting."""

    field: str
    element: str
    unit: str

    def factor(self, base_mva: float) -> float:
        """A setting in ``unit`` is the value of the model's variable times this."""
        return {"°": 180 / math.pi, "MVAr": base_mva}.get(self.unit, 1.0)


# The controls that have a range, by the name of their variable in the model.
KINDS = {
    "tap": Kind("taps", "branch", ""),
    "shift": Kind("shifts", "branch", "°"),
    "shunt": Kind("shunts", "bus", "MVAr"),
    "reactance": Kind("reactances", "branch", "p.u."),
}


class Steps(tuple[float, float]):
    """The range of a control that can take only the given ``positions``.

    It is the pair of its lowest and its highest position, because the model declares the control
    as a continuous variable between the two.
    """

    positions: tuple[float, ...]

    def __new__(cls, positions: Iterable[float]) -> Self:
        ordered = tuple(sorted(set(positions)))
        steps = super().__new__(cls, (ordered[0], ordered[-1]))
        steps.positions = ordered
        return steps

    def __repr__(self) -> str:
        return f"Steps({self.positions})"


@dataclass(frozen=True)
class Controls:
    """Settings that the OPF may choose.

    A setting is ``(lower, upper)`` for a continuous control. For one that moves in steps it is
    ``(lower, upper, step)``, counted from ``lower``, or the set of its positions. The setting
    ``"file"`` takes the range and the steps of a tap, a shifter or a switched shunt from the case.

    The key ``"all"`` stands for every element where the file has a tap, a shift, a shunt, a load or
    a reactance, and with ``"file"`` for every one that has a range. Other keys override it.

    Attributes:
        taps: Ratios, by branch row from 1.
        shifts: Phase shifts in degrees, by branch row.
        shunts: MVAr at 1 p.u. in place of the file's Bs, by bus number; positive for a capacitor
            bank and negative for a reactor.
        shedding: The price in $/MWh at which load may be shed at constant power factor, by bus.
        reactances: Series reactances in p.u. in place of the file's X, by branch row.
    """

    taps: Mapping[Key, Setting] = field(default_factory=dict)
    shifts: Mapping[Key, Setting] = field(default_factory=dict)
    shunts: Mapping[Key, Setting] = field(default_factory=dict)
    shedding: Mapping[Key, float] = field(default_factory=dict)
    reactances: Mapping[Key, Setting] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        # The pickles of the first release have no reactances.
        vars(self).update(vars(Controls()) | state)


def controls_as_data(controls: Controls) -> dict[str, dict[str, object]]:
    """Plain data for JSON, which for controls without reactances is as the first release's."""

    def plain(setting: Setting | float) -> object:
        if isinstance(setting, Steps):
            setting = set(setting.positions)
        if isinstance(setting, Set):
            return {"positions": sorted(map(float, setting))}
        return setting if isinstance(setting, str) else np.asarray(setting, float).tolist()

    return {
        name: {str(key): plain(setting) for key, setting in table.items()}
        for name, table in vars(controls).items()
        if table or name != "reactances"
    }


def resolve_controls(controls: Controls, network: Network, topo: Topology) -> Controls:
    """The same controls, checked, with ``"all"`` spelled out and each setting as a pair of bounds.

    The pair of a control that moves in steps is a ``Steps``. Raises ``CaseError``.
    """
    if not isinstance(controls, Controls):
        raise CaseError(f"controls must be a Controls(taps=…, shifts=…, …), not {controls!r}")
    bus, branch = network.bus, network.branch
    rows = np.arange(1, len(branch) + 1)

    def expand(
        name: str, given: Mapping[Key, _Entry], in_file: Mask, element: str
    ) -> dict[int, _Entry]:
        if not hasattr(given, "keys"):
            raise CaseError(f"{name} must be a dictionary, such as {{'all': {given!r}}}")
        given = dict(given)
        if not given:
            return {}
        numbers, on = (bus.id, topo.bus_on) if element == "bus" else (rows, topo.branch_on)
        spelled = {}
        if "all" in given:
            spelled = dict.fromkeys(numbers[on & in_file].tolist(), given.pop("all"))
            if not spelled:
                raise CaseError(f"{name}: 'all' matches no {element} of {network.name}")
        _check_keys(name, given, numbers[on], element)
        return spelled | {int(key): setting for key, setting in given.items()}

    def ranges(control: str, in_file: Mask, above: float = -math.inf) -> dict[int, Range]:
        name, element, _ = KINDS[control]
        given, own = getattr(controls, name), _ranges_in_file(network, control)
        if hasattr(given, "keys") and _is_file(given.get("all")):
            if not own:
                raise CaseError(
                    f"{name}: {network.name} gives no ranges; give MIN and MAX yourself"
                )
            in_file = np.isin(bus.id if element == "bus" else rows, list(own))
        checked = {}
        for number, setting in expand(name, given, in_file, element).items():
            what = f"{control} {'at' if element == 'bus' else 'of'} {element} {number}"
            if _is_file(setting) and number not in own:
                raise CaseError(f"{network.name} gives no range for the {what}")
            setting = own[number] if _is_file(setting) else setting
            checked[number] = _checked_range(what, setting, above)
        return checked

    shedding = expand("shedding", controls.shedding, demand(bus, "pd") > 0, "bus")
    for number, price in shedding.items():
        if not (isinstance(price, Real) and 0 <= float(price) < math.inf):
            raise CaseError(f"shedding: the price at bus {number} must be 0 or more, not {price!r}")
    for number in set(shedding) & set(bus.id[demand(bus, "pd") <= 0].tolist()):
        raise CaseError(f"shedding: bus {number} has no load to shed (its Pd is not above 0)")
    reactances = ranges("reactance", branch.x != 0)
    for k, (lower, upper) in reactances.items():
        if branch.r[k - 1] == 0 and lower <= 0 <= upper:
            raise CaseError(
                f"the reactance of branch {k} must not reach 0, since the branch has no resistance"
            )
    return Controls(
        ranges("tap", branch.tap != 0, above=0.0),
        ranges("shift", branch.shift != 0),
        ranges("shunt", bus.bs != 0),
        {number: float(price) for number, price in shedding.items()},
        reactances,
    )


def _is_file(setting: object) -> bool:
    return isinstance(setting, str) and setting == "file"


def _ranges_in_file(network: Network, control: str) -> dict[int, Setting]:
    """The settings that the case itself gives for one kind of control, by row or bus number."""
    table, column = (network.bus, "bs") if control == "shunt" else (network.branch, control)
    given = table.optional_columns()
    if f"{column}_min" not in given:
        return {}
    lower, upper, step = (table.optional(f"{column}_{part}") for part in ("min", "max", "step"))
    levels = given.get(f"{column}_levels", np.empty((len(table), 0)))
    settings: dict[int, Setting] = {}
    for row in np.flatnonzero(np.isfinite(lower) & np.isfinite(upper)).tolist():
        number = int(network.bus.id[row]) if control == "shunt" else row + 1
        uneven = set(levels[row][np.isfinite(levels[row])].tolist())
        if control == "tap" and network.branch.optional("tap_to_side")[row] and step[row] > 0:
            uneven = set(np.asarray(tap_positions(network, row)).tolist())
        bounds = lower[row], upper[row]
        settings[number] = uneven or ((*bounds, step[row]) if step[row] > 0 else bounds)
    return settings


def _check_keys(name: str, given: Collection[object], in_service: Ints, element: str) -> None:
    known = set(in_service.tolist())
    for key in given:
        if key not in known:
            raise CaseError(f"{name}: {element} {key!r} does not exist or is out of service")


def _checked_range(what: str, setting: Setting, above: float) -> Range:
    if isinstance(setting, Steps):
        return setting
    try:
        numbers = [] if isinstance(setting, str) else list(map(float, setting))
    except (TypeError, ValueError):
        numbers = []
    if isinstance(setting, Set) and numbers:
        _check_bounds(what, np.min(numbers), np.max(numbers), above)
        return Steps(numbers)
    if len(numbers) not in (2, 3):
        raise CaseError(
            f"the {what} needs a lower and an upper bound, with or without a step, "
            f"or a set of positions, not {setting!r}"
        )
    lower, upper, *step = numbers
    _check_bounds(what, lower, upper, above)
    if not step:
        return lower, upper
    _check_step(what, upper - lower, step[0])
    return _even_steps(lower, upper, step[0])


def _check_bounds(what: str, lower: float, upper: float, above: float) -> None:
    if not above < lower <= upper < math.inf:
        positive = " and positive" if above == 0 else ""
        raise CaseError(
            f"the bounds {lower:g}, {upper:g} of the {what} must be in order, finite{positive}"
        )


def _check_step(what: str, width: float, step: float) -> None:
    if not 0 < step < math.inf:
        problem = "must be above 0 and finite; leave it out for a continuous control"
    elif 0 < width / step < 1 - _SLACK:
        problem = "is larger than its range; give the size of a step, not the number of steps"
    elif width / step >= MOST_POSITIONS:
        problem = (
            f"gives more than {MOST_POSITIONS} positions; leave it out for a continuous control"
        )
    else:
        return
    raise CaseError(f"the step {step:g} of the {what} {problem}")


@lru_cache(maxsize=16)  # the many elements of "all" share one list of positions
def _even_steps(lower: float, upper: float, step: float) -> Steps:
    count = math.floor((upper - lower) / step + _SLACK) + 1
    # Rounding takes off the binary noise of the sum: 0.9 + 3 · 0.0125 is reported as 0.9375.
    return Steps(min(round(lower + k * step, 12) + 0.0, upper) for k in range(count))
