"""Ramp limits: how users give them, and their constraints."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np

from eciopf.cases import CaseError, Network
from eciopf.cases.network import Floats
from eciopf.cases.network.labels import element_name
from eciopf.cases.network.limits import ramp_rates
from eciopf.cases.network.topology import Mask
from eciopf.models.diagnosis.findings import some
from eciopf.models.formulation.components import constraints
from eciopf.models.results.wording import set_words
from eciopf.models.studies.changes import Elements
from eciopf.models.studies.schedule.horizon import ScheduleModel
from eciopf.models.studies.schedule.periods import Period
from eciopf.models.studies.schedule.switching import SwitchableUnit

# A share of Pmax per hour, a rate such as "30 MW", or "case"; or one by generator, and "all".
Ramp: TypeAlias = float | str | Mapping[int | str, float | str]

IN_MW = re.compile(r"(\d{1,12}\.?\d*|\.\d+) ?MW(?:/(h|min))?", re.I)


def read_ramps(
    network: Network,
    periods: Sequence[Period],
    ramp: Ramp | None,
    switchable: Sequence[SwitchableUnit],
) -> tuple[dict[int, float], list[str]]:
    """The MW per hour of each generator (from 1) that has a limit, and warnings.

    A generator's own entry in ``ramp`` comes before the commitment table, and that before "all".
    """
    given = {} if ramp is None else dict(ramp) if isinstance(ramp, Mapping) else {"all": ramp}
    sizes = np.max([network.gen.pmax, *(period.case.gen.pmax for period in periods)], axis=0)
    own = ramp_rates(network)

    def in_mw(setting: object) -> Floats:
        if setting == "case":
            return own
        if match := isinstance(setting, str) and IN_MW.fullmatch(setting.strip()):
            return np.full(
                len(own), float(match[1]) * (60 if str(match[2]).lower() == "min" else 1)
            )
        if isinstance(setting, bool) or not isinstance(setting, Real) or not float(setting) >= 0:
            raise CaseError(
                "ramp must be a share of Pmax per hour of 0 or more, such as 0.15, or a rate such "
                f"as '30 MW', or 'case', not {setting!r}"
            )
        # A share of Pmax says nothing of a dispatchable load, whose Pmax is 0.
        has_size = (sizes > 0) & (sizes < math.inf)
        return np.where(has_size, float(setting) * np.where(has_size, sizes, 1), math.inf)

    rates = in_mw(given["all"]).copy() if "all" in given else np.full(len(own), math.nan)
    for unit in switchable:
        if unit.ramp_mw_per_hour is not None:
            rates[unit.gen - 1] = unit.ramp_mw_per_hour
    elements = Elements(network)
    for key, setting in given.items():
        if key != "all":
            row = _row_of(key, network, elements)
            rates[row] = in_mw(setting)[row]
    warnings = _unused_rates(periods, np.where(np.isnan(rates), own, math.inf), sizes)
    if "case" in given.values() and not np.isfinite(own).any():
        warnings.append(f"ramp: {network.name} has no ramp rates of its own, so they limit nothing")
    shares = [float(share) for share in given.values() if isinstance(share, Real)]
    least = min(shares, default=math.inf)
    if 1 < least < math.inf and least * min(period.hours for period in periods) > 1:
        warnings.append(
            f"a ramp of {least:.0%} of Pmax per hour lets a unit cross its range in one period; "
            f"{least:g}% is written {least / 100:g}"
        )
    rows = np.flatnonzero(np.isfinite(rates)).tolist()
    return {row + 1: float(rates[row]) for row in rows}, warnings


def _row_of(key: object, network: Network, elements: Elements) -> int:
    rows = len(network.gen)
    if isinstance(key, Integral) and 1 <= int(key) <= rows:
        return int(key) - 1
    if not isinstance(key, str):
        raise CaseError(f"ramp: the generators are the rows 1 to {rows}, not {key!r}")
    try:
        return elements.find(key, "gen").row
    except CaseError as error:
        raise CaseError(f"ramp: {error}") from None


def _unused_rates(periods: Sequence[Period], rates: Floats, sizes: Floats) -> list[str]:
    """A warning for those of the case's rates that could bind if they were used."""
    if len(periods) < 2:
        return []
    shortest = min(move_hours(*pair) for pair in pairwise(periods))
    lowest = np.min([period.case.gen.pmin for period in periods], axis=0)
    in_use = np.any([period.available for period in periods], axis=0)
    rows = (1 + np.flatnonzero(in_use & (rates * shortest < sizes - lowest))).tolist()
    if not rows:
        return []
    return [
        f"the case's own ramp rates are not applied to generator{'s' * (len(rows) > 1)} "
        f"{some(rows, 5)}: --ramp case applies them, and --ramp inf says that there is no limit"
    ]


def move_hours(before: Period, after: Period) -> float:
    """A period's output is its mean, so a move takes the time between two periods' middles."""
    return (before.hours + after.hours) / 2


def switching_output(period: Period, k: int, move_mw: float) -> float:
    """The most that generator ``k`` gives just after a start or just before a stop, in MW."""
    return max(float(period.case.gen.pmin[k - 1]), move_mw)


def declare_ramps(model: ScheduleModel, running: Mask, undecided: Sequence[int] = ()) -> None:
    """``ramp``, for a known status by period and generator row, but not for the ``undecided``."""
    horizon = model.horizon
    network, periods, base = horizon.network, horizon.periods, horizon.network.base_mva
    initially_off = {unit.gen for unit in horizon.switchable if (unit.initial_hours or 0) < 0}
    limits, texts = {}, {}
    for k, rate in (horizon.ramps or {}).items():
        if k in undecided:
            continue
        name, is_on = element_name(network, "gen", k - 1), running[:, k - 1].tolist()
        first = periods[0]
        if k in initially_off and is_on[0]:
            most = switching_output(first, k, rate * first.hours)
            limits[first.name, k] = model.period[first.name].pg[k] <= most / base
            texts[first.name, k] = f"the ramp of {name} into period {first.name}"
        for t, (before, period) in enumerate(pairwise(periods), 1):
            if not (is_on[t - 1] or is_on[t]):
                continue
            old, new = model.period[before.name].pg[k], model.period[period.name].pg[k]
            most = rate * move_hours(before, period)
            if not is_on[t - 1]:
                limit = new <= switching_output(period, k, most) / base
            elif not is_on[t]:
                limit = old <= switching_output(before, k, most) / base
            else:
                limit = (-most / base, new - old, most / base) if most else new - old == 0
            limits[period.name, k] = limit
            texts[period.name, k] = f"the ramp of {name} into period {period.name}"
    model.ramp = constraints(limits)
    set_words(model.ramp, texts, "MW", base)
