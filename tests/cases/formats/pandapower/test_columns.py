"""Every column of pandapower's tables is modelled, changes nothing, or draws a warning."""

import copy
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandapower_support import after_runpp, assert_same_results, dc_line, everything, fresh, pp

from eciopf.cases import CaseError, load_case
from eciopf.cases.formats.pandapower.columns import COLUMNS, MODELLED, WARNED
from eciopf.cases.formats.pandapower.working_copy import UNSUPPORTED
from eciopf.cases.formats.structs import struct_from_network

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
MANUAL = Path(__file__).parents[4] / "docs" / "pandapower-columns.md"
OTHER_TEXTS = {
    **dict.fromkeys(("tap_side", "tap2_side", "loss_side"), "lv"),
    **dict.fromkeys(("tap_changer_type", "tap2_changer_type"), None),
    **dict.fromkeys(("name", "type", "std_type", "vector_group", "generator_type"), "other"),
    "curve_style": "constantYValue",
    "power_type": "q",
}


def listed(*treatments):
    return [
        (table, column)
        for table, groups in COLUMNS.items()
        for treatment, columns in groups.items()
        for column in columns.split()
        if treatment in treatments
    ]


@fresh
def full_net():
    """A net in which every modelled column counts."""
    net = everything()
    dc_line(net)
    limits = {"min_p_mw": 0.1, "max_p_mw": 5, "min_q_mvar": -1, "max_q_mvar": 1}
    pp.create_load(net, 52, 1, controllable=True, **limits)
    pp.create_sgen(net, 52, 1, controllable=True, **limits)
    pp.create_storage(net, 52, 1, 9, soc_percent=50, controllable=True, **limits)
    for create in (pp.create_asymmetric_load, pp.create_asymmetric_sgen):
        create(net, 52, p_a_mw=0.1)
    pp.create_pwl_cost(net, net.sgen.index[-1], "sgen", [[0, 5, 30]])
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 99], "q_min_mvar": -0.5, "q_max_mvar": 0.5}
    )
    pp.control.util.auxiliary.create_q_capability_characteristics_object(net)
    for table in (net.gen, net.sgen):
        table["reactive_capability_curve"], table["id_q_capability_characteristic"] = True, 0
    pp.create_sgen(net, 52, 1, controllable=True, **limits)
    for table in (net.line, net.trafo, net.trafo3w):
        table["max_loading_percent"] = 90.0
    for table in (net.trafo, net.trafo3w):
        table["tap_pos"], table["tap_step_degree"] = 2.0, 0.0
    for part in ("side", "neutral", "step_percent", "step_degree", "pos", "changer_type"):
        net.trafo[f"tap2_{part}"] = net.trafo[f"tap_{part}"]
    net.trafo["tap2_min"] = net.trafo["tap2_max"] = 2.0
    net.line["temperature_degree_celsius"] = 60.0
    pp.set_user_pf_options(net, consider_line_temperature=True)
    pp.control.DiscreteTapControl(net, 4, 0.99, 1.01)
    return net


def changed(net, *columns):
    net = copy.copy(net)
    for table, column in columns:
        net[table] = frame = net[table].copy()
        old = frame.get(column, pd.Series(np.nan, frame.index))
        if column in OTHER_TEXTS:
            frame[column] = OTHER_TEXTS[column]
        elif old.dropna().map(lambda value: isinstance(value, bool | np.bool_)).any():
            frame[column] = ~old.fillna(False).astype(bool)
        elif column.endswith("bus") or column == "element" or column.startswith("id_"):
            frame[column] = 12345
        else:
            step = -1 if column.endswith("_min") else 0.96
            frame[column] = 0.01 + step * pd.to_numeric(old, errors="coerce").fillna(1.0).abs()
    return net


def reading(net, purpose):
    """The network's data, or the error that shows that the column was read."""
    try:
        struct = struct_from_network(load_case(net, purpose=purpose))
    except CaseError as error:
        return str(error)
    struct["gen"][:, 6] = 0  # MBASE is kept, and enters no equation
    return {name: repr(np.asarray(value).tolist()) for name, value in struct.items()}


def test_the_list_has_every_column_that_pandapower_defines():
    schemas = Path(pp.__file__).parent / "network_schema"
    for name, table in pp.create_empty_network().items():
        if not isinstance(table, pd.DataFrame) or name.startswith(("_", "res_")):
            continue
        if name in (*UNSUPPORTED, "bus_dc", "measurement", "group"):
            continue
        defined = set(table)
        if (schema := schemas / f"{name}.py").exists():
            of_inputs = re.split(r"^_?res_", schema.read_text(), flags=re.MULTILINE)[0]
            defined |= set(re.findall(r'"(\w+)": pa\.Column', of_inputs))
        ours = " ".join(COLUMNS[name].values()).split()
        assert defined <= set(ours), name
        assert len(ours) == len(set(ours)), name


def test_the_manual_shows_the_list():
    shown, table = {}, None
    for name, treatment, columns in re.findall(
        r"^\|(.*)\|(.*)\|(.*`.*)\|$", MANUAL.read_text(), re.M
    ):
        table = name.strip(" `") or table
        shown.setdefault(table, {})[treatment.strip()] = " ".join(re.findall(r"`(.*?)`", columns))
    assert shown == COLUMNS


def test_each_modelled_column_reaches_the_network():
    net, purposes = full_net(), ("opf", "power_flow")
    before = {purpose: reading(net, purpose) for purpose in purposes}
    assert all(isinstance(struct, dict) for struct in before.values())
    # An id counts only beside its table, and is then checked against runpp.
    columns = [pair for pair in listed(MODELLED) if pair[1] != "id_characteristic_table"]
    unread = [
        pair
        for pair in columns
        if all(reading(changed(net, pair), purpose) == before[purpose] for purpose in purposes)
    ]
    assert unread == []


def test_the_other_columns_change_nothing_here_or_in_pandapower():
    net = full_net()
    treatments = {key for groups in COLUMNS.values() for key in groups} - {MODELLED, WARNED}
    other = changed(net, *listed(*treatments))
    for purpose in ("opf", "power_flow"):
        assert reading(other, purpose) == reading(net, purpose)
    assert_same_results(after_runpp(other), after_runpp(net), 1e-12)


@pytest.mark.parametrize(("table", "column"), listed(WARNED))
def test_a_column_that_is_not_modelled_draws_a_warning(table, column):
    net = full_net()
    net.switch["in_ka"] = np.nan
    before = load_case(net, purpose="opf").warnings
    if column == "tap2_max":
        net.trafo[column] = 5.0
    else:
        net = changed(net, (table, column))
    (new,) = set(load_case(net, purpose="opf").warnings) - set(before)
    assert new.startswith(table)
