"""A net's time series as a table of changes: SimBench's ``profiles``, and ``ConstControl``s."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.pandapower.conversion import UNLIMITED
from eciopf.cases.formats.pandapower.json_files import parse_net, parse_table
from eciopf.cases.network import Floats, Network
from eciopf.cases.network.lookup import ElementIndex
from eciopf.cases.network.origin import Origin

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# A day, "FIRST/LAST" of days, a range or "START:STOP" of steps from 0, or "all".
When: TypeAlias = str | datetime.date | range

_SIMBENCH_TIME = "%d.%m.%Y %H:%M"
_STEPS = re.compile(r"(\d{1,9}):(\d{1,9})")
# For each table of elements, the tables of SimBench's profiles that it draws on.
_SOURCES = {
    "load": ("load",),
    "storage": ("storage",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("renewables", "powerplants"),
}


class _Series(NamedTuple):
    """The "p_mw" or "q_mvar" of one element over time, before its ``scaling``.

    ``is_dispatch`` marks what a power plant or a store once did, as against what it could do.
    """

    table: str
    number: int
    variable: str
    values: Floats
    is_dispatch: bool


def net_with_profiles(path: Path) -> pandapowerNet:
    """The net of a JSON file, with the profiles that reading a case leaves out."""
    from eciopf.cases.formats.pandapower.saved_nets import restore_net

    saved = parse_net(path, str(path))
    net = restore_net(saved, Origin(str(path)))
    if isinstance(profiles := saved.get("profiles"), dict):
        net["profiles"] = {
            name: pd.DataFrame(parse_table(entry, f"{path}: the profiles of {name}").columns)
            for name, entry in profiles.items()
        }
    return net


def table_of_profiles(net: pandapowerNet, network: Network, when: When) -> pd.DataFrame:
    """A row for each chosen step. ``network`` is the net as it is read for an OPF."""
    try:
        series = [*_of_simbench(net), *_of_controllers(net)]
        times = _times(net)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        if isinstance(error, CaseError):
            raise
        raise CaseError(f"{network.name}: its profiles cannot be read: {error}") from None
    if not series:
        raise CaseError(
            f"{network.name} has no profiles: they are SimBench's net.profiles, or in Python the "
            "ConstControl controllers of a time series"
        )
    if len(lengths := {len(one.values) for one in series}) > 1:
        raise CaseError(
            f"{network.name}: its profiles have from {min(lengths)} to {max(lengths)} steps"
        )
    steps = _steps(when, times, lengths.pop())
    columns: dict[str, object] = {"period": steps}
    if times is not None:
        columns = {"period": _names(times[steps]), "hours": _step_hours(times)}
    index = ElementIndex(network)
    for one in series:
        scaling = net[one.table].get("scaling", pd.Series(dtype=float)).get(one.number, 1.0)
        values = one.values[steps] * scaling
        if not np.isfinite(values).all():
            raise CaseError(f"the profile of {one.table} {one.number} has a gap in these steps")
        columns |= _changes(one._replace(values=values), network, index)
    return pd.DataFrame(columns)


def _changes(series: _Series, network: Network, index: ElementIndex) -> dict[str, Floats]:
    """The columns for one series. An element that is out of service has none."""
    table, number, variable, values, is_dispatch = series
    name = f"{table} {number}"
    if not (found := index.matches(name, "load", "gen")):
        return {}
    generates, row = table in ("sgen", "gen"), found[0].row
    if found[0].table == "load":
        if variable == "q_mvar":
            return {f"qd:{name}": -values if generates else values}
        return {f"{'pmax' if generates else 'pd'}:{name}": values}
    pmin, pmax = network.gen.pmin[row], network.gen.pmax[row]
    if variable == "q_mvar" or network.gen.status[row] <= 0:
        return {}
    if np.isclose(pmin, pmax, rtol=0, atol=1e-6):  # the OPF has no say in it
        output = values if generates else -values
        return {f"pmin:{name}": output, f"pmax:{name}": output}
    if is_dispatch:
        return {}
    # The profile is the most that is available or wanted, and the OPF may curtail it to 0.
    if generates:
        floor = {f"pmin:{name}": np.zeros(len(values))} if pmin <= -UNLIMITED else {}
        return floor | {f"pmax:{name}": values.clip(0, pmax)}
    wanted = np.maximum(-values.clip(0), pmin)
    return {f"pmin:{name}": wanted, f"pmax:{name}": np.maximum(wanted, min(pmax, 0.0))}


def _of_simbench(net: pandapowerNet) -> Iterator[_Series]:
    """An element's ``profile`` names a column of factors on its own power."""
    profiles: Mapping[str, pd.DataFrame] = net.get("profiles") or {}
    for table, sources in _SOURCES.items() if profiles else ():
        elements = net[table]
        variables = {"p_mw": "_pload", "q_mvar": "_qload"} if table == "load" else {"p_mw": ""}
        for number, name in elements.get("profile", pd.Series(dtype=object)).dropna().items():
            for variable, suffix in variables.items():
                column = f"{name}{suffix}"
                source = next((s for s in sources if column in profiles.get(s, ())), None)
                if source is None:
                    raise CaseError(f"{table} {number}: net.profiles has no {quoted(column)}")
                values = profiles[source][column].to_numpy(float) * elements.at[number, variable]
                yield _Series(table, number, variable, values, source in ("powerplants", "storage"))


