"""A net in memory from the plain data of its JSON file."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cache

import pandapower
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pandapower.control.util.characteristic import Characteristic, SplineCharacteristic

from eciopf.cases.errors import CaseError, quoted
from eciopf.cases.formats.pandapower.json_files import (
    OLD_COST_TABLES,
    SavedObject,
    SavedTable,
    parse_object,
    parse_table,
    plain,
)
from eciopf.cases.formats.pandapower.working_copy import (
    ELEMENT_TABLES,
    in_pandapower,
    marked,
    named,
    texts,
)
from eciopf.cases.network.origin import Origin

_DATA_TABLES = (
    "poly_cost",
    "pwl_cost",
    "trafo_characteristic_table",
    "shunt_characteristic_table",
    "q_capability_curve_table",
)
_TRANSFORMERS = ("trafo", "trafo3w")
_SPLINE_SETTINGS = ("interpolator_kind", "kind", "fill_value")
_SETTINGS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version")
_WHOLE = ("int32", "int64", "uint32", "uint64", "Int32", "Int64")


def restore_net(saved: Mapping[str, object], origin: Origin) -> pandapowerNet:
    """The elements, costs and settings. Results and drawings are left out."""

    def table(name: str) -> pd.DataFrame:
        place = f"{origin.label}: the table {name}"
        return _frame(parse_table(saved[name], place), place)

    net = copy.deepcopy(_empty_net())
    with in_pandapower(origin.label):
        net.update(
            {name: table(name) for name in (*ELEMENT_TABLES, *_DATA_TABLES) if name in saved}
        )
        if "version" in saved:  # an old file has no format_version, and goes by its version
            net["format_version"] = plain(saved["version"])
        net.update({name: plain(saved[name]) for name in _SETTINGS if name in saved})
        if isinstance(options := saved.get("user_pf_options"), dict):
            net["user_pf_options"] = {name: plain(value) for name, value in options.items()}
        ideal = {kind: marked(net[kind], "tap_phase_shifter") for kind in _TRANSFORMERS}
        _convert_format(net)
        for name in OLD_COST_TABLES:
            if name in saved:
                net[name] = table(name)
        if "controller" in saved:
            net["controller"] = table("controller")
        if any(marked(net[kind], "tap_dependent_impedance").any() for kind in _TRANSFORMERS):
            curves = table("characteristic") if "characteristic" in saved else pd.DataFrame()
            net["characteristic"] = _characteristics(net, curves, origin.label)
        if len(net.get("q_capability_curve_table", ())):
            create_q_capability_characteristics_object(net)
    for kind, was_ideal in ideal.items():
        if (turned := was_ideal & (texts(net[kind], "tap_changer_type") == "Ratio")).any():
            origin.warnings.append(
                f"{named(kind, net[kind].index[turned])} was saved as an ideal phase shifter, but "
                "is read with the tap_changer_type Ratio, as pandapower.from_json reads it"
            )
    return net


def _convert_format(net: pandapowerNet) -> None:
    if str(net.version).startswith(("0.", "1.")):
        # The conversion from kW fails on the tables that the file lacks, which are in MW.
        for kind, columns in (("sgen", ["p_kw", "q_kvar"]), ("gen", ["p_kw"])):
            if not len(net[kind]):
                net[kind] = pd.DataFrame(columns=["name", "bus", "type", "in_service", *columns])
    pandapower.convert_format(net)


def _characteristics(net: pandapowerNet, saved: pd.DataFrame, label: str) -> pd.DataFrame:
    """The curves of ``tap_dependent_impedance``, made anew from their points."""
    used = {
        index
        for table in map(net.get, _TRANSFORMERS)
        for column in table.filter(regex="^vkr?_.*percent_characteristic$")
        for index in table[column][marked(table, "tap_dependent_impedance")].dropna()
    }
    curves = {}
    for index in sorted(map(int, used)):
        kind, given = saved["object"].loc[index] if index in saved.index else SavedObject("", {})
        points, scratch = (given.get("x_vals"), given.get("y_vals")), pandapowerNet({})
        if kind == "Characteristic":
            curves[index] = Characteristic(scratch, *points)
        elif kind == "SplineCharacteristic":
            settings = {name: given[name] for name in _SPLINE_SETTINGS if name in given}
            if isinstance(ends := settings.get("fill_value"), list):
                settings["fill_value"] = tuple(ends)
            curves[index] = SplineCharacteristic(scratch, *points, **settings)
        else:
            raise CaseError(
                f"{label}: tap_dependent_impedance names characteristic {index}, which the file "
                "does not hold as a Characteristic or a SplineCharacteristic"
            )
    return pd.DataFrame({"object": pd.Series(curves, dtype=object)})


@cache
def _empty_net() -> pandapowerNet:
    """Creating one takes longer than reading a small file, and copying it is quick."""
    return pandapower.create_empty_network(add_stdtypes=False)


def _frame(saved: SavedTable, place: str) -> pd.DataFrame:
    if not all(type(label) is int for label in saved.labels):
        raise CaseError(f"{place} has an index that is not whole numbers")
    columns = {}
    for name, cells in saved.columns.items():
        read = parse_object if name == "object" else plain
        column = pd.Series([None if name == "geo" else read(c) for c in cells], dtype=object)
        try:
            columns[name] = _typed(column, saved.dtypes.get(name))
        except (TypeError, ValueError, OverflowError) as error:
            raise CaseError(f"{place}, column {quoted(name)}: {error}") from None
    return pd.DataFrame(columns).set_axis(pd.Index(saved.labels, dtype="int64"))


def _typed(column: pd.Series, dtype: object) -> pd.Series:
    """The column with the dtype that the file names, as far as its cells allow."""
    if dtype in ("float32", "float64", "Float64", *_WHOLE):
        numbers = column.astype(float)
        if dtype in _WHOLE and (numbers.dropna() % 1 == 0).all():
            return numbers.astype("Int64" if numbers.isna().any() else "int64")
        return numbers
    if dtype in ("bool", "boolean") and column.isin([True, False]).all():
        return column.astype(bool)
    return column if dtype == "object" else column.infer_objects()
