"""A checked copy of a net, which pandapower's conversion may change as it likes."""

from __future__ import annotations

import contextlib
import copy
import logging
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandapower import pandapowerNet

from eciopf.cases.errors import CaseError
from eciopf.cases.network import Floats, Ints
from eciopf.cases.network.topology import Mask

_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_WARD = "ps_mw qs_mvar pz_mw qz_mvar"
# The columns that pandapower adds up by bus. One NaN among them spoils the sums of other buses.
_SUMMED = {
    **dict.fromkeys(("load", "sgen", "storage"), "p_mw q_mvar scaling"),
    "motor": "pn_mech_mw loading_percent cos_phi efficiency_percent scaling",
    "asymmetric_load": _PHASES,
    "asymmetric_sgen": _PHASES,
    "shunt": "p_mw q_mvar step",
    "ward": _WARD,
    "xward": _WARD,
}
BUS_COLUMNS = {
    **dict.fromkeys((*_SUMMED, "ext_grid", "gen", "switch"), ("bus",)),
    **dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
UNSUPPORTED = {
    **dict.fromkeys(("svc", "ssc", "tcsc"), "FACTS devices"),
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar"), "converters of a DC grid"),
    **dict.fromkeys(("line_dc", "load_dc", "source_dc"), "DC grids"),
}
ELEMENT_TABLES = ("bus", *BUS_COLUMNS, "bus_dc", *UNSUPPORTED)
# The elements that are fixed injections unless they are marked controllable.
FLEXIBLE = ("sgen", "load", "storage")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_NUMERIC = r"_(mw|mvar|mva|kw|pu|kv|ka|ohm|km|percent|degree|weight|pos|neutral|min|max)$"
_MOST_NAMED = 10


def named(kind: str, indices: Iterable[object]) -> str:
    """Such as ``load 3, 7``."""
    texts = list(map(str, indices))
    more = f" and {len(texts) - _MOST_NAMED} more" if len(texts) > _MOST_NAMED else ""
    return f"{kind} {', '.join(texts[:_MOST_NAMED])}{more}"


def marked(table: pd.DataFrame, column: str, default: bool = False) -> Mask:
    """A column of flags, which may be missing or have gaps."""
    if column not in table:
        return np.full(len(table), default)
    return table[column].to_numpy(dtype=object, na_value=default).astype(bool)


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> Floats:
    """A column of numbers, which may be missing or have gaps."""
    if column not in table:
        return np.full(len(table), default)
    values = table[column].to_numpy(dtype=object, na_value=np.nan).astype(float)
    return np.where(np.isnan(values), default, values)


def texts(table: pd.DataFrame, column: str) -> NDArray[np.object_]:
    """A column of texts, with "" where it is missing or has gaps."""
    cells = table[column] if column in table else [None] * len(table)
    found = [str(cell) if pd.api.types.is_scalar(cell) and pd.notna(cell) else "" for cell in cells]
    return np.array(found, dtype=object)


@contextlib.contextmanager
def in_pandapower(label: str) -> Iterator[None]:
    """Keep pandapower's log quiet, and make a ``CaseError`` of whatever bad data raises in it."""
    logger, silence = logging.getLogger("pandapower"), logging.NullHandler()
    propagated, logger.propagate = logger.propagate, False
    logger.addHandler(silence)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except (CaseError, MemoryError):
        raise
    except Exception as error:
        raise CaseError(
            f"{label}: the net cannot be converted ({type(error).__name__}: {str(error)[:300]})"
        ) from error
    finally:
        logger.propagate = propagated
        logger.removeHandler(silence)


def working_copy(net: pandapowerNet, label: str) -> pandapowerNet:
    """A copy in which every table's index counts from 0.

    pandapower's conversion takes some indices for positions, and allocates arrays as long as the
    largest index. Both are harmless once an index is a position.
    """
    if problems := list(_problems_of_tables(net)) or list(_problems_of_references(net)):
        raise CaseError(*(f"{label}: {problem}" for problem in problems))
    work = copy.copy(net)
    for name, entry in net.items():
        if isinstance(entry, pd.DataFrame):
            work[name] = entry.iloc[: 0 if name in UNSUPPORTED or name == "bus_dc" else None].copy()
    for kind in ("bus", *BUS_COLUMNS):
        table = work[kind] = work[kind].reset_index(drop=True)
        for column in BUS_COLUMNS.get(kind, ()):
            table[column] = _positions(net.bus, table[column])
        # A file gives None for NaN in a column that was saved with the dtype object.
        for column in table.select_dtypes(object).filter(regex=_NUMERIC):
            with contextlib.suppress(TypeError, ValueError):  # a user's own column may hold text
                table[column] = numbers(table, column)
        flag = "closed" if kind == "switch" else "in_service"
        table[flag] = marked(table, flag)
        for column in _SUMMED.get(kind, "").split():
            table[column] = numbers(table, column, 0.0 if column.endswith(("mw", "mvar")) else 1.0)
        if kind in ("ext_grid", "gen", *FLEXIBLE):
            table["controllable"] = marked(table, "controllable", default=kind == "gen")
    # pandapower makes NaN of an ideal phase shifter at the star point. It acts as at the terminal.
    is_ideal = texts(work.trafo3w, "tap_changer_type") == "Ideal"
    is_ideal &= ~marked(work.trafo3w, "tap_dependency_table")
    work.trafo3w["tap_at_star_point"] = marked(work.trafo3w, "tap_at_star_point") & ~is_ideal
    work.gen["slack"] = marked(work.gen, "slack")
    element = np.zeros(len(net.switch), dtype=np.int64)
    for code, kind in _SWITCHED.items():
        rows = (net.switch.et == code).to_numpy()
        element[rows] = _positions(net[kind], net.switch.element[rows])
    work.switch["element"] = element
    work["_pd2ppc_lookups"] = {
        name: np.array([], dtype=np.int64)
        for name in ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    }
    return work


def _positions(table: pd.DataFrame, indices: pd.Series) -> Ints:
    """The rows that have these indices; -1 where there is none."""
    return np.asarray(table.index.get_indexer(indices.to_numpy()), dtype=np.int64)


def _problems_of_tables(net: pandapowerNet) -> Iterator[str]:
    if not len(net.bus):
        yield "the net has no buses"
    for kind, what in UNSUPPORTED.items():
        if kind in net and (used := marked(net[kind], "in_service", True)).any():
            yield (
                f"{named(kind, net[kind].index[used])}: {what} are not modelled; "
                "set in_service to False, or replace them"
            )
    for kind in ("bus", *BUS_COLUMNS):
        index = net[kind].index
        if len(index) and (index.dtype.kind not in "iu" or index.min() < 0):
            yield f"the index of the table {kind} must be whole numbers from 0"
        elif not index.is_unique:
            yield f"{named(kind, index[index.duplicated()].unique())}: the index is used twice"
    for kind, columns in _SUMMED.items():
        table = net[kind]
        for column in columns.split():
            bad = marked(table, "in_service") & ~np.isfinite(numbers(table, column))
            if bad.any():
                yield f"{named(kind, table.index[bad])}: {column} must be a finite number"


def _problems_of_references(net: pandapowerNet) -> Iterator[str]:
    for kind, columns in BUS_COLUMNS.items():
        for column in columns:
            if (unknown := _positions(net.bus, net[kind][column]) < 0).any():
                yield f"{named(kind, net[kind].index[unknown])}: {column} is not in the bus table"
    if (unknown := ~net.switch.et.isin(_SWITCHED)).any():
        yield f"{named('switch', net.switch.index[unknown])}: et must be b, l, t or t3"
    for code, kind in _SWITCHED.items():
        switches = net.switch[net.switch.et == code]
        rows = _positions(net[kind], switches.element)
        if (rows < 0).any():
            yield f"{named('switch', switches.index[rows < 0])}: element is not in the {kind} table"
        elif kind != "bus":
            ends = net[kind][list(BUS_COLUMNS[kind])].to_numpy()[rows]
            apart = (ends != switches[["bus"]].to_numpy()).all(axis=1) & ~marked(switches, "closed")
            if apart.any():
                yield f"{named('switch', switches.index[apart])}: bus is not an end of its {kind}"