def _constant_controls(net: pandapowerNet) -> Iterator[object]:
    controllers = net.get("controller")
    if controllers is not None and len(controllers):
        active = controllers["object"][controllers["in_service"].astype(bool)]
        yield from (control for control in active if getattr(control, "data_source", None))


def _of_controllers(net: pandapowerNet) -> Iterator[_Series]:
    for control in _constant_controls(net):
        table, variable = control.element, control.variable  # type: ignore[attr-defined]
        if table not in _SOURCES or variable not in ("p_mw", "q_mvar"):
            raise CaseError(
                f"a controller sets {table}.{variable}, but a schedule follows only the p_mw and "
                "q_mvar of loads, sgens, gens and storage"
            )
        settings = vars(control)
        pairs = (np.atleast_1d(settings[key]).tolist() for key in ("element_index", "profile_name"))
        numbers, names = pairs
        for number, name in zip(numbers, names * (len(numbers) // len(names)), strict=True):
            values = settings["data_source"].df[name].to_numpy(float) * settings["scale_factor"]
            yield _Series(table, number, variable, values, table in ("gen", "storage"))


def _times(net: pandapowerNet) -> pd.DatetimeIndex | None:
    for table in (net.get("profiles") or {}).values():
        if "time" in table and len(table):
            is_simbench = "." in str(table["time"].iloc[0])[:3]
            return pd.DatetimeIndex(
                pd.to_datetime(table["time"], format=_SIMBENCH_TIME if is_simbench else None)
            )
    indexes = (vars(control)["data_source"].df.index for control in _constant_controls(net))
    return next((index for index in indexes if isinstance(index, pd.DatetimeIndex)), None)


def _step_hours(times: pd.DatetimeIndex) -> float:
    """The usual step. Clock times jump where summer time begins and ends."""
    return (
        float(times.to_series().diff().median() / pd.Timedelta(hours=1)) if len(times) > 1 else 1.0
    )


def _names(times: pd.DatetimeIndex) -> list[str]:
    names = times.strftime("%H:%M" if times.normalize().nunique() == 1 else "%Y-%m-%d %H:%M")
    return [
        name + " again" * again
        for name, again in zip(names, names.duplicated().tolist(), strict=True)
    ]


def _steps(when: When, times: pd.DatetimeIndex | None, count: int) -> np.ndarray:
    if isinstance(when, str) and (match := _STEPS.fullmatch(when.strip())):
        when = range(int(match[1]), int(match[2]))
    when = range(count) if isinstance(when, str) and when == "all" else when
    if isinstance(when, range):
        if not when or when.step != 1 or when[0] < 0 or when[-1] >= count:
            raise CaseError(
                f"profiles: give a run of the steps 0:{count}, not {when.start}:{when.stop}"
            )
        return np.array(when)
    if times is None:
        raise CaseError(f"profiles: these have no dates, so give steps, such as 0:{min(count, 24)}")
    try:
        days = [datetime.datetime.fromisoformat(part).date() for part in str(when).split("/", 1)]
    except ValueError:
        raise CaseError(
            f"profiles: give a day such as {times[0].date()}, two days with a / between them, "
            f"steps such as 0:96, or all, not {quoted(when)}"
        ) from None
    dates = times.date
    if not dates[0] <= days[0] <= days[-1] <= dates[-1]:
        raise CaseError(f"profiles: they run from {dates[0]} to {dates[-1]}, not over {when}")
    return np.flatnonzero((dates >= days[0]) & (dates <= days[-1]))
